"""Decides each lane's status: starts it, lets it iterate, verifies, and changes tack if it stalls.

Most lanes need one round. One that stalls goes through up to three more runs of the same iteration:

    FEASIBILITY  the problem without its cost: ends in a feasible point or a Farkas ray
    RECESSION    the problem on its cone of directions: ends in an improving ray, if there is one
    RETRY        the problem itself again, from farther out and with shorter steps

A smoothed problem with no interior has no central point. There FEASIBILITY also finds the
variables that the constraints force onto a bound, and MAIN runs again with those pinned.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.finish import forced_partition, project, solution_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.iterate import BROKEN, Progress, iterate
from jaxlp._core.record import Record, write_exact_step, write_point
from jaxlp._core.scaling import Scales
from jaxlp._core.start import given_start, interior_start
from jaxlp._core.verify import Precision, Verdict, farkas_ray, improving_ray, judge
from jaxlp._core.w_system import is_interior
from jaxlp._lanes import select, spread, update_where
from jaxlp._methods import BarrierNewton, Context, Method
from jaxlp._reductions import anywhere, norm
from jaxlp._solution import Status

GIVEN, MAIN, FEASIBILITY, RECESSION, RETRY, EXHAUSTED = range(6)
RUNNING = -1
# Idle iterations that end each stage.
_PATIENCE = (2, 6, 12, 12, 25, 0)
# The merit at which the indicator usually names the basis.
_FINISH_MERIT = 1e-6


class Answer(NamedTuple):
    verdict: Verdict
    partition: Array
    exact: Array  # it came from the exact step


class Outcome(NamedTuple):
    """The state between rounds; after the last one, the result."""

    progress: Progress
    status: Array
    stage: Array
    starting: Array  # the stage has yet to start
    finishing: Array  # the exact step is to be tried
    b_shift: Array
    best: Answer
    passed: Array  # rounds since an iterate first met the tolerance
    feasible: Array  # FEASIBILITY found a point
    pins: Array | None  # when smoothing, a partition that holds the forced variables
    farkas: Array
    ray: Array
    has_ray: Array


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that stays the same over the rounds."""

    form: Form
    scales: Scales
    precision: Precision
    offset: Array
    method: Method
    context: Context
    max_iters: Array
    init: tuple[Array, Array] | None
    init_is_start: bool  # a pair to iterate from, rather than a solution to take the basis of

    @property
    def unaided(self) -> bool:
        """The paper's method from the user's own start is never restarted."""
        return self.init_is_start and isinstance(self.method, BarrierNewton)

    @property
    def finishes(self) -> bool:
        return self.method.finish and self.context.smoothing is None

    def solve(self, status: Array, record: Record | None) -> Outcome:
        return lax.while_loop(
            lambda s: (s.status == RUNNING).any(), self._round, self._initial(status, record)
        )

    def _initial(self, status: Array, record: Record | None) -> Outcome:
        form, lanes, dtype = self.form, len(status), self.form.c.dtype
        columns, rows = (
            jnp.zeros((len(form.c), lanes), dtype),
            jnp.zeros((len(form.b), lanes), dtype),
        )
        no, zero, inf = (
            jnp.zeros(lanes, bool),
            jnp.zeros(lanes, jnp.int32),
            jnp.full(lanes, jnp.inf, dtype),
        )
        lows, partition = jnp.stack([inf] * 3), columns.astype(jnp.int8)
        point = Point(columns, rows, (columns,) * len(form.sides), (columns,) * len(form.sides))
        warm = no  # lanes that take only a basis from `init`
        if self.init is not None:
            point = spread(given_start(form, self.scales, *self.init), lanes)
            partition = spread(solution_partition(form, self.scales, point), lanes)
            record = write_point(record, zero, ~no, form, point)
            if not self.unaided:
                warm = ~(is_interior(form, point) & self.init_is_start)
        return Outcome(
            Progress(point, partition, zero, inf, lows, jnp.where(warm, BROKEN, zero), record),
            status,
            stage=zero + (MAIN if self.init is None else GIVEN),
            starting=no | (self.init is None),
            finishing=warm & (self.context.smoothing is None) & (self.max_iters > 0),
            b_shift=rows,
            best=Answer(Verdict(columns, rows, columns, lows, inf, inf, rows, no), partition, no),
            passed=zero,
            feasible=no,
            pins=None if self.context.smoothing is None else jnp.zeros_like(partition),
            farkas=rows,
            ray=columns[: form.A.plan.columns],
            has_ray=no,
        )

    def _round(self, state: Outcome) -> Outcome:
        """Starting and finishing are the same projection, so one call serves both kinds of lane."""
        alive, point = state.status == RUNNING, state.progress.point
        starting, finishing = alive & state.starting, alive & state.finishing
        form = self.form.pinned(state.pins).variant(
            no_cost=state.stage == FEASIBILITY,
            recession=state.stage == RECESSION,
            b_shift=state.b_shift,
        )

        def projection() -> tuple[Array, Array]:
            origin = (
                form.clip(jnp.zeros_like(point.z)),
                jnp.zeros_like(point.u),
                form.fixed.astype(jnp.int8),
            )
            z, u, partition = select(starting, origin, (point.z, point.u, state.progress.partition))
            z, u = project(form, self.scales, z, u, partition, starting | finishing)
            return z, jnp.where(finishing & form.A.on_rows(partition == 0), 0, u)

        z, u = update_where(starting | finishing, projection, (point.z, point.u))
        judging = alive & ~starting
        state = lax.cond(judging.any(), lambda: self._judged(state, judging, z, u), lambda: state)
        # After a failed exact step the iterate itself is judged first.
        running = (state.status == RUNNING) & ~finishing & (starting | ~state.starting)
        return lax.cond(
            running.any(),
            lambda: self._advanced(state, form, running, starting, z, u),
            lambda: state,
        )

    def _advanced(
        self, state: Outcome, form: Form, running: Array, starting: Array, z: Array, u: Array
    ) -> Outcome:
        """Starts the lanes that need it from their least-squares (z, u), and iterates."""
        old, stage, tol, scales = state.progress, state.stage, self.precision.tol, self.scales
        # Dependent rows that disagree within the tolerance, as rounded data does, are reconciled.
        leftover = form.primal_residual(z)
        size = norm(scales.row * leftover) / scales.primal
        expected = (stage == RETRY) | (self.precision.data > self.precision.rounding)
        slight = starting & expected & (size > 100 * self.precision.rounding) & (size <= tol)
        shift = jnp.where(slight, -leftover, 0)

        auxiliary, mu = (stage == FEASIBILITY) | (stage == RECESSION), self.context.smoothing
        mu = None if mu is None else jnp.where(auxiliary, 0, mu)
        point = select(starting, interior_start(form, scales, z, u, stage == RETRY, mu), old.point)
        progress = old._replace(
            point=point,
            merit=jnp.where(starting, jnp.inf, old.merit),
            lows=jnp.where(starting, jnp.inf, old.lows),
            idle=jnp.where(starting, 0, old.idle),
            record=write_point(old.record, old.nit, starting, self.form, point),
        )
        finish_merit = jnp.maximum(_FINISH_MERIT, tol)
        target = jnp.where(auxiliary, jnp.inf, finish_merit if self.finishes else tol)
        context = self.context._replace(
            smoothing=mu,
            auxiliary=None if self.unaided else auxiliary,
            cautious=stage == RETRY,
            damped=auxiliary | ((stage != RETRY) & (not self.unaided and mu is None)),
        )
        running &= progress.nit < self.max_iters
        progress = iterate(
            form.with_b(form.b + shift),
            scales,
            self.method,
            context,
            progress,
            running,
            target,
            tol,
            self.max_iters,
        )
        close = (progress.merit <= finish_merit) | ((progress.idle > 0) & (progress.merit < 1e-3))
        return state._replace(
            progress=progress,
            b_shift=state.b_shift + shift,
            starting=state.starting & ~starting,
            finishing=running
            & ~auxiliary
            & close
            & self.finishes
            & (progress.nit < self.max_iters),
        )

    def _passes(self, verdict: Verdict, state: Outcome) -> Array:
        return (verdict.error <= 1) & (state.feasible | ~verdict.needs_feasibility)

    def _judged(self, state: Outcome, judging: Array, z: Array, u: Array) -> Outcome:
        """Ends the lanes whose exact step verifies and beats their iterates; reviews the others."""
        progress, mu = state.progress, self.context.smoothing
        central = None if mu is None else (progress.point, mu)
        form = self.form.pinned(state.pins)
        verdict = judge(
            form, self.scales, self.precision, self.offset, z, u, state.b_shift, central
        )
        done = (
            judging
            & state.finishing
            & self._passes(verdict, state)
            & (verdict.error <= state.best.verdict.error)
        )
        reviewing = judging & ~state.finishing
        record = write_exact_step(
            progress.record, progress.nit, done, self.form, verdict, progress.partition
        )
        state = state._replace(
            progress=progress._replace(nit=progress.nit + done, record=record),
            status=jnp.where(done, Status.OPTIMAL.value, state.status),
            best=select(done, Answer(verdict, progress.partition, done), state.best),
            finishing=jnp.zeros_like(done),
        )
        return lax.cond(
            reviewing.any(),
            lambda: select(reviewing, self._reviewed(state, verdict), state),
            lambda: state,
        )

    def _reviewed(self, state: Outcome, verdict: Verdict) -> Outcome:
        """Checks the iterate for a solution or a ray, and moves stalled lanes on a stage."""
        form, scales, precision = self.form, self.scales, self.precision
        progress, stage, point = state.progress, state.stage, state.progress.point
        found_point = (
            (stage == FEASIBILITY) & (verdict.primal_error <= 1) & ~verdict.needs_feasibility
        )
        feasible = state.feasible | found_point
        own = (stage != FEASIBILITY) & (stage != RECESSION)
        passes = own & self._passes(verdict, state)
        passed = state.passed + (passes | (state.passed > 0))

        # A row with nothing left to move is skipped by the factor, so its ray never shows in u.
        stuck = form.A.absolute().matvec((~form.fixed).astype(point.z.dtype)) == 0
        stuck_off = jnp.where(stuck, verdict.violations, 0)
        farkas, infeasible = farkas_ray(
            form, scales, precision, jnp.where(norm(stuck_off) > 0, stuck_off, point.u)
        )
        infeasible &= ~feasible
        ray, proves = improving_ray(form, scales, precision, point.z)
        has_ray = state.has_ray | proves

        better = (verdict.error < state.best.verdict.error) | (
            self.unaided & jnp.isfinite(verdict.error)
        )
        keep = jnp.where(
            state.passed > 0, passes & better, passes | found_point | (own & better & ~has_ray)
        )
        stalled = progress.idle >= (BROKEN if self.unaided else jnp.array(_PATIENCE)[stage])
        out_of_iterations = progress.nit >= self.max_iters
        pins, pinning = state.pins, jnp.zeros_like(stalled)
        if pins is not None:  # forced gaps stand out only well past the tolerance
            found_point &= (progress.merit <= 0.01 * precision.tol) | (progress.idle > 0)
            forced = forced_partition(form.pinned(pins), scales, point, precision.tol)
            pinning = found_point & anywhere(forced != 0)
            pins = pins + pinning * forced
        ended = (
            stalled
            | found_point
            | (proves & (not self.unaided) & ((stage != FEASIBILITY) & (stage != RETRY)))
        )
        ended |= (stage == RECESSION) & (progress.merit <= precision.tol)
        ended |= (stage <= MAIN) & (verdict.error <= 1) & ~passes & (not self.unaided)
        next_stage = jnp.where((stage == FEASIBILITY) & (has_ray | ~feasible), RETRY, stage + 1)
        next_stage = jnp.where(pinning, MAIN, next_stage)
        next_stage = jnp.where(ended, EXHAUSTED if self.unaided else next_stage, stage)

        # An iterate that passes gets a little longer for the exact step to succeed.
        settled = (passed > (2 if self.finishes else 0)) | (
            (passed > 0) & (ended | out_of_iterations)
        )
        status = jnp.select(
            [
                settled,
                infeasible & (passed == 0),
                has_ray & feasible,
                out_of_iterations,
                next_stage == EXHAUSTED,
            ],
            [
                s.value
                for s in (
                    Status.OPTIMAL,
                    Status.INFEASIBLE,
                    Status.UNBOUNDED,
                    Status.ITERATION_LIMIT,
                    Status.NUMERICAL_ERROR,
                )
            ],
            RUNNING,
        )
        return state._replace(
            status=status.astype(jnp.int32),
            stage=next_stage,
            starting=ended,
            b_shift=jnp.where(ended, 0, state.b_shift),
            best=select(
                keep, Answer(verdict, progress.partition, jnp.zeros_like(keep)), state.best
            ),
            passed=passed,
            feasible=feasible,
            pins=pins,
            farkas=farkas,
            ray=jnp.where(proves, ray, state.ray),
            has_ray=has_ray,
        )
