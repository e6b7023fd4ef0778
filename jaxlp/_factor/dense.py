"""The Gram back ends for a dense matrix."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._factor.cholesky import factor_dense
from jaxlp._factor.costs import LANEWISE_ORDER
from jaxlp._factor.interface import Pivots, Solve
from jaxlp._lanes.ops import stored, take
from jaxlp._lanes.reductions import add_up
from jaxlp._lanes.target import current, on_accelerator

# The largest table of a shared matrix's row products that is worth keeping in the cache. Above it
# the one product waits for memory, and below it a product for each lane is too small to be fast.
_MOST_PAIR_ENTRIES = 300_000
# A product is cut into panels of rows that are still tall enough to run at full speed. More panels
# skip more of the lower triangle, but each is a call to compile.
_LEAST_PANEL, _MOST_PANELS = 48, 4


def _triangle(m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry of the upper triangle, and its place among those."""
    first, second = np.array(np.triu_indices(m), np.int32)
    place = np.zeros((m, m), np.int32)
    place[first, second] = np.arange(len(first))
    return first, second, place


def _upper_product(left: Array, right: Array) -> Array:
    """left @ right, of which panels of rows skip what lies below the diagonal."""
    m = left.shape[-2]
    height = max(_LEAST_PANEL, 16 * -(-m // (16 * _MOST_PANELS)))
    if on_accelerator() or m < 2 * height - 16:
        return left @ right
    panels = [
        jnp.pad(
            left[..., top : top + height, :] @ right[..., top:],
            [(0, 0)] * (left.ndim - 1) + [(top, 0)],
        )
        for top in range(0, m, height)
    ]
    return jnp.concatenate(panels, axis=-2)


class _Dense:
    def product(self, d: Array) -> Array:
        """A·D(d)·Aᵀ, of shape (lanes, m, m). Only its upper triangle is sure to be set."""
        raise NotImplementedError

    def factor(self, d: Array, e: Array, pivots: Pivots) -> Solve:
        if not len(e):
            return lambda r: r
        return factor_dense(self.product(d), e, None, pivots)


class SharedGram(_Dense):
    """One matrix for all the lanes."""

    def __init__(self, A: Array) -> None:
        self.A = A

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, u: Array) -> Array:
        if u.shape[-1] == 1:  # reads A in its own order, with no transposed copy
            return (u[:, 0] @ self.A)[:, None]
        return self.A.T @ u

    def map_entries(self, function: Callable[[Array], Array]) -> SharedGram:
        return SharedGram(function(self.A))

    def transpose(self) -> SharedGram:
        return SharedGram(self.A.T)

    def stacked(self) -> Array:
        return self.A[None]

    def product(self, d: Array) -> Array:
        A, (m, n) = self.A, self.A.shape
        if d.shape[-1] == 1 or m * m * n > 2 * _MOST_PAIR_ENTRIES:
            return _upper_product(A * d.T[:, None], A.T)
        first, second, place = _triangle(m)  # for every lane, as a single matrix product
        return jnp.moveaxis(take(((take(A, first) * take(A, second)) @ d), place), -1, 0)


class LanewiseGram(_Dense):
    """A small matrix for each lane, of shape (m, n, lanes)."""

    def __init__(self, A: Array) -> None:
        self.A = A

    def matvec(self, x: Array) -> Array:
        return add_up(self.A * stored(x), axis=1)

    def rmatvec(self, u: Array) -> Array:
        return add_up(self.A * stored(u)[:, None])

    def map_entries(self, function: Callable[[Array], Array]) -> LanewiseGram:
        return LanewiseGram(function(self.A))

    def transpose(self) -> LanewiseGram:
        return LanewiseGram(self.A.swapaxes(0, 1))

    def stacked(self) -> Array:
        return jnp.moveaxis(self.A, -1, 0)

    def product(self, d: Array) -> Array:
        first, second, place = _triangle(len(self.A))
        pairs = add_up(take(stored(self.A * d), first) * take(self.A, second), axis=1)
        return jnp.moveaxis(take(stored(pairs), place), -1, 0)


class StackedGram(_Dense):
    """A larger matrix for each lane, of shape (lanes, m, n)."""

    def __init__(self, A: Array, transposed: Array | None = None) -> None:
        self.A = A
        self._transposed = A.swapaxes(1, 2) if transposed is None else transposed

    def matvec(self, x: Array) -> Array:
        return jnp.einsum("lij,lj->li", self.A, x.T).T

    def rmatvec(self, u: Array) -> Array:
        return jnp.einsum("lij,li->lj", self.A, u.T).T

    def map_entries(self, function: Callable[[Array], Array]) -> StackedGram:
        return StackedGram(function(self.A))

    def transpose(self) -> StackedGram:
        return StackedGram(self._transposed, self.A)

    def stacked(self) -> Array:
        return self.A

    def product(self, d: Array) -> Array:
        return _upper_product(self.A * d.T[:, None], self._transposed)


def dense_gram(values: Array) -> SharedGram | LanewiseGram | StackedGram:
    """The back end for values of shape (m, n, lanes)."""
    if current().unrolls:  # a matrix product could not be part of one kernel
        return LanewiseGram(stored(values))
    if values.shape[-1] == 1:
        return SharedGram(values[..., 0])
    if min(values.shape[:2]) <= LANEWISE_ORDER and not on_accelerator():
        return LanewiseGram(stored(values))
    return StackedGram(jnp.moveaxis(values, -1, 0))
