"""`jaxlp.losses` on tensors. Predictions and the `LP` may have leading batch axes.

All but `normalised_regret` give one value for each instance, with a gradient in the prediction.
"""

from __future__ import annotations

from typing import Any

import torch

from jaxlp._learning import losses
from jaxlp._learning.losses import DEFAULT_SMOOTHING, Scorer
from jaxlp._problem import LP
from jaxlp.torch._library import library_for, normal_noise

__all__ = ["fenchel_young", "normalised_regret", "perturbation_gradient", "regret", "spo_plus"]


@torch.compiler.disable
def regret(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """The true cost of deciding by `c_pred`, less the best possible.

    Args:
        c_pred, lp, x_true, failed, **solve_options:
            as for `jaxlp.losses.regret`.

    Returns:
        A tensor, with the loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.losses.regret(costs, lp).item()
        1.0
    """
    return Scorer.of(library_for(c_pred, lp), lp, x_true, failed, solve_options).regret(c_pred)


@torch.compiler.disable
def spo_plus(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """SPO+, a convex upper bound on the regret.

    Args:
        c_pred, lp, x_true, failed, **solve_options:
            as for `jaxlp.losses.spo_plus`.

    Returns:
        A tensor, with the loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.losses.spo_plus(costs, lp).item()
        5.0
    """
    return Scorer.of(library_for(c_pred, lp), lp, x_true, failed, solve_options).spo_plus(c_pred)


@torch.compiler.disable
def fenchel_young(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    smoothing: Any = None,
    generator: torch.Generator | None = None,
    sigma: Any = 1.0,
    num_samples: int = 10,
    failed: Any = None,
    **solve_options: Any,
) -> torch.Tensor:
    """The Fenchel-Young loss: softened by the barrier or, given a `generator`, by normal noise.

    Args:
        c_pred, lp, x_true, smoothing, sigma, num_samples, failed, **solve_options:
            as for `jaxlp.losses.fenchel_young`.
        generator: the source of the noise.

    Returns:
        A tensor, with the loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.losses.fenchel_young(costs, lp).item() > 1
        True
    """
    if generator is not None and smoothing is not None:
        raise ValueError("both generator and smoothing were given; expected one way of softening")
    scorer = Scorer.of(library_for(c_pred, lp), lp, x_true, failed, solve_options, is_optimum=False)
    if generator is None:
        return scorer.barrier_fenchel_young(
            c_pred, DEFAULT_SMOOTHING if smoothing is None else smoothing
        )
    return scorer.perturbed_fenchel_young(c_pred, normal_noise(generator), sigma, num_samples)


@torch.compiler.disable
def perturbation_gradient(
    c_pred: Any, lp: LP, *, step: Any = 0.3, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """Gupta and Huang's loss, by central differences on costs divided by their mean size.

    Args:
        c_pred, lp, step, failed, **solve_options:
            as for `jaxlp.losses.perturbation_gradient`.

    Returns:
        A tensor, with the loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> round(jaxlp.torch.losses.perturbation_gradient(costs, lp).item(), 3)
        1.333
    """
    library = library_for(c_pred, lp)
    return losses.perturbation_gradient(library, lp, c_pred, step, failed, solve_options)


@torch.compiler.disable
def normalised_regret(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    x_pred: Any = None,
    failed: Any = None,
    **solve_options: Any,
) -> torch.Tensor:
    """Σ regret / Σ |optimum| over the whole batch, of the decisions `x_pred` if they are given.

    Args:
        c_pred, lp, x_true, x_pred, failed, **solve_options:
            as for `jaxlp.losses.normalised_regret`.

    Returns:
        A tensor of one number.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.losses.normalised_regret(costs, lp).item()
        1.0
    """
    library = library_for(x_pred if c_pred is None else c_pred, lp)
    return Scorer.of(library, lp, x_true, failed, solve_options).normalised_regret(c_pred, x_pred)
