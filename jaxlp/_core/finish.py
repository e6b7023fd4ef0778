"""Theorem 3.2 put to work: once the zeros of x* are known, one exact step ends the solve.

A partition holds +1 where a variable rests on its lower bound, −1 on its upper, and 0 if basic.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.system import factor_system
from jaxlp._lanes import select
from jaxlp._reductions import norm

_MOST_PASSES = 4


def _partition(form: Form, resting: list[Array]) -> Array:
    partition = jnp.where(form.fixed, 1, 0).astype(jnp.int8)
    for side, rests in zip(form.sides, resting, strict=True):
        partition = jnp.where(side.present & rests, side.sign, partition)
    return partition


def indicated_partition(form: Form, before: Point, after: Point) -> Array:
    """By the indicator: over a step a basic x keeps its size, η → 1, while its v vanishes."""
    net = form.net_dual(after.duals)
    return _partition(form, [
        (jnp.abs(gap * old_dual) < jnp.abs(dual * old_gap)) & (side.sign * net > 0)
        for side, old_gap, old_dual, gap, dual in zip(
            form.sides, before.gaps, before.duals, after.gaps, after.duals, strict=True
        )
    ])  # fmt: skip


def solution_partition(form: Form, scales: Scales, point: Point) -> Array:
    """From an earlier solution. A slack goes by its dual, since its limit may have moved."""
    is_slack = (jnp.arange(len(point.z)) >= form.A.plan.columns)[:, None]
    v = form.c - form.A.rmatvec(point.u)
    return _partition(form, [
        jnp.where(is_slack, side.sign * v > 1e-7 * scales.v_unit(), gap <= 1e-7 * scales.z_unit())
        for side, gap in zip(form.sides, point.gaps, strict=True)
    ])  # fmt: skip


def forced_partition(form: Form, scales: Scales, point: Point, tol: Array) -> Array:
    """From a solution of the problem without its cost: the sides that no feasible point leaves."""
    return _partition(form, [
        gap / scales.z_unit() < jnp.minimum(10 * tol, dual / scales.v_unit())
        for gap, dual in zip(point.gaps, point.duals, strict=True)
    ]) * ~form.fixed  # fmt: skip


def basis_weights(scales: Scales, partition: Array) -> Array:
    return jnp.where(partition == 0, scales.column**2, 0)


def project(
    form: Form, scales: Scales, z: Array, u: Array, partition: Array, wanted: Array
) -> tuple[Array, Array]:
    """The nearest (z, u) with Āz = b, the resting variables on their bounds, and v = 0 elsewhere.

    For a basis B that is the exact step, x_B = B⁻¹b and u = B⁻ᵀc_B; on a degenerate problem, a
    projection on the optimal faces. With nothing resting it is the least-squares starting point.
    """
    basic = partition == 0
    system = factor_system(form.A, basis_weights(scales, partition))
    rounding = 200 * jnp.finfo(z.dtype).eps

    def with_residuals(z: Array, u: Array) -> tuple[Array, ...]:
        primal, dual = form.primal_residual(z), jnp.where(basic, form.c - form.A.rmatvec(u), 0)
        error = norm(scales.row * primal) / scales.primal + norm(dual * scales.column) / scales.dual
        return z, u, primal, dual, error

    def improve(
        state: tuple[tuple[Array, ...], Array, int],
    ) -> tuple[tuple[Array, ...], Array, int]:
        old, unfinished, passes = state
        z, u, primal, dual, error = old
        new = with_residuals(
            z + system(primal, None)[0], u + system(jnp.zeros_like(primal), dual)[1]
        )
        converging = (new[-1] > rounding) & (new[-1] < 0.01 * error)
        return select(unfinished, new, old), unfinished & converging, passes + 1

    first = with_residuals(jnp.where(basic, z, form.bound_facing(partition)), u)
    (z, u, *_), _, _ = lax.while_loop(
        lambda s: s[1].any() & (s[2] < _MOST_PASSES), improve, (first, wanted, 0)
    )
    return z, u
