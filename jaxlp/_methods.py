"""The methods: each turns Newton's equations at an iterate into a direction and two steps."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlp import steps
from jaxlp._core.form import Point
from jaxlp._core.newton import Newton, step_info
from jaxlp._core.w_system import is_interior, w_direction
from jaxlp._lanes import positive_or, spread, update_where
from jaxlp.steps import StepInfo, StepRule


class Step(NamedTuple):
    direction: Point
    alpha: Array
    tau: Array
    row_change: Array  # Ā·dz
    predictor: Point  # the paper's direction, which holds the indicator


class Context(NamedTuple):
    """What a method needs beyond Newton's equations."""

    iteration: Array
    smoothing: Array | None  # 0 in the auxiliary lanes
    auxiliary: Array | None  # lanes that are looking for a feasible point or a ray
    cautious: Array  # lanes that are on their second attempt
    damped: Array  # lanes whose weights are capped
    use_w: bool  # whether the W system is compiled in
    wide: bool


@dataclasses.dataclass(frozen=True)
class Method:
    """A value for the `method` option, made by `predictor_corrector` or `barrier_newton`."""

    step_rule: StepRule
    finish: bool = dataclasses.field(metadata={"static": True})

    def _step(self, newton: Newton, context: Context) -> Step:
        raise NotImplementedError

    def _lengths(self, info: StepInfo) -> tuple[Array, Array]:
        """Applies the rule, which is written for scalars, to each lane."""
        dtype = info.gap.dtype

        def apply(rule: StepRule, info: StepInfo) -> tuple[Array, Array]:
            alpha, tau = rule(info)
            return jnp.asarray(alpha, dtype), jnp.asarray(tau, dtype)

        return jax.vmap(apply, in_axes=-1)(*spread((self.step_rule, info), len(info.gap)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    def _step(self, newton: Newton, context: Context) -> Step:
        point, residuals = newton.point, newton.residuals
        final = 0 if context.smoothing is None else context.smoothing
        predictor = newton.direction(tuple(final - product for product in newton.products))
        info = step_info(point, residuals, predictor, context.iteration)
        alpha, tau = jnp.minimum(info.alpha_max, 1), jnp.minimum(info.tau_max, 1)

        # Mehrotra's choice: centre the less, the more of the gap the predictor would close.
        count = jnp.maximum(newton.form.side_count, 1)
        excess = jnp.maximum(info.gap / count - final, 0)
        remaining = jnp.clip(
            (info.next_gap(alpha, tau) / count - final) / positive_or(excess, 1), 0, 1
        )
        target = final + excess * jnp.maximum(remaining**3, jnp.where(context.cautious, 0.1, 0))
        # The second-order term describes a full step, and misleads when the predictor is short.
        trust = jnp.where(
            context.cautious, alpha * tau, jnp.minimum(1, 3 * jnp.minimum(alpha, tau))
        )

        def change(product: Array, dgap: Array, ddual: Array) -> Array:
            second_order = trust * dgap * ddual
            if context.smoothing is not None:
                # For a product far below μ this term is so large that it would aim it below zero.
                second_order = jnp.minimum(second_order, jnp.maximum(0.5 * target, product))
            return target - product - second_order

        changes = tuple(map(change, newton.products, predictor.gaps, predictor.duals))
        direction, row_change = newton.refined(changes)

        info = step_info(point, residuals, direction, context.iteration)
        alpha, tau = self._lengths(info)

        def inside(step: Array, limit: Array) -> Array:
            step = jnp.where(step < limit, step, 0.99 * limit)
            return jnp.minimum(jnp.where(context.cautious, jnp.minimum(step, 0.9 * limit), step), 1)

        return Step(
            direction,
            inside(alpha, info.alpha_max),
            inside(tau, info.tau_max),
            row_change,
            predictor,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BarrierNewton(Method):
    lam: Any

    def _step(self, newton: Newton, context: Context) -> Step:
        own = self._own_step(newton, context)
        if context.auxiliary is None:
            return own
        # The auxiliary problems have no interior, and so need the corrector.
        corrected = PredictorCorrector(steps.adaptive(), False)
        return update_where(context.auxiliary, lambda: corrected._step(newton, context), own)

    def _own_step(self, newton: Newton, context: Context) -> Step:
        form, point, residuals = newton.form, newton.point, newton.residuals

        def outside_too(direction: Point, primal_share: Array, dual_share: Array) -> Point:
            if not context.use_w:
                return direction
            return update_where(
                ~is_interior(form, point),
                lambda: w_direction(form, point, residuals, primal_share, dual_share, context.wide),
                direction,
            )

        one = jnp.ones((), point.z.dtype)
        paper = outside_too(
            newton.refined(tuple(-product for product in newton.products))[0], one, one
        )
        alpha, tau = self._lengths(step_info(point, residuals, paper, context.iteration))
        direction = paper
        if self.lam is not None:
            # (1.3) is the system for λ = 1 in the unknown λ·Δx, with λτ in place of τ.
            changes = tuple(-alpha * product for product in newton.products)
            move = outside_too(
                newton.direction(changes, self.lam * tau, alpha), self.lam * tau, alpha
            )
            nothing = jax.tree.map(jnp.zeros_like, move)
            direction = nothing.moved(
                move, 1 / positive_or(alpha, 1), 1 / positive_or(self.lam * tau, 1)
            )
        return Step(direction, alpha, tau, form.A.matvec(direction.z), paper)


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
    """
    lam = None if lam is None else steps._within("lam", lam)
    return BarrierNewton(_checked(step_rule, steps.steepest_descent()), bool(finish), lam)
