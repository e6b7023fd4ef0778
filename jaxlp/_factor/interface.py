"""What every Gram back end provides. All arrays carry lanes on their last axis."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxlp._lanes.target import on_accelerator

Solve = Callable[[Array], Array]


class Pivots(enum.Enum):
    """What a factor does about a row of M that depends on earlier ones."""

    # The diagonal grows by `relative_shift`, so an r outside its range gives a long null vector.
    SHIFT = enum.auto()
    # For speed: in float32 the least shift, and on an accelerator no second try. It may give NaN.
    BOLD = enum.auto()
    # The row gets a zero in the result.
    DROP = enum.auto()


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

    def stacked(self) -> Array:
        """The entries, of shape (lanes, m, n)."""

    def factor(self, d: Array, e: Array, pivots: Pivots) -> Solve:
        """A reusable r ↦ M⁻¹r for the positive semidefinite M = A·D(d)·Aᵀ + D(e).

        A zero row of M gets a zero in the result.
        """


def relative_shift(dtype: jnp.dtype, pivots: Pivots, terms: int = 1) -> float:
    """Just enough to outweigh the rounding errors in M, whose pivots have so many cancelling terms.

    With less, one negative pivot of a degenerate problem begets larger ones, and the direction is
    noise. With more, float32 cannot resolve the last variables of a basis. A network's pivots do
    not cancel, and count as one term.
    """
    eps = float(jnp.finfo(dtype).eps)
    if pivots is not Pivots.BOLD:
        return 4 * eps
    # An accelerator makes no second try, so it needs more.
    least = 8 if on_accelerator() else 1 if dtype == jnp.float32 else 4
    return eps * max(least, min(terms / 4, 16))


def dependence_threshold(dtype: jnp.dtype, size: int) -> float:
    """A pivot below this share of its diagonal entry is rounding error."""
    return min(64 * size * float(jnp.finfo(dtype).eps), 1e-5)


def inverse_pivot(pivot: Array, floor: Array | None) -> Array:
    """1/pivot, or 0 to leave the row out. Without a floor, a negative pivot is rounding error."""
    size = jnp.abs(pivot) if floor is None else pivot
    return jnp.where(size > (0 if floor is None else floor), 1 / size, 0)
