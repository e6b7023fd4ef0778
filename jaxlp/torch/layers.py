"""`jaxlp.layers` on tensors. Each gives x, with a gradient in the prediction."""

from __future__ import annotations

from typing import Any

import torch

from jaxlp._learning import layers
from jaxlp._learning.decisions import over_variables
from jaxlp._problem import LP
from jaxlp.torch._library import as_decision, library_for, normal_noise

__all__ = ["blackbox", "perturbed"]


@torch.compiler.disable
def perturbed(
    c_pred: Any,
    lp: LP,
    *,
    generator: torch.Generator | None = None,
    sigma: Any = 1.0,
    num_samples: int = 10,
    failed: Any = None,
    **solve_options: Any,
) -> torch.Tensor:
    """The mean vertex under Gaussian noise, from `generator` or else from PyTorch's own.

    Args:
        c_pred, lp, sigma, num_samples, failed, **solve_options:
            as for `jaxlp.layers.perturbed`.
        generator: the source of the noise.

    Returns:
        x, for each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.layers.perturbed(costs, lp, sigma=0.01).tolist()
        [0.0, 1.0]
    """
    library = library_for(c_pred, lp)
    costs, noise = over_variables(library, lp, "c_pred", c_pred), normal_noise(generator)
    x = layers.perturbed(library, lp, costs, noise, sigma, num_samples, failed, solve_options)
    return as_decision(x, c_pred)


@torch.compiler.disable
def blackbox(
    c_pred: Any, lp: LP, *, step: Any, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """The optimal vertex, whose gradient comes from a second solve at ĉ + step·cotangent.

    Args:
        c_pred, lp, step, failed, **solve_options:
            as for `jaxlp.layers.blackbox`.

    Returns:
        x, for each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.layers.blackbox(costs, lp, step=1).tolist()
        [0.0, 1.0]
    """
    library = library_for(c_pred, lp)
    costs = over_variables(library, lp, "c_pred", c_pred)
    return as_decision(layers.blackbox(library, lp, costs, step, failed, solve_options), c_pred)
