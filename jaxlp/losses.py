"""Losses for decision-focused learning: how good is a predicted cost vector for deciding?

Each takes the prediction and an `LP` whose `c` is the true cost, respects `maximize`, and returns
a scalar, or one for each instance along any leading axes. `x_true`, a solution of that LP or its
`Solution`, saves one solve a call. Other keywords go to `solve`.

An instance that cannot be solved has a gradient of 0. Its value is +inf if the prediction makes the
problem unbounded, and otherwise NaN, unless `failed` gives another; `throw=True` raises instead.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxlp._inputs import with_own_constants
from jaxlp._learning import losses
from jaxlp._learning.in_jax import library_for
from jaxlp._learning.losses import DEFAULT_SAMPLES, DEFAULT_SIGMA, DEFAULT_SMOOTHING, Scorer, given
from jaxlp._problem import LP
from jaxlp._warnings import warn_of_no_effect

__all__ = ["fenchel_young", "normalised_regret", "perturbation_gradient", "regret", "spo_plus"]


@with_own_constants
def regret(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """The true cost of deciding by `c_pred`, less the best possible.

    Its exact gradient in `c_pred` is zero. With `smoothing=μ` it is a loss to train on: the regret
    of the smoothed decision.

    Args:
        c_pred: the predicted costs.
        lp: the problem, whose `c` is the true cost.
        x_true: its optimum, or its `Solution`, which saves a solve.
        failed: the value of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        The loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.losses.regret([3, 1], lp))
        1.0
    """
    return Scorer.of(library_for(lp), lp, x_true, failed, solve_options).regret(c_pred)


@with_own_constants
def spo_plus(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """Elmachtoub and Grigas's SPO+, a convex upper bound on the regret.

    When minimising it is (2ĉ − c)ᵀ(x*(c) − x*(2ĉ − c)), with gradient 2·(x*(c) − x*(2ĉ − c)).

    Args:
        c_pred: the predicted costs.
        lp: the problem, whose `c` is the true cost.
        x_true: its optimum, or its `Solution`, which saves a solve.
        failed: the value of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        The loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.losses.spo_plus([3, 1], lp))
        5.0
    """
    return Scorer.of(library_for(lp), lp, x_true, failed, solve_options).spo_plus(c_pred)


@with_own_constants
def fenchel_young(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    smoothing: Any = None,
    key: Array | None = None,
    sigma: Any = DEFAULT_SIGMA,
    num_samples: int = DEFAULT_SAMPLES,
    noise: Any = None,
    failed: Any = None,
    **solve_options: Any,
) -> Array:
    """A smooth, convex loss whose gradient is x*(c) − x̃(ĉ), for a softened decision x̃.

    The value leaves out the regulariser at x*(c), which does not depend on ĉ and which for the
    barrier is infinite. So it can be negative.

    Args:
        smoothing: without `key`, x̃ is the central-path point for this μ, 0.1 by default.
        key: a random key. With it, x̃ is the mean solution under noise on ĉ.
        sigma, num_samples: the scale of that noise, and the number of draws.
        noise: its distribution, from `optax.perturbations`; `Normal()` by default.
        c_pred: the predicted costs.
        lp: the problem, whose `c` is the true cost.
        x_true: the decision to imitate; by default, the optimum of `lp`.
        failed: the value of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        The loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> gradient = jax.grad(jaxlp.losses.fenchel_young)(np.ones(2), lp, x_true=[1, 0])
        >>> print(gradient.round(6))
        [ 0.5 -0.5]
    """
    if key is not None and smoothing is not None:
        raise ValueError("both key and smoothing were given; expected one way of softening")
    scorer = Scorer.of(library_for(lp), lp, x_true, failed, solve_options, is_optimum=False)
    if key is None:
        unused = given(sigma=sigma, num_samples=num_samples, noise=noise)
        warn_of_no_effect(unused, "with no key the barrier softens the decision, and not noise")
        return scorer.barrier_fenchel_young(
            c_pred, DEFAULT_SMOOTHING if smoothing is None else smoothing
        )
    sample = (optax.perturbations.Normal() if noise is None else noise).sample
    return scorer.perturbed_fenchel_young(
        c_pred, lambda like, shape: sample(key, shape, jnp.result_type(like)), sigma, num_samples
    )


@with_own_constants
def perturbation_gradient(
    c_pred: Any, lp: LP, *, step: Any = 0.3, failed: Any = None, **solve_options: Any
) -> Array:
    """Gupta and Huang's loss, by central differences: an estimate of the decision's true cost.

    With V the optimal value as a function of the costs, it is (V(ĉ + h·c) − V(ĉ − h·c))/(2h) when
    minimising. ĉ and c are each first divided by the mean size of their entries. It takes two
    solves and no true solution. It is not convex, so it does best from a fitted model.

    Args:
        step: h. A smaller one is less biased, and leaves more gradients at zero.
        c_pred: the predicted costs.
        lp: the problem, whose `c` is the true cost.
        failed: the value of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        The loss of each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(f"{jaxlp.losses.perturbation_gradient([3, 1], lp):.3f}")
        1.333
    """
    return losses.perturbation_gradient(library_for(lp), lp, c_pred, step, failed, solve_options)


@with_own_constants
def normalised_regret(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    x_pred: Any = None,
    failed: Any = None,
    **solve_options: Any,
) -> Array:
    """Σ regret / Σ |optimum| over the whole batch, which is the one number that papers report.

    A failed instance makes it NaN or +inf. With `failed`, such an instance is charged that regret,
    and its optimum is not counted.

    Args:
        x_pred: decisions made elsewhere, such as integer ones; `c_pred` is then not used, and may
            be None. Give `x_true` of the same kind. An infeasible decision counts as failed.
        c_pred: the predicted costs.
        lp: the problem, whose `c` is the true cost.
        x_true: its optimum, or its `Solution`, which saves a solve.
        failed: the regret of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        One number.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.losses.normalised_regret([[3, 1], [1, 3]], lp))
        0.5
    """
    scorer = Scorer.of(library_for(lp), lp, x_true, failed, solve_options, solves=x_pred is None)
    return scorer.normalised_regret(c_pred, x_pred)
