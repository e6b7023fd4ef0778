"""The Gram back end for a dense matrix."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxlp._gram.cholesky import LANEWISE_ORDER, diagonal_of, each_lane, factor_dense
from jaxlp._gram.interface import Solve
from jaxlp._reductions import add_up


@dataclasses.dataclass(frozen=True)
class DenseGram:
    values: Array  # (m, n, lanes)
    wide: bool

    @property
    def _shared(self) -> bool:
        return self.values.shape[-1] == 1

    def matvec(self, x: Array) -> Array:
        if not self._shared:
            return add_up(self.values * x, axis=1)
        return self.values[..., 0] @ x

    def rmatvec(self, u: Array) -> Array:
        if not self._shared:
            return add_up(self.values * u[:, None])
        if u.shape[-1] == 1:  # reads A in its own order, with no transposed copy
            return (u[:, 0] @ self.values[..., 0])[:, None]
        return self.values[..., 0].T @ u

    def map_entries(self, function: Callable[[Array], Array]) -> DenseGram:
        return DenseGram(function(self.values), self.wide)

    def transpose(self) -> DenseGram:
        return DenseGram(self.values.swapaxes(0, 1), self.wide)

    def product(self, d: Array) -> Array:
        """A·D(d)·Aᵀ, of shape (m, m, lanes)."""
        A = self.values
        m = len(A)
        if m <= LANEWISE_ORDER and self._shared and d.shape[-1] > 1:
            return (A[:, None, :, 0] * A[None, :, :, 0]) @ d
        if m <= LANEWISE_ORDER and not self._shared:
            return add_up((A * d)[:, None] * A, axis=2)
        products = each_lane(
            lambda A, d: (A * d) @ A.T, jnp.moveaxis(A, -1, 0), d.T, wide=self.wide
        )
        return jnp.moveaxis(products, 0, -1)

    def factor(self, d: Array, e: Array, drop: bool) -> Solve:
        if not len(self.values):
            return lambda r: r
        matrix = self.product(d)
        return factor_dense(matrix, e, diagonal_of(matrix) + e, drop, self.wide)
