"""The methods: pure functions from Newton's equations and a step rule to a step."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlp import steps
from jaxlp._core.form import Point
from jaxlp._core.newton import Changes, Direction, Newton, Step
from jaxlp._core.w_system import is_interior, w_direction
from jaxlp._lanes.ops import positive_or, spread, update_where
from jaxlp._lanes.reductions import norm
from jaxlp.steps import StepInfo, StepRule

# A step that would reach the boundary is cut to this share of the way, and a conservative one to
# the second. Chosen by hand.
_SHARE, _CONSERVATIVE_SHARE = 0.99, 0.9
# A conservative corrector aims at no less than this share of the present gap. Chosen by hand.
_CONSERVATIVE_CENTRING = 0.1
# The second-order term describes a full step. It is trusted in full after a third of one. Sooner,
# it throws a blocked iterate off course; later, good steps lose their correction.
_TRUSTED_STEP = 1 / 3


def step_lengths(rule: StepRule, info: StepInfo) -> tuple[Array, Array]:
    """Applies the rule, which is written for scalars, to each lane."""

    def apply(rule: StepRule, info: StepInfo) -> tuple[Array, Array]:
        alpha, tau = rule(info)
        return jnp.asarray(alpha, info.gap.dtype), jnp.asarray(tau, info.gap.dtype)

    return jax.vmap(apply, in_axes=-1)(*spread((rule, info), len(info.gap)))


def corrected_step(
    newton: Newton, rule: StepRule, *, final: Array | float, conservative: Array | bool
) -> Step:
    """The paper's direction as a predictor, and Mehrotra's corrector on the same factor.

    Args:
        final: the value at which the products should end.
        conservative: the lanes that keep far from the boundary, at the price of more steps.
    """
    count = newton.form.side_count

    def correct(predictor: Direction) -> Changes:
        move, info = predictor
        alpha, tau = jnp.minimum(info.alpha_max, 1), jnp.minimum(info.tau_max, 1)
        # Centre the less, the more of the gap the predictor would close.
        excess = jnp.maximum(info.gap / count - final, 0)
        left = jnp.clip((info.next_gap(alpha, tau) / count - final) / positive_or(excess, 1), 0, 1)
        target = final + excess * jnp.maximum(left**3, conservative * _CONSERVATIVE_CENTRING)
        trust = jnp.where(
            conservative, alpha * tau, jnp.minimum(jnp.minimum(alpha, tau) / _TRUSTED_STEP, 1)
        )
        # For a product far below its target, the second-order term could aim it below zero.
        return tuple(
            target - product - jnp.minimum(trust * dgap * ddual, jnp.maximum(target / 2, product))
            for product, dgap, ddual in zip(newton.products, move.gaps, move.duals, strict=True)
        )

    def inside(step: Array, limit: Array) -> Array:
        step = jnp.where(step < limit, step, _SHARE * limit)
        return jnp.minimum(
            jnp.where(conservative, jnp.minimum(step, _CONSERVATIVE_SHARE * limit), step), 1
        )

    predictor, (move, info) = newton.twice(tuple(final - p for p in newton.products), correct)
    alpha, tau = step_lengths(rule, info)
    alpha, tau = inside(alpha, info.alpha_max), inside(tau, info.tau_max)
    return Step(move, alpha, tau, jnp.isfinite(info.next_gap(alpha, tau)), predictor)


def barrier_newton_step(
    newton: Newton, rule: StepRule, *, lam: Array | None, anywhere: bool
) -> Step:
    """(1.4), or with `lam` (1.3). `anywhere` allows for iterates outside the orthant."""
    form, point = newton.form, newton.point

    def solved(primal_share: Array | float, dual_share: Array | float) -> Point:
        move = newton.move(
            tuple(-dual_share * p for p in newton.products), primal_share, dual_share
        )
        if not anywhere:
            return move
        return update_where(
            ~is_interior(form, point),
            lambda: w_direction(form, point, newton.residuals, primal_share, dual_share),
            move,
        )

    paper, info = newton.described(solved(1.0, 1.0))
    alpha, tau = step_lengths(rule, info)
    move = paper
    if lam is not None:
        # (1.3) is the system for λ = 1 in the unknown λ·Δx, with λτ in place of τ.
        move = jax.tree.map(jnp.zeros_like, paper).moved(
            solved(lam * tau, alpha), 1 / positive_or(alpha, 1), 1 / positive_or(lam * tau, 1)
        )
    return Step(move, alpha, tau, jnp.isfinite(info.next_gap(alpha, tau) + norm(move.z)), paper)


@dataclasses.dataclass(frozen=True)
class Method:
    """A value for the `method` option, made by `predictor_corrector` or `barrier_newton`."""

    step_rule: StepRule
    finish: bool = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BarrierNewton(Method):
    lam: Any


def _checked(step_rule: Any, default: StepRule) -> StepRule:
    if step_rule is None:
        return default
    if not callable(step_rule):
        raise ValueError(
            f"step_rule is {step_rule!r}; expected a function StepInfo -> (alpha, tau)"
        )
    return step_rule


def predictor_corrector(step_rule: StepRule | None = None, *, finish: bool = True) -> Method:
    """The default method: the paper's direction, then a centring corrector on the same factor.

    Args:
        step_rule: `steps.adaptive()` by default. Its steps are cut to at most 1 and kept interior.
        finish: end with the exact step of Theorem 3.2, which gives true zeros.

    Returns:
        A `Method`, for the option `method`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.solve(lp, method=jaxlp.predictor_corrector()).x)
        [1. 0.]
    """
    return PredictorCorrector(_checked(step_rule, steps.adaptive()), bool(finish))


def barrier_newton(
    step_rule: StepRule | None = None, *, lam: ArrayLike | None = None, finish: bool = False
) -> Method:
    """The paper's method. From `init=(x, u)` it takes exactly the paper's iterates.

    Args:
        step_rule: `steps.steepest_descent(0.9)` by default. Its steps are taken as they are, even
            out of the orthant.
        lam: λ of iteration (1.3). The default, α/τ, gives iteration (1.4).
        finish: end with the exact step of Theorem 3.2, which gives true zeros.

    Returns:
        A `Method`, for the option `method`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.solve(lp, method=jaxlp.barrier_newton()).x.round(6))
        [1. 0.]
    """
    lam = None if lam is None else steps._within("lam", lam)
    return BarrierNewton(_checked(step_rule, steps.steepest_descent()), bool(finish), lam)
