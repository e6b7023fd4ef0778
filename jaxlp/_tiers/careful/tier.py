"""The careful tier, which decides whatever the quick one left.

Each lane goes through its own attempts. A round projects the lanes that are starting or finishing,
reviews those that have a candidate, and lets the rest iterate until they have one.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.accuracy import pivoted_where
from jaxlp._core.exact_step import (
    Candidate,
    on_bounds,
    project,
    projection_weights,
    with_idle_rows_unpriced,
)
from jaxlp._core.form import Form, Point
from jaxlp._core.loop import State, iterate
from jaxlp._core.progress import BROKEN, Progress, no_progress
from jaxlp._core.reconcile import EXACT_RELAXATION, RELAXATION, loosening, reconciling_shift
from jaxlp._core.record import Record, Stage, write_exact_step, write_point
from jaxlp._core.start import centred_start, mehrotra_start
from jaxlp._core.system import System, gram_solver
from jaxlp._core.task import DEFERRED, PENDING, Outcome, Pivoting, Task
from jaxlp._factor.interface import Pivots
from jaxlp._lanes.ops import select, spread
from jaxlp._lanes.packing import Packed, computed_if, packed
from jaxlp._tiers.careful.attempts import Attempt, Strategy
from jaxlp._tiers.careful.findings import Evidence, Findings, nothing_found, status_of
from jaxlp._tiers.careful.safeguards import careful_parts

# The merit at which the indicator usually names the basis, and at which a stalled run may have.
# Trying sooner wastes a factor in each round; later, a run may stall before it has ever tried.
_FINISH_MERIT, _STALLED_FINISH_MERIT = 1e-6, 1e-3
# A cost of this many typical ones forbids its variable as well as any larger. Chosen by hand.
_FORBIDDING = 1e3
# A thin feasible set can need duals this many times the costs. Starting below them crawls, and each
# factor of ten above costs about an iteration.
_BIG_M = 1e8


class Opening(NamedTuple):
    """Where the first attempt, the given one, begins."""

    point: Point
    nit: Array
    iterates: Array  # the lanes whose point is an iterate to go on from
    partition: Array | None = None  # a basis that the other lanes try first
    has_basis: Array | None = None  # those of them that do


class _Run(NamedTuple):
    point: Point
    nit: Array
    progress: Progress
    record: Record | None
    attempt: Array  # an index into the strategy
    starting: Array  # the attempt has yet to start
    finishing: Array  # the exact step is to be tried
    refinements: Array  # reviews since this attempt first passed
    b_shift: Array
    found: Findings
    status: Array

    def candidate(self) -> Candidate:
        no = jnp.zeros_like(self.starting)
        return Candidate(self.point.z, self.point.u, self.progress.partition, no, no)


@dataclasses.dataclass(frozen=True)
class CarefulTier:
    task: Task
    strategy: Strategy
    anywhere: bool  # iterates may leave the orthant
    keeps_last: bool  # the last iterate is the answer, and not the best

    def solve(self, opening: Opening | None) -> Outcome:
        run = lax.while_loop(
            lambda state: (state.opened().status == PENDING).any(),
            self._round,
            packed(self._first(opening)),
        ).opened()
        task, found = self.task, run.found
        partition = found.partition if found.pins is None else found.pins
        form = task.form.pinned(found.pins)
        linearisation = task.goal.linearisation(form, task.scales, partition, run.point)
        return Outcome(
            status=run.status,
            nit=run.nit,
            answer=found.best,
            linearisation=linearisation,
            farkas=found.farkas,
            ray=found.ray,
            record=run.record,
        )

    def _first(self, opening: Opening | None) -> _Run:
        task, form = self.task, self.task.form
        z, u = spread((jnp.zeros_like(form.c), jnp.zeros_like(form.b)), task.lanes)
        no, zero = jnp.zeros(task.lanes, bool), jnp.zeros(task.lanes, jnp.int32)
        blank = Point(z, u, (z,) * len(form.sides), (z,) * len(form.sides))
        point, nit, iterates, partition, has_basis = spread(
            opening or Opening(blank, zero, no), task.lanes
        )
        progress, finishing = no_progress(point), no
        if partition is not None and has_basis is not None:
            finishing = has_basis & ~iterates & (task.controls.max_iters > 0)
            progress = progress._replace(partition=partition, idle=jnp.where(iterates, 0, BROKEN))
        starting = ~iterates & ~finishing
        record = write_point(task.record, nit, ~starting, form, point, Stage.RESUMED)
        pins = z.astype(jnp.int8) if self.strategy.has_pins else None
        found = nothing_found(z, u, form.A.plan.columns, pins)
        return _Run(
            point=point,
            nit=nit,
            progress=progress,
            record=record,
            attempt=zero + starting,
            starting=starting,
            finishing=finishing,
            refinements=zero,
            b_shift=u,
            found=found,
            status=task.status,
        )

    def _round(self, state: Packed[_Run]) -> Packed[_Run]:
        run = state.opened()
        alive = run.status == PENDING
        starting, finishing = alive & run.starting, alive & run.finishing
        candidate = computed_if(
            (starting | finishing).any(), self._projected, state, otherwise=packed(run.candidate())
        )
        state = computed_if(
            (alive & ~starting).any(), self._reviewed, state, candidate, otherwise=state
        )
        # After a failed exact step, the iterate itself is reviewed first.
        run = state.opened()
        running = (run.status == PENDING) & ~finishing & (starting | ~run.starting)
        continued = functools.partial(self._continued, running=running)
        return computed_if(running.any(), continued, state, candidate, otherwise=state)

    def _posed(self, run: _Run) -> tuple[Attempt, Form]:
        """Each lane's attempt, and the problem that it is on."""
        attempt = self.strategy.at(run.attempt)
        form = self.task.form.pinned(run.found.pins).shifted(run.b_shift)
        return attempt, form.variant(no_cost=attempt.seeks_point, recession=attempt.seeks_ray)

    def _continued(self, run: _Run, fit: Candidate, running: Array) -> _Run:
        attempt, form = self._posed(run)
        if any(step.capped for step in self.strategy.attempts):
            form = form.with_costs_below(jnp.where(attempt.capped, self._cost_cap(run), jnp.inf))
        started = self._started(run, attempt, form, running & run.starting, fit)
        return self._advanced(started, attempt, form, running, run.b_shift)

    def _cost_cap(self, run: _Run) -> Array:
        """Duals drift to the size of the largest cost, and then cannot resolve the others.

        A cost that merely forbids its variable still does so when cut down to this.
        """
        scales, cheapest = self.task.scales, run.found.cheapest
        needed = jnp.where(jnp.isfinite(cheapest), jnp.abs(cheapest), 0) / scales.z_unit()
        return _FORBIDDING * jnp.maximum(scales.trusted_v(), needed)

    def _projected(self, run: _Run) -> Candidate:
        """Starting and finishing are the same projection, so one call serves both kinds of lane."""
        scales, precision, point = self.task.scales, self.task.precision, run.point
        (attempt, form), alive = self._posed(run), run.status == PENDING
        starting, finishing = alive & run.starting, alive & run.finishing
        origin = (
            form.clip(jnp.zeros_like(point.z)),
            jnp.zeros_like(point.u),
            form.fixed.astype(jnp.int8),
        )
        z, u, partition = select(starting, origin, (point.z, point.u, run.progress.partition))
        relaxation = jnp.where(starting, RELAXATION, EXACT_RELAXATION * precision.coarse).astype(
            z.dtype
        )
        d, elasticity = projection_weights(form, scales, partition, relaxation, finishing)
        solve = gram_solver(form.A, d, Pivots.SHIFT, elasticity=elasticity)
        if self.task.pivots:
            # Only the order of the rows' noise matters here: none of it is to be ignored.
            noise = precision.eps**2 * form.row_terms(on_bounds(form, z, partition)) / scales.primal
            basis, limited = (
                jnp.where(partition == 0, scales.column**2, 0),
                jnp.zeros((len(z), 1), bool),
            )
            solve = pivoted_where(
                attempt.pivoted & finishing,
                form.A,
                basis,
                limited,
                noise,
                solve,
                attempt.rounding(precision),
            )
        candidate = project(
            form, scales, System(solve, compact=True), (z, u), partition, starting | finishing
        )
        candidate = select(finishing, with_idle_rows_unpriced(form, candidate), candidate)
        return select(starting | finishing, candidate, run.candidate())

    def _started(
        self, run: _Run, attempt: Attempt, form: Form, starting: Array, fit: Candidate
    ) -> _Run:
        """Starts the chosen lanes, given their least-squares point."""
        task, scales = self.task, self.task.scales
        origin = (form.clip(jnp.zeros_like(fit.z)), jnp.zeros_like(fit.u))
        from_origin = centred_start(form, *origin, (scales.z_unit(), scales.trusted_v()), 1.0)
        point = select(
            attempt.from_origin,
            from_origin,
            mehrotra_start(form, scales, fit.z, fit.u, attempt.conservative),
        )
        boost = jnp.where(attempt.big_m, _BIG_M, 1).astype(fit.z.dtype)
        point = point._replace(duals=tuple(boost * dual for dual in point.duals))
        point = task.goal.only_where(~attempt.seeks_point & ~attempt.seeks_ray).started(form, point)
        point, progress = select(starting, (point, no_progress(point)), (run.point, run.progress))
        shift = reconciling_shift(form, scales, task.precision, fit.z)
        return run._replace(
            point=point,
            progress=progress,
            record=write_point(run.record, run.nit, starting, task.form, point, attempt.stage),
            starting=run.starting & ~starting,
            b_shift=run.b_shift + jnp.where(starting & fit.dependent_rows, shift, 0),
        )

    def _advanced(
        self, run: _Run, attempt: Attempt, form: Form, running: Array, old_shift: Array
    ) -> _Run:
        tol, max_iters = self.task.precision.tol, self.task.controls.max_iters
        finish_merit = jnp.maximum(_FINISH_MERIT, tol)
        # An auxiliary problem may show its ray or its point after any step.
        target = jnp.where(attempt.finishes, finish_merit, tol)
        target = jnp.where(attempt.seeks_point | attempt.seeks_ray, jnp.inf, target)
        parts = careful_parts(
            self.task, form.shifted(run.b_shift - old_shift), attempt, target, self.anywhere
        )
        running &= run.nit < max_iters
        first = State(
            run.point, parts.residuals(run.point), run.nit, running, run.progress, run.record
        )
        point, _, nit, _, progress, record = iterate(parts, first)
        stalled_near = (progress.idle > 0) & (progress.merit < _STALLED_FINISH_MERIT)
        near = (progress.merit <= finish_merit) | stalled_near
        finishing = running & attempt.finishes & near & (nit < max_iters)
        return run._replace(
            point=point, nit=nit, progress=progress, record=record, finishing=finishing
        )

    def _reviewed(self, run: _Run, candidate: Candidate) -> _Run:
        task, strategy, exact = self.task, self.strategy, run.finishing
        attempt = strategy.at(run.attempt)
        standard = task.standard._replace(
            form=task.form.pinned(run.found.pins),
            b_shift=run.b_shift,
            graded=True,
            loosened=attempt.loosened,
        )
        verdict, plan = task.goal.judge(standard, candidate, run.point), task.form.A.plan
        if task.choices.pivoting >= Pivoting.CHEAP and any(
            step.pivoted for step in strategy.attempts
        ):
            # The Gram factor takes an ill-conditioned basis for a tie.
            may_be_basis = (candidate.partition == 0).sum(axis=0) == plan.rows
            unsure = may_be_basis & ~candidate.independent & ~attempt.pivoted
            verdict = verdict._replace(sharp=verdict.sharp & ~unsure)
        state = State(run.point, None, run.nit, None, run.progress)  # type: ignore[arg-type]
        # A later attempt is a more accurate one, even where its errors look larger.
        supersedes = self.keeps_last | (run.found.passed & (run.refinements == 0))
        evidence = Evidence(
            standard=standard,
            state=state,
            candidate=candidate,
            verdict=verdict,
            exact=exact,
            seeks_point=attempt.seeks_point,
            seeks_ray=attempt.seeks_ray,
            capped=attempt.capped,
            supersedes=supersedes,
        )
        found = run.found
        for check in strategy.checks:
            found = check(found, evidence)

        refinements = run.refinements + (evidence.passes(found) | (run.refinements > 0))
        wanted = strategy.first_wanted(found, run.attempt) == run.attempt
        spent = ~exact & (run.progress.idle >= attempt.patience)
        ended = spent | jnp.where(refinements > 0, refinements > 2 * attempt.refinements, ~wanted)
        following = jnp.where(ended, strategy.first_wanted(found, run.attempt + 1), run.attempt)
        exhausted = following == len(strategy.attempts)
        status = status_of(
            found, attempt.finishes & ~exhausted, run.nit >= task.controls.max_iters, exhausted
        )
        if task.choices.pivoting and not task.pivots:
            status = jnp.where(
                (status == PENDING) & strategy.at(following).pivoted, DEFERRED, status
            )
        b_shift = run.b_shift
        if any(step.loosened for step in strategy.attempts):
            loosens = ended & strategy.at(following).loosened
            b_shift += jnp.where(loosens, loosening(task.form, task.precision, found.best.z), 0)
        reviewed = run._replace(
            nit=run.nit + found.sharp,
            record=write_exact_step(run.record, run.nit, found.sharp, task.form, candidate),
            attempt=following,
            starting=ended,
            finishing=jnp.zeros_like(ended),
            refinements=jnp.where(ended, 0, refinements),
            b_shift=b_shift,
            found=found,
            status=status,
        )
        return select((run.status == PENDING) & ~run.starting, reviewed, run)
