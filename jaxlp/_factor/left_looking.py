"""The sparse factor on CPU: K = G·D(±1)·Gᵀ, with each entry made from earlier ones in one go.

The factor and both substitutions are the same step, y[target] = (y[target] − Σ ±G[i]·y[j])·r[k],
where r holds the inverse square roots of the pivots, and then a 1. Vectors are in pivot order.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._factor.indexed import in_steps, picked, sum_of_products
from jaxlp._factor.interface import Solve, inverse_pivot
from jaxlp._factor.structure import Structure
from jaxlp._lanes.loops import count_up, entry_at, fused_count, rows_at, traced_once, with_rows_at
from jaxlp._lanes.ops import spread, stored, take


class _Tables(NamedTuple):
    """A row holds a step's target and k; then each term's i, its j, and if signed, its sign."""

    factor: np.ndarray
    pivots: np.ndarray  # each one's place and slot, and the first and last step that lead up to it
    sweeps: tuple[np.ndarray, ...]  # forward and backward; in one, unless a tail comes between


@functools.lru_cache(maxsize=16)
def _tables(structure: Structure) -> _Tables:
    size, pivots, place = structure.size, structure.ordering.pivots, structure.place

    def table(
        targets: Any, roots: Any, terms: tuple[Any, ...], filler: int | None
    ) -> tuple[Any, Any]:
        """And each step's group. The terms are groups, i, j and the node that gives the sign."""
        groups, first, second, sources = terms
        steps = in_steps(groups, len(targets), least=1)
        own, root = targets[steps.group], np.where(steps.is_last, roots[steps.group], size)
        columns = [
            picked(steps, first, structure.zero),
            picked(steps, second, filler or own[:, None]),
        ]
        if structure.negative:
            columns.append(picked(steps, sources < structure.negative, 0))
        needed = (steps.terms[:, 0] >= 0) | (root != size)
        return np.column_stack([own, root, *columns])[needed].astype(np.uint32), steps.group[needed]

    # The zero is a last, spare pivot, so that its round completes the tail.
    roots = np.full(structure.zero + 1, size)
    roots[: structure.tail_start] = structure.column_places()
    roots[structure.diagonal], roots[-1] = size, size + 1
    factor, targets = table(np.arange(len(roots)), roots, structure.updates(), structure.zero)
    slots, eliminated = (
        np.append(structure.diagonal[pivots], structure.zero),
        np.arange(len(pivots)),
    )
    ends = np.searchsorted(targets, slots, side="right")
    rounds = np.column_stack(
        [np.append(eliminated, size + 1), slots, np.append(0, ends[:-1]), ends]
    )

    rows, cols = place[structure.rows], place[structure.cols]
    groups, nodes = (
        np.append(rows, size + len(pivots) - 1 - cols),
        np.append(structure.cols, structure.rows),
    )
    targets = np.append(np.arange(size), eliminated[::-1])
    terms = (groups, np.tile(structure.entries, 2), place[nodes], nodes)
    sweeps, groups = table(targets, np.where(targets < len(pivots), targets, size), terms, None)
    turn = [np.searchsorted(groups, size)] if len(pivots) < size else []
    return _Tables(factor, rounds.astype(np.uint32), tuple(np.split(sweeps, turn)))


def _step(table: np.ndarray, k: Array, y: Array, G: Array, roots: Array, signed: bool) -> Array:
    factors = [G, y, *[jnp.array([[1], [-1]], y.dtype)] * signed]
    target, root = entry_at(table, k, 0), rows_at(roots, entry_at(table, k, 1))
    # Apart from the write in place, the reads of other rows vectorise.
    return with_rows_at(
        y, target, (rows_at(y, target) - stored(sum_of_products(table, k, 2, factors))) * root
    )


@traced_once
def eliminate(structure: Structure, slots: Array, floors: Array | None) -> tuple[Array, Array]:
    """G, with the pivots on its diagonal, and r. A pivot that is below its floor drops its row."""
    table, pivots, _ = _tables(structure)
    floors = None if floors is None else take(floors, structure.nodes)

    def pivot(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (G, roots), (place, slot, start, stop) = state, (entry_at(pivots, k, j) for j in range(4))
        G = count_up(
            start, stop, lambda j, G: _step(table, j, G, G, roots, structure.negative > 0), G
        )
        floor = None if floors is None else rows_at(floors, place)
        return G, with_rows_at(roots, place, jnp.sqrt(inverse_pivot(rows_at(G, slot), floor)))

    return fused_count(len(pivots), pivot, blank(structure, slots))


def blank(structure: Structure, slots: Array) -> tuple[Array, Array]:
    return slots, jnp.ones((structure.size + 2, slots.shape[1]), slots.dtype)


@traced_once
def _sweep(which: tuple[Structure, int], y: Array, G: Array, roots: Array) -> Array:
    structure, number = which
    table, signed = _tables(structure).sweeps[number], structure.negative > 0
    return fused_count(len(table), lambda k, y: _step(table, k, y, G, roots, signed), y)


def solver(structure: Structure, factor: tuple[Array, Array], solve_tail: Solve | None) -> Solve:
    """r ↦ K⁻¹r, with the sign changed on the nodes whose pivots are negative."""
    tail = len(structure.ordering.tail)

    def solve(r: Array) -> Array:
        y = spread(take(stored(r), structure.nodes), max(r.shape[-1], factor[0].shape[-1]))
        y = _sweep((structure, 0), y, *factor)
        if solve_tail is not None:
            y = _sweep((structure, 1), y.at[-tail:].set(solve_tail(y[-tail:])), *factor)
        return stored(take(y, structure.place.astype(np.int32)))

    return solve
