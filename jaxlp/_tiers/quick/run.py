"""The quick tier's iteration: the parts that it hands the loop, and when it stops."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp import steps
from jaxlp._core.embedding import embedded, embedded_step
from jaxlp._core.form import Form, Point
from jaxlp._core.goals import Optimum
from jaxlp._core.loop import Parts, State, iterate, stepped
from jaxlp._core.methods import corrected_step
from jaxlp._core.newton import Newton, Step
from jaxlp._core.progress import no_progress, noted, residuals_at, with_regularisation_adjusted
from jaxlp._core.record import Stage, recording, write_point
from jaxlp._core.start import mehrotra_start
from jaxlp._core.system import SOFT, System, augmented_solver, gram_solver
from jaxlp._core.task import Task
from jaxlp._core.weights import (
    plain_weights,
    proximal_rows,
    rounded_rows,
    with_proximal_cap,
    with_regularisation,
)
from jaxlp._factor.interface import Pivots
from jaxlp._lanes.ops import update_where
from jaxlp._tiers.quick.divergence import has_diverged, may_be_ray, size_of

# A tile waits for its slowest lane, so a lane gives up after this many iterations, or idle ones.
# Far from the goal, a few blocked steps are common, so it waits longer there.
_MOST_ITERATIONS, _PATIENCE, _FAR_PATIENCE = 60, 2, 4
# Two steps this short, with residuals still above the second figure, show a start of the wrong
# size. Without a restart, `circulation` in the tests takes twice the iterations. One such step is
# usual in the metabolic models.
_BLOCKED_STEP, _FAR_FROM_FEASIBLE = 0.1, 1e-3
# A step that leaves more than this share of the gap has stalled. One that multiplies the iterate's
# size by the second figure is on its way to a ray. Both were chosen by hand.
_STALLED, _GROWING = 0.9, 2.0
# The careful tier goes on from an iterate with this merit, and exchanges mend the basis of one with
# this relative gap, whatever its residuals. From farther away, a fresh start is quicker.
NEAR = 1e-2
# A scaled residual below this is rounding error, and does not show how accurate the factor is.
_ROUNDED_RESIDUAL = 1e-11

# (before, after) ↦ the lanes that have arrived, and those that are sure of it.
Arrival = Callable[[State, State], tuple[Array, Array]]


class Ending(NamedTuple):
    state: State
    near: Array


def run(
    task: Task, form: Form, start: Point, running: Array, arrival: Arrival, spent: Array | int = 0
) -> Ending:
    scales, goal, limits = task.scales, task.goal, jnp.finfo(form.c.dtype)
    precision, plan, embeds = task.precision, form.A.plan, task.choices.embeds
    most = jnp.minimum(task.controls.max_iters - 1, _MOST_ITERATIONS)
    residuals = partial(residuals_at, form=form, scales=scales, goal=goal)

    # A cap on the weights costs float32 more bases than it saves.
    regularises, augmented = limits.bits == 64, form.A.augmented(task.lanes) is not None

    def weights(state: State) -> Array:
        found = plain_weights(form, scales, state.point, state.residuals.gap)
        if regularises:
            strength = state.progress.is_regularised / state.progress.weakening
            found = with_regularisation(found, scales, state.point, strength, augmented)
        if not task.bounds.nonnegative:
            lasting, inverted = goal.product > 0, augmented or plan.by_columns
            found = with_proximal_cap(found, form, scales.z_unit(), state.point, lasting, inverted)
            return found.d(form)
        d = found.d(form)  # infinite for a slack with no limit
        return d if task.bounds.all_present else jnp.minimum(d, limits.max**0.75)

    def factor(state: State, d: Array) -> Newton:
        penalty, elasticity = SOFT if plan.equalities or form.two_sided else None, None
        if not isinstance(goal, Optimum):
            # The verifier tells when an optimum rests on rounding, but not when a centre does.
            if precision.coarse and form.may_have_dependent_rows:
                elasticity = rounded_rows(form, scales, state.point, precision.disagreement)
        elif penalty and plan.by_columns:
            penalty, elasticity = (
                None,
                proximal_rows(form, scales, state.point, state.residuals.gap),
            )
        solve = augmented_solver(form.A, d, elasticity) or gram_solver(
            form.A, d, Pivots.BOLD, elasticity=elasticity, penalty=penalty
        )
        return Newton(form, state.point, state.residuals, state.nit, System(solve))

    def is_blocked(state: State, step: Step) -> Array:
        is_far = state.residuals.errors[:2].max(axis=0) > _FAR_FROM_FEASIBLE
        is_short = jnp.minimum(step.alpha, step.tau) < _BLOCKED_STEP
        return state.running & is_far & is_short & ~may_be_ray(task, state) & (not embeds)

    def restarts(state: State, step: Step) -> Array:
        return is_blocked(state, step) & (state.progress.short_steps == 1) & step.is_finite

    def move(state: State, step: Step) -> Point:
        """By then the iterate shows the solution's size, and Mehrotra's shifts give it room."""
        point = stepped(state, step)
        if embeds:
            return point
        return update_where(
            restarts(state, step),
            lambda: goal.started(form, mehrotra_start(form, scales, *point[:2], generous=False)),
            point,
        )

    def test(before: State, step: Step, after: State) -> State:
        eps = float(limits.eps)
        progress, size = noted(form, before, after, eps, eps), size_of(scales, after.point)
        grows = after.running & (size > _GROWING * before.progress.size)
        restarted = restarts(before, step)
        progress = progress._replace(
            size=jnp.where(after.running, size, progress.size),  # in place, saving a GPU a launch
            idle=jnp.where(grows, 0, progress.idle),
            short_steps=progress.short_steps + is_blocked(before, step),
            lows=tuple(jnp.where(restarted, jnp.inf, low) for low in progress.lows),
        )
        if regularises:
            # In W a missed dual step is rounding error too, and no sign of too strong a cap.
            may_weaken = before.progress.is_regularised & (not augmented)
            progress = with_regularisation_adjusted(
                progress, before, step, after, may_weaken, _ROUNDED_RESIDUAL
            )
            progress = progress._replace(is_regularised=progress.is_regularised & ~restarted)
        # A step that leaves the gap has met the limit of the precision, and indicates nothing.
        stalled = after.residuals.gap > _STALLED * before.residuals.gap
        partition = jnp.where(stalled, before.progress.partition, progress.partition)
        after = after._replace(progress=progress._replace(partition=partition))
        arrived, sure = arrival(before, after)
        # The farthest product from μ may get no nearer for a while, though their sum does.
        patience = jnp.where(after.residuals.distance > NEAR, _FAR_PATIENCE, _PATIENCE)
        idle = (progress.idle >= patience) & (stalled | isinstance(goal, Optimum))
        lost = idle | has_diverged(task, after) | goal.seems_out_of_reach(form, scales, after.point)
        running = after.running & (restarted | ~((arrived & ~grows) | lost)) & (after.nit < most)
        is_sure = jnp.where(after.running, sure, before.progress.is_sure)
        return after._replace(running=running, progress=after.progress._replace(is_sure=is_sure))

    method = partial(corrected_step, final=goal.product, conservative=False)
    stage = Stage.QUICK if regularises else Stage.QUICK_IN_FLOAT32
    if embeds:
        method = partial(embedded_step, final=goal.product)
        start, stage = embedded(form, start), Stage.EMBEDDED
    nit = jnp.zeros(task.lanes, jnp.int32) + spent
    record = write_point(task.record, nit, running, form, start, stage)
    first = State(start, residuals(start), nit, running & (nit < most), no_progress(start), record)
    parts = Parts(
        weights, factor, method, steps.adaptive(), residuals, recording(test, form, stage), move
    )
    last = iterate(parts, first)
    return Ending(last, last.progress.merit <= NEAR)
