"""Factorisations of positive semidefinite matrices: dense, or sparse up to a dense tail."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlp._factor import left_looking, levels
from jaxlp._factor.costs import DenseMethod, Machine, dense_method
from jaxlp._factor.interface import (
    Pivots,
    Solve,
    dependence_threshold,
    inverse_pivot,
    relative_shift,
)
from jaxlp._factor.ordering import order_dense
from jaxlp._factor.structure import Structure
from jaxlp._lanes.loops import fused_count
from jaxlp._lanes.ops import UNCHECKED, positive_or, stored, take
from jaxlp._lanes.reductions import add_up, anywhere
from jaxlp._lanes.target import on_accelerator

# jaxlib hands a batched LAPACK call with more operations than this to its thread pool, and two such
# calls at once can deadlock on jaxlib 0.10.2. The limit can go once every supported jaxlib passes
# `test_two_large_batches_and_their_gradients_do_not_deadlock` without it.
_MOST_BATCHED_OPERATIONS = 190_000
# LAPACK cannot step over a bad pivot, so a failure is retried with a shift so much larger. Chosen
# by hand.
_SHIFT_GROWTH = 8


def each_lane(function: Callable[..., Any], *arrays: Array, operations: float = np.inf) -> Any:
    """Maps over the first axis, where length 1 means shared.

    On CPU the instances go a few at a time, or one by one unless their `operations` are given.
    """
    batched = [array for array in arrays if len(array) > 1]

    def call(own: list[Array]) -> Any:
        remaining = iter(own)
        return function(*(next(remaining) if len(array) > 1 else array[0] for array in arrays))

    if not batched:
        return jax.tree.map(lambda result: result[None], call([]))
    lanes = len(batched[0])
    group = (
        lanes
        if on_accelerator()
        else min(lanes, max(int(_MOST_BATCHED_OPERATIONS / operations), 1))
    )
    group = next(size for size in range(group, 0, -1) if lanes % size == 0)
    if group == lanes:
        return jax.vmap(call)(batched)
    return lax.map(call, batched, batch_size=group if group > 1 else None)


def _diagonal(matrix: Array) -> Array:
    """Of shape (m, m, lanes)."""
    m = len(matrix)
    return lax.slice_in_dim(matrix.reshape(m * m, -1), 0, m * m, m + 1)


def factor_dense(matrix: Array, e: Array, diagonal: Array | None, pivots: Pivots) -> Solve:
    """Factors matrix + D(e), given its upper triangle. The matrix has the shape (lanes, m, m).

    Pivots are judged against `diagonal`, which by default is that of the sum.
    """
    m = matrix.shape[-1]
    method = dense_method(m, Machine.of(len(matrix)))
    terms = m if diagonal is None else 1  # a sparse factor's tail is shifted already
    if method is DenseMethod.LANEWISE:
        matrix = jnp.moveaxis(matrix, 0, -1)
        own = _diagonal(matrix) + e
        return _factor_lanewise(matrix, e, own if diagonal is None else diagonal, pivots, terms)
    if method is DenseMethod.INDEXED:
        structure, sources = _dense_layout(m)
        slots = jnp.pad(take(matrix.reshape(-1, m * m).T, sources), ((0, 1), (0, 0)))
        return factor_in_slots(structure, lambda: slots, e, diagonal, pivots, terms)
    if diagonal is None:
        diagonal = lax.slice_in_dim(matrix.reshape(-1, m * m), 0, m * m, m + 1, axis=1).T + e
    factor, kept = _factor_stack(matrix, e.T, diagonal.T, pivots)

    def solve(r: Array) -> Array:
        r = jnp.where(kept.T, r, 0)
        result = (
            substitute(factor[0], r)
            if len(factor) == 1
            else each_lane(substitute, factor, r.T, operations=m * m).T
        )
        return jnp.where(kept.T, result, 0)

    return solve


@functools.lru_cache(maxsize=16)
def _dense_layout(m: int) -> tuple[Structure, np.ndarray]:
    """The slots hold the upper triangle, row by row."""
    first, second = np.triu_indices(m)
    return Structure(order_dense(m)), (first * m + second).astype(np.int32)


def factor_in_slots(
    structure: Structure,
    matrix: Callable[[], Array],
    e: Array,
    diagonal: Array | None,
    pivots: Pivots,
    terms: int = 1,
) -> Solve:
    """As `factor_dense`. The matrix is overwritten, so a second try makes it again."""
    back_end, tail, drop = (
        levels if on_accelerator() else left_looking,
        structure.ordering.tail,
        pivots is Pivots.DROP,
    )
    least_shift = 0 if drop else relative_shift(e.dtype, pivots, terms)

    def attempt(shift: Any) -> tuple[tuple[Array, Array], Array]:
        slots = matrix()
        own = stored(take(slots, structure.diagonal) + e)
        sizes = own if diagonal is None else diagonal
        slots = slots.at[structure.diagonal].set(own + shift * sizes, **UNCHECKED)
        if len(tail) == len(e):
            return back_end.blank(structure, slots), sizes
        floors = dependence_threshold(e.dtype, len(e)) * sizes if drop else None
        return back_end.eliminate(structure, slots, floors), sizes

    def retry(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        """Among many dependent rows, one negative pivot begets larger ones, up to overflow."""
        shift = jnp.where(state[2], _SHIFT_GROWTH * state[1], state[1])
        factor, sizes = attempt(shift)
        broken = anywhere(take(factor[0], structure.diagonal) < -shift * sizes)
        return (factor, sizes), shift, broken & (shift < 1)

    if pivots is Pivots.SHIFT and len(tail) < len(e):
        unset = jax.tree.map(
            lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(lambda: attempt(0))
        )
        before_first = jnp.full(unset[1].shape[-1], least_shift / _SHIFT_GROWTH, e.dtype)
        first = (unset, before_first, jnp.ones(len(before_first), bool))
        factor, sizes = lax.while_loop(lambda state: state[2].any(), retry, first)[0]
    else:
        factor, sizes = attempt(least_shift)
    if not len(tail):
        return back_end.solver(structure, factor, None)
    square = factor[0][structure.tail_start : structure.zero].T.reshape(-1, len(tail), len(tail))
    solve_tail = factor_dense(square, jnp.zeros((len(tail), 1), e.dtype), take(sizes, tail), pivots)
    return solve_tail if len(tail) == len(e) else back_end.solver(structure, factor, solve_tail)


def substitute(U: Array, r: Array) -> Array:
    """(UᵀU)⁻¹r."""
    return solve_triangular(U.T, solve_triangular(U.T, r, lower=True), lower=True, trans=1)


def upper_factor(matrix: Array) -> Array:
    """Transposes are already in LAPACK's column-major order."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def _factor_lanewise(matrix: Array, e: Array, diagonal: Array, pivots: Pivots, terms: int) -> Solve:
    """M = L·D·Lᵀ with L⁻¹ built in place, so that a solve is two products and no loop.

    After step k, `work` holds L⁻¹·D(diagonal) up to column k and the Schur complement after it.
    That scaling lets one plain rank-one update do both without cancellation.
    """
    m, dtype, drop = len(matrix), matrix.dtype, pivots is Pivots.DROP
    index = np.arange(m, dtype=np.uint32)[:, None]
    identity, below = (np.asarray(a, dtype)[..., None] for a in (np.eye(m), np.tri(m, k=-1)))
    floor = dependence_threshold(dtype, m) * diagonal if drop else None
    scale = positive_or(diagonal, 1)
    matrix = matrix.swapaxes(0, 1) + identity * (
        e if drop else e + relative_shift(dtype, pivots, terms) * diagonal
    )

    def update_at(k: Any, work: Array) -> Array:
        """The multipliers, stacked on the pivot row."""
        column = work[:, k]
        inverse = inverse_pivot(column[k], None if floor is None else floor[k])
        row = jnp.where(index < k, work[k], jnp.where(index == k, jnp.abs(column) + scale, column))
        return jnp.stack([jnp.where(index > k, column * inverse, 0), row])

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, (multipliers, row) = state
        work = work - multipliers[:, None] * row
        return work, update_at(k, work)

    work, _ = fused_count(
        m - 1, lambda k, state: eliminate(k + 1, state), (matrix, update_at(0, matrix))
    )
    inverse_D = inverse_pivot(_diagonal(work), floor)
    inverse_L = jnp.where(below > 0, work * jnp.where(inverse_D != 0, 1 / scale, 0), identity)
    return lambda r: add_up(inverse_L * (inverse_D * add_up(inverse_L * r, axis=1))[:, None])


