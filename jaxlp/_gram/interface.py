"""What every Gram back end provides. All arrays carry lanes on their last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

Solve = Callable[[Array], Array]


class Gram(Protocol):
    """A matrix A, one for each lane or one for all."""

    def matvec(self, x: Array) -> Array:
        """A x."""

    def rmatvec(self, u: Array) -> Array:
        """Aᵀu."""

    def map_entries(self, function: Callable[[Array], Array]) -> Gram:
        """The matrix with a function, which must keep zero at zero, applied to each entry."""

    def transpose(self) -> Gram:
        """Aᵀ."""

    def factor(self, d: Array, e: Array, drop: bool) -> Solve:
        """A reusable r ↦ M⁻¹r for the positive semidefinite M = A·D(d)·Aᵀ + D(e).

        A zero row of M gets a zero in the result. With `drop`, so does a row that depends on
        earlier ones. Without it the diagonal grows by `relative_shift`, so that an r outside the
        range of M returns a long null vector.
        """


def relative_shift(dtype: jnp.dtype) -> float:
    """Just enough to outweigh the rounding errors in forming M."""
    return 4 * float(jnp.finfo(dtype).eps)


def dependence_threshold(dtype: jnp.dtype, size: int) -> float:
    """A pivot below this share of its diagonal entry is rounding error."""
    return min(64 * size * float(jnp.finfo(dtype).eps), 1e-5)


def inverse_pivot(pivot: Array, floor: Array | None) -> Array:
    """1/pivot, or 0 to leave the row out. Without a floor, a negative pivot is rounding error."""
    size = jnp.abs(pivot) if floor is None else pivot
    return jnp.where(size > (0 if floor is None else floor), 1 / size, 0)
