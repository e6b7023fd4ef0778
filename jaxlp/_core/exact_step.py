"""Theorem 3.2 put to work: once the zeros of x* are known, one exact step ends the solve.

A partition holds +1 where a variable rests on its lower bound, −1 on its upper, and 0 if basic.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.system import System
from jaxlp._lanes.ops import positive_or, select, spread
from jaxlp._lanes.reductions import norm, sums_and_peaks

# In the partition of an answer, ±LOOSELY marks a variable that follows its bound but is the first
# to leave it: at an optimum it rests with no reduced cost, and at a central point it is very near.
LOOSELY = 2
# In an earlier solution, this share of a unit counts as zero: about the rounding of a float32
# result. Chosen by hand.
_AT_REST = 1e-7
# There are up to so many passes, while each leaves less than this share of the residuals. Chosen by
# hand.
_MOST_PROJECTIONS, _PROJECTION_GAIN = 4, 0.01
# The basic columns are independent if projection leaves less than this of a vector along them.
# Chosen by hand.
_LEFT_OF_PROBE = 1e-4
_LEFT_OF_FLOAT32_PROBE = 1e-2


class Candidate(NamedTuple):
    """A point for the verifier."""

    z: Array
    u: Array
    partition: Array
    independent: Array  # the basic columns are, so z is a vertex if it is feasible
    dependent_rows: Array  # what is left of Āz = b lies along rows that depend on each other
    leftover: Any = (
        None  # of the probe, after a fixed number of passes: a direction within the face
    )


def _partition(form: Form, resting: list[Array]) -> Array:
    partition = form.fixed.astype(jnp.int8)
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


def dominant_partition(form: Form, scales: Scales, point: Point) -> Array:
    """By which is the larger in its units, a gap or its dual. Along a ray, one of them is huge."""
    net = form.net_dual(point.duals)
    return _partition(form, [
        ((gap * scales.v_unit() < dual * scales.z_unit()) | form.boxed) & (side.sign * net > 0)
        for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True)
    ])  # fmt: skip


def solution_partition(form: Form, scales: Scales, z: Array, u: Array) -> Array:
    """From an earlier solution. A slack goes by its dual, since its limit may have moved."""
    is_slack, v = (np.arange(len(z)) >= form.A.plan.columns)[:, None], form.reduced_costs(u)
    return _partition(form, [
        jnp.where(
            is_slack,
            side.sign * v > _AT_REST * scales.v_unit(),
            side.distance(z) <= _AT_REST * scales.z_unit(),
        )
        for side in form.sides
    ])  # fmt: skip


def on_bounds(form: Form, z: Array, partition: Array) -> Array:
    return jnp.where(partition == 0, z, form.bound_facing(partition))


def row_data(form: Form, partition: Array) -> Array:
    """The size of what each row is given: its right-hand side, and its resting variables."""
    return form.row_terms(on_bounds(form, jnp.zeros((1, 1), form.c.dtype), partition))


def projection_weights(
    form: Form, scales: Scales, partition: Array, relaxation: Array | float, exact: Array | bool
) -> tuple[Array, Array]:
    """The weights d, and the rows' elasticity.

    Where dependent rows disagree, each takes a share of that in proportion to its data, if there
    is `relaxation`. By columns, an `exact` step is a least-squares fit to the rows that bind.
    """
    data = scales.row * row_data(form, partition)
    elasticity = relaxation * data / positive_or(norm(data), 1) / scales.row**2
    d = scales.column**2
    if form.A.plan.by_columns:
        d, elasticity = (
            jnp.where(exact, jnp.inf, d),
            jnp.where(exact, 1 / scales.row**2, elasticity),
        )
    return jnp.where(partition == 0, d, 0), elasticity


def probe_vector(size: int, dtype: DTypeLike) -> np.ndarray:
    """A fixed vector that no structured null space is orthogonal to."""
    return np.random.default_rng(0).uniform(-1, 1, (size, 1)).astype(dtype)


def is_independent(scales: Scales, leftover: Array) -> Array:
    allowed = _LEFT_OF_FLOAT32_PROBE if leftover.dtype == np.float32 else _LEFT_OF_PROBE
    return norm(leftover / scales.column) <= allowed


class _Projection(NamedTuple):
    z: Array
    u: Array
    probe: Array
    last_move: Array  # of z, over the multipliers that caused it
    error: Array  # before the last pass


def project(
    form: Form,
    scales: Scales,
    system: System,
    start: tuple[Array, Array],
    partition: Array,
    passes: int | Array = 1,
) -> Candidate:
    """The nearest (z, u) with Āz = b, the resting variables on their bounds, and v = 0 elsewhere.

    For a basis B that is the exact step, x_B = B⁻¹b and u = B⁻ᵀc_B; on a degenerate problem, a
    projection on the optimal faces. With nothing resting it is the least-squares starting point.
    One pass is enough from nearby, on a fair basis. `passes` is their number, or a mask of the
    lanes that get as many as help.
    """
    basic, (z, u), eps = partition == 0, start, float(jnp.finfo(form.c.dtype).eps)

    def improved(old: _Projection) -> _Projection:
        primal, dual = form.primal_residual(old.z), jnp.where(basic, form.reduced_costs(old.u), 0)
        (dz, multipliers), (_, du), (dprobe, _) = system.solve_each(
            [(primal, None), (None, dual), (form.A.matvec(old.probe), None)]
        )
        primal_size, dual_size, moved, cause = sums_and_peaks([], [
            jnp.abs(scales.row * primal), jnp.abs(scales.column * dual),
            jnp.abs(dz / scales.column), jnp.abs(multipliers / scales.row),
        ])  # fmt: skip
        error = primal_size / scales.primal + dual_size / scales.dual
        return _Projection(old.z + dz, old.u + du, old.probe - dprobe, moved / cause, error)

    def another_pass(state: tuple[_Projection, Array, int]) -> tuple[_Projection, Array, int]:
        old, unfinished, passes = state
        new = improved(old)
        converging = new.error < _PROJECTION_GAIN * old.error
        return select(unfinished, new, old), unfinished & converging, passes + 1

    probe = jnp.where(basic, scales.column * probe_vector(len(z), z.dtype), 0)
    unset = jnp.full(z.shape[-1], jnp.inf, z.dtype)
    found = _Projection(on_bounds(form, z, partition), u, probe, unset, unset)
    if isinstance(passes, int):
        found = (
            improved(found)
            if passes == 1
            else lax.fori_loop(0, passes, lambda _, old: improved(old), spread(found, len(unset)))
        )
    else:
        found, _, _ = lax.while_loop(
            lambda s: s[1].any() & (s[2] < _MOST_PROJECTIONS),
            another_pass,
            (spread(found, len(passes)), passes, 0),
        )
    flags = is_independent(scales, found.probe), found.last_move <= eps**0.7
    return Candidate(
        found.z, found.u, partition, *flags, found.probe if isinstance(passes, int) else None
    )


def with_idle_rows_unpriced(form: Form, candidate: Candidate) -> Candidate:
    """A row whose slack is basic has a dual of exactly zero."""
    return candidate._replace(u=jnp.where(form.A.on_rows(candidate.partition == 0), 0, candidate.u))
