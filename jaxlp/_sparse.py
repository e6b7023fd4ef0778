"""Sparse matrices whose pattern is known at trace time."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._factor.pattern import Pattern

Pattern.__module__ = __name__  # pickles name this module


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """Values on a static pattern. Only the values are traced."""

    values: Any
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (*np.shape(self.values)[:-1], *self.pattern.shape)


def product(matrix: Any, vector: Any, *, transpose: bool = False) -> jax.Array:
    """A differentiable product of one dense or `Sparse` matrix with one vector."""
    if not isinstance(matrix, Sparse):
        return jnp.matmul(matrix.T if transpose else matrix, vector, precision="highest")
    pattern = matrix.pattern.transposed if transpose else matrix.pattern
    return jax.ops.segment_sum(matrix.values * vector[pattern.cols], pattern.rows, pattern.shape[0])


def to_dense(matrix: Any) -> Any:
    """One matrix as an array: NumPy unless its values are traced."""
    if not isinstance(matrix, Sparse):
        return matrix
    place = (matrix.pattern.rows, matrix.pattern.cols)
    if isinstance(matrix.values, jax.core.Tracer):
        return jnp.zeros(matrix.shape, matrix.values.dtype).at[place].add(matrix.values)
    dense = np.zeros(matrix.shape, matrix.values.dtype)
    np.add.at(dense, place, np.asarray(matrix.values))
    return dense
