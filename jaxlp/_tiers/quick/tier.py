"""The quick tier: the bare loop, the exact step and the verifier. It gives up early.

The verifier alone grants a status, so nothing here needs a safeguard. What its first run leaves
gets a second, in the working precision and on the self-dual embedding, which costs more but tells
every kind of ray.
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.exact_step import (
    Candidate,
    dominant_partition,
    project,
    projection_weights,
    with_idle_rows_unpriced,
)
from jaxlp._core.form import Point
from jaxlp._core.loop import State
from jaxlp._core.reconcile import EXACT_RELAXATION, RELAXATION, least_loosening, reconciling_shift
from jaxlp._core.record import continued, write_exact_step
from jaxlp._core.system import Solve, System, augmented_solver, gram_solver
from jaxlp._core.task import ASTRAY, PENDING, RESUMABLE, Answer, Outcome, Task
from jaxlp._core.verify import Verdict
from jaxlp._factor.interface import Pivots
from jaxlp._lanes.ops import select, spread, update_where
from jaxlp._lanes.reductions import anywhere
from jaxlp._solution import Status
from jaxlp._tiers.quick.divergence import improving_ray, may_be_ray, with_farkas_ray
from jaxlp._tiers.quick.exchange import exchange_for, exchanged, moved, worst_fault
from jaxlp._tiers.quick.naming import basis_is_named, completed_basis
from jaxlp._tiers.quick.run import NEAR, Ending, run
from jaxlp._tiers.quick.warm import (
    cold_start,
    earlier_solution,
    old_basis,
    origin,
    sized_by_limits,
    warm_start,
)

# Each round of the exact step costs the whole tile a factor, so a partition that needs more is left
# to the careful tier. With 5, that is a tenth of all nearly tied paths.
_MOST_MENDING_ROUNDS = 14
# A ray's partition changes wholesale, so it settles within this many rounds or not at all.
_MOST_RAY_ROUNDS = 4
# Float32 follows the central path down to this mean product, in units. Below it the factor loses
# its digits.
_LEAST_ROUGH_LEVEL = 1e-6
# The verifier wants each residual, times its variable, far below μ. This share of it, in units, is
# enough; with more, a point that meets the tolerance stops one step short of that.
_RESIDUAL_BESIDE_MU = 1e-6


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


class _Mending(NamedTuple):
    candidate: Candidate
    wanted: Array  # another round
    is_stuck: Array  # no variable can take up what the rows lack, so u is now a ray
    was_sound: Array  # the last round found no fault, so this one only refines
    rounds: int


def _exact_step(
    task: Task, pair: tuple[Array, Array], partition: Array, near: Array, diverged: Array
) -> _Mending:
    """In the `near` lanes, each round may also exchange one variable."""
    form, scales, precision = task.form, task.scales, task.precision
    fault_of = partial(
        worst_fault, form, scales, precision, is_accurate=task.choices.exact_passes == 1
    )

    def another_round(state: _Mending) -> _Mending:
        old, wanted = state[:2]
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

        def mended() -> tuple[Candidate, Array, Array]:
            exchange = exchange_for(form, scales, precision, solve, new, fault)
            is_stuck = ~anywhere(exchange.partition != new.partition)
            if task.choices.factors_after_exchange:  # in the next round
                after, again = moved(new, fault, exchange), ~is_stuck
            else:
                after = exchanged(form, scales, solve, new, fault, exchange)
                left = fault_of(after)
                again = (left.exists | left.is_blunt) & ~is_stuck
            is_stuck &= fault.is_primal
            return select(is_stuck, new._replace(u=exchange.du), after), again, is_stuck

        faulty = wanted & near & ~diverged & fault.exists
        refines = wanted & near & ~diverged & fault.is_blunt & ~state.was_sound
        new, again, is_stuck = update_where(faulty, mended, (new, refines, state.is_stuck))
        # A ray has no prices to keep, so all that have the wrong sign can go at once.
        crossed = wanted & diverged & jnp.isinf(form.bound_facing(fault.v)) & (new.partition != 0)
        crossed &= (fault.v != 0) & (state.rounds < _MOST_RAY_ROUNDS)
        new = new._replace(partition=jnp.where(crossed, 0, new.partition))
        return _Mending(new, again | anywhere(crossed), is_stuck, ~faulty, state.rounds + 1)

    z, u = (a.astype(form.c.dtype) for a in pair)
    no = jnp.zeros(task.lanes, bool)
    first = _Mending(Candidate(z, u, partition, no, no, jnp.zeros_like(z)), ~no, no, no, 0)
    return lax.while_loop(
        lambda s: s.wanted.any() & (s.rounds < _MOST_MENDING_ROUNDS), another_round, first
    )


def _outcome(
    task: Task, ending: Ending, candidate: Candidate, verdict: Verdict, exact: bool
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
    is_hopeless = task.goal.seems_out_of_reach(task.form, scales, point) | task.choices.embeds
    status = jnp.where(ending.near, RESUMABLE, jnp.where(is_hopeless, PENDING, ASTRAY))
    status = jnp.where(proved, Status.OPTIMAL.value, status)
    answer = Answer(z, u, verdict.v, verdict.cost, residuals, candidate.independent)
    linearisation = task.goal.linearisation(task.form, scales, verdict.partition, point)
    status = status.astype(jnp.int32)
    record = write_exact_step(state.record, state.nit, proved & exact, task.form, candidate)
    linearisation = linearisation._replace(is_basis=jnp.zeros(1, bool))
    return Outcome(status, state.nit + (proved & exact), answer, linearisation, record=record)


class _Named(NamedTuple):
    ending: Ending
    pair: tuple[Array, Array]
    partition: Array


def _named(task: Task, running: Array) -> _Named:
    """Iterates until a basis is named, unless that of an earlier solution still holds."""

    def named_from(start: Point, running: Array) -> _Named:
        ending = run(task, task.form, start, running, partial(basis_is_named, task.form))
        state = ending.state
        partition = completed_basis(task.form, task.scales, state, ~state.progress.is_sure)
        return _Named(ending, state.point[:2], partition)

    if task.controls.init is None or task.choices.embeds:
        return named_from(cold_start(task), running)
    earlier = earlier_solution(task)
    old = old_basis(task, earlier, partial(_projector, task, relaxation=0, exact=True))
    # A wrong basis magnifies the change in the data, so its solution is the worse start.
    ending, pair, partition = named_from(warm_start(task, earlier), running & ~old.is_optimal)
    state = ending.state._replace(nit=ending.state.nit + old.has_exchanged)
    return _Named(
        Ending(state, ending.near | old.is_optimal),
        *select(old.is_optimal, ((old.z, old.u), old.partition), (pair, partition)),
    )


class _Tried(NamedTuple):
    outcome: Outcome
    z: Array  # on the embedding, a direction if the run has `diverged`
    diverged: Array


def _tried(
    task: Task, running: Array, seeks_point: Array | bool = False, b_shift: Array | None = None
) -> _Tried:
    """Iterates, in float32 where that will do. Then the exact step, on an optimum or on a ray."""
    standard = task.standard
    if b_shift is not None:
        standard = standard._replace(b_shift=b_shift)
        task = dataclasses.replace(task, form=task.form.shifted(b_shift))
    rough = sized_by_limits(task.astype(jnp.float32) if task.choices.iterates_in_float32 else task)
    ending, pair, partition = _named(rough, running)
    diverged = running & may_be_ray(rough, ending.state)
    on_ray = dominant_partition(rough.form, rough.scales, ending.state.point)
    # Without c the exact step projects u on the rays, and without b and the bounds it projects z.
    form = task.form.variant(no_cost=diverged, recession=task.choices.embeds and diverged)
    mendable = ending.near | (ending.state.residuals.distance <= NEAR)
    partition = jnp.where(diverged, on_ray, partition)
    candidate, _, is_stuck, *_ = _exact_step(
        dataclasses.replace(task, form=form), pair, partition, mendable, diverged
    )
    candidate = with_idle_rows_unpriced(task.form, candidate)
    verdict = task.goal.judge(standard, candidate, None)
    verdict = verdict._replace(sharp=jnp.where(seeks_point, verdict.rows.sharp, verdict.sharp))
    outcome = _outcome(task, ending, candidate, verdict, True)
    outcome = with_farkas_ray(task, outcome, candidate.u, diverged | is_stuck)
    return _Tried(outcome, candidate.z, diverged)


def find_vertex(task: Task) -> Outcome:
    """On the embedding, two kinds of lane take one more run.

    An improving ray proves UNBOUNDED only with a feasible point. And rounded inequalities that
    decide nothing as they stand are loosened.
    """
    running = task.status == PENDING
    if not task.choices.embeds:
        return _tried(task, running).outcome
    may_loosen = task.precision.coarse and task.form.A.plan.inequalities > 0

    @jax.jit  # so that it is traced once, for its shapes too
    def tried(wanted: Array, seeks_point: Array, loosens: Array) -> tuple[Outcome, Array]:
        form = task.form.seeking_point(seeks_point, task.scales.v_unit())
        shift = loosens * least_loosening(form, task.precision) if may_loosen else None
        new, z, diverged = _tried(dataclasses.replace(task, form=form), wanted, seeks_point, shift)
        ray, improves = improving_ray(task, z, diverged & (new.status < 0) & ~seeks_point)
        return spread(new._replace(ray=ray), task.lanes), improves

    def another(state: tuple[Outcome, Array, Array, Array]) -> tuple[Outcome, Array, Array, Array]:
        old, wanted, has_ray, is_first = state
        new, improves = tried(wanted, has_ray, ~is_first & ~has_ray)
        has_point = has_ray & (new.status == Status.OPTIMAL.value)
        status = jnp.where(has_point, Status.UNBOUNDED.value, new.status)
        nit = old.nit + new.nit
        later = new._replace(
            status=jnp.where(nit > task.controls.max_iters, PENDING, status),
            ray=old.ray,
            nit=nit,
            record=continued(old.record, old.nit, new.record),
        )
        again = is_first & wanted & (improves | (may_loosen & (new.status < 0)))
        return select(is_first, new, select(wanted, later, old)), again, improves, no

    no = jnp.zeros(task.lanes, bool)
    shapes = jax.eval_shape(tried, no, no, no)[0]
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    first = (blank, running, no, ~no)
    return lax.while_loop(lambda state: state[1].any(), another, first)[0]


def _approached(task: Task) -> State:
    """A point near the central one, by iterations in float32."""
    rough = sized_by_limits(task.astype(jnp.float32))
    scales = rough.scales

    def arrival(_: State, after: State) -> tuple[Array, Array]:
        level = after.residuals.gap / (rough.form.side_count * scales.primal * scales.dual)
        arrived = (after.progress.merit <= NEAR) | (level <= _LEAST_ROUGH_LEVEL)
        return arrived, arrived

    state = run(rough, rough.form, cold_start(rough), task.status == PENDING, arrival).state
    point, form = jax.tree.map(lambda a: a.astype(task.form.c.dtype), state.point), task.form
    # No later step would mend these roundings.
    z = jnp.where(form.fixed, form.clip(point.z), point.z)
    if not form.two_sided:
        z = jnp.where(form.sides[0].present, form.sides[0].bound + point.gaps[0], z)
    return state._replace(point=point._replace(z=z))


def find_centre(task: Task) -> Outcome:
    """Ends in the working precision, since no exact step can mend a central point."""
    pins = task.controls.pins
    task = dataclasses.replace(task, form=task.form.pinned(pins))
    form, standard, partition = task.form, task.standard, task.form.fixed.astype(jnp.int8)
    if task.precision.coarse and form.may_have_dependent_rows:
        standard = standard._replace(b_shift=_reconciling_shift(task))
        form = form.shifted(standard.b_shift)
    nit: Array | int = 0
    if task.controls.init is not None and not task.choices.embeds:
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

    ending = run(task, form, start, task.status == PENDING, arrival, nit)
    point, no = ending.state.point, jnp.zeros(task.lanes, bool)
    candidate = Candidate(point.z, point.u, partition, no, no)
    outcome = _outcome(task, ending, candidate, task.goal.judge(standard, candidate, point), False)
    if pins is not None:  # another instance has shown that the problem is feasible
        sides = jnp.where(pins != 0, pins, outcome.linearisation.partition)
        return outcome._replace(linearisation=outcome.linearisation._replace(partition=sides))
    return with_farkas_ray(task, outcome, point.u, may_be_ray(task, ending.state))
