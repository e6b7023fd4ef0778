"""Chooses, on the host, the order in which the rows of a sparse A·D·Aᵀ are eliminated.

Rows go in levels. The rows of a level have few neighbours and are not neighbours of each other, so
one vectorised step eliminates them all. What is left once that stops paying is the dense tail.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxlp._factor.cholesky import LANEWISE_ORDER
from jaxlp._factor.pattern import Pattern

# An indexed multiply-add costs about as much as this many in a dense matrix product.
INDEXED_COST = 40
# A tail below this order is cheaper to eliminate sparsely than to hand to LAPACK.
_SMALLEST_LAPACK_TAIL = 40
# Bounds the index tables, and so the time spent here.
_MOST_UPDATES = 12_000_000


class Level(NamedTuple):
    pivots: np.ndarray
    counts: np.ndarray  # neighbours of each pivot
    neighbours: np.ndarray  # concatenated, each pivot's in rising order


class Ordering(NamedTuple):
    levels: list[Level]
    tail: np.ndarray
    dense_columns: np.ndarray  # too long to expand into pairs; their rows are all in the tail
    updates: int  # indexed multiply-adds that form and factor the matrix
    fill: int  # entries of the factor outside the tail


def pairs(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.int64) * (counts + 1) // 2


@functools.lru_cache(maxsize=32)
def order_rows(pattern: Pattern) -> Ordering:
    m, n = pattern.shape
    counts = np.bincount(pattern.cols, minlength=n)
    dense = _dense_columns(counts, m)
    expanded = ~dense[pattern.cols]
    held = np.zeros(m, bool)
    held[pattern.rows[~expanded]] = True
    entries = (np.ones(expanded.sum(), bool), (pattern.rows[expanded], pattern.cols[expanded]))
    A = scipy.sparse.csr_array(entries, shape=(m, n))
    graph = A @ A.T + scipy.sparse.eye_array(m, dtype=bool, format="csr")

    rows = np.arange(m)
    levels: list[Level] = []
    updates, fill = int(pairs(counts[~dense]).sum()), 0
    random = np.random.default_rng(0)
    while len(rows) > LANEWISE_ORDER:
        chosen = _independent_rows(graph, ~held[rows], random)
        below = graph[chosen][:, ~chosen].sorted_indices()
        level = Level(rows[chosen], np.diff(below.indptr), rows[~chosen][below.indices])
        cost = int(pairs(level.counts).sum())
        if not chosen.any() or updates + cost > _MOST_UPDATES + 10 * len(pattern):
            break
        levels.append(level)
        updates, fill = updates + cost, fill + len(level.neighbours) + len(level.pivots)
        graph = (graph[~chosen][:, ~chosen] + below.T @ below).tocsr()
        rows = rows[~chosen]
    return Ordering(levels, rows, np.flatnonzero(dense), updates, fill)


def _dense_columns(counts: np.ndarray, m: int) -> np.ndarray:
    dense = (counts > _SMALLEST_LAPACK_TAIL) & (pairs(counts) * INDEXED_COST > m * m) | (
        counts > 1000
    )
    shortest_first = np.argsort(counts, kind="stable")
    over_budget = np.cumsum(pairs(counts[shortest_first])) > _MOST_UPDATES + 10 * counts.sum()
    dense[shortest_first[over_budget]] = True
    return dense


def _independent_rows(
    graph: scipy.sparse.csr_array, allowed: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A maximal set of mutually distant rows, among those worth eliminating sparsely."""
    size = len(allowed)
    degree = np.diff(graph.indptr) - 1
    if size > _SMALLEST_LAPACK_TAIL:
        allowed = allowed & (pairs(degree) * INDEXED_COST <= size * size + 300 * size)
    chosen = np.zeros(size, bool)
    if not allowed.any():
        return chosen
    candidates = allowed & (degree <= 1.5 * degree[allowed].min() + 2)
    # Row order breaks ties, which follows a regular structure; chance ends the chains it leaves.
    ties = np.arange(size) / size
    for attempt in range(size):
        if not candidates.any():
            break
        rank = np.where(
            candidates, degree + (ties if attempt < 100 else random.permutation(ties)), np.inf
        )
        best_nearby = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        winners = candidates & (rank == best_nearby)
        chosen |= winners
        candidates &= ~(graph @ winners)
    return chosen
