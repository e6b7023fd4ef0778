"""`jaxlp.losses` on tensors. Predictions and the `LP` may have leading batch axes.

All but `normalised_regret` give one value for each instance, with a gradient in the prediction.
They compute in at least the problem's precision, and give at least float32.
"""

from __future__ import annotations

from typing import Any

import torch

from jaxlp._learning import losses
from jaxlp._learning.losses import DEFAULT_SAMPLES, DEFAULT_SIGMA, DEFAULT_SMOOTHING, Scorer, given
from jaxlp._problem import LP
from jaxlp._warnings import warn_of_no_effect
from jaxlp.torch._library import as_loss, library_for, normal_noise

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
    scorer = Scorer.of(library_for(c_pred, lp), lp, x_true, failed, solve_options)
    return as_loss(scorer.regret(c_pred), c_pred)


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
    scorer = Scorer.of(library_for(c_pred, lp), lp, x_true, failed, solve_options)
    return as_loss(scorer.spo_plus(c_pred), c_pred)


@torch.compiler.disable
def fenchel_young(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    smoothing: Any = None,
    generator: torch.Generator | None = None,
    sigma: Any = DEFAULT_SIGMA,
    num_samples: int = DEFAULT_SAMPLES,
    failed: Any = None,
    **solve_options: Any,
) -> torch.Tensor:
    """The Fenchel-Young loss: softened by the barrier, or by normal noise.

    Giving a `generator`, `sigma` or `num_samples` asks for the noise.

    Args:
        c_pred, lp, x_true, smoothing, sigma, num_samples, failed, **solve_options:
            as for `jaxlp.losses.fenchel_young`.
        generator: the source of the noise, in place of PyTorch's default one.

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
    of_noise = given(generator=generator, sigma=sigma, num_samples=num_samples)
    if of_noise and smoothing is None:
        loss = scorer.perturbed_fenchel_young(c_pred, normal_noise(generator), sigma, num_samples)
    else:
        warn_of_no_effect(of_noise, "smoothing asks for the barrier, and not for noise")
        mu = DEFAULT_SMOOTHING if smoothing is None else smoothing
        loss = scorer.barrier_fenchel_young(c_pred, mu)
    return as_loss(loss, c_pred)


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
    loss = losses.perturbation_gradient(library, lp, c_pred, step, failed, solve_options)
    return as_loss(loss, c_pred)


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
    like = x_pred if c_pred is None else c_pred
    scorer = Scorer.of(
        library_for(like, lp), lp, x_true, failed, solve_options, solves=x_pred is None
    )
    return as_loss(scorer.normalised_regret(c_pred, x_pred), like)
