"""Starting points."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._lanes.ops import positive_or, total
from jaxlp._lanes.reductions import norm, sums_and_peaks

# A bound this many times farther than the solution's expected size is not expected to bind.
# Counting it would let a bound of 1e15 set the whole start. Chosen by hand.
_FAR = 1e4
# Mehrotra's shifts: past the worst violation, at least this many units, and a share for balance.
# Chosen by hand.
_OVERSHOOT, _LEAST_SHIFT, _GENEROUS_SHIFT, _BALANCE = 1.1, 0.01, 100.0, 0.25
# Beyond this, t² might overflow, and √(t² + 4μ) is t.
_VAST = 1e9


def centred_start(
    form: Form, z: Array, u: Array, units: tuple[Array, Array], level: Array | float
) -> Point:
    """The point near (z, u) whose products, in the given units of z and v, all equal `level`.

    Each side keeps the difference t = gap − dual. So a remote bound or a huge cost stays as it is,
    and so, with a low level, does an old solution.
    """
    (z_unit, v_unit), v = units, form.reduced_costs(u)
    gaps, duals, moved = [], [], z
    for side in form.sides:
        distance, cost = side.distance(z) * (1 / z_unit), side.sign * v * (1 / v_unit)
        t = distance - cost
        size = jnp.abs(t)
        smaller = 2 * level / (jnp.sqrt(jnp.minimum(size, _VAST) ** 2 + 4 * level) + size)
        gap, dual = smaller + jnp.maximum(t, 0), smaller + jnp.maximum(-t, 0)
        gaps.append(jnp.where(side.present, gap * z_unit, 1))
        duals.append(jnp.where(side.present, dual * v_unit, 0))
        # With one side, z itself can move; its residual then sits in the rows, as in the paper.
        there = jnp.where(
            t > 0, z + side.sign * (smaller - cost) * z_unit, side.bound + side.sign * gaps[-1]
        )
        moved = jnp.where(side.present & ~form.boxed, there, moved)
    return Point(moved, u, tuple(gaps), tuple(duals))


def mehrotra_start(form: Form, scales: Scales, z: Array, u: Array, generous: Array | bool) -> Point:
    """A least-squares (z, u), shifted to positive, balanced gaps and duals.

    `generous` lanes start much farther out.
    """
    v = form.reduced_costs(u) / scales.v_unit()
    gaps = [side.distance(z) / scales.z_unit() for side in form.sides]
    duals = [side.sign * jnp.where(form.boxed, v / 2, v) for side in form.sides]
    near = [
        side.present & (gap < jnp.where(generous, _FAR**2, _FAR))
        for side, gap in zip(form.sides, gaps, strict=True)
    ]

    def on_near(values: list[Array]) -> list[Array]:
        return [jnp.where(mask, a, 0) for mask, a in zip(near, values, strict=True)]

    shortfalls = sums_and_peaks([], [-a for a in (*on_near(gaps), *on_near(duals))])
    floor = jnp.where(generous, _GENEROUS_SHIFT, _LEAST_SHIFT).astype(z.dtype)
    near_gaps, near_duals = (
        on_near([a + jnp.maximum(_OVERSHOOT * total(worst), floor) for a in values])
        for values, worst in ((gaps, shortfalls[: len(near)]), (duals, shortfalls[len(near) :]))
    )
    products = total(gap * dual for gap, dual in zip(near_gaps, near_duals, strict=True))
    product, gap_sum, dual_sum = sums_and_peaks([products, total(near_gaps), total(near_duals)], [])
    gap_shift = _BALANCE * product / positive_or(dual_sum, 1)
    dual_shift = _BALANCE * product / positive_or(gap_sum, 1)
    mean_product = positive_or(gap_shift * dual_shift / _BALANCE**2, 1)

    start_gaps, start_duals = [], []
    for side, mask, far_gap, gap, dual in zip(
        form.sides, near, gaps, near_gaps, near_duals, strict=True
    ):
        dual = jnp.where(mask, dual + dual_shift, mean_product / far_gap) * scales.v_unit()
        gap = jnp.where(mask, gap + gap_shift, far_gap) * scales.z_unit()
        start_gaps.append(jnp.where(side.present, gap, 1))
        start_duals.append(jnp.where(side.present, dual, 0))
        z = jnp.where(mask & ~form.boxed, side.bound + side.sign * gap, z)
    return Point(z, u, tuple(start_gaps), tuple(start_duals))


def with_products_above(point: Point, form: Form, least: Array | float) -> Point:
    """Raises the duals, since products rise to a target far more slowly than they fall."""
    return point._replace(duals=tuple(
        jnp.where(side.present, jnp.maximum(dual, least / gap), 0)
        for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True)
    ))  # fmt: skip


def completed(form: Form, x: Array) -> Array:
    """The z that the user's x stands for."""
    z = form.A.with_slacks(x, form.A.A.matvec(x))
    return jnp.where(form.fixed, form.sides[0].bound, z)


def given_start(form: Form, scales: Scales, x: Array, u: Array) -> Point:
    """The iterate that the user's pair stands for, interior or not."""
    z, v = completed(form, x), form.reduced_costs(u)
    # Two sides share one reduced cost; a common margin makes both their duals positive.
    margin = positive_or(norm(v / scales.v_unit()), 1) * scales.v_unit()
    gaps = tuple(jnp.where(side.present, side.distance(z), 1) for side in form.sides)
    duals = tuple(
        jnp.where(
            form.boxed,
            jnp.maximum(side.sign * v, 0) + margin,
            jnp.where(side.present, side.sign * v, 0),
        )
        for side in form.sides
    )
    return Point(z, u, gaps, duals)
