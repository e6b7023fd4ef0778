"""Compiles an ordering into the index tables that the sparse back end steps through.

Tables are cut into steps of equal width, so one short loop runs a factorisation of any size and
compile time does not grow with the problem.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxlp._factor import accelerator
from jaxlp._factor.pattern import Pattern

# The overhead of a step, and of each row in it, in operations on one lane.
_STEP_COST, _ROW_COST = 2000, 6
# More than this would not stay in the first cache.
_MOST_IN_STEP = 6144
_STEP_LAUNCHES = 4


class Schedule(NamedTuple):
    """One triangle lives in slots: the pivots, their columns, the tail, then one spare."""

    slots: int
    diagonal: np.ndarray  # the slot of each row's diagonal entry
    leading: np.ndarray  # (3, slots): slot = A[first]·A[second]·d[column], with A[-1] = 0
    products: np.ndarray  # (4, pairs): slot += the same, for the other terms off the diagonal
    updates: np.ndarray  # (steps, 4, width): slot -= first·second / pivot
    columns: np.ndarray  # (steps, 3, width): slot, row and column of each entry of L
    tail: np.ndarray  # its rows
    dense_columns: np.ndarray
    dense_entries: np.ndarray  # (3, count): entry of A, place in the tail, place in dense_columns


def _pairs_within(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions first ≥ second that share one of the consecutive groups of the given sizes."""
    position = np.arange(counts.sum())
    group_start = np.repeat(np.cumsum(counts) - counts, counts)
    partners = position - group_start + 1
    first = np.repeat(position, partners)
    return first, group_start[first] + np.arange(len(first)) - (np.cumsum(partners) - partners)[
        first
    ]


def _in_steps(levels: list[np.ndarray], padding: list[int], lanes: int, wide: bool) -> np.ndarray:
    """Cuts levels, each of shape (fields, count), into steps of the cheapest common width."""
    sizes = np.array([level.shape[1] for level in levels], np.int64)
    widths = [w for w in (4, 8, 16, 32, 64, 128, 256) if w == 4 or w * lanes <= _MOST_IN_STEP]
    step_cost = _STEP_COST / (lanes + _ROW_COST)
    if wide:
        row_seconds = (
            accelerator.INDEXED_BYTES * accelerator.NOMINAL_BATCH / accelerator.BYTES_A_SECOND
        )
        widths = [2**power for power in range(2, 18)]
        step_cost = _STEP_LAUNCHES * accelerator.LAUNCH_SECONDS / row_seconds
    width = min(widths, key=lambda w: (-(-sizes // w)).sum() * (w + step_cost))
    filler = np.array(padding, np.int32)[:, None]
    parts = [filler[:, :0]]
    for level in levels:
        parts += [level.astype(np.int32), np.repeat(filler, -level.shape[1] % width, axis=1)]
    return np.concatenate(parts, axis=1).reshape(len(padding), -1, width).swapaxes(0, 1)


@functools.lru_cache(maxsize=8)
def schedule_for(pattern: Pattern, lanes: int, wide: bool) -> Schedule:
    m, n = pattern.shape
    levels, tail, dense_columns, _, _ = accelerator.ordering_for(pattern, wide)
    eliminated = m - len(tail)
    place = np.empty(m, np.int64)
    place[np.concatenate([*(level.pivots for level in levels), tail])] = np.arange(m)

    owners = [np.repeat(level.pivots, level.counts) for level in levels]
    keys = [
        place[owner] * m + place[level.neighbours]
        for owner, level in zip(owners, levels, strict=True)
    ]
    column_keys = np.sort(np.concatenate([np.zeros(0, np.int64), *keys]))
    tail_start = eliminated + len(column_keys)
    spare = tail_start + len(tail) ** 2

    def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        col, row = np.minimum(place[i], place[j]), np.maximum(place[i], place[j])
        in_tail = tail_start + (col - eliminated) * len(tail) + row - eliminated
        in_column = eliminated + np.searchsorted(column_keys, col * m + row)
        return np.where(col >= eliminated, in_tail, np.where(row == col, col, in_column))

    updates, columns = [], []
    for owner, (_, counts, rows) in zip(owners, levels, strict=True):
        own = slot(rows, owner)
        first, second = _pairs_within(counts)
        updates.append(
            np.stack(
                [slot(rows[first], rows[second]), own[first], own[second], place[owner[first]]]
            )
        )
        columns.append(np.stack([own, rows, owner]))

    dense_place = np.full(n, -1)
    dense_place[dense_columns] = np.arange(len(dense_columns))
    in_dense = dense_place[pattern.cols] >= 0
    entries = np.flatnonzero(~in_dense)
    entries = entries[np.argsort(pattern.cols[entries], kind="stable")]
    first, second = (entries[i] for i in _pairs_within(np.bincount(pattern.cols[entries])))
    products = np.stack(
        [slot(pattern.rows[first], pattern.rows[second]), first, second, pattern.cols[first]]
    )[:, first != second]
    filled, earliest = np.unique(products[0], return_index=True)
    leading = np.repeat([[len(pattern)], [len(pattern)], [0]], spare + 1, axis=1)
    leading[:, filled] = products[1:, earliest]
    dense_entries = [
        np.flatnonzero(in_dense),
        place[pattern.rows[in_dense]] - eliminated,
        dense_place[pattern.cols[in_dense]],
    ]

    return Schedule(
        slots=spare + 1,
        diagonal=slot(np.arange(m), np.arange(m)).astype(np.int32),
        leading=leading.astype(np.int32),
        products=np.delete(products, earliest, axis=1).astype(np.int32),
        updates=_in_steps(updates, [spare, spare, spare, 0], lanes, wide),
        columns=_in_steps(columns, [spare, 0, 0], lanes, wide),
        tail=tail.astype(np.int32),
        dense_columns=dense_columns.astype(np.int32),
        dense_entries=np.array(dense_entries, np.int32),
    )
