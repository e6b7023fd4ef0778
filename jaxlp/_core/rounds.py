"""The outer loop: starts each lane's stage, lets it iterate, tries the exact step, and verifies."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.finish import project, solution_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.iterate import BROKEN, Progress, iterate
from jaxlp._core.record import Record, write_exact_step, write_point
from jaxlp._core.scaling import Scales
from jaxlp._core.stages import (
    FEASIBILITY,
    GIVEN,
    MAIN,
    RECESSION,
    RETRY,
    RUNNING,
    Answer,
    Outcome,
    Review,
    passes,
)
from jaxlp._core.start import given_start, interior_start
from jaxlp._core.verify import Precision, Verdict, judge
from jaxlp._core.w_system import is_interior
from jaxlp._lanes import select, spread, update_where
from jaxlp._methods import BarrierNewton, Context, Method
from jaxlp._reductions import norm
from jaxlp._solution import Status

# The merit at which the indicator usually names the basis.
_FINISH_MERIT = 1e-6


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
            & passes(verdict, state)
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
        review = Review(
            self.form, self.scales, self.precision, self.max_iters, self.unaided, self.finishes
        )
        return update_where(reviewing, lambda: review(state, verdict), state)
