"""Decides from a verified iterate whether a lane has its status, goes on, or changes tack.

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
from jax import Array

from jaxlp._core.finish import forced_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.iterate import BROKEN, Progress
from jaxlp._core.scaling import Scales
from jaxlp._core.verify import Precision, Verdict, farkas_ray, improving_ray
from jaxlp._lanes import select
from jaxlp._reductions import anywhere, norm
from jaxlp._solution import Status

GIVEN, MAIN, FEASIBILITY, RECESSION, RETRY, EXHAUSTED = range(6)
RUNNING = -1
# Idle iterations that end each stage.
_PATIENCE = (2, 6, 12, 12, 25, 0)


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


def passes(verdict: Verdict, state: Outcome) -> Array:
    return (verdict.error <= 1) & (state.feasible | ~verdict.needs_feasibility)


@dataclasses.dataclass(frozen=True)
class Review:
    """Maps the state and the verdict on its iterate to the next state."""

    form: Form
    scales: Scales
    precision: Precision
    max_iters: Array
    unaided: bool  # there is no other stage to move to
    finishes: bool

    def __call__(self, state: Outcome, verdict: Verdict) -> Outcome:
        progress, stage = state.progress, state.stage
        found_point = (
            (stage == FEASIBILITY) & (verdict.primal_error <= 1) & ~verdict.needs_feasibility
        )
        feasible = state.feasible | found_point
        own = (stage != FEASIBILITY) & (stage != RECESSION)
        passing = own & passes(verdict, state)
        farkas, infeasible = self._farkas_ray(progress.point, verdict)
        ray, proves = improving_ray(self.form, self.scales, self.precision, progress.point.z)
        has_ray = state.has_ray | proves

        better = (verdict.error < state.best.verdict.error) | (
            self.unaided & jnp.isfinite(verdict.error)
        )
        keep = jnp.where(
            state.passed > 0, passing & better, passing | found_point | (own & better & ~has_ray)
        )
        state = state._replace(
            best=select(
                keep, Answer(verdict, progress.partition, jnp.zeros_like(keep)), state.best
            ),
            passed=state.passed + (passing | (state.passed > 0)),
            feasible=feasible,
            farkas=farkas,
            ray=jnp.where(proves, ray, state.ray),
            has_ray=has_ray,
        )
        if self.unaided:
            ended = progress.idle >= BROKEN
            state = state._replace(stage=jnp.where(ended, EXHAUSTED, stage), starting=ended)
        else:
            state = self._moved_on(state, found_point, proves, (verdict.error <= 1) & ~passing)
        return state._replace(status=self._status(state, infeasible & ~feasible))

    def _farkas_ray(self, point: Point, verdict: Verdict) -> tuple[Array, Array]:
        # A row with nothing left to move is skipped by the factor, so its ray never shows in u.
        stuck = self.form.A.absolute().matvec((~self.form.fixed).astype(point.z.dtype)) == 0
        stuck_off = jnp.where(stuck, verdict.violations, 0)
        candidate = jnp.where(norm(stuck_off) > 0, stuck_off, point.u)
        return farkas_ray(self.form, self.scales, self.precision, candidate)

    def _moved_on(
        self, state: Outcome, found_point: Array, found_ray: Array, doubtful: Array
    ) -> Outcome:
        """`doubtful` lanes look optimal, but are not yet known to be feasible."""
        progress, stage, pins, tol = state.progress, state.stage, state.pins, self.precision.tol
        skips_recession = (stage == FEASIBILITY) & (state.has_ray | ~state.feasible)
        following = jnp.where(skips_recession, RETRY, stage + 1)
        if pins is not None:  # forced gaps stand out only well past the tolerance
            found_point &= (progress.merit <= 0.01 * tol) | (progress.idle > 0)
            forced = forced_partition(self.form.pinned(pins), self.scales, progress.point, tol)
            pinning = found_point & anywhere(forced != 0)
            pins, following = pins + pinning * forced, jnp.where(pinning, MAIN, following)
        ended = (
            (progress.idle >= jnp.array(_PATIENCE)[stage])
            | found_point
            | (found_ray & (stage != FEASIBILITY) & (stage != RETRY))
            | ((stage == RECESSION) & (progress.merit <= tol))
            | ((stage <= MAIN) & doubtful)
        )
        return state._replace(
            stage=jnp.where(ended, following, stage),
            starting=ended,
            b_shift=jnp.where(ended, 0, state.b_shift),
            pins=pins,
        )

    def _status(self, state: Outcome, infeasible: Array) -> Array:
        out_of_iterations = state.progress.nit >= self.max_iters
        # An iterate that passes gets a little longer for the exact step to succeed.
        settled = (state.passed > (2 if self.finishes else 0)) | (
            (state.passed > 0) & (state.starting | out_of_iterations)
        )
        by_priority = {
            Status.OPTIMAL.value: settled,
            Status.INFEASIBLE.value: infeasible & (state.passed == 0),
            Status.UNBOUNDED.value: state.has_ray & state.feasible,
            Status.ITERATION_LIMIT.value: out_of_iterations,
            Status.NUMERICAL_ERROR.value: state.stage == EXHAUSTED,
        }
        return jnp.select([*by_priority.values()], [*by_priority], RUNNING).astype(jnp.int32)
