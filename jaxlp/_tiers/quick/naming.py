"""When an iterate has named the basis, and which basis that is."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Form, Point
from jaxlp._core.loop import State
from jaxlp._core.scaling import Scales
from jaxlp._core.weights import plain_weights
from jaxlp._lanes.ops import stored
from jaxlp._lanes.reductions import over_rows, sums_and_peaks

# A side is in doubt if, over a step, neither its gap nor its dual falls to this share of the
# other's change. Naming exactly m variables is evidence of its own, so it needs less. Chosen by
# hand.
_DOUBT, _DOUBT_OF_FULL_BASIS = 0.1, 0.3
# The merits at which to stop: with m variables named, with some other number, and in any case.
# Chosen by hand.
_MERITS = {"float32": (1e-1, 1e-4, 1e-6), "float64": (1e-4, 1e-7, 1e-10)}
# The factor has broken down once a residual grows, to this multiple of the relative gap. The
# iterate is then as good as it will get: going on scrambles the indicator, and stopping at 3 leaves
# several exchanges to make. The dual residual counts only once the gap is below the second figure.
_BREAKDOWN, _CLOSING = 30.0, 1e-2
# One variable may be miscounted for this many rows, up to the second figure. A larger miscount is
# more likely a degenerate solution, which completing the basis would spoil. Chosen by hand.
_ROWS_FOR_MISCOUNT, _MOST_MISCOUNT = 24, 3


def _doubt_and_count(form: Form, before: State, after: State) -> list[Array]:
    def doubt(present: Array, old_gap: Array, old_dual: Array, gap: Array, dual: Array) -> Array:
        gap_change, dual_change = gap * old_dual, dual * old_gap
        lesser = gap_change < dual_change
        ratio = jnp.where(lesser, gap_change, dual_change) / jnp.where(
            lesser, dual_change, gap_change
        )
        return jnp.where(present, ratio, 0)

    def terms(
        present: list[Array], old: Point, new: Point, partition: Array
    ) -> tuple[list[Array], list[Array]]:
        doubts = map(doubt, present, old.gaps, old.duals, new.gaps, new.duals)
        return [(partition == 0).astype(new.gaps[0].dtype)], [functools.reduce(jnp.maximum, doubts)]

    present = [side.present for side in form.sides]
    return over_rows(
        terms, present, before.point.sides(), after.point.sides(), after.progress.partition
    )[::-1]


def basis_is_named(form: Form, before: State, after: State) -> tuple[Array, Array]:
    """Whether to stop, and whether the indicator can be taken as it is."""
    doubt, count = _doubt_and_count(form, before, after)
    full = count == form.A.plan.rows
    sure = doubt < jnp.where(full, _DOUBT_OF_FULL_BASIS, _DOUBT)
    full_merit, sure_merit, last_merit = _MERITS[doubt.dtype.name]
    enough = jnp.where(sure, jnp.where(full, full_merit, sure_merit), last_merit)
    errors, distance = after.residuals.errors[:2], after.residuals.distance
    grew = (errors > before.residuals.errors[:2]) & (errors > _BREAKDOWN * distance)
    # In float64, a dual residual that grows is the regularisation's doing, which is then weakened.
    broke_down = grew[0] | (grew[1] & (distance < _CLOSING) & (errors.dtype == jnp.float32))
    return (after.progress.merit <= enough) | broke_down, sure & ~broke_down


def completed_basis(form: Form, scales: Scales, state: State, unsure: Array) -> Array:
    """Where the indicator is unsure and names nearly m variables, x/v decides the last few."""
    plan, point = form.A.plan, state.point
    d = plain_weights(form, scales, point, state.residuals.gap).d(form) / scales.column**2
    d, lightness = stored(d), stored(1 / d)
    facing = jnp.where(form.net_dual(point.duals) >= 0, 1, -1).astype(jnp.int8)
    rounds = min(1 + min(plan.rows, plan.columns) // _ROWS_FOR_MISCOUNT, _MOST_MISCOUNT)

    def mend(_: Array, partition: Array) -> Array:
        basic = partition == 0
        count, heaviest, lightest = sums_and_peaks(
            [basic.astype(d.dtype)],
            [jnp.where(basic, 0, d), jnp.where(basic, lightness, 0)],
            rough=True,
        )
        excess = jnp.where(unsure & (jnp.abs(count - plan.rows) <= rounds), count - plan.rows, 0)
        enters, leaves = (excess < 0) & (d == heaviest), (excess > 0) & (lightness == lightest)
        return jnp.where(enters, 0, jnp.where(leaves, facing, partition))

    return lax.fori_loop(0, rounds, mend, state.progress.partition)
