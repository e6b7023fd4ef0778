"""The Gram back end for a matrix whose sparsity is known at trace time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._factor.cholesky import SHIFT_GROWTH, factor_dense
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.interface import (
    Pivots,
    Solve,
    dependence_threshold,
    inverse_pivot,
    relative_shift,
)
from jaxlp._factor.pattern import Pattern
from jaxlp._factor.schedule import Schedule, schedule_for
from jaxlp._lanes.ops import UNCHECKED, stored, take
from jaxlp._lanes.reductions import add_up, anywhere

# A sum of up to so many indexed terms still vectorises inside its use.
_FUSED_TERMS = 2


def _add(array: Array, index: Any, values: Array) -> Array:
    return array.at[index].add(values, **UNCHECKED)


def sum_into(length: int, index: Any, values: Array) -> Array:
    return _add(jnp.zeros((length, values.shape[-1]), values.dtype), index, values)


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


def _eliminated(
    slots: Array, schedule: Schedule, inverse_at: Callable[[Array, Any], Array]
) -> Array:
    def eliminate(state: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], None]:
        (slots, scratch), (targets, (first, second, pivot)) = state, step
        change = -take(slots, first) * inverse_at(slots, pivot) * take(slots, second)
        # Written in place, at an offset that XLA cannot see is 0, this stays on one thread.
        # Handing so little work to another takes several times longer than doing it.
        offset = (targets[0] >> 30).astype(jnp.uint32)
        scratch = lax.dynamic_update_slice_in_dim(scratch, change, offset, 0)
        return (_add(slots, targets, scratch), scratch), None

    targets = np.pad(schedule.updates[:, 0], ((0, 0), (0, 1)), constant_values=schedule.slots - 1)
    scratch = jnp.zeros((targets.shape[1], slots.shape[1]), slots.dtype)
    return lax.scan(eliminate, (slots, scratch), (targets, schedule.updates[:, 1:]))[0][0]


@dataclasses.dataclass(frozen=True)
class SparseGram:
    values: Array  # (entries, lanes), on a pattern without repeats
    pattern: Pattern
    wide: bool

    def matvec(self, x: Array) -> Array:
        pattern = self.pattern
        if (padded := _padded_rows(pattern)) is not None:
            entries, columns = padded
            values = take(jnp.pad(self.values, ((0, 1), (0, 0))), entries)
            result = add_up(values * take(stored(x), columns))
            return result if len(entries) <= _FUSED_TERMS else stored(result)
        return sum_into(pattern.shape[0], pattern.rows, self.values * take(x, pattern.cols))

    def rmatvec(self, u: Array) -> Array:
        return self.transpose().matvec(u)

    def map_entries(self, function: Callable[[Array], Array]) -> SparseGram:
        return SparseGram(function(self.values), self.pattern, self.wide)

    def transpose(self) -> SparseGram:
        return SparseGram(self.values, self.pattern.transposed, self.wide)

    def stacked(self) -> Array:
        return jnp.moveaxis(densified(self.values, self.pattern), -1, 0)

    def factor(self, d: Array, e: Array, pivots: Pivots) -> Solve:
        drop = pivots is Pivots.DROP
        lanes = max(self.values.shape[-1], d.shape[-1], e.shape[-1])
        schedule = schedule_for(self.pattern, lanes, self.wide)
        d = stored(jnp.broadcast_to(d, (len(d), lanes)))
        diagonal = stored(self.map_entries(jnp.square).matvec(d) + e)
        least_shift = 0 if drop else relative_shift(d.dtype, pivots, self.wide)

        def shifted(shift: Any) -> Array:
            product = self._product(d, schedule)
            return product.at[schedule.diagonal].set(diagonal + shift * diagonal, **UNCHECKED)

        def factor_tail(slots: Array) -> Solve:
            size = len(schedule.tail)
            block = jnp.moveaxis(slots[-1 - size * size : -1].reshape(size, size, lanes), -1, 0)
            nothing = jnp.zeros((size, 1), d.dtype)
            return factor_dense(block, nothing, take(diagonal, schedule.tail), pivots, self.wide)

        if len(schedule.tail) == len(e):
            return factor_tail(shifted(least_shift))
        floors = dependence_threshold(d.dtype, len(e)) * shifted(0) if drop else None

        def inverse_at(slots: Array, index: Any) -> Array:
            return inverse_pivot(
                take(slots, index), None if floors is None else take(floors, index)
            )

        def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Among many dependent rows, one negative pivot begets larger ones, up to overflow."""
            _, shift, failed = state
            shift = jnp.where(failed, SHIFT_GROWTH * shift, shift)
            slots = _eliminated(shifted(shift), schedule, inverse_at)
            broken = anywhere(take(slots, schedule.diagonal) < -shift * diagonal)
            return slots, shift, broken & (shift < 1)

        if pivots is Pivots.SHIFT:
            before_first = jnp.full(lanes, least_shift / SHIFT_GROWTH, d.dtype)
            unset = jnp.zeros((schedule.slots, lanes), d.dtype)
            slots, _, _ = lax.while_loop(
                lambda state: state[2].any(), retry, (unset, before_first, jnp.ones(lanes, bool))
            )
        else:
            slots = _eliminated(shifted(least_shift), schedule, inverse_at)
        inverse_D = inverse_at(slots, schedule.diagonal)
        entry, rows, cols = schedule.columns.swapaxes(0, 1)
        minus_L = -take(slots, entry) * take(inverse_D, cols)
        solve_tail = factor_tail(slots) if len(schedule.tail) else None

        def substitute(y: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
            weights, target, source = step
            return _add(y, target, weights * take(y, source)), None

        def solve(r: Array) -> Array:
            r = jnp.broadcast_to(r, (len(r), max(lanes, r.shape[-1])))
            forward, _ = lax.scan(substitute, r, (minus_L, rows, cols))
            y = forward * inverse_D
            if solve_tail is not None:
                y = y.at[schedule.tail].set(solve_tail(take(forward, schedule.tail)), **UNCHECKED)
            return lax.scan(substitute, y, (minus_L, cols, rows), reverse=True)[0]

        return solve

    def _product(self, d: Array, schedule: Schedule) -> Array:
        """One triangle of A·D(d)·Aᵀ, in slots. Its diagonal is left to the caller."""
        values = jnp.pad(self.values, ((0, 1), (0, 0)))

        def terms(first: Any, second: Any, column: Any) -> Array:
            return take(values, first) * take(values, second) * take(d, column)

        slots, (target, *others) = terms(*schedule.leading), schedule.products
        if len(target):
            slots = _add(slots, target, terms(*others))
        if not len(schedule.dense_columns):
            return slots
        size, width = len(schedule.tail), len(schedule.dense_columns)
        entry, row, col = schedule.dense_entries
        block = sum_into(size * width, row * width + col, take(self.values, entry))
        columns = dense_gram(block.reshape(size, width, -1), self.wide)
        product = columns.product(take(d, schedule.dense_columns))
        return slots.at[-1 - size * size : -1].add(product.reshape(-1, size * size).T)
