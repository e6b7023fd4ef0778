"""Picks a back end, the side to factor and the tile sizes, from shape and sparsity alone."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlp._factor.accelerator import device_memory, ordering_for
from jaxlp._factor.cholesky import LANEWISE_ORDER
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.interface import Gram
from jaxlp._factor.pattern import Pattern
from jaxlp._factor.sparse import SparseGram, densified, sum_into
from jaxlp._lanes.tiers import LANES_IN_A_PASS, Tiling

# Above this share of nonzeros, dense products beat indexed ones.
_DENSE_SHARE = 0.15
# XLA unrolls a loop of a single pass into scalar code.
_FEWEST_LANES, _MOST_LANES = 2 * LANES_IN_A_PASS, 4 * LANES_IN_A_PASS
_LARGEST_LANE = 4 * 2**20  # bytes
# Tiles aim at so many bytes. A sparse factor has far more operations, whose overhead wants lanes.
_DENSE_TILE, _SPARSE_TILE = 2 * 2**20, 4 * 2**20
_CAREFUL_LANES = 8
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

    def _factor_size(self, wide: bool = False) -> tuple[int, int, int]:
        """The order of the dense part, the entries outside it, and the indexed operations."""
        if self.pattern is None:
            return self.columns if self.by_columns else self.rows, 0, 0
        pattern = self.pattern.merged[0]
        ordering = ordering_for(pattern.transposed if self.by_columns else pattern, wide)
        return len(ordering.tail), ordering.fill, ordering.updates

    def bytes_needed(self, itemsize: int, wide: bool = False) -> int:
        """An estimate of one instance's working memory."""
        order, fill, updates = self._factor_size(wide)
        vectors = 40 * (self.columns + 2 * self.rows)
        return itemsize * (5 * order**2 + 3 * fill + 4 * self.entries + vectors) + 16 * updates

    def _seconds(self) -> float:
        """A rough time for one easy instance on one core."""
        order, _, updates = self._factor_size()
        dense = order**3 / 3 + (order * self.entries if self.pattern is None else 0)
        return (
            1e-7 * (self.columns + 2 * self.rows) + 1e-8 * (updates + self.entries) + 5e-10 * dense
        )

    def tilings(self, wide: bool) -> tuple[Tiling, Tiling]:
        """Those of the quick and of the careful tier."""
        return _tilings(self, wide)

    def gram(self, blocks: list[tuple[Any, Pattern | None]], wide: bool) -> Gram:
        """The back end for blocks of rows: values with lanes, and the pattern if they have one."""
        if self.pattern is None:
            parts = [v if pattern is None else densified(v, pattern) for v, pattern in blocks]
            return dense_gram(_joined(parts), wide)
        pattern, place = self.pattern.merged
        values = _joined([values.reshape(-1, values.shape[-1]) for values, _ in blocks])
        return SparseGram(sum_into(len(pattern), place, values), pattern, wide)


@functools.lru_cache(maxsize=64)
def _tilings(plan: Plan, wide: bool) -> tuple[Tiling, Tiling]:
    size, seconds = plan.bytes_needed(8), plan._seconds()
    tile = _DENSE_TILE if plan.pattern is None else _SPARSE_TILE
    if wide:
        room, size = int(_MEMORY_SHARE * device_memory()), plan.bytes_needed(8, wide)
        tableaux = 8 * 6 * plan.rows * plan.columns * plan.can_pivot
        quick, careful = (max(room // each, 1) for each in (size, size + tableaux))
        return Tiling(1, min(quick, _MOST_WIDE_LANES), seconds), Tiling(
            1, min(careful, _WIDE_CAREFUL_LANES), seconds
        )
    if plan._factor_size()[0] <= LANEWISE_ORDER and size <= _LARGEST_LANE:
        lanes = min(
            max(tile // size // LANES_IN_A_PASS * LANES_IN_A_PASS, _FEWEST_LANES), _MOST_LANES
        )
        return Tiling(_FEWEST_LANES, lanes, seconds), Tiling(1, _CAREFUL_LANES, 8 * seconds)
    lanes = min(max(_DENSE_TILE // size, 1), 16)
    return Tiling(1, lanes, seconds), Tiling(1, 1, 3 * seconds)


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
