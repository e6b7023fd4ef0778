"""Picks a back end, the side to factor and the tile sizes, from shape and sparsity alone."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlp._factor.cholesky import LANEWISE_ORDER
from jaxlp._factor.costs import (
    Machine,
    device_memory,
    indexed_nanoseconds,
)
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.interface import Gram
from jaxlp._factor.ordering import Ordering, order_augmented, order_gram
from jaxlp._factor.pattern import Pattern
from jaxlp._factor.sparse import SparseGram, densified, sum_into
from jaxlp._factor.structure import Structure
from jaxlp._lanes.ops import VECTOR_LANES
from jaxlp._lanes.tiers import LANES_IN_A_PASS, Tiling

# Above this share of nonzeros, dense products beat indexed ones.
_DENSE_SHARE = 0.15
# XLA unrolls a loop of a single pass into scalar code.
_FEWEST_LANES, _MOST_LANES = 2 * LANES_IN_A_PASS, 4 * LANES_IN_A_PASS
# In bytes: a lane that wants a narrow tile, to stay in the cache; and one that must go alone.
_SMALL_LANE, _SMALL_FLOAT32_LANE, _LARGEST_LANE = 2**17, 2**19, 2**24
# From so many on, a tile of float64 overruns the last cache, and half a pass of lanes is faster.
_VAST_LANE = 3 * 2**19
# Tiles aim at so many bytes. A sparse factor has far more operations, whose overhead wants lanes.
_DENSE_TILE, _SPARSE_TILE = 2 * 2**20, 4 * 2**20
_CAREFUL_LANES = 8
# Up to this order, the Gram matrices of a shared dense A are made and factored across the lanes.
_LARGEST_SHARED_ORDER = 64
# The Gram matrix is the more stable, so W must cost less than this share of it.
_AUGMENTED_SHARE = 1 / 3
# A model that needs float64 takes more iterations, and each counts for more.
_USUAL_ITERATIONS, _FLOAT64_ITERATIONS = 8, 22
# For an entry of an iteration's vectors, and for a multiply-add in a matrix product.
_VECTOR_NANOSECONDS, _PRODUCT_NANOSECONDS = 12, 0.02
# An accelerator's tiles take this share of its memory, and no more lanes than it takes to fill it.
_MEMORY_SHARE, _MOST_WIDE_LANES, _WIDE_CAREFUL_LANES = 0.25, 2**16, 512
# Entries that the exchanges of one pivoted factor may touch: at all, merely to polish an answer,
# and in unoptimised code.
_MOST_PIVOTING, _CHEAP_PIVOTING, _TRIVIAL_PIVOTING = 3e8, 1e7, 2.5e6
_LARGEST_TABLEAU = 2e6  # entries

# A block of rows: the pattern of a sparse one, the height of a dense one, or None.
Layout = Pattern | int | None


def sparsity_pays(shape: tuple[int, int], entries: int) -> bool:
    return min(shape) > LANEWISE_ORDER and 0 < entries <= _DENSE_SHARE * shape[0] * shape[1]


class Plan(NamedTuple):
    """How to treat A, the equality rows stacked on the inequality rows."""

    equalities: int
    inequalities: int
    columns: int
    pattern: Pattern | None  # of the stacked blocks; None for the dense back end

    @property
    def rows(self) -> int:
        return self.equalities + self.inequalities

    @property
    def entries(self) -> int:
        return self.rows * self.columns if self.pattern is None else len(self.pattern)

    @property
    def by_columns(self) -> bool:
        """Whether to factor the n×n matrix AᵀD A instead of the m×m matrix A D Aᵀ."""
        return (
            self.rows > max(2 * self.columns, LANEWISE_ORDER)
            and 2 * self.equalities <= self.columns
        )

    @property
    def is_network(self) -> bool:
        return self.pattern is not None and np.bincount(self.pattern.merged[0].cols).max() <= 2

    @property
    def suits_float32(self) -> bool:
        """Whether float32 is likely to name a basis. Other sparse models are ill-conditioned."""
        return self.pattern is None or self.is_network

    @property
    def _pivoting_cost(self) -> int:
        return self.rows * self.columns * min(self.rows, self.columns)

    @property
    def can_pivot(self) -> bool:
        """Whether the pivoted factor, which is dense, is affordable as a last resort."""
        fits = self.rows * self.columns <= _LARGEST_TABLEAU
        return fits and 0 < self._pivoting_cost <= _MOST_PIVOTING

    @property
    def pivoting_is_cheap(self) -> bool:
        return self.can_pivot and self._pivoting_cost <= _CHEAP_PIVOTING

    @property
    def pivoting_is_trivial(self) -> bool:
        return self._pivoting_cost <= _TRIVIAL_PIVOTING

    def _gram_ordering(self, machine: Machine) -> Ordering:
        if self.pattern is None:
            none = np.zeros(0, int)
            tail = np.arange(self.columns if self.by_columns else self.rows)
            return Ordering(pivots=none, counts=none, neighbours=none, levels=none, tail=tail)
        pattern = self.pattern.merged[0]
        return order_gram(pattern.transposed if self.by_columns else pattern, machine)

    def _gram_nanoseconds(self, machine: Machine) -> float:
        """With the products by A that its solves need, and those of its dense columns."""
        ordering = self._gram_ordering(machine)
        dense = (
            len(ordering.dense_columns)
            if self.pattern
            else self.entries / max(len(ordering.tail), 1)
        )
        products = (
            indexed_nanoseconds(2 * self.entries, 0, machine)
            + _PRODUCT_NANOSECONDS * dense * len(ordering.tail) ** 2
        )
        return ordering.nanoseconds(machine) + products

    def augmented(self, machine: Machine) -> Structure | None:
        """That of W, if its factor is the cheaper."""
        return _augmented(self, machine)

    def bytes_needed(self, itemsize: int, machine: Machine = Machine.SCALAR) -> int:
        """An estimate of one instance's working memory."""
        ordering, vectors = self._gram_ordering(machine), 40 * (self.columns + 2 * self.rows)
        numbers = 5 * len(ordering.tail) ** 2 + 3 * ordering.fill + 4 * self.entries + vectors
        tables = 0 if machine is Machine.VECTOR else 16 * (ordering.updates + ordering.products)
        return itemsize * numbers + tables

    def _seconds(self, machine: Machine) -> float:
        """A rough time for one easy instance on one core."""
        augmented = self.augmented(machine)
        factor = (
            augmented.ordering.nanoseconds(machine)
            if augmented
            else self._gram_nanoseconds(machine)
        )
        iteration = _VECTOR_NANOSECONDS * (self.columns + 2 * self.rows) + factor
        return 1e-9 * iteration * (_USUAL_ITERATIONS if self.suits_float32 else _FLOAT64_ITERATIONS)

    def tilings(self, wide: bool, shared: bool, rough: bool = True) -> tuple[Tiling, Tiling]:
        """Those of the quick and of the careful tier.

        Args:
            shared: A is.
            rough: the quick tier works in float32 if the plan suits that, as no derivative does.
        """
        return _tilings(self, wide, shared, rough and self.suits_float32)

    def gram(self, blocks: list[tuple[Any, Pattern | None]], wide: bool) -> Gram:
        """The back end for blocks of rows: values with lanes, and the pattern if they have one."""
        if self.pattern is None:
            parts = [v if pattern is None else densified(v, pattern) for v, pattern in blocks]
            return dense_gram(_joined(parts), wide)
        pattern, place = self.pattern.merged
        values = _joined([values.reshape(-1, values.shape[-1]) for values, _ in blocks])
        return SparseGram(sum_into(len(pattern), place, values), pattern, wide)


