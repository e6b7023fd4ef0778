"""The careful tier's attempts, in order. A lane skips those that its findings make pointless.

Each is a run of the same loop: on the problem itself, on the problem without its cost, which ends
in a feasible point or a Farkas ray, or on its cone of directions, which may end in a ray.

Some are made twice, the second time with the pivoted factor. On a small problem that one backs up
the first, and on one too large to pivot there is only the first. The tests named here are in
`tests/solver/test_attempts.py`, unless they say otherwise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.progress import BROKEN
from jaxlp._core.record import Stage
from jaxlp._core.task import Pivoting
from jaxlp._core.verify import Precision
from jaxlp._lanes.ops import total
from jaxlp._tiers.careful import findings
from jaxlp._tiers.careful.findings import Check, Findings

# The fields of an `Attempt` are plain values in a strategy, and arrays over the lanes in a round.
PerLane = Any


class Attempt(NamedTuple):
    wanted: Callable[[Findings], Array] | None
    name: PerLane  # a `Stage`, for the log
    patience: PerLane  # the idle iterations that end it
    refinements: PerLane = 3  # the reviews after its first pass, in which to become sharp
    seeks_point: PerLane = False  # it is on the problem without its cost
    seeks_ray: PerLane = False  # it is on the cone of directions
    finishes: PerLane = False  # it tries the exact step
    pivoted: PerLane = False  # it uses the pivoted factor, where that is affordable
    from_origin: PerLane = False  # it starts from the origin, in units that ignore outliers
    capped: PerLane = False  # it iterates with huge costs cut down
    conservative: PerLane = False  # it starts far out, and takes short steps
    quits_early: PerLane = False  # it ends as soon as its goal seems out of reach, or it crawls
    big_m: PerLane = False  # it starts with duals so large that it first seeks only feasibility
    damped: PerLane = True  # it caps the weights against a drift, and against a poor factor
    literal: PerLane = False  # it takes float32 data as exact
    loosened: PerLane = False  # the inequalities are moved out by the rounding of float32 data

    @property
    def stage(self) -> Array:
        return jnp.where(self.pivoted, -self.name, self.name)

    def rounding(self, precision: Precision) -> Any:
        """The relative error that it allows for in the data, beyond that of the arithmetic."""
        return jnp.where(self.literal, 0, precision.disagreement) if precision.coarse else 0.0


def _undecided(found: Findings) -> Array:
    return ~found.passed & ~found.has_ray & (found.feasible | ~found.doubtful)


def _lacks_point(found: Findings) -> Array:
    return ~found.passed & ~found.feasible


def _lacks_pins(found: Findings) -> Array:
    return ~found.pins_known & ~(found.feasible & found.has_ray)


def _may_have_ray(found: Findings) -> Array:
    return _undecided(found) & found.feasible & ~found.has_no_ray


# For a quick iterate that is near its goal, or the user's own start: `test_resuming`.
_GIVEN = Attempt(_undecided, Stage.RESUMED.value, patience=2, quits_early=True)
# For whatever is merely too ill-conditioned for the quick tier: `test_the_least_squares_start`.
_FRESH = Attempt(_undecided, Stage.LEAST_SQUARES_START.value, patience=6, quits_early=True)
# For a thin feasible set, whose duals are far larger than its costs, as in a leaky store that must
# end full: `test_big_m`, and for the pivoted one `test_a_store_that_must_end_nearly_full` in
# `test_hard.py`.
_BIG_M = Attempt(
    lambda found: _undecided(found) & found.crawled, Stage.BIG_M.value, patience=6, big_m=True
)
# For a problem whose feasibility is in doubt. UNBOUNDED needs its point too, and smoothing its
# forced variables: `test_phase_one` and, for nearly dependent rows, `test_pivoted_phase_one`.
_PHASE_ONE = Attempt(_lacks_point, Stage.PHASE_ONE.value, patience=12, seeks_point=True)
# For a ray that does not stand out in the iterate, as a flat one seldom does: `test_the_cone`
# and `test_the_pivoted_cone`.
_RECESSION = Attempt(_may_have_ray, Stage.RECESSION_CONE.value, patience=12, seeks_ray=True)
# For huge costs or limits that spoil the least-squares start, as when 1e12 forbids a pair:
# `test_each_kind[forbidden_pairs]`, in `test_hard.py`.
_FROM_ORIGIN = Attempt(
    _undecided,
    Stage.FROM_THE_ORIGIN.value,
    patience=8,
    refinements=60,
    from_origin=True,
    pivoted=True,
    damped=False,
)
# For long chains of rows, whose solution lies far from any start. Netlib's klein1 needs it too:
# `test_short_steps`.
_LAST = Attempt(
    lambda found: ~found.passed,
    Stage.SHORT_STEPS.value,
    patience=25,
    conservative=True,
    pivoted=True,
    damped=False,
    literal=True,
)
# For inequalities that rounding has left without a common point. It is the last, since its answer
# is that of data within rounding of the user's: `test_float32_rows_through_one_point`.
_LOOSENED = Attempt(
    lambda found: _undecided(found) & found.feasible,
    Stage.LOOSENED.value,
    patience=6,
    finishes=True,
    literal=True,
    loosened=True,
)


@dataclasses.dataclass(frozen=True)
class Strategy:
    """The attempts for one kind of solve, and the checks after each stretch of one."""

    attempts: Sequence[Attempt]
    checks: Sequence[Check]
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


_CHECKS = (findings.note_answer, findings.note_farkas_ray)


def _with_pivoted_too(pivoting: Pivoting, *attempts: Attempt) -> list[Attempt]:
    return [attempt._replace(pivoted=True) for attempt in attempts] if pivoting else []


def strategy_to_optimum(pivoting: Pivoting, finishes: bool, loosens: bool) -> Strategy:
    given, fresh, big_m, from_origin, last = (
        attempt._replace(finishes=finishes, refinements=attempt.refinements if finishes else 0)
        for attempt in (_GIVEN, _FRESH, _BIG_M, _FROM_ORIGIN, _LAST)
    )
    from_origin = from_origin._replace(capped=True)
    if finishes and pivoting >= Pivoting.CHEAP:  # it is then worth making a passing answer sharp
        from_origin = from_origin._replace(wanted=lambda found: found.passed | _undecided(found))
    elif finishes:
        from_origin = from_origin._replace(refinements=_FRESH.refinements)
    auxiliary = (_PHASE_ONE, _RECESSION)
    attempts = (
        given,
        fresh,
        big_m,
        *_with_pivoted_too(pivoting, big_m),
        *auxiliary,
        from_origin,
        *_with_pivoted_too(pivoting, *auxiliary),
        last,
        *[_LOOSENED._replace(finishes=finishes)] * loosens,
    )
    return Strategy(attempts, (*_CHECKS, findings.note_improving_ray))


def strategy_to_centre(pivoting: Pivoting) -> Strategy:
    """With no interior, the forced variables are found and pinned, and the rest are centred."""
    given, fresh, big_m, from_origin, last = (
        attempt._replace(refinements=0, damped=False)
        for attempt in (_GIVEN, _FRESH, _BIG_M, _FROM_ORIGIN, _LAST)
    )
    pinning = _PHASE_ONE._replace(wanted=_lacks_pins, finishes=True)
    # The fresh start again, once the forced variables are pinned: `test_the_pinned_start`.
    pinned = fresh._replace(
        wanted=lambda found: _undecided(found) & found.feasible,
        name=Stage.PINNED.value,
        quits_early=False,
    )
    attempts = (
        *(given, fresh, big_m, *_with_pivoted_too(pivoting, big_m), pinning, pinned, _RECESSION),
        *_with_pivoted_too(pivoting, pinning),
        from_origin,
        *_with_pivoted_too(pivoting, _RECESSION),
        last,
    )
    checks = (*_CHECKS, findings.note_any_ray, findings.note_forced_sides)
    return Strategy(attempts, checks, has_pins=True)


def strategy_unaided(finishes: bool) -> Strategy:
    """The paper's method from the user's own start is never restarted, and never damped."""
    only = Attempt(
        lambda found: ~found.passed,
        Stage.RESUMED.value,
        BROKEN,
        _FRESH.refinements * finishes,
        finishes=finishes,
        damped=False,
        literal=True,
    )
    return Strategy((only,), (*_CHECKS, findings.note_improving_ray))
