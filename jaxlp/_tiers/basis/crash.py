"""The crash: a first basis for the crossover, from variables that are offered in a given order.

It starts from the slacks' basis, whose tableau is A. A pivot on the entry r of a column p turns any
column t into t + tᵣ·η, once its own entry r is set to zero. Here η = −p/pᵣ, except that ηᵣ = 1/pᵣ.

A large tableau is far outside the cache, so the pivots wait, and go through it a block at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.verify import Precision
from jaxlp._lanes.loops import (
    as_one_kernel,
    count_up,
    entry_at,
    rows_at,
    with_entry_at,
    with_rows_at,
)
from jaxlp._lanes.ops import stored
from jaxlp._lanes.target import on_accelerator
from jaxlp._tiers.basis.simplex import peak

# The waiting pivots take about this many bytes, and number at most the second figure. Chosen by
# hand.
_BLOCK_BYTES, _MOST_WAITING = 2**19, 32
# Powers of eps: an entry that is only noise, and the least pivot for a variable that must enter.
# Chosen by hand.
NOISE_ENTRY, _NEEDED_PIVOT = 0.85, 0.45


def needed_pivot(precision: Precision) -> float:
    return max(precision.eps**_NEEDED_PIVOT, precision.least_pivot)


class Offers(NamedTuple):
    """Variables are named by their places in [A I]."""

    order: Array
    length: Array  # how many of those are offered
    least_pivots: Array  # of each variable, as a share of its column's largest entry, or of 1
    openness: Array  # how much each row is preferred for a pivot


class Crashed(NamedTuple):
    tableau: Array
    names: Array  # the basic variables, and then the others
    places: Array  # the inverse of `names`


class _Crash(NamedTuple):
    columns: Array  # the tableau's, before the waiting pivots; and a spare one
    etas: Array
    rows: Array
    waiting: Array
    names: Array
    places: Array
    openness: Array
    offered: Array


def _with_waiting_pivots(columns: Array, j: Array, crash: _Crash, noise: float) -> Array:
    """Brings column j up to date. In a sparse model most pivots leave it alone."""

    def pivot(k: Array, columns: Array) -> Array:
        r = entry_at(crash.rows, k)
        weight = stored(entry_at(columns, j, r)[None])[0]

        def update(k: Array, columns: Array) -> Array:
            columns = lax.dynamic_update_slice(
                columns, jnp.zeros((1, 1), weight.dtype), (j, r), allow_negative_indices=False
            )
            return with_rows_at(columns, j, rows_at(columns, j) + weight * rows_at(crash.etas, k))

        return count_up(k, k + (jnp.abs(weight) > noise), update, columns)

    return count_up(0, crash.waiting, pivot, columns)


def _brought_up_to_date(crash: _Crash, noise: float) -> _Crash:
    if on_accelerator():  # one pivot waits, and changes every column at once
        is_row = jnp.arange(len(crash.openness)) == crash.rows[0]
        weights = crash.columns[:, crash.rows[0], None]
        new = jnp.where(is_row, 0, crash.columns) + weights * crash.etas
        columns = jnp.where((crash.waiting > 0) & (jnp.abs(weights) > noise), new, crash.columns)
    else:
        columns = count_up(
            0,
            len(crash.columns) - 1,
            lambda j, columns: _with_waiting_pivots(columns, j, crash, noise),
            crash.columns,
        )
    return crash._replace(columns=columns, waiting=jnp.uint32(0))


def _with_next_offer(crash: _Crash, offers: Offers, noise: float) -> _Crash:
    """The variable takes a row that is still open, if it has a fair pivot in one."""
    m, spare = len(crash.openness), jnp.uint32(len(crash.columns) - 1)
    name = entry_at(offers.order, crash.offered)
    place = entry_at(crash.places, name)
    is_basic, e = place < m, jnp.maximum(place, m) - m
    columns = with_rows_at(crash.columns, spare, stored(rows_at(crash.columns, e)))
    if not on_accelerator():
        columns = _with_waiting_pivots(columns, spare, crash, noise)
    column = rows_at(columns, spare)[0]
    column = stored(jnp.where(jnp.abs(column) > noise, column, 0))
    sizes = jnp.abs(column)
    least = entry_at(offers.least_pivots, name) * jnp.maximum(entry_at(sizes, peak(sizes)[0]), 1)
    r, found = peak(jnp.where(sizes > least, sizes * crash.openness, 0))
    enters = found & ~is_basic

    def enter(_: Array, old: _Crash) -> _Crash:
        """The row was open, so the variable that leaves is its slack. No waiting pivot is in that
        row, so before them too the slack's column was the unit vector.
        """
        is_row, slack = jnp.arange(m, dtype=jnp.uint32) == r, spare + r
        eta = jnp.where(is_row, 1, -column) * (1 / entry_at(column, r))
        return old._replace(
            columns=with_rows_at(old.columns, e, is_row.astype(eta.dtype)[None]),
            etas=with_rows_at(old.etas, old.waiting, stored(eta)[None]),
            rows=with_entry_at(old.rows, old.waiting, r),
            waiting=old.waiting + 1,
            names=with_entry_at(with_entry_at(old.names, r, name), place, slack),
            places=with_entry_at(with_entry_at(old.places, name, r), slack, place),
        )

    taken = jnp.where(is_basic, place, r)
    left_open = jnp.where(enters | is_basic, 0, entry_at(crash.openness, taken))
    crash = crash._replace(
        columns=columns,
        openness=with_entry_at(crash.openness, taken, left_open),
        offered=crash.offered + 1,
    )
    return count_up(0, enters, enter, crash)


def crashed(A: Array, offers: Offers, noise: float) -> Crashed:
    """Entries below `noise` are taken for zeros."""
    m, n = A.shape
    block = 1 if on_accelerator() else min(max(_BLOCK_BYTES // (m * A.itemsize), 1), _MOST_WAITING)

    def run(first: _Crash, offers: Offers) -> _Crash:
        def has_offers(crash: _Crash) -> Array:
            return crash.offered < offers.length

        def another_block(crash: _Crash) -> _Crash:
            crash = lax.while_loop(
                lambda crash: has_offers(crash) & (crash.waiting < block),
                lambda crash: _with_next_offer(crash, offers, noise),
                crash,
            )
            return _brought_up_to_date(crash, noise)

        return lax.while_loop(has_offers, another_block, first)

    names = jnp.arange(m + n, dtype=jnp.uint32)
    first = _Crash(
        columns=jnp.pad(A.T, ((0, 1), (0, 0))),
        etas=jnp.zeros((block, m), A.dtype),
        rows=jnp.zeros(block, jnp.uint32),
        waiting=jnp.uint32(0),
        names=jnp.roll(names, m),
        places=jnp.roll(names, n),
        openness=offers.openness,
        offered=jnp.uint32(0),
    )
    last = as_one_kernel(run, first, offers)
    return Crashed(last.columns[:n].T, last.names, last.places)
