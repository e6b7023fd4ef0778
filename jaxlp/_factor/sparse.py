"""The Gram back end for a matrix whose sparsity is known at trace time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._factor import left_looking
from jaxlp._factor.cholesky import factor_in_slots
from jaxlp._factor.costs import Machine
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.indexed import Products
from jaxlp._factor.interface import Pivots, Solve
from jaxlp._factor.ordering import order_gram
from jaxlp._factor.pattern import Pattern
from jaxlp._factor.structure import Structure, pairs_within
from jaxlp._lanes.ops import UNCHECKED, join, spread, stored, take
from jaxlp._lanes.reductions import add_up
from jaxlp._lanes.target import on_accelerator

# A sum of up to this many indexed terms still vectorises inside its use. A longer one is faster in
# a loop of its own, which a shorter one does not repay.
_FUSED_TERMS = 2


def sum_into(length: int, index: Any, values: Array) -> Array:
    return jnp.zeros((length, values.shape[-1]), values.dtype).at[index].add(values, **UNCHECKED)


def densified(values: Array, pattern: Pattern) -> Array:
    m, n = pattern.shape
    return sum_into(m * n, pattern.rows * np.int64(n) + pattern.cols, values).reshape(
        m, n, values.shape[-1]
    )


@functools.lru_cache(maxsize=32)
def _padded_rows(pattern: Pattern) -> tuple[np.ndarray, np.ndarray] | None:
    """Entries and columns, of shape (longest row, rows), if rows are even enough to be padded."""
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    if counts.max() * len(counts) > 2 * len(pattern):
        return None
    by_row = np.argsort(pattern.rows, kind="stable")
    place = np.arange(len(pattern)) - np.repeat(np.cumsum(counts) - counts, counts)
    entries = np.full((counts.max(), len(counts)), len(pattern), np.int32)
    entries[place, pattern.rows[by_row]] = by_row
    return entries, np.append(pattern.cols, np.int32(0))[entries]


@functools.lru_cache(maxsize=32)
def _row_sums(pattern: Pattern) -> Products:
    return Products(pattern.shape[0], pattern.rows, np.arange(len(pattern)), pattern.cols)


class _GramLayout(NamedTuple):
    structure: Structure
    products: Products  # slot += A[first]·A[second]·d[column]
    dense_entries: tuple[
        np.ndarray, np.ndarray
    ]  # in A, and in the tail's rows of the dense columns


@functools.lru_cache(maxsize=16)
def _gram_layout(pattern: Pattern, machine: Machine) -> _GramLayout:
    ordering, rows, cols = order_gram(pattern, machine), pattern.rows, pattern.cols
    structure, is_dense = Structure(ordering), np.isin(cols, ordering.dense_columns)
    entries = np.flatnonzero(~is_dense)
    entries = entries[np.argsort(cols[entries], kind="stable")]
    first, second = (entries[i] for i in pairs_within(np.bincount(cols[entries])))
    slots = structure.slot(rows[first], rows[second])
    row, column = (
        np.searchsorted(ordering.tail, rows[is_dense]),
        np.searchsorted(ordering.dense_columns, cols[is_dense]),
    )
    return _GramLayout(
        structure,
        Products(structure.zero + 1, slots, first, second, cols[first]),
        (np.flatnonzero(is_dense), row * len(ordering.dense_columns) + column),
    )


@functools.lru_cache(maxsize=16)
def _sources(structure: Structure, pattern: Pattern) -> np.ndarray:
    """For each slot of W, its entry of A, or one past the last."""
    sources = np.full(structure.zero + 1, len(pattern), np.int32)
    sources[structure.slot(pattern.rows + pattern.shape[1], pattern.cols)] = np.arange(len(pattern))
    return sources


@dataclasses.dataclass(frozen=True)
class SparseGram:
    values: Array  # (entries, lanes), on a pattern without repeats
    pattern: Pattern

    def matvec(self, x: Array) -> Array:
        padded = _padded_rows(self.pattern)
        if padded is None or not (on_accelerator() or len(padded[0]) <= _FUSED_TERMS):
            return _row_sums(self.pattern)(self.values, x)
        entries, columns = padded
        values = take(jnp.pad(self.values, ((0, 1), (0, 0))), entries)
        return add_up(values * take(stored(x), columns))

    def rmatvec(self, u: Array) -> Array:
        return self.transpose().matvec(u)

    def map_entries(self, function: Callable[[Array], Array]) -> SparseGram:
        return SparseGram(function(self.values), self.pattern)

    def transpose(self) -> SparseGram:
        return SparseGram(self.values, self.pattern.transposed)

    def stacked(self) -> Array:
        return jnp.moveaxis(densified(self.values, self.pattern), -1, 0)

    def factor(self, d: Array, e: Array, pivots: Pivots) -> Solve:
        lanes = max(self.values.shape[-1], d.shape[-1], e.shape[-1])
        structure, products, (entries, places) = _gram_layout(self.pattern, Machine.of(lanes))
        tail, dense_columns = structure.ordering.tail, structure.ordering.dense_columns

        def product() -> Array:
            slots = products(self.values, self.values, spread(d, lanes))
            if not len(dense_columns):
                return slots
            block = sum_into(len(tail) * len(dense_columns), places, take(self.values, entries))
            columns = dense_gram(block.reshape(len(tail), len(dense_columns), -1))
            square = columns.product(take(d, dense_columns)).reshape(-1, len(tail) ** 2).T
            return slots.at[structure.tail_start : structure.zero].add(square)

        return factor_in_slots(structure, product, e, None, pivots)

    def factor_augmented(self, structure: Structure, curvature: Array, e: Array) -> Solve:
        """(p, q) ↦ (−x, u), where Aᵀu − D(curvature)·x = p and A x + D(e)·u = q, as stacks."""
        diagonal = join(-curvature, e)
        slots = take(jnp.pad(self.values, ((0, 1), (0, 0))), _sources(structure, self.pattern))
        slots = spread(slots, max(slots.shape[-1], diagonal.shape[-1]))
        slots = slots.at[structure.diagonal].set(diagonal, **UNCHECKED)
        return left_looking.solver(structure, left_looking.eliminate(structure, slots, None), None)