def _factor_stack(
    matrices: Array, e: Array, diagonal: Array, pivots: Pivots
) -> tuple[Array, Array]:
    """The upper factors, and the rows that each covers. All arrays have the lanes first."""
    (_, m), dtype, drop = diagonal.shape, matrices.dtype, pivots is Pivots.DROP
    identity, least_shift = jnp.eye(m, dtype=bool), relative_shift(dtype, pivots)

    def attempt(kept: Array, shift: Array) -> Array:
        added = jnp.where(kept, e + shift[:, None] * diagonal, 1)
        covered = jnp.where(kept[:, None] & kept[..., None], matrices, 0) if drop else matrices
        shifted = covered + jnp.where(identity, added[:, None], 0)
        return each_lane(upper_factor, shifted, operations=m**3)

    def failed(factor: Array, shift: Array) -> Array:
        return jnp.isnan(factor[:, -1, -1]) & (shift < 1) & jnp.isfinite(diagonal).all(axis=1)

    def factor_rows(kept: Array) -> tuple[Array, Array]:
        def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = jnp.where(failed(*state), _SHIFT_GROWTH * state[1], state[1])
            return attempt(kept, shift), shift

        shift = jnp.full(len(diagonal), least_shift, dtype)
        first = attempt(kept, shift), shift
        if on_accelerator() and pivots is Pivots.BOLD:
            return first
        return lax.while_loop(lambda state: failed(*state).any(), retry, first)

    kept = diagonal > 0
    factor, shift = factor_rows(kept)
    if not drop:
        return factor, kept
    threshold = dependence_threshold(dtype, m) * shift[:, None] / least_shift
    kept_too = kept & (jnp.diagonal(factor, axis1=1, axis2=2) ** 2 > threshold * diagonal)
    factor = lax.cond((kept_too == kept).all(), lambda: factor, lambda: factor_rows(kept_too)[0])
    return factor, kept_too
