"""The sparse factor on an accelerator: M = L·D·Lᵀ, a level of pivots at a time.

Levels are cut into steps of equal width, so that one short loop runs a factor of any size.
"""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._factor import costs
from jaxlp._factor.interface import Solve, inverse_pivot
from jaxlp._factor.structure import Structure
from jaxlp._lanes.ops import UNCHECKED, spread, take

_STEP_LAUNCHES = 4


def _in_steps(fields: list[np.ndarray], levels: np.ndarray, padding: list[int]) -> np.ndarray:
    """Of shape (fields, steps, width), for the cheapest width. No step spans two levels."""
    sizes = np.bincount(levels)
    row_seconds = costs.INDEXED_BYTES * costs.NOMINAL_BATCH / costs.BYTES_A_SECOND
    step_cost = _STEP_LAUNCHES * costs.LAUNCH_SECONDS / row_seconds
    width = min(
        (2**power for power in range(2, 18)), key=lambda w: (-(-sizes // w)).sum() * (w + step_cost)
    )
    fillers = np.repeat(np.cumsum(sizes), -sizes % width)
    table = np.insert(np.array(fields, np.int32), fillers, np.array(padding)[:, None], axis=1)
    return table.reshape(len(fields), -1, width)


@functools.lru_cache(maxsize=8)
def _tables(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The updates; and the slot, row and column of each entry of L."""
    level, zero = np.zeros(structure.size, int), structure.zero
    level[structure.ordering.pivots] = structure.ordering.levels
    *slots, pivots = structure.updates()
    entries = [structure.entries, structure.rows, structure.cols]
    return (
        _in_steps([*slots, structure.diagonal[pivots], pivots], level[pivots], [zero] * 4 + [0]),
        _in_steps(entries, level[structure.cols], [zero, 0, 0]),
    )


def eliminate(structure: Structure, slots: Array, floors: Array | None) -> tuple[Array, Array]:
    """L·D, and 1/D. A pivot that is below its floor drops its row."""

    def update(slots: Array, step: Any) -> tuple[Array, None]:
        target, first, second, pivot, node = step
        inverse = inverse_pivot(take(slots, pivot), None if floors is None else take(floors, node))
        return slots.at[target].add(
            -take(slots, first) * inverse * take(slots, second), **UNCHECKED
        ), None

    slots, _ = lax.scan(update, slots, tuple(_tables(structure)[0]))
    return slots, inverse_pivot(take(slots, structure.diagonal), floors)


def blank(structure: Structure, slots: Array) -> tuple[Array, Array]:
    return slots, jnp.ones((structure.size, slots.shape[1]), slots.dtype)


def solver(structure: Structure, factor: tuple[Array, Array], solve_tail: Solve | None) -> Solve:
    (slots, inverse_D), (entries, rows, cols), tail = (
        factor,
        _tables(structure)[1],
        structure.ordering.tail,
    )
    minus_L = -take(slots, entries) * take(inverse_D, cols)

    def substitute(y: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        weights, target, source = step
        return y.at[target].add(weights * take(y, source), **UNCHECKED), None

    def solve(r: Array) -> Array:
        forward, _ = lax.scan(
            substitute, spread(r, max(r.shape[-1], slots.shape[-1])), (minus_L, rows, cols)
        )
        y = forward * inverse_D
        if solve_tail is not None:
            y = y.at[tail].set(solve_tail(take(forward, tail)), **UNCHECKED)
        return lax.scan(substitute, y, (minus_L, cols, rows), reverse=True)[0]

    return solve
