"""Picks a back end and the matrix to factor, from shape and sparsity alone."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlp._factor.costs import LANEWISE_ORDER, Machine, indexed_nanoseconds
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.interface import Gram
from jaxlp._factor.ordering import Ordering, order_augmented, order_gram
from jaxlp._factor.pattern import Pattern
from jaxlp._factor.sparse import SparseGram, densified, sum_into
from jaxlp._factor.structure import Structure

# Above this share of nonzeros, dense products beat indexed ones. Below it, they mostly multiply
# zeros.
DENSE_SHARE = 0.15
# The Gram matrix is the more stable, so W must cost less than this share of it.
_AUGMENTED_SHARE = 1 / 3
# The factor by rows is the more accurate where they are equalities, or degenerate. Up to this order
# it costs less than the rest of an iteration; at 12×4 it already takes most of the time.
_MOST_ROWS_OF_NO_COST = 8
# A dense matrix is factored by columns from this many rows for each column on. That halves the Gram
# matrix, and a free variable then needs next to no cap.
_TALL = 1.4
_PRODUCT_NANOSECONDS = 0.02  # for a multiply-add in a matrix product

# A block of rows: the pattern of a sparse one, the height of a dense one, or None.
Layout = Pattern | int | None


def sparsity_pays(shape: tuple[int, int], entries: int) -> bool:
    return min(shape) > LANEWISE_ORDER and 0 < entries <= DENSE_SHARE * shape[0] * shape[1]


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
        if self.pattern is None:
            return self.rows > max(_TALL * self.columns, _MOST_ROWS_OF_NO_COST)
        is_tall = self.rows > max(2 * self.columns, _MOST_ROWS_OF_NO_COST)
        return is_tall and 2 * self.equalities <= self.columns

    @property
    def is_network(self) -> bool:
        """Whether each column has at most two entries, as an arc has."""
        return self.pattern is not None and self.pattern.longest_column <= 2

    def gram_ordering(self, machine: Machine) -> Ordering:
        if self.pattern is None:
            none = np.zeros(0, int)
            tail = np.arange(self.columns if self.by_columns else self.rows)
            return Ordering(pivots=none, counts=none, neighbours=none, levels=none, tail=tail)
        pattern = self.pattern.merged[0]
        return order_gram(pattern.transposed if self.by_columns else pattern, machine)

    def _gram_nanoseconds(self, machine: Machine) -> float:
        """With the products by A that its solves need, and those of its dense columns."""
        ordering = self.gram_ordering(machine)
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
        ordering, vectors = self.gram_ordering(machine), 40 * (self.columns + 2 * self.rows)
        numbers = 5 * len(ordering.tail) ** 2 + 3 * ordering.fill + 4 * self.entries + vectors
        tables = 0 if machine is Machine.VECTOR else 16 * (ordering.updates + ordering.products)
        return itemsize * numbers + tables

    def factor_nanoseconds(self, machine: Machine) -> float:
        """For one instance on CPU: the cheaper factor, and the solves of an iteration."""
        augmented = self.augmented(machine)
        return (
            augmented.ordering.nanoseconds(machine)
            if augmented
            else self._gram_nanoseconds(machine)
        )

    def gram(self, blocks: list[tuple[Any, Pattern | None]]) -> Gram:
        """The back end for blocks of rows: values with lanes, and the pattern if they have one."""
        if self.pattern is None:
            parts = [v if pattern is None else densified(v, pattern) for v, pattern in blocks]
            return dense_gram(_joined(parts))
        pattern, place = self.pattern.merged
        values = _joined([values.reshape(-1, values.shape[-1]) for values, _ in blocks])
        return SparseGram(sum_into(len(pattern), place, values), pattern)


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
