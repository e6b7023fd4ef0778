"""The careful tier's attempts, in order. A lane skips those that its findings make pointless.

Each is a run of the same loop: on the problem itself, on the problem without its cost, which ends
in a feasible point or a Farkas ray, or on its cone of directions, which may end in a ray.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.progress import BROKEN
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import total
from jaxlp._tiers.careful import findings
from jaxlp._tiers.careful.findings import Findings, Lesson


class Attempt(NamedTuple):
    wanted: Callable[[Findings], Any] | None
    patience: Any  # the idle iterations that end it
    encores: Any = 3  # the reviews after its first pass, in which to become sharp
    seeks_point: Any = False
    seeks_ray: Any = False
    finishes: Any = False  # it tries the exact step
    pivoted: Any = False
    modest: Any = False  # it starts from the origin, in units that ignore outliers
    capped: Any = False  # it iterates with huge costs cut down
    wary: Any = False  # it starts far out, and takes short steps
    hasty: Any = False  # it ends as soon as its goal seems out of reach, or it crawls
    big_m: Any = False  # it starts with duals so large that it first seeks only feasibility
    damped: Any = True


def _undecided(found: Findings) -> Array:
    return ~found.passed & ~found.has_ray & (found.feasible | ~found.doubtful)


def _lacks_point(found: Findings) -> Array:
    return ~found.passed & ~found.feasible


def _lacks_pins(found: Findings) -> Array:
    return ~found.pins_known & ~(found.feasible & found.has_ray)


def _may_have_ray(found: Findings) -> Array:
    return _undecided(found) & found.feasible & ~found.has_no_ray


_GIVEN = Attempt(_undecided, patience=2, hasty=True)
_FRESH = Attempt(_undecided, patience=6, hasty=True)
_BIG_M = Attempt(lambda found: _undecided(found) & found.crawled, patience=6, big_m=True)
_FEASIBILITY = Attempt(_lacks_point, patience=12, seeks_point=True)
_RECESSION = Attempt(_may_have_ray, patience=12, seeks_ray=True)
_MODEST = Attempt(_undecided, patience=8, encores=60, modest=True, pivoted=True, damped=False)
_LAST = Attempt(lambda found: ~found.passed, patience=25, wary=True, pivoted=True, damped=False)


@dataclasses.dataclass(frozen=True)
class Course:
    """The attempts for one kind of solve, and what is learnt after each stretch of one."""

    attempts: Sequence[Attempt]
    lessons: Sequence[Lesson]
    has_pins: bool = False

    def at(self, index: Array) -> Attempt:
        """Each lane's own attempt. A field on which all agree stays a constant."""

        def field(values: Sequence[Any]) -> Any:
            """Arithmetic on the index fuses into its uses, and a gather would not."""
            if len(set(values)) == 1:
                return jnp.asarray(values[0])[None]
            if isinstance(values[0], bool):
                bits = sum(value << k for k, value in enumerate(values))
                return ((bits >> index) & 1) == 1
            return total(jnp.where(index == k, value, 0) for k, value in enumerate(values))

        return Attempt(None, *map(field, list(zip(*self.attempts, strict=True))[1:]))

    def first_wanted(self, found: Findings, earliest: Array) -> Array:
        """The first attempt from `earliest` on that is wanted; one past the last if none is."""
        chosen = jnp.full_like(earliest, len(self.attempts))
        for index, attempt in reversed(list(enumerate(self.attempts))):
            assert attempt.wanted is not None
            chosen = jnp.where(attempt.wanted(found) & (index >= earliest), index, chosen)
        return chosen


_LESSONS = (findings.note_answer, findings.note_farkas_ray)


def _with_pivoted_too(plan: Plan, *attempts: Attempt) -> list[Attempt]:
    return [attempt._replace(pivoted=True) for attempt in attempts] if plan.can_pivot else []


def course_to_optimum(plan: Plan, finishes: bool) -> Course:
    given, fresh, big_m, modest, last = (
        attempt._replace(finishes=finishes, encores=attempt.encores if finishes else 0)
        for attempt in (_GIVEN, _FRESH, _BIG_M, _MODEST, _LAST)
    )
    modest = modest._replace(capped=True)
    if finishes and plan.pivoting_is_cheap:  # it is then worth making a passing answer sharp
        modest = modest._replace(wanted=lambda found: found.passed | _undecided(found))
    elif finishes:
        modest = modest._replace(encores=_FRESH.encores)
    auxiliary = (_FEASIBILITY, _RECESSION)
    attempts = (
        given,
        fresh,
        big_m,
        *_with_pivoted_too(plan, big_m),
        *auxiliary,
        modest,
        *_with_pivoted_too(plan, *auxiliary),
        last,
    )
    return Course(attempts, (*_LESSONS, findings.note_improving_ray))


def course_to_centre(plan: Plan) -> Course:
    """With no interior, the forced variables are found and pinned, and the rest are centred."""
    given, fresh, big_m, modest, last = (
        attempt._replace(encores=0, damped=False)
        for attempt in (_GIVEN, _FRESH, _BIG_M, _MODEST, _LAST)
    )
    pinning = _FEASIBILITY._replace(wanted=_lacks_pins, finishes=True)
    pinned = fresh._replace(wanted=lambda found: _undecided(found) & found.feasible, hasty=False)
    attempts = (
        *(given, fresh, big_m, *_with_pivoted_too(plan, big_m), pinning, pinned, _RECESSION),
        *_with_pivoted_too(plan, pinning),
        modest,
        *_with_pivoted_too(plan, _RECESSION),
        last,
    )
    lessons = (*_LESSONS, findings.note_any_ray, findings.note_forced_sides)
    return Course(attempts, lessons, has_pins=True)


def course_unaided(finishes: bool) -> Course:
    """The paper's method from the user's own start is never restarted, and never damped."""
    only = Attempt(
        lambda found: ~found.passed,
        BROKEN,
        _FRESH.encores * finishes,
        finishes=finishes,
        damped=False,
    )
    return Course((only,), (*_LESSONS, findings.note_improving_ray))
