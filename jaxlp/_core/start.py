"""Starting points."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._lanes import positive_or, total
from jaxlp._reductions import norm, sums_and_peaks

# A bound this many times farther than the solution's expected size is not expected to bind.
_FAR = 1e4


def interior_start(
    form: Form, scales: Scales, z: Array, u: Array, generous: Array, smoothing: Array | None
) -> Point:
    """Mehrotra's start: a least-squares (z, u), shifted to positive, balanced gaps and duals.

    `generous` lanes start much farther out.
    """
    v = (form.c - form.A.rmatvec(u)) / scales.v_unit()
    gaps = [side.distance(z) / scales.z_unit() for side in form.sides]
    duals = [side.sign * jnp.where(form.boxed, v / 2, v) for side in form.sides]
    near = [
        side.present & (gap < jnp.where(generous, _FAR**2, _FAR))
        for side, gap in zip(form.sides, gaps, strict=True)
    ]

    def on_near(values: list[Array]) -> list[Array]:
        return [jnp.where(mask, a, 0) for mask, a in zip(near, values, strict=True)]

    shortfalls = sums_and_peaks([], [-a for a in (*on_near(gaps), *on_near(duals))])
    floor = jnp.where(generous, 100, 0.01).astype(z.dtype)
    near_gaps, near_duals = (
        on_near([a + jnp.maximum(1.1 * total(worst), floor) for a in values])
        for values, worst in ((gaps, shortfalls[: len(near)]), (duals, shortfalls[len(near) :]))
    )
    products = total(gap * dual for gap, dual in zip(near_gaps, near_duals, strict=True))
    product, gap_sum, dual_sum = sums_and_peaks([products, total(near_gaps), total(near_duals)], [])
    gap_shift = 0.25 * product / positive_or(dual_sum, 1)
    dual_shift = 0.25 * product / positive_or(gap_sum, 1)
    mean_product = positive_or(16 * gap_shift * dual_shift, 1)

    start_gaps, start_duals = [], []
    for side, mask, far_gap, gap, dual in zip(
        form.sides, near, gaps, near_gaps, near_duals, strict=True
    ):
        dual = jnp.where(mask, dual + dual_shift, mean_product / far_gap) * scales.v_unit()
        gap = jnp.where(mask, gap + gap_shift, far_gap) * scales.z_unit()
        if smoothing is not None:
            dual = jnp.maximum(dual, smoothing / gap)
        start_gaps.append(jnp.where(side.present, gap, 1))
        start_duals.append(jnp.where(side.present, dual, 0))
        # With one side, z itself can move; its residual then sits in the rows, as in the paper.
        z = jnp.where(mask & ~form.boxed, side.bound + side.sign * gap, z)
    return Point(z, u, tuple(start_gaps), tuple(start_duals))


def given_start(form: Form, scales: Scales, x: Array, u: Array) -> Point:
    """The iterate that the user's pair stands for, interior or not."""
    z = jnp.where(form.fixed, form.lower, form.A.with_slacks(x, form.A.A.matvec(x)))
    v = form.c - form.A.rmatvec(u)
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