@functools.lru_cache(maxsize=32)
def _augmented(plan: Plan, machine: Machine) -> Structure | None:
    if plan.pattern is None or machine is Machine.ACCELERATOR:
        return None
    most = _AUGMENTED_SHARE * plan._gram_nanoseconds(machine)
    if indexed_nanoseconds(0, plan.entries + plan.rows + plan.columns, machine) > most:
        return None
    ordering = order_augmented(
        plan.pattern.merged[0], int(most / indexed_nanoseconds(1, 0, machine))
    )
    return (
        Structure(ordering, plan.columns)
        if ordering and ordering.nanoseconds(machine) < most
        else None
    )


@functools.lru_cache(maxsize=64)
def _tilings(plan: Plan, wide: bool, shared: bool, rough: bool) -> tuple[Tiling, Tiling]:
    if wide:
        room, size = int(_MEMORY_SHARE * device_memory()), plan.bytes_needed(8, Machine.ACCELERATOR)
        tableaux, seconds = (
            8 * 6 * plan.rows * plan.columns * plan.can_pivot,
            plan._seconds(Machine.SCALAR),
        )
        most, fewer = (max(room // each, 1) for each in (size, size + tableaux))
        return Tiling(1, min(most, _MOST_WIDE_LANES), seconds), Tiling(
            1, min(fewer, _WIDE_CAREFUL_LANES), seconds
        )
    size, order = (
        plan.bytes_needed(8, Machine.VECTOR),
        len(plan._gram_ordering(Machine.VECTOR).tail),
    )
    narrow = plan._seconds(Machine.SCALAR)
    small = (
        len(plan._gram_ordering(Machine.SCALAR).tail) <= LANEWISE_ORDER
        and size <= _DENSE_TILE // _CAREFUL_LANES
    )
    careful = Tiling(1, _CAREFUL_LANES if small else 1, 3 * narrow)
    largest_order = _LARGEST_SHARED_ORDER if shared else LANEWISE_ORDER
    if size <= _LARGEST_LANE and (plan.pattern is not None or order <= largest_order):
        tile = _DENSE_TILE if plan.pattern is None else _SPARSE_TILE
        if size > (_SMALL_FLOAT32_LANE if plan.suits_float32 else _SMALL_LANE):
            lanes = VECTOR_LANES if size > _VAST_LANE and not rough else LANES_IN_A_PASS
            return Tiling(lanes, lanes, plan._seconds(Machine.VECTOR)), careful
        lanes = np.clip(
            tile // size // LANES_IN_A_PASS * LANES_IN_A_PASS, _FEWEST_LANES, _MOST_LANES
        )
        return Tiling(_FEWEST_LANES, int(lanes), plan._seconds(Machine.VECTOR)), careful
    return Tiling(1, 1 if plan.pattern else min(max(_DENSE_TILE // size, 1), 16), narrow), careful


def _joined(parts: list[Any]) -> Any:
    lanes = max(part.shape[-1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (*part.shape[:-1], lanes)) for part in parts])


@functools.lru_cache(maxsize=32)
def plan_for(columns: int, *layouts: Layout) -> Plan:
    """The plan for the equality and the inequality rows."""
    heights = [
        layout.shape[0] if isinstance(layout, Pattern) else layout or 0 for layout in layouts
    ]
    entries = sum(
        len(layout) if isinstance(layout, Pattern) else columns * (layout or 0)
        for layout in layouts
    )
    pattern = None
    if sparsity_pays((sum(heights), columns), entries):
        top, bottom = (
            layout if isinstance(layout, Pattern) else Pattern.full((height, columns))
            for layout, height in zip(layouts, heights, strict=True)
        )
        pattern = top.above(bottom)
    return Plan(heights[0], heights[1], columns, pattern)
