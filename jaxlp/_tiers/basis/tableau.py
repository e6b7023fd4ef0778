"""One instance's tableau T = B⁻¹N, over [A I]: the basic variables are −T times the others."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxlp._lanes.loops import (
    as_one_kernel,
    count_up,
    entry_at,
    rows_at,
    with_entry_at,
    with_rows_at,
)
from jaxlp._lanes.ops import stored
from jaxlp._lanes.reductions import dot
from jaxlp._lanes.target import on_accelerator


class Pivot(NamedTuple):
    leaving: Array  # among the basic variables
    entering: Array  # among the others
    row: Array
    column: Array
    happens: Array

    @property
    def inverse(self) -> Array:
        """By both lines, so that XLA reads them before the update, and copies nothing."""
        twice = entry_at(self.row, self.entering) + entry_at(self.column, self.leaving)
        return jnp.where(self.happens, 2 / twice, 0)


class Tableau(Protocol):
    """How to read and update a tableau, whose changing part is `state`."""

    def row(self, state: Any, index: Array) -> Array: ...

    def column(self, state: Any, index: Array) -> Array: ...

    def pivoted(self, state: Any, pivot: Pivot) -> Any: ...


def _row_at(matrix: Array, index: Array) -> Array:
    return rows_at(matrix, index)[0]


class Updates(NamedTuple):
    """The rank-one terms of the exchanges so far."""

    columns: Array
    rows: Array
    leaving: Array
    entering: Array
    inverses: Array  # of the pivots
    used: Array


class SharedTableau(NamedTuple):
    """The batch's tableau less an instance's updates, which is never formed."""

    by_rows: Array
    by_columns: Array  # transposed

    def no_updates(self, room: int) -> Updates:
        m, n = self.by_rows.shape
        columns, rows = (jnp.zeros((room + 1, size), self.by_rows.dtype) for size in (m, n))
        index = jnp.zeros(room + 1, jnp.uint32)
        return Updates(
            columns=columns,
            rows=rows,
            leaving=index,
            entering=index,
            inverses=index.astype(rows.dtype),
            used=jnp.uint32(0),
        )

    def priced(self, costs: Array, basic_costs: Array) -> Array:
        """The reduced costs, with lanes. One lane reads only the rows that have a cost."""
        if on_accelerator() or basic_costs.shape[1] > 1:
            return costs - self.by_columns @ basic_costs

        def less_rows(costs: Array, weights: Array, rows: Array) -> Array:
            return _less(costs, rows, lambda i: entry_at(weights, i), len(rows))

        return as_one_kernel(less_rows, costs[:, 0], basic_costs[:, 0], self.by_rows)[:, None]

    def row(self, state: Updates, index: Array) -> Array:
        return _updated(self.by_rows, state.rows, state.columns, state.used, index)

    def column(self, state: Updates, index: Array) -> Array:
        return _updated(self.by_columns, state.columns, state.rows, state.used, index)

    def pivoted(self, state: Updates, pivot: Pivot) -> Updates:
        def marked(line: Array, index: Array) -> Array:
            return (jnp.arange(len(line), dtype=index.dtype) == index).astype(line.dtype)

        column = jnp.where(
            pivot.inverse != 0, pivot.column - marked(pivot.column, pivot.leaving), 0
        )
        row = (pivot.row + marked(pivot.row, pivot.entering)) * pivot.inverse
        return Updates(
            columns=with_rows_at(state.columns, state.used, stored(column)[None]),
            rows=with_rows_at(state.rows, state.used, stored(row)[None]),
            leaving=with_entry_at(state.leaving, state.used, pivot.leaving),
            entering=with_entry_at(state.entering, state.used, pivot.entering),
            inverses=with_entry_at(state.inverses, state.used, pivot.inverse),
            used=state.used + pivot.happens,
        )

    def corrections(
        self,
        state: Updates,
        moves: tuple[Array, Array],
        prices: tuple[Array, Array],
        changes: Array | None,
    ) -> tuple[Array, Array]:
        """What refines the basic values and the reduced costs, since the updates lose digits.

        `moves` and `prices` are how far z and v have come, on the first basis and on the rest. The
        shared tableau gives their residuals, and the updates take those to the present basis.
        The first `changes` of them are no exchanges, but part of the first tableau.
        """
        primal = _less(-moves[0], self.by_columns, lambda j: entry_at(moves[1], j), len(moves[1]))
        dual = _less(-prices[1], self.by_rows, lambda i: -entry_at(prices[0], i), len(prices[0]))

        def update(k: Array, residuals: tuple[Array, Array]) -> tuple[Array, Array]:
            (primal, dual), (r, e, inverse) = residuals, (entry_at(a, k) for a in state[2:5])
            step, rate = stored(jnp.stack([entry_at(primal, r) * inverse, entry_at(dual, e)]))
            return primal - step * _row_at(state.columns, k), dual - rate * _row_at(state.rows, k)

        def change(k: Array, residuals: tuple[Array, Array]) -> tuple[Array, Array]:
            column, row = _row_at(state.columns, k), _row_at(state.rows, k)
            along, across = (
                dot(a[:, None], b[:, None]) for a, b in ((row, moves[1]), (column, prices[0]))
            )
            return residuals[0] + along * column, residuals[1] - across * row

        if changes is None:
            return count_up(0, state.used, update, (primal, dual))
        return count_up(changes, state.used, update, count_up(0, changes, change, (primal, dual)))


def _updated(shared: Array, along: Array, across: Array, used: Array, index: Array) -> Array:
    return _less(_row_at(shared, index), along, lambda k: entry_at(across, k, index), used)


def _less(line: Array, lines: Array, weight_of: Callable[[Array], Array], count: Any) -> Array:
    """`line`, less a weighted sum of the first `count` of `lines`."""
    if on_accelerator():
        index = jnp.arange(len(lines), dtype=jnp.uint32)
        return line - jnp.where(index < count, jax.vmap(weight_of)(index), 0) @ lines

    def subtract(k: Array, line: Array) -> Array:
        weight = weight_of(k)  # in a sparse model, mostly zero
        return count_up(
            k, k + (weight != 0), lambda k, line: line - weight * _row_at(lines, k), line
        )

    return count_up(0, count, subtract, line)


class OwnTableau(NamedTuple):
    """A tableau that is kept whole, as its state. Entries below `noise` are taken for zeros."""

    noise: float

    def _cleaned(self, line: Array) -> Array:
        return stored(jnp.where(jnp.abs(line) > self.noise, line, 0))

    def row(self, state: Array, index: Array) -> Array:
        return self._cleaned(_row_at(state, index))

    def column(self, state: Array, index: Array) -> Array:
        return self._cleaned(
            state.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def pivoted(self, state: Array, pivot: Pivot) -> Array:
        """Row i becomes kept·T[i] − column[i]·row, which also serves the pivot's own."""
        row = stored(with_entry_at(pivot.row, pivot.entering, 1) * pivot.inverse)
        column = stored(
            jnp.where(pivot.inverse != 0, with_entry_at(pivot.column, pivot.leaving, -1), 0)
        )
        m, n = (jnp.arange(size, dtype=jnp.uint32) for size in state.shape)

        def updated(old: Array, i: Array, weight: Array) -> Array:
            return jnp.where((i == pivot.leaving) | (n == pivot.entering), 0, old) - weight * row

        if on_accelerator():
            return jnp.where(pivot.happens, updated(state, m[:, None], column[:, None]), state)

        def update(i: Array, T: Array) -> Array:
            weight = entry_at(column, i)
            return count_up(
                i,
                i + (weight != 0),
                lambda i, T: with_rows_at(T, i, stored(updated(rows_at(T, i), i, weight))),
                T,
            )

        return count_up(0, len(column), update, state)
