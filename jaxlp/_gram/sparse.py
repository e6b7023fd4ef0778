"""The Gram back end for a matrix whose sparsity is known at trace time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._gram.cholesky import factor_dense
from jaxlp._gram.dense import DenseGram
from jaxlp._gram.interface import Solve, dependence_threshold, inverse_pivot, relative_shift
from jaxlp._gram.schedule import Schedule, schedule_for
from jaxlp._reductions import add_up
from jaxlp._sparse import Pattern

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _take(array: Array, index: Any) -> Array:
    return array.at[index].get(**_UNCHECKED)


def _add(array: Array, index: Any, values: Array) -> Array:
    return array.at[index].add(values, **_UNCHECKED)


def sum_into(length: int, index: Any, values: Array) -> Array:
    return _add(jnp.zeros((length, values.shape[-1]), values.dtype), index, values)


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


@dataclasses.dataclass(frozen=True)
class SparseGram:
    values: Array  # (entries, lanes), on a pattern without repeats
    pattern: Pattern
    wide: bool

    def matvec(self, x: Array) -> Array:
        pattern = self.pattern
        if (padded := _padded_rows(pattern)) is not None:
            entries, columns = padded
            values = _take(jnp.pad(self.values, ((0, 1), (0, 0))), entries)
            return add_up(values * _take(x, columns))
        return sum_into(pattern.shape[0], pattern.rows, self.values * _take(x, pattern.cols))

    def rmatvec(self, u: Array) -> Array:
        return self.transpose().matvec(u)

    def map_entries(self, function: Callable[[Array], Array]) -> SparseGram:
        return SparseGram(function(self.values), self.pattern, self.wide)

    def transpose(self) -> SparseGram:
        return SparseGram(self.values, self.pattern.transposed, self.wide)

    def factor(self, d: Array, e: Array, drop: bool) -> Solve:
        lanes = max(self.values.shape[-1], d.shape[-1], e.shape[-1])
        schedule = schedule_for(self.pattern, lanes)
        d = jnp.broadcast_to(d, (len(d), lanes))
        slots = _add(
            self._product(d, schedule), schedule.diagonal, jnp.broadcast_to(e, (len(e), lanes))
        )
        diagonal = _take(slots, schedule.diagonal)
        floors = dependence_threshold(d.dtype, len(e)) * slots if drop else None
        if not drop:
            slots = _add(slots, schedule.diagonal, relative_shift(d.dtype) * diagonal)

        def inverse_at(slots: Array, index: Any) -> Array:
            return inverse_pivot(
                _take(slots, index), None if floors is None else _take(floors, index)
            )

        def eliminate(state: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], None]:
            (slots, scratch), (targets, (first, second, pivot)) = state, step
            change = -_take(slots, first) * inverse_at(slots, pivot) * _take(slots, second)
            # Written in place, at an offset that XLA cannot see is 0, this stays on one thread.
            # Handing so little work to another takes several times longer than doing it.
            offset = (targets[0] >> 30).astype(jnp.uint32)
            scratch = lax.dynamic_update_slice_in_dim(scratch, change, offset, 0)
            return (_add(slots, targets, scratch), scratch), None

        targets = np.pad(
            schedule.updates[:, 0], ((0, 0), (0, 1)), constant_values=schedule.slots - 1
        )
        scratch = jnp.zeros((targets.shape[1], lanes), d.dtype)
        (slots, _), _ = lax.scan(eliminate, (slots, scratch), (targets, schedule.updates[:, 1:]))
        inverse_D = inverse_at(slots, schedule.diagonal)
        entry, rows, cols = schedule.columns.swapaxes(0, 1)
        minus_L = -_take(slots, entry) * _take(inverse_D, cols)
        size = len(schedule.tail)
        if size:
            block = slots[-1 - size * size : -1].reshape(size, size, lanes)
            solve_tail = factor_dense(
                block,
                jnp.zeros((size, 1), d.dtype),
                _take(diagonal, schedule.tail),
                drop,
                self.wide,
            )

        def substitute(y: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
            weights, target, source = step
            return _add(y, target, weights * _take(y, source)), None

        def solve(r: Array) -> Array:
            r = jnp.broadcast_to(r, (len(r), max(lanes, r.shape[-1])))
            forward, _ = lax.scan(substitute, r, (minus_L, rows, cols))
            y = forward * inverse_D
            if size:
                y = y.at[schedule.tail].set(solve_tail(_take(forward, schedule.tail)), **_UNCHECKED)
            return lax.scan(substitute, y, (minus_L, cols, rows), reverse=True)[0]

        return solve

    def _product(self, d: Array, schedule: Schedule) -> Array:
        """One triangle of A·D(d)·Aᵀ, in slots."""
        target, first, second, column = schedule.products
        terms = _take(self.values, first) * _take(self.values, second) * _take(d, column)
        slots = sum_into(schedule.slots, target, terms)
        if not len(schedule.dense_columns):
            return slots
        size, width = len(schedule.tail), len(schedule.dense_columns)
        entry, row, col = schedule.dense_entries
        block = sum_into(size * width, row * width + col, _take(self.values, entry))
        product = DenseGram(block.reshape(size, width, -1), self.wide).product(
            _take(d, schedule.dense_columns)
        )
        return slots.at[-1 - size * size : -1].add(product.reshape(size * size, -1))
