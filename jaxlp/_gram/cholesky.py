"""Factorisations of dense positive semidefinite matrices, of shape (m, m, lanes)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlp._gram.interface import Solve, dependence_threshold, inverse_pivot, relative_shift
from jaxlp._lanes import positive_or
from jaxlp._reductions import add_up

# Up to this order, elimination across the lanes beats one LAPACK call for each lane.
LANEWISE_ORDER = 16


def each_lane(function: Callable[..., Any], *arrays: Array, wide: bool) -> Any:
    """Maps over the first axis, where length 1 means shared.

    On CPU the instances go one by one: two batched LAPACK calls that run at once can deadlock
    jaxlib's thread pool.
    """
    batched = [array for array in arrays if len(array) > 1]

    def call(own: list[Array]) -> Any:
        remaining = iter(own)
        return function(*(next(remaining) if len(array) > 1 else array[0] for array in arrays))

    if not batched:
        return jax.tree.map(lambda result: result[None], call([]))
    return jax.vmap(call)(batched) if wide else lax.map(call, batched)


def diagonal_of(matrix: Array) -> Array:
    m = len(matrix)
    return lax.slice_in_dim(matrix.reshape(m * m, -1), 0, m * m, m + 1)


def factor_dense(matrix: Array, e: Array, diagonal: Array, drop: bool, wide: bool) -> Solve:
    """Factors matrix + D(e), given its upper triangle. Pivots are judged against `diagonal`."""
    if len(matrix) <= LANEWISE_ORDER:
        return _factor_lanewise(matrix, e, diagonal, drop)
    factor, kept = each_lane(
        partial(_cholesky, drop=drop), jnp.moveaxis(matrix, -1, 0), e.T, diagonal.T, wide=wide
    )

    def substitute(U: Array, r: Array) -> Array:
        return solve_triangular(U.T, solve_triangular(U.T, r, lower=True), lower=True, trans=1)

    def solve(r: Array) -> Array:
        r = jnp.where(kept.T, r, 0)
        result = (
            substitute(factor[0], r)
            if len(factor) == 1
            else each_lane(substitute, factor, r.T, wide=wide).T
        )
        return jnp.where(kept.T, result, 0)

    return solve


def _factor_lanewise(matrix: Array, e: Array, diagonal: Array, drop: bool) -> Solve:
    """M = L·D·Lᵀ with L⁻¹ built in place, so that a solve is two products and no loop.

    After step k, `work` holds L⁻¹·D(diagonal) up to column k and the Schur complement after it.
    That scaling lets one plain rank-one update do both without cancellation.
    """
    m, dtype = len(matrix), matrix.dtype
    index = np.arange(m, dtype=np.uint32)[:, None]
    identity, below = (np.asarray(a, dtype)[..., None] for a in (np.eye(m), np.tri(m, k=-1)))
    floor = dependence_threshold(dtype, m) * diagonal if drop else None
    scale = positive_or(diagonal, 1)
    matrix = matrix.swapaxes(0, 1) + identity * (
        e if drop else e + relative_shift(dtype) * diagonal
    )

    def with_update(k: Any, work: Array, inverse_D: Array) -> tuple[Array, ...]:
        column = work[:, k]
        inverse = inverse_pivot(column[k], None if floor is None else floor[k])
        multipliers = jnp.where(index > k, column * inverse, 0)
        row = jnp.where(index < k, work[k], jnp.where(index == k, jnp.abs(column) + scale, column))
        return work, jnp.where(index == k, inverse, inverse_D), multipliers, row

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, inverse_D, multipliers, row = state
        return with_update(k, work - multipliers[:, None] * row, inverse_D)

    first = with_update(0, matrix, jnp.zeros_like(matrix[0]))
    work, inverse_D, _, _ = lax.fori_loop(jnp.uint32(1), jnp.uint32(m), eliminate, first)
    inverse_L = jnp.where(below > 0, work * jnp.where(inverse_D != 0, 1 / scale, 0), identity)
    return lambda r: add_up(inverse_L * (inverse_D * add_up(inverse_L * r, axis=1))[:, None])


def _cholesky(matrix: Array, e: Array, diagonal: Array, drop: bool) -> tuple[Array, Array]:
    """The upper factor of one matrix, and the rows that it covers."""
    identity = jnp.eye(len(matrix), dtype=bool)

    def factor_rows(kept: Array) -> tuple[Array, Array]:
        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = state[1]
            shifted = jnp.where(
                identity, jnp.where(kept, matrix + (e + shift * diagonal), 1), matrix
            )
            if drop:
                shifted = jnp.where(identity | (kept & kept[:, None]), shifted, 0)
            # Transposes are already in LAPACK's column-major order.
            return lax.linalg.cholesky(shifted.T, symmetrize_input=False).T, 16 * shift

        # LAPACK cannot step over a bad pivot, so a failure is retried with a larger shift.
        first = attempt((matrix, jnp.asarray(relative_shift(matrix.dtype), matrix.dtype)))
        return lax.while_loop(lambda s: jnp.isnan(s[0][-1, -1]) & (s[1] < 1), attempt, first)

    kept = diagonal > 0
    factor, next_shift = factor_rows(kept)
    if not drop:
        return factor, kept
    threshold = (
        dependence_threshold(matrix.dtype, len(matrix))
        * next_shift
        / (16 * relative_shift(matrix.dtype))
    )
    independent = jnp.diagonal(factor) ** 2 > threshold * diagonal
    factor = lax.cond(independent.all(), lambda: factor, lambda: factor_rows(kept & independent)[0])
    return factor, kept & independent
