"""Picks a back end, the side to factor and a tile size, from shape and sparsity alone."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlp._gram.cholesky import LANEWISE_ORDER
from jaxlp._gram.dense import DenseGram
from jaxlp._gram.interface import Gram
from jaxlp._gram.ordering import order_rows
from jaxlp._gram.sparse import SparseGram, sum_into
from jaxlp._sparse import Pattern, Sparse

# Above this share of nonzeros, dense products beat indexed ones.
_DENSE_SHARE = 0.15
# XLA unrolls a loop over 32 lanes or fewer into scalar code.
_FEWEST_LANES, _MOST_LANES = 40, 192
_LARGEST_LANE = 4 * 2**20  # bytes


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
    def by_columns(self) -> bool:
        """Whether to factor the n×n matrix AᵀD A instead of the m×m matrix A D Aᵀ."""
        return (
            self.rows > max(2 * self.columns, LANEWISE_ORDER)
            and 2 * self.equalities <= self.columns
        )

    def _factor_size(self) -> tuple[int, int, int]:
        """The order of the dense part, the entries outside it, and the indexed operations."""
        if self.pattern is None:
            return self.columns if self.by_columns else self.rows, 0, 0
        pattern = self.pattern.merged[0]
        ordering = order_rows(pattern.transposed if self.by_columns else pattern)
        return len(ordering.tail), ordering.fill, ordering.updates

    def bytes_needed(self, itemsize: int) -> int:
        """An estimate of one instance's working memory."""
        order, fill, updates = self._factor_size()
        entries = self.rows * self.columns if self.pattern is None else len(self.pattern)
        vectors = 40 * (self.columns + 2 * self.rows)
        return itemsize * (5 * order**2 + 3 * fill + 4 * entries + vectors) + 16 * updates

    def lanes(self, batch: int) -> int:
        """The CPU tile size."""
        if self._factor_size()[0] > LANEWISE_ORDER or self.bytes_needed(8) > _LARGEST_LANE:
            return 1
        # The cache wants few lanes, and each operation's overhead many. A sparse factorisation has
        # far more operations. The last tile overlaps the one before, so tiles are made even.
        tile_bytes = (2 if self.pattern is None else 16) * 2**20
        ideal = min(max(tile_bytes // self.bytes_needed(8), _FEWEST_LANES), _MOST_LANES)
        tiles = max(min(round(batch / ideal), batch // _FEWEST_LANES), 1)
        return min(batch, 4 * -(-batch // (4 * tiles)))

    def gram(self, blocks: tuple[Any, Any], dtype: Any, wide: bool) -> Gram:
        """The back end for the two blocks of rows, whose values carry lanes."""
        present = [block for block in blocks if block is not None]
        if self.pattern is None:
            parts = [_dense_values(block).astype(dtype) for block in present]
            return DenseGram(_stacked(parts or [jnp.zeros((0, self.columns, 1), dtype)]), wide)
        parts = [b.values if isinstance(b, Sparse) else b.reshape(-1, b.shape[-1]) for b in present]
        pattern, place = self.pattern.merged
        values = _stacked([part.astype(dtype) for part in parts])
        return SparseGram(sum_into(len(pattern), place, values), pattern, wide)


def _dense_values(block: Any) -> Any:
    if not isinstance(block, Sparse):
        return block
    m, n = block.pattern.shape
    flat = sum_into(m * n, block.pattern.rows * np.int64(n) + block.pattern.cols, block.values)
    return flat.reshape(m, n, flat.shape[-1])


def _stacked(parts: list[Any]) -> Any:
    lanes = max(part.shape[-1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (*part.shape[:-1], lanes)) for part in parts])


def plan_for(A_eq: Any, A_ub: Any, columns: int) -> Plan:
    layouts = (
        None if block is None else block.pattern if isinstance(block, Sparse) else block.shape[-2]
        for block in (A_eq, A_ub)
    )
    return _plan(columns, *layouts)


@functools.lru_cache(maxsize=32)
def _plan(columns: int, *layouts: Pattern | int | None) -> Plan:
    """A layout is a sparse block's pattern, or a dense block's number of rows."""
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
