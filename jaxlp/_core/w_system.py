"""The paper's unreduced system (1.3), for iterates where M is indefinite or does not exist."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.newton import Residuals
from jaxlp._factor.cholesky import each_lane
from jaxlp._lanes.ops import total


def is_interior(form: Form, point: Point) -> Array:
    outside = total(
        jnp.sum(side.present & ~((gap > 0) & (dual > 0)), axis=0)
        for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True)
    )
    return outside == 0


def w_direction(
    form: Form,
    point: Point,
    residuals: Residuals,
    primal_share: Array | float,
    dual_share: Array | float,
) -> Point:
    """Solves W·(dz, du) = −(dual_share·D(x)v, primal_share·(Ax − b)) by LU, with λ = 1.

    A column's equation is its dual equation times its gaps, so nothing is divided by a zero.
    """
    size, rows = len(point.z), len(point.u)
    units = jnp.eye(size, dtype=point.z.dtype)[..., None]
    matrix = jax.vmap(form.A.matvec, out_axes=1)(units)
    bounds = [primal_share * residual for residual in residuals.bounds]
    other_gaps = point.gaps[::-1] if form.two_sided else (jnp.ones_like(point.z),)
    all_gaps = point.gaps[0] * other_gaps[0]
    curvature = total(dual * other for dual, other in zip(point.duals, other_gaps, strict=True))
    right = -dual_share * all_gaps * residuals.dual - total(
        side.sign * other * dual * (dual_share * gap + residual)
        for side, other, gap, dual, residual in zip(
            form.sides, other_gaps, point.gaps, point.duals, bounds, strict=True
        )
    )

    def solve(A: Array, curvature: Array, gaps: Array, right: Array, primal: Array) -> Array:
        W = jnp.block(
            [[jnp.diag(curvature), -gaps[:, None] * A.T], [A, jnp.zeros((rows, rows), A.dtype)]]
        )
        return jnp.linalg.solve(W, jnp.concatenate([right, primal]))

    columns = (jnp.where(form.fixed, 1, curvature), jnp.where(form.fixed, 0, all_gaps), right)
    operands = (matrix, *columns, primal_share * residuals.primal)
    solution = each_lane(solve, *(jnp.moveaxis(a, -1, 0) for a in operands)).T
    dz, du = solution[:size], solution[size:]

    gaps = tuple(
        jnp.where(side.present, side.sign * dz + residual, 0)
        for side, residual in zip(form.sides, bounds, strict=True)
    )
    # The dual equation gives the net change. Of two sides, the farther one can divide by its gap.
    net = dual_share * residuals.dual - form.A.rmatvec(du)
    duals = [side.sign * net for side in form.sides]
    if form.two_sided:
        low, high = (
            -dual * (dual_share + dgap / gap)
            for gap, dual, dgap in zip(point.gaps, point.duals, gaps, strict=True)
        )
        nearer_low = jnp.abs(point.gaps[0]) < jnp.abs(point.gaps[1])
        duals = [
            jnp.where(form.boxed, jnp.where(nearer_low, net + high, low), net),
            jnp.where(form.boxed, jnp.where(nearer_low, high, low - net), -net),
        ]
    masked = tuple(
        jnp.where(side.present, dual, 0) for side, dual in zip(form.sides, duals, strict=True)
    )
    return Point(dz, du, gaps, masked)
