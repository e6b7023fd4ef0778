"""What the careful tier learns from each judged candidate, and the status that follows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import Candidate
from jaxlp._core.goals import Standard
from jaxlp._core.loop import State
from jaxlp._core.rays import farkas_ray, recession_ray
from jaxlp._core.task import PENDING, Answer
from jaxlp._core.verify import Verdict
from jaxlp._lanes.ops import select
from jaxlp._lanes.reductions import anywhere, norm
from jaxlp._solution import Status

# A feasible point that beats the best answer by this many tolerances shows that answer to be wrong.
# Chosen by hand.
_REFUTING = 1e3
# A side is forced if the exact step keeps this share of its dual. Chosen by hand.
_KEPT_DUAL = 0.1
# A flat ray stands out from the rest of the iterate only so far past the tolerance. Chosen by hand.
_FLAT_MERIT = 1e-6
# This many short steps show that the duals started far too small. Chosen by hand.
CRAWLING = 20


class Findings(NamedTuple):
    best: Answer
    partition: Array  # of the best answer
    error: Array
    cheapest: Array  # the cost of the best feasible point
    farkas: Array
    ray: Array
    pins: Any  # when smoothing, a partition of the variables that no feasible point moves
    passed: Array  # the best answer meets the tolerance
    sharp: Array
    doubtful: Array  # some answer would pass, if the problem were known to be feasible
    feasible: Array
    infeasible: Array
    has_ray: Array  # it improves the cost
    has_flat_ray: Array
    has_no_ray: Array
    pins_known: Array
    crawled: Array  # an attempt was given up for its short steps


def nothing_found(z: Array, u: Array, columns: int, pins: Array | None) -> Findings:
    """`z` and `u` are zeros."""
    no, inf = jnp.zeros(z.shape[-1], bool), jnp.full(z.shape[-1], jnp.inf, z.dtype)
    best = Answer(
        z=z, u=u, v=z, cost=jnp.zeros_like(inf), residuals=jnp.stack([inf] * 3), vertex=no
    )
    nothing = Findings._make([no] * len(Findings._fields))
    return nothing._replace(
        best=best,
        partition=z.astype(jnp.int8),
        error=inf,
        cheapest=inf,
        farkas=u,
        ray=z[:columns],
        pins=pins,
    )


class Evidence(NamedTuple):
    """A judged candidate, and where it came from."""

    standard: Standard
    state: State
    candidate: Candidate
    verdict: Verdict
    exact: Array  # the exact step, and not the iterate
    seeks_point: Array  # the attempt is on the problem without its cost
    seeks_ray: Array  # the attempt is on the cone of directions
    capped: Array  # the attempt is on cut costs, whose cap must not move
    supersedes: Array  # it is better evidence than whatever came before

    def passes(self, found: Findings) -> Array:
        own = ~self.seeks_point & ~self.seeks_ray
        return own & (self.verdict.error <= 1) & (found.feasible | ~self.verdict.rows.inconclusive)

    def is_feasible(self) -> Array:
        return (self.verdict.rows.error <= 1) & ~self.verdict.rows.inconclusive


Check = Callable[[Findings, Evidence], Findings]


def note_answer(found: Findings, evidence: Evidence) -> Findings:
    verdict, candidate, exact = evidence.verdict, evidence.candidate, evidence.exact
    own, passing = ~evidence.seeks_point & ~evidence.seeks_ray, evidence.passes(found)
    sharp, found_point = (
        passing & exact & verdict.sharp,
        evidence.seeks_point & evidence.is_feasible(),
    )
    margin = _REFUTING * evidence.standard.precision.tol * (1 + jnp.abs(found.best.cost))
    refuted = own & evidence.is_feasible() & (verdict.cost < found.best.cost - margin)
    passed = found.passed & ~refuted

    better = (verdict.error < found.error) | (evidence.supersedes & jnp.isfinite(verdict.error))
    nearest = own & better & ~exact & ~found.has_ray
    keep = sharp | jnp.where(passed, passing & better, passing | found_point | nearest)
    answer = Answer(
        z=verdict.rows.z,
        u=candidate.u,
        v=verdict.v,
        cost=verdict.cost,
        residuals=verdict.residuals,
        vertex=sharp & candidate.independent,
    )
    best, partition, error = select(
        keep,
        (answer, verdict.partition, verdict.error),
        (found.best, found.partition, found.error),
    )
    return found._replace(
        best=best,
        partition=partition,
        error=error,
        cheapest=jnp.where(
            own & evidence.is_feasible() & ~evidence.capped,
            jnp.minimum(verdict.cost, found.cheapest),
            found.cheapest,
        ),
        passed=passed | passing,
        sharp=sharp,
        doubtful=found.doubtful | (own & (verdict.error <= 1) & ~passing),
        feasible=found.feasible | found_point,
        crawled=found.crawled | (evidence.state.progress.short_steps >= CRAWLING),
    )


def note_farkas_ray(found: Findings, evidence: Evidence) -> Findings:
    (form, scales, precision, _, b_shift, *_), u = evidence.standard, evidence.state.point.u
    # A row with nothing left to move is skipped by the factor, so its ray never shows in u.
    stuck = form.A.absolute().matvec((~form.fixed).astype(u.dtype)) == 0
    stuck_off = jnp.where(stuck, evidence.verdict.rows.failing, 0)
    ray, proves = farkas_ray(
        form, scales, precision, jnp.where(norm(stuck_off) > 0, stuck_off, u), b_shift
    )
    return found._replace(farkas=ray, infeasible=proves)


def _with_recession(found: Findings, evidence: Evidence, flat_too: bool) -> Findings:
    form, scales, precision, *_ = evidence.standard
    x, improves, is_flat = recession_ray(form, scales, precision, evidence.state.point.z)
    merit, tol = evidence.state.progress.merit, precision.tol
    is_flat &= flat_too & evidence.seeks_ray & (merit <= tol)
    converged = evidence.seeks_ray & (merit <= (_FLAT_MERIT * tol if flat_too else tol))
    return found._replace(
        ray=jnp.where(improves | is_flat, x, found.ray),
        has_ray=found.has_ray | improves,
        has_flat_ray=is_flat,
        has_no_ray=converged & ~improves,
    )


def note_improving_ray(found: Findings, evidence: Evidence) -> Findings:
    return _with_recession(found, evidence, flat_too=False)


def note_any_ray(found: Findings, evidence: Evidence) -> Findings:
    """Along a flat ray the barrier falls for ever, so there is no central point."""
    return _with_recession(found, evidence, flat_too=True)


def note_forced_sides(found: Findings, evidence: Evidence) -> Findings:
    """With no cost, a side with a positive dual is one that no feasible point leaves."""
    form, candidate, point = evidence.standard.form, evidence.candidate, evidence.state.point
    resting = jnp.where(form.fixed, 0, candidate.partition)
    kept = -resting * form.A.rmatvec(candidate.u) >= _KEPT_DUAL * jnp.abs(
        form.net_dual(point.duals)
    )
    tried = evidence.seeks_point & evidence.exact & evidence.is_feasible()
    proved = tried & evidence.verdict.rows.sharp & ~anywhere((resting != 0) & ~kept)
    return found._replace(pins=found.pins + proved * resting, pins_known=found.pins_known | proved)


def status_of(
    found: Findings, polishing: Array, out_of_iterations: Array, exhausted: Array
) -> Array:
    """An answer that passes but is not sharp waits, while `polishing` may still improve it."""
    by_priority = {
        Status.OPTIMAL: found.sharp | (found.passed & (~polishing | out_of_iterations)),
        Status.INFEASIBLE: found.infeasible & ~found.feasible & ~found.passed,
        Status.UNBOUNDED: found.has_ray & found.feasible,
        Status.NO_CENTRAL_POINT: found.has_flat_ray,
        Status.ITERATION_LIMIT: out_of_iterations,
        Status.NUMERICAL_ERROR: exhausted,
    }
    status = jnp.full(len(exhausted), PENDING, jnp.int32)
    for code, holds in reversed(by_priority.items()):
        status = jnp.where(holds, code.value, status)
    return status
