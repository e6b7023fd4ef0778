"""Fill-reducing orders, by multiple minimum degree on the host, and where their dense tail starts.

The nodes of the Gram matrix M are the rows of A. Those of the paper's W are its columns, and then
its rows.
"""

from __future__ import annotations

import functools
import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxlp._factor.costs import (
    LARGEST_INDEXED_ORDER,
    Machine,
    dense_nanoseconds,
    indexed_nanoseconds,
    tail_on_accelerator,
)
from jaxlp._factor.pattern import Pattern

# An indexed multiply-add costs about as much as this many in a dense matrix product.
_INDEXED_COST = 40
# A column with fewer entries than the first figure is never kept as a dense one, since its few
# products are cheap. One with more than the second always is, since its table of products would be
# vast.
_SHORTEST_DENSE_COLUMN, _LONGEST_SPARSE_COLUMN = 41, 1000
# Bounds the index tables, and so the time spent here.
_MOST_UPDATES = 12_000_000


class Ordering(NamedTuple):
    pivots: np.ndarray  # in their order
    counts: np.ndarray  # of the neighbours that each has left
    neighbours: np.ndarray  # concatenated
    levels: np.ndarray  # of each pivot; those of a level are not neighbours
    tail: np.ndarray  # the nodes that are left to a dense factor
    dense_columns: np.ndarray = np.zeros(0, int)  # too long for pairs; their rows are in the tail
    products: int = 0  # the indexed terms that form the matrix

    @property
    def updates(self) -> int:
        """The indexed multiply-adds that factor it."""
        return int(pairs(self.counts).sum())

    @property
    def fill(self) -> int:
        """The entries of the factor outside the tail."""
        return len(self.pivots) + len(self.neighbours)

    def nanoseconds(self, machine: Machine) -> float:
        """For one instance on CPU: a factor, and the solves of an iteration."""
        indexed = indexed_nanoseconds(self.updates + self.products / 2, self.fill, machine)
        return float(indexed + dense_nanoseconds(len(self.tail), machine))

    def in_postorder(self) -> Ordering:
        """The same factor, with each subtree's pivots together, so that they share the cache."""
        count = len(self.pivots)
        place = np.argsort(np.concatenate([self.pivots, self.tail]))
        parents = np.full(count, count)
        np.minimum.at(parents, np.repeat(np.arange(count), self.counts), place[self.neighbours])
        tree = _incidence(parents, np.arange(count), (count + 1, count + 1))
        order = scipy.sparse.csgraph.depth_first_order(tree, count, return_predecessors=False)[
            :0:-1
        ]
        by_pivot = np.argsort(np.repeat(np.argsort(order), self.counts), kind="stable")
        return self._replace(
            pivots=self.pivots[order],
            counts=self.counts[order],
            neighbours=self.neighbours[by_pivot],
            levels=np.arange(count),
        )

    def first(self, count: int) -> Ordering:
        """With only this many pivots outside the tail."""
        return self._replace(
            pivots=self.pivots[:count],
            counts=self.counts[:count],
            neighbours=self.neighbours[: self.counts[:count].sum()],
            levels=self.levels[:count],
            tail=np.sort(np.concatenate([self.pivots[count:], self.tail])),
        )


def pairs(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.int64) * (counts + 1) // 2


@functools.lru_cache(maxsize=32)
def order_gram(pattern: Pattern, machine: Machine) -> Ordering:
    full = _order_rows(pattern, in_few_levels=machine is Machine.ACCELERATOR)
    updates, fill = (np.cumsum([0, *each]) for each in (pairs(full.counts), full.counts + 1))
    tail = pattern.shape[0] - np.arange(len(fill))
    if machine is Machine.ACCELERATOR:
        return full.first(tail_on_accelerator(updates, fill, tail, full.levels))
    return full.first(
        int(
            np.argmin(
                indexed_nanoseconds(updates, fill, machine) + dense_nanoseconds(tail, machine)
            )
        )
    ).in_postorder()


