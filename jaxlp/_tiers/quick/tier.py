"""The quick tier: the bare loop, the exact step and the verifier. It gives up early.

The verifier alone grants a status, so nothing here needs a safeguard.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp import steps
from jaxlp._core.exact_step import (
    Candidate,
    project,
    projection_weights,
    with_idle_rows_unpriced,
)
from jaxlp._core.form import Form, Point
from jaxlp._core.goals import Optimum
from jaxlp._core.loop import Parts, State, iterate, stepped
from jaxlp._core.methods import corrected_step
from jaxlp._core.newton import Newton, Step
from jaxlp._core.progress import no_progress, noted, residuals_at, with_regularisation_adjusted
from jaxlp._core.reconcile import EXACT_RELAXATION, RELAXATION, reconciling_shift
from jaxlp._core.record import Stage, recording, write_exact_step, write_point
from jaxlp._core.start import mehrotra_start
from jaxlp._core.system import (
    SOFT,
    Solve,
    System,
    augmented_solver,
    gram_solver,
)
from jaxlp._core.task import PENDING, RESUMABLE, Answer, Outcome, Task
from jaxlp._core.verify import Verdict
from jaxlp._core.weights import plain_weights, rounded_rows, with_proximal_cap, with_regularisation
from jaxlp._factor.interface import Pivots
from jaxlp._lanes.ops import select, spread, update_where
from jaxlp._solution import Status
from jaxlp._tiers.quick.exchange import exchange_for, exchanged, moved, worst_fault
from jaxlp._tiers.quick.infeasible import has_diverged, ray_partition, with_farkas_ray
from jaxlp._tiers.quick.naming import basis_is_named, completed_basis
from jaxlp._tiers.quick.warm import (
    cold_start,
    earlier_solution,
    old_basis,
    origin,
    sized_by_limits,
    warm_start,
)

# A tile waits for its slowest lane, so a lane gives up after this many iterations, or idle ones.
# More would let one hard instance hold up its tile; fewer would send slow but sound ones to the
# careful tier.
# Far from the goal, a few blocked steps are common, so unless its duals diverge it waits longer.
_MOST_ITERATIONS, _PATIENCE, _FAR_PATIENCE = 60, 2, 4
# Two steps this short, with residuals still above the second figure, show a start of the wrong
# size, from which the rest would crawl. Laxer figures, or one such step, throw away the sound runs
# of metabolic models, which then take a third longer. Stricter ones miss the crawl.
_BLOCKED_STEP, _FAR_FROM_FEASIBLE = 0.1, 1e-3
# A step that leaves more than this share of the gap has stalled, and its indicator is not trusted.
# A lower share would keep a stale partition through slow but sound steps, and a higher one take
# noise for it.
_STALLED = 0.9
# The careful tier goes on from an iterate with this merit, and exchanges mend the basis of one with
# this relative gap, whatever its residuals. From farther away, a fresh start is quicker. A lower
# figure would throw away iterates that are one exchange from the answer.
_NEAR = 1e-2
# Each round of the exact step costs the whole tile a factor, so a partition that needs more is left
# to the careful tier. With 5, that is a tenth of all nearly tied paths.
_MOST_MENDING_ROUNDS = 14
# A scaled residual below this is rounding error, and no longer shows whether the factor is
# accurate. A lower figure would turn the regularisation on for no reason, and slow the last steps.
_ROUNDED_RESIDUAL = 1e-11
# Float32 follows the central path down to this mean product, in units. Below it the factor loses
# its digits; stopping sooner leaves more of the slower iterations in float64.
_LEAST_ROUGH_LEVEL = 1e-6
# The verifier wants each residual, times its variable, far below μ. This share of it, in units, is
# enough; with more, a point that meets the tolerance stops one step short of that.
_RESIDUAL_BESIDE_MU = 1e-6

# (before, after) ↦ the lanes that have arrived, and those that are sure of it.
_Arrival = Callable[[State, State], tuple[Array, Array]]


class _Ending(NamedTuple):
    state: State
    near: Array


def _distance(state: State) -> Array:
    """The relative gap, or how far the products are from μ."""
    return state.residuals.errors[2] / state.residuals.units[2]


def _run(
    task: Task, form: Form, start: Point, running: Array, arrival: _Arrival, spent: Any = 0
) -> _Ending:
    scales, goal, limits = task.scales, task.goal, jnp.finfo(form.c.dtype)
    precision = task.precision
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
            return with_proximal_cap(
                found,
                form,
                scales.z_unit(),
                state.point,
                goal.product > 0,
                augmented or form.A.plan.by_columns,
            ).d(form)
        d = found.d(form)  # infinite for a slack with no limit
        return d if task.bounds.all_present else jnp.minimum(d, limits.max**0.75)

    def factor(state: State, d: Array) -> Newton:
        penalty = SOFT if form.A.plan.equalities or form.two_sided else None
        elasticity = None
        # The verifier tells when an optimum rests on rounding errors, but not when a centre does.
        if precision.coarse and not isinstance(goal, Optimum) and form.may_have_dependent_rows:
            elasticity = rounded_rows(form, scales, state.point, precision.disagreement)
        solve = augmented_solver(form.A, d, elasticity) or gram_solver(
            form.A, d, Pivots.BOLD, elasticity=elasticity, penalty=penalty
        )
        return Newton(form, state.point, state.residuals, state.nit, System(solve))

    def is_blocked(state: State, step: Step) -> Array:
        is_far = state.residuals.errors[:2].max(axis=0) > _FAR_FROM_FEASIBLE
        return state.running & is_far & (jnp.minimum(step.alpha, step.tau) < _BLOCKED_STEP)

    def restarts(state: State, step: Step) -> Array:
        return is_blocked(state, step) & (state.progress.short_steps == 1) & step.is_finite

    def move(state: State, step: Step) -> Point:
        """By then the iterate shows the solution's size, and Mehrotra's shifts give it room."""
        point = stepped(state, step)
        return update_where(
            restarts(state, step),
            lambda: goal.started(form, mehrotra_start(form, scales, *point[:2], generous=False)),
            point,
        )

    def test(before: State, step: Step, after: State) -> State:
        progress, restarted = noted(form, before, after, limits.eps), restarts(before, step)
        progress = progress._replace(
            short_steps=progress.short_steps + is_blocked(before, step),
            lows=jnp.where(restarted, jnp.inf, progress.lows),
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
        waits = (_distance(after) > _NEAR) & ~has_diverged(task, after)
        patience = jnp.where(waits, _FAR_PATIENCE, _PATIENCE)
        idle = (progress.idle >= patience) & (stalled | isinstance(goal, Optimum))
        lost = idle | goal.seems_out_of_reach(form, scales, after.point)
        running = after.running & (restarted | ~(arrived | lost)) & (after.nit < most)
        is_sure = jnp.where(after.running, sure, before.progress.is_sure)
        return after._replace(running=running, progress=after.progress._replace(is_sure=is_sure))

    method = partial(corrected_step, final=goal.product, conservative=False)
    nit = jnp.zeros(task.lanes, jnp.int32) + spent
    stage = Stage.QUICK if regularises else Stage.QUICK_IN_FLOAT32
    record = write_point(task.record, nit, running, form, start, stage)
    first = State(start, residuals(start), nit, running & (nit < most), no_progress(start), record)
    parts = Parts(
        weights, factor, method, steps.adaptive(), residuals, recording(test, form, stage), move
    )
    last = iterate(parts, first)
    return _Ending(last, last.progress.merit <= _NEAR)


def _projector(task: Task, partition: Array, relaxation: float, exact: bool) -> Solve:
    form = task.form
    d, elasticity = projection_weights(form, task.scales, partition, relaxation, exact)
    basis = spread(jnp.where(partition == 0, task.scales.column**2, 0), task.lanes)
    if solve := augmented_solver(
        form.A, basis, elasticity if relaxation and not form.A.plan.by_columns else None
    ):
        return solve
    if exact and form.A.plan.by_columns:
        return gram_solver(form.A, d, Pivots.SHIFT, elasticity=elasticity, penalty=None)
    return gram_solver(form.A, d, Pivots.SHIFT, elasticity=elasticity if relaxation else None)


def _reconciling_shift(task: Task) -> Array:
    partition = task.form.fixed.astype(jnp.int8)
    system = System(_projector(task, partition, RELAXATION, exact=False))
    z = project(task.form, task.scales, system, origin(task), partition).z
    return reconciling_shift(task.form, task.scales, task.precision, z)


def _exact_step(task: Task, pair: tuple[Array, Array], partition: Array, near: Array) -> Candidate:
    """In the `near` lanes, each round may also exchange one variable."""
    form, scales, precision = task.form, task.scales, task.precision
    fault_of = partial(
        worst_fault, form, scales, precision, is_accurate=task.choices.exact_passes == 1
    )

    def another_round(state: tuple[Candidate, Array, int]) -> tuple[Candidate, Array, int]:
        old, wanted, rounds = state
        solve = _projector(task, old.partition, EXACT_RELAXATION * precision.coarse, True)
        new = project(
            form,
            scales,
            System(solve, task.choices.is_compact),
            (old.z, old.u),
            old.partition,
            task.choices.exact_passes,
        )
        new = select(wanted, new, old)
        fault = fault_of(new)

        def mended() -> tuple[Candidate, Array]:
            if task.choices.factors_after_exchange:  # in the next round
                exchange = exchange_for(form, scales, precision, solve, new, fault)
                return moved(new, fault, exchange), faulty
            after = exchanged(form, scales, precision, solve, new, fault)
            return after, fault_of(after).exists

        faulty = wanted & near & fault.exists
        return *update_where(faulty, mended, (new, jnp.zeros_like(faulty))), rounds + 1

    z, u = (a.astype(form.c.dtype) for a in pair)
    no = jnp.zeros(task.lanes, bool)
    first = (Candidate(z, u, partition, no, no, jnp.zeros_like(z)), ~no, 0)
    return lax.while_loop(
        lambda s: s[1].any() & (s[2] < _MOST_MENDING_ROUNDS), another_round, first
    )[0]


def _outcome(
    task: Task, ending: _Ending, candidate: Candidate, verdict: Verdict, exact: bool
) -> Outcome:
    """An unproved lane leaves its iterate as the answer, with its mean product for the gap."""
    state, scales = ending.state, task.scales
    point = jax.tree.map(lambda a: a.astype(task.form.c.dtype), state.point)
    in_time = state.nit + ~ending.near < task.controls.max_iters  # a lucky guess is no iteration
    proved = verdict.sharp & (task.status == PENDING) & in_time
    level = state.residuals.gap / (task.form.side_count * scales.primal * scales.dual)
    z, u, residuals = select(
        proved, (verdict.rows.z, candidate.u, verdict.residuals), (point.z, point.u, level)
    )
    status = jnp.where(proved, Status.OPTIMAL.value, jnp.where(ending.near, RESUMABLE, PENDING))
    answer = Answer(z, u, verdict.v, verdict.cost, residuals, candidate.independent)
    linearisation = task.goal.linearisation(task.form, scales, verdict.partition, point)
    status = status.astype(jnp.int32)
    record = write_exact_step(state.record, state.nit, proved & exact, task.form, candidate)
    return Outcome(status, state.nit + (proved & exact), answer, linearisation, record=record)


def find_vertex(task: Task) -> Outcome:
    """Iterates, in float32 where that will do, until a basis is named. Then the exact step."""
    rough = sized_by_limits(task.astype(jnp.float32) if task.choices.iterates_in_float32 else task)
    running = task.status == PENDING

    def named_from(start: Point, running: Array) -> tuple[_Ending, tuple[Array, Array], Array]:
        ending = _run(rough, rough.form, start, running, partial(basis_is_named, rough.form))
        partition = completed_basis(
            rough.form, rough.scales, ending.state, ~ending.state.progress.is_sure
        )
        return ending, ending.state.point[:2], partition

    if task.controls.init is None:
        ending, pair, partition = named_from(cold_start(rough), running)
    else:
        earlier = earlier_solution(rough)
        old = old_basis(rough, earlier, partial(_projector, rough, relaxation=0, exact=True))
        # A wrong basis magnifies the change in the data, so its solution is the worse start.
        start = warm_start(rough, earlier)
        ending, pair, partition = named_from(start, running & ~old.is_optimal)
        pair, partition = select(old.is_optimal, ((old.z, old.u), old.partition), (pair, partition))
        state = ending.state._replace(nit=ending.state.nit + old.has_exchanged)
        ending = ending._replace(state=state, near=ending.near | old.is_optimal)

    # Without its cost, the exact step projects a diverging u on the rays.
    diverged = running & has_diverged(rough, ending.state)
    partition = update_where(diverged, lambda: ray_partition(rough.form, pair[1]), partition)
    posed = dataclasses.replace(task, form=task.form.variant(no_cost=diverged))
    mendable = (ending.near | (_distance(ending.state) <= _NEAR)) & ~diverged
    candidate = with_idle_rows_unpriced(task.form, _exact_step(posed, pair, partition, mendable))
    outcome = _outcome(
        task, ending, candidate, task.goal.judge(task.standard, candidate, None), True
    )
    return with_farkas_ray(task, outcome, candidate.u, diverged)


def _approached(task: Task) -> State:
    """A point near the central one, by iterations in float32."""
    rough = sized_by_limits(task.astype(jnp.float32))
    scales = rough.scales

    def arrival(_: State, after: State) -> tuple[Array, Array]:
        level = after.residuals.gap / (rough.form.side_count * scales.primal * scales.dual)
        arrived = (after.progress.merit <= _NEAR) | (level <= _LEAST_ROUGH_LEVEL)
        return arrived, arrived

    state = _run(rough, rough.form, cold_start(rough), task.status == PENDING, arrival).state
    point, form = jax.tree.map(lambda a: a.astype(task.form.c.dtype), state.point), task.form
    # No later step would mend these roundings.
    z = jnp.where(form.fixed, form.clip(point.z), point.z)
    if not form.two_sided:
        z = jnp.where(form.sides[0].present, form.sides[0].bound + point.gaps[0], z)
    return state._replace(point=point._replace(z=z))


def find_centre(task: Task) -> Outcome:
    """Ends in the working precision, since no exact step can mend a central point."""
    form, standard, partition = task.form, task.standard, task.form.fixed.astype(jnp.int8)
    if task.precision.coarse and form.may_have_dependent_rows:
        standard = standard._replace(b_shift=_reconciling_shift(task))
        form = form.shifted(standard.b_shift)
    nit: Any = 0
    if task.controls.init is not None:
        start = warm_start(task, earlier_solution(task))
    elif task.choices.iterates_in_float32:
        near = _approached(task)
        start, nit, task = near.point, near.nit, dataclasses.replace(task, record=near.record)
    else:
        start = cold_start(sized_by_limits(task))

    most = _RESIDUAL_BESIDE_MU * task.goal.product / (task.scales.primal * task.scales.dual)
    most = jnp.maximum(most, task.precision.sharp)

    def arrival(_: State, after: State) -> tuple[Array, Array]:
        primal, dual, _ = after.residuals.errors
        arrived = (after.progress.merit <= task.precision.tol) & (jnp.maximum(primal, dual) <= most)
        return arrived, arrived

    ending = _run(task, form, start, task.status == PENDING, arrival, nit)
    point, no = ending.state.point, jnp.zeros(task.lanes, bool)
    candidate = Candidate(point.z, point.u, partition, no, no)
    outcome = _outcome(task, ending, candidate, task.goal.judge(standard, candidate, point), False)
    return with_farkas_ray(task, outcome, point.u, has_diverged(task, ending.state))
