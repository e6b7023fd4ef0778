"""Operations on arrays with batch axes. What can be read stays NumPy, and so keeps its float64."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxlp._factor.plan import DENSE_SHARE
from jaxlp._inputs import is_readable, on_host
from jaxlp._sparse import Pattern, Sparse


def with_library(*arrays: Any) -> tuple[ModuleType, list[Any]]:
    if all(map(is_readable, arrays)):
        return np, [on_host(a) for a in arrays]
    return jnp, [jnp.asarray(a) for a in arrays]


def joined(parts: Sequence[Any]) -> Any:
    """Along the last axis, after the batch axes are broadcast."""
    library, parts = with_library(*parts)
    batch = np.broadcast_shapes(*(a.shape[:-1] for a in parts))
    return library.concatenate([library.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], -1)


def with_entries(array: Any, places: Sequence[int], values: Sequence[Any]) -> Any:
    """A copy that has each value, a number or a batch of them, at its place on the last axis."""
    library, (array, *values) = with_library(array, *values)
    batch = np.broadcast_shapes(array.shape[:-1], *(a.shape for a in values))
    new = library.stack([library.broadcast_to(a, batch) for a in values], -1)
    whole = library.broadcast_to(array, (*batch, array.shape[-1]))
    whole = whole.astype(library.result_type(array, new))
    if library is jnp:
        return whole.at[..., np.array(places)].set(new)
    whole[..., places] = new
    return whole


def anywhere_in_batch(mask: np.ndarray) -> np.ndarray:
    return np.asarray(mask.any(axis=tuple(range(mask.ndim - 1))))


def of_instances(chosen: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """By a mask over the batch, along one axis. A vector that the batch shares stays shared."""
    if vectors.ndim == 1:
        return vectors
    return np.broadcast_to(vectors, (*chosen.shape, vectors.shape[-1]))[chosen]


def as_entries(matrix: Any) -> Sparse:
    """A dense matrix keeps its zeros unless it has many, so that similar ones share a program."""
    if isinstance(matrix, Sparse):
        return matrix
    *batch, m, n = matrix.shape
    _, (values,) = with_library(matrix)
    values = values.reshape(*batch, m * n)
    if isinstance(values, np.ndarray):
        (used,) = np.nonzero(anywhere_in_batch(values != 0))
        if len(used) <= DENSE_SHARE * m * n:
            return Sparse(values[..., used], Pattern(*np.divmod(used, n), (m, n)))
    return Sparse(values, Pattern.full((m, n)))


def with_more_entries(
    matrix: Sparse, values: Any, rows: Any, columns: Any, shape: tuple[int, int]
) -> Sparse:
    old = matrix.pattern
    pattern = Pattern(np.r_[old.rows, rows], np.r_[old.cols, columns], shape)
    return Sparse(joined([matrix.values, values]), pattern)


def times(matrix: Any, x: Any) -> Any:
    """A·x for each instance."""
    if not isinstance(matrix, Sparse):
        library, (matrix, x) = with_library(matrix, x)
        if library is jnp:
            return jnp.matmul(matrix, x[..., None], precision="highest")[..., 0]
        return x @ matrix.T if matrix.ndim == 2 else (matrix @ x[..., None])[..., 0]
    library, (values, x) = with_library(matrix.values, x)
    rows, columns, (m, n) = matrix.pattern.arguments
    if library is np and values.ndim == 1:
        flat = scipy.sparse.csr_array((values, (rows, columns)), (m, n)) @ x.reshape(-1, n).T
        return flat.T.reshape(*x.shape[:-1], m)
    terms = values * x[..., columns]
    if library is jnp:
        return jnp.zeros((*terms.shape[:-1], m), terms.dtype).at[..., rows].add(terms)
    if not len(rows):
        return np.zeros((*terms.shape[:-1], m), terms.dtype)
    by_row = Pattern(rows, np.arange(len(rows)), (m, len(rows)))
    return times(Sparse(np.ones(len(rows), terms.dtype), by_row), terms)