@functools.lru_cache(maxsize=32)
def _order_rows(pattern: Pattern, in_few_levels: bool) -> Ordering:
    m, n = pattern.shape
    counts = np.bincount(pattern.cols, minlength=n)
    dense = _dense_columns(counts, m)
    expanded = ~dense[pattern.cols]
    held = np.zeros(m, bool)
    held[pattern.rows[~expanded]] = True
    A = _incidence(pattern.rows[expanded], pattern.cols[expanded], (m, n))
    products = int(pairs(counts[~dense]).sum())
    most = _MOST_UPDATES + 10 * len(pattern) - products
    ordering = _minimum_degree(A @ A.T, held, most, in_few_levels)
    return ordering._replace(dense_columns=np.flatnonzero(dense), products=products)


@functools.lru_cache(maxsize=32)
def order_augmented(pattern: Pattern, most_updates: int) -> Ordering | None:
    """W is indefinite, so it has no dense tail. None if it needs too many updates."""
    A = _incidence(pattern.rows, pattern.cols, pattern.shape)
    graph = scipy.sparse.block_array([[None, A.T], [A, None]], format="csr")
    held = np.zeros(graph.shape[0], bool)
    ordering = _minimum_degree(graph, held, min(most_updates, _MOST_UPDATES), False)
    return None if len(ordering.tail) else ordering.in_postorder()


def order_dense(size: int) -> Ordering:
    nodes = np.arange(size)
    return Ordering(nodes, nodes[::-1], np.triu_indices(size, 1)[1], nodes, nodes[:0])


def _incidence(
    rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), shape=shape)


def _dense_columns(counts: np.ndarray, m: int) -> np.ndarray:
    dense = (counts >= _SHORTEST_DENSE_COLUMN) & (pairs(counts) * _INDEXED_COST > m * m)
    dense |= counts > _LONGEST_SPARSE_COLUMN
    shortest_first = np.argsort(counts, kind="stable")
    over_budget = np.cumsum(pairs(counts[shortest_first])) > _MOST_UPDATES + 10 * counts.sum()
    dense[shortest_first[over_budget]] = True
    return dense


def _minimum_degree(
    graph: scipy.sparse.csr_array, held: np.ndarray, most_updates: int, in_few_levels: bool
) -> Ordering:
    """Stops once a dense factor of the rest is the cheaper. The `held` nodes are left for that."""
    adjacent = {
        node: set(graph.indices[graph.indptr[node] : graph.indptr[node + 1]].tolist()) - {node}
        for node in np.flatnonzero(~held).tolist()
    }
    queue = sorted((len(own), node) for node, own in adjacent.items())
    pivots: list[int] = []
    columns: list[set[int]] = []
    levels: list[int] = []
    touched: set[int] = set()  # in this level
    level, highest, updates = -1, -1.0, 0
    while queue or touched:
        if touched and (not queue or queue[0][0] > highest):
            for node in touched:
                heapq.heappush(queue, (len(adjacent[node]), node))
            touched, highest = set(), -1
        degree, pivot = heapq.heappop(queue)
        if pivot in touched or pivot not in adjacent or degree != len(adjacent[pivot]):
            continue
        left, cost = len(held) - len(pivots), degree * (degree + 1) // 2
        updates += cost
        if updates > most_updates or (
            degree > LARGEST_INDEXED_ORDER and cost * _INDEXED_COST > left**2
        ):
            break
        if degree > highest:
            level, highest = level + 1, 1.5 * degree + 2 if in_few_levels else degree
        column = adjacent.pop(pivot)
        for node in column & adjacent.keys():
            adjacent[node] |= column
            adjacent[node] -= {node, pivot}
            touched.add(node)
        pivots.append(pivot)
        columns.append(column)
        levels.append(level)
    return Ordering(
        pivots=np.array(pivots, int),
        counts=np.array([len(column) for column in columns], int),
        neighbours=np.array([node for column in columns for node in column], int),
        levels=np.array(levels, int),
        tail=np.setdiff1d(np.arange(len(held)), pivots),
    )
