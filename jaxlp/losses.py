"""Losses for decision-focused learning: how good is a predicted cost vector for deciding?

Each takes the prediction and an `LP` whose `c` is the true cost, respects `maximize`, and returns
a scalar, or one for each instance along any leading axes. `x_true`, a solution of that LP or its
`Solution`, saves one solve a call. Other keywords go to `solve`.

An instance that cannot be solved has a gradient of 0. Its value is +inf if the prediction makes the
problem unbounded, and otherwise NaN, unless `failed` gives another; `throw=True` raises instead.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlp._batch.batch import solve_batch
from jaxlp._inputs import as_array, is_traced, with_own_constants
from jaxlp._losses import DEFAULT_SMOOTHING, Library, Scorer
from jaxlp._problem import LP, require_lp
from jaxlp._solution import Solution
from jaxlp._solve.solve import solve
from jaxlp._sparse import Sparse, product

__all__ = ["fenchel_young", "regret", "spo_plus"]


@with_own_constants
def regret(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """The true cost of deciding by `c_pred`, less the best possible.

    Its exact gradient in `c_pred` is zero. With `smoothing=μ` it is a loss to train on: the regret
    of the smoothed decision.
    """
    return _scorer(lp, x_true, failed, solve_options).regret(c_pred)


@with_own_constants
def spo_plus(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """Elmachtoub and Grigas's SPO+, a convex upper bound on the regret.

    When minimising it is (2ĉ − c)ᵀ(x*(c) − x*(2ĉ − c)), with gradient 2·(x*(c) − x*(2ĉ − c)).
    """
    return _scorer(lp, x_true, failed, solve_options).spo_plus(c_pred)


@with_own_constants
def fenchel_young(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    smoothing: Any = None,
    key: Array | None = None,
    sigma: Any = 1.0,
    num_samples: int = 10,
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
    """
    if key is not None and smoothing is not None:
        raise ValueError("both key and smoothing were given; expected one way of softening")
    scorer = _scorer(lp, x_true, failed, solve_options)
    if key is None:
        return scorer.barrier_fenchel_young(
            c_pred, DEFAULT_SMOOTHING if smoothing is None else smoothing
        )
    sample = (optax.perturbations.Normal() if noise is None else noise).sample
    return scorer.perturbed_fenchel_young(
        c_pred, num_samples, lambda like, shape: sigma * sample(key, shape, jnp.result_type(like))
    )


def _solve(lp: LP, c: Any, **options: Any) -> Solution:
    lp = lp.replace(c=c)
    return solve_batch(lp, **options) if lp.batch_shape else solve(lp, **options)


def _product(A: Any, x: Array) -> Array:
    """Keeps a failed instance's NaN out of the gradient."""
    A = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), A)
    if not isinstance(A, Sparse):
        return jnp.einsum("...ij,...j->...i", A, x, precision="highest")
    one = jnp.vectorize(
        lambda values, x: product(Sparse(values, A.pattern), x), signature="(k),(n)->(m)"
    )
    return one(A.values, x)


def _scorer(lp: LP, x_true: Any, failed: Any, options: dict[str, Any]) -> Scorer:
    require_lp(lp)
    library = Library(
        jnp,
        lambda name, value: as_array(name, value, lp.c.dtype),
        lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a,
        _solve,
        _product,
    )
    return Scorer.of(library, lp, x_true, failed, options)
