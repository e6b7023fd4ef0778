"""The parts that the careful tier hands to the loop."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlp import steps
from jaxlp._core.accuracy import pivoted_where, refined
from jaxlp._core.form import Form
from jaxlp._core.goals import Goal
from jaxlp._core.loop import Parts, State
from jaxlp._core.methods import BarrierNewton, Method, barrier_newton_step, corrected_step
from jaxlp._core.newton import Newton, Step
from jaxlp._core.progress import (
    BROKEN,
    noted,
    residuals_at,
    with_regularisation_adjusted,
    with_step_counted,
)
from jaxlp._core.record import recording
from jaxlp._core.system import SOFT, System, gram_solver
from jaxlp._core.task import Task
from jaxlp._core.weights import (
    Weights,
    plain_weights,
    rounded_rows,
    with_damping,
    with_proximal_cap,
    with_regularisation,
    with_rounded_costs,
    with_stiffening,
)
from jaxlp._factor.interface import Pivots
from jaxlp._lanes.ops import update_where
from jaxlp._lanes.target import on_accelerator
from jaxlp._tiers.careful.attempts import Attempt
from jaxlp._tiers.careful.findings import CRAWLING
from jaxlp.steps import StepRule

# Errors below this share of the tolerance, or below this many roundings, are not worth reducing.
# Counting their fall as progress would keep a stalled attempt alive.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ROUNDINGS = 1e-3, 10
# A direction may miss its rows by this share of the primal residual, or of the merit up to a limit.
# Chosen by hand.
_DEFECT_OF_RESIDUAL, _DEFECT_OF_MERIT, _MOST_DEFECT = 0.1, 1e-3, 1e-5
# Residuals above these suggest that the problem is infeasible, or that z is growing along a ray.
# Refinement and damping are then off, so that the ray can form. Chosen by hand.
_SEEMS_INFEASIBLE, _SEEMS_UNBOUNDED = 1e-4, 1e-3
# The loop returns for a review after this many idle iterations. Rays are looked for only there, so
# with more a ray can overflow unseen; with fewer, reviews double the cost of a slow run.
_IDLE_BEFORE_REVIEW = 2


def _method(
    method: Method, attempt: Attempt, goal: Goal, anywhere: bool
) -> Callable[[Newton, StepRule], Step]:
    corrected = partial(corrected_step, final=goal.product, conservative=attempt.conservative)
    if not isinstance(method, BarrierNewton):
        return corrected
    own = partial(barrier_newton_step, lam=method.lam, anywhere=anywhere)
    auxiliary = attempt.seeks_point | attempt.seeks_ray

    def step(newton: Newton, rule: StepRule) -> Step:
        """The auxiliary problems have no interior, and so need the corrector."""
        return update_where(
            auxiliary, lambda: corrected(newton, steps.adaptive()), own(newton, rule)
        )

    return step


def careful_parts(task: Task, form: Form, attempt: Attempt, target: Any, anywhere: bool) -> Parts:
    """Lanes stop at a merit of `target`. `anywhere` allows for iterates outside the orthant."""
    scales, precision, controls = task.scales, task.precision, task.controls
    auxiliary = attempt.seeks_point | attempt.seeks_ray
    pivoted = attempt.pivoted & task.pivots
    goal = task.goal.only_where(~auxiliary)
    negligible = jnp.maximum(
        _NEGLIGIBLE_SHARE * precision.tol, _NEGLIGIBLE_ROUNDINGS * precision.eps
    )
    # Tiny masses only show once the gap is far below any tolerance.
    negligible_gap = jnp.where(
        attempt.finishes & (pivoted | auxiliary), precision.eps**3, negligible
    )
    unit = jnp.where(attempt.from_origin, scales.trusted_z(), scales.z_unit())

    rounding = attempt.rounding(precision)

    def regularised(state: State) -> Array:
        return ~pivoted & (state.progress.is_regularised | attempt.from_origin)

    def weights(state: State) -> Weights:
        plain = plain_weights(form, scales, state.point, state.residuals.gap)
        capped = with_proximal_cap(plain, form, unit, state.point, goal.product > 0)
        damped = attempt.damped & (state.residuals.errors[1] < _SEEMS_UNBOUNDED)
        strength = jnp.where(regularised(state), 1 / state.progress.weakening, 0)
        if precision.coarse:
            capped = with_rounded_costs(capped, form, scales, state.point, rounding)
        capped = with_stiffening(capped, unit, state.point, attempt.big_m * strength)
        return with_regularisation(
            with_damping(capped, scales, damped), scales, state.point, strength
        )

    def allowed_defect(state: State) -> Array:
        primal, merit = state.residuals.errors[0], state.progress.merit
        share = jnp.maximum(
            _DEFECT_OF_RESIDUAL * primal, jnp.minimum(_DEFECT_OF_MERIT * merit, _MOST_DEFECT)
        )
        # By columns, refining inconsistent rows spoils the dual equation, and with it the ray.
        spoilt = form.A.plan.by_columns & auxiliary & (primal > _SEEMS_INFEASIBLE)
        unrefined = spoilt | ~state.running | pivoted
        return jnp.where(
            unrefined, jnp.inf, scales.primal * jnp.maximum(share, negligible + rounding)
        )

    def factor(state: State, weights: Weights) -> Newton:
        d = weights.d(form)
        elasticity = rounded_rows(form, scales, state.point, rounding) if precision.coarse else None
        solve = refined(
            form.A,
            gram_solver(form.A, d, Pivots.SHIFT, elasticity=elasticity, penalty=SOFT),
            scales.row,
            allowed_defect(state),
        )
        if task.pivots:
            noise = precision.eps * form.row_terms(state.point.z) / jnp.sqrt(weights.mean_gap)
            solve = pivoted_where(
                pivoted & state.running,
                form.A,
                d,
                jnp.asarray(weights.capped),
                noise,
                solve,
                rounding,
            )
        return Newton(
            form,
            state.point,
            state.residuals,
            state.nit,
            System(solve, compact=not on_accelerator()),
        )

    def test(before: State, step: Step, after: State) -> State:
        progress = noted(form, before, after, negligible, negligible_gap)
        progress = with_step_counted(progress, step, after)
        lost = (
            after.running & attempt.quits_early & goal.seems_out_of_reach(form, scales, after.point)
        )
        lost |= after.running & attempt.quits_early & (progress.short_steps >= CRAWLING)
        progress = progress._replace(idle=jnp.where(lost, BROKEN, progress.idle))
        progress = with_regularisation_adjusted(
            progress, before, step, after, regularised(before), negligible
        )
        progress = progress._replace(is_regularised=progress.is_regularised & attempt.damped)
        going = (progress.merit > target) & (progress.idle < _IDLE_BEFORE_REVIEW)
        return after._replace(
            progress=progress, running=after.running & going & (after.nit < controls.max_iters)
        )

    return Parts(
        weights,
        factor,
        _method(controls.method, attempt, goal, anywhere),
        controls.method.step_rule,
        partial(residuals_at, form=form, scales=scales, goal=goal),
        recording(test, task.form, attempt.stage),
    )
