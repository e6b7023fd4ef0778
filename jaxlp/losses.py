"""Losses for decision-focused learning: how good is a predicted cost vector for deciding?

Each takes the prediction and an `LP` whose `c` is the true cost, respects `maximize`, and returns
a scalar; use `jax.vmap` for a batch. `x_true`, a solution of that LP or its `Solution`, saves one
solve a call. Other keywords go to `solve`.

An instance that cannot be solved has a gradient of 0. Its value is +inf if the prediction makes the
problem unbounded, and otherwise NaN, unless `failed` gives another; `throw=True` raises instead.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.lax import stop_gradient

from jaxlp._inputs import as_array, with_own_constants
from jaxlp._problem import LP, require_lp
from jaxlp._solution import Solution, Status
from jaxlp._solve.solve import solve
from jaxlp._sparse import product

__all__ = ["fenchel_young", "regret", "spo_plus"]


@with_own_constants
def regret(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """The true cost of deciding by `c_pred`, less the best possible.

    Its exact gradient in `c_pred` is zero. With `smoothing=μ` it is a loss to train on: the regret
    of the smoothed decision.
    """
    c_pred, x_true, known = _prepared(c_pred, lp, x_true, solve_options)
    decision = solve(lp.replace(c=c_pred), **solve_options)
    loss = _sense(lp) * jnp.sum(_finite(lp.c) * (decision.x - x_true))
    return _unless_failed(loss, known, decision.status, failed)


@with_own_constants
def spo_plus(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> Array:
    """Elmachtoub and Grigas's SPO+, a convex upper bound on the regret.

    When minimising it is (2ĉ − c)ᵀ(x*(c) − x*(2ĉ − c)), with gradient 2·(x*(c) − x*(2ĉ − c)).
    """
    c_pred, x_true, known = _prepared(c_pred, lp, x_true, solve_options)
    cost = 2 * c_pred - lp.c
    decision = solve(lp.replace(c=stop_gradient(cost)), **solve_options)
    loss = _sense(lp) * jnp.sum(_finite(cost) * (x_true - decision.x))
    return _unless_failed(loss, known, decision.status, failed)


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
    c_pred, x_true, known = _prepared(c_pred, lp, x_true, solve_options)
    if key is None:
        mu = 0.1 if smoothing is None else smoothing
        # By the envelope theorem the minimiser's own derivative in ĉ drops out.
        soft = solve(lp.replace(c=stop_gradient(c_pred)), smoothing=mu, **solve_options)
        loss = _sense(lp) * jnp.sum(_finite(c_pred) * (x_true - soft.x)) + mu * _log_gaps(
            lp, jnp.asarray(soft.x)
        )
        return _unless_failed(loss, known, soft.status, failed)

    if num_samples < 1:
        raise ValueError(f"num_samples is {num_samples}; expected at least 1")
    # The solutions are the samples' exact gradients, so no score-function estimate is needed.
    noise = optax.perturbations.Normal() if noise is None else noise
    costs = c_pred + sigma * noise.sample(key, (num_samples, len(c_pred)), jnp.result_type(c_pred))
    draws = jax.vmap(lambda c: solve(lp.replace(c=c), **solve_options))(stop_gradient(costs))
    losses = _sense(lp) * jnp.sum(_finite(costs) * (x_true - draws.x), axis=1)
    return _unless_failed(losses.mean(), known, draws.status, failed)


def _prepared(c_pred: Any, lp: LP, x_true: Any, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The checked prediction, the true solution, and whether there is one."""
    require_lp(lp)
    known = True
    if x_true is None:
        exact = {
            name: value
            for name, value in options.items()
            if name not in ("smoothing", "exact_forward")
        }
        x_true = solve(lp, **exact)
    if isinstance(x_true, Solution):
        x_true, known = x_true.x, x_true.success
    c_pred, x_true = as_array("c_pred", c_pred, lp.c.dtype), as_array("x_true", x_true, lp.c.dtype)
    for name, value in (("c_pred", c_pred), ("x_true", x_true)):
        if value.shape != lp.c.shape:
            raise ValueError(f"{name} has shape {value.shape}; expected {lp.c.shape}, as lp.c has")
    return c_pred, x_true, known


def _unless_failed(loss: Array, known: Any, status: Any, failed: Any) -> Array:
    """`status` is that of each solve with the prediction."""
    solved = status == Status.OPTIMAL.value
    if failed is None:
        unbounded = (status == Status.UNBOUNDED.value) | (status == Status.NO_CENTRAL_POINT.value)
        failed = jnp.where(known & jnp.all(solved | unbounded), jnp.inf, jnp.nan)
    return jnp.where(known & jnp.all(solved), loss, jnp.asarray(failed, loss.dtype))


def _sense(lp: LP) -> int:
    return -1 if lp.maximize else 1


def _finite(cost: Any) -> Array:
    """Keeps a failed instance's NaN out of the gradient."""
    return jnp.where(jnp.isfinite(cost), cost, 0)


def _log_gaps(lp: LP, x: Array) -> Array:
    """The barrier's Σ log(gap). A gap that the constraints close counts as a constant."""
    sides = [(x, lp.lower, lp.upper)]
    if lp._data.A_ub is not None:
        sides.append(
            (
                product(jax.tree.map(_finite, lp._data.A_ub), x),
                -np.inf if lp.b_lb is None else lp.b_lb,
                lp.b_ub,
            )
        )
    gaps = jnp.concatenate(
        [gap for value, low, high in sides for gap in (value - low, high - value)]
    )
    smallest = 1e-7 * jnp.abs(x).max() + 1e-30
    return jnp.sum(jnp.log(jnp.where(gaps < 1e20, jnp.maximum(gaps, stop_gradient(smallest)), 1)))
