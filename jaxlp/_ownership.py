"""Copies of the arrays that a caller could still write to."""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxlp._sparse import Sparse


def _with_bases(array: Any) -> Iterator[np.ndarray]:
    while isinstance(array, np.ndarray):
        yield array
        array = array.base


def _is_broadcast(array: np.ndarray) -> bool:
    return any(not stride and size > 1 for stride, size in zip(array.strides, array.shape))  # noqa: B905


def is_spared(value: Any) -> bool:
    """Whether its owner has promised not to change it: it is read-only, or maps a file.

    NumPy makes a broadcast view read-only by itself, so there its base has the say.
    """
    if isinstance(value, Sparse):
        value = value.values
    elif scipy.sparse.issparse(value) or hasattr(value, "todense"):
        value = getattr(value, "data", None)
    if not isinstance(value, np.ndarray):
        return isinstance(value, jax.Array)
    chain = list(_with_bases(value))
    if isinstance(chain[-1], np.memmap) and isinstance(chain[-1].base, mmap.mmap):
        return True
    return not value.flags.writeable and not (_is_broadcast(value) and chain[-1].flags.writeable)


def sealed(array: np.ndarray) -> np.ndarray:
    """Makes an array of our own read-only, so that nothing copies it again."""
    array.flags.writeable = False
    return array


def owned(array: Any, given: Any) -> Any:
    """`array`, which was made from the caller's `given`, in memory that no one will write to."""
    if isinstance(array, Sparse):
        return Sparse(owned(array.values, given), array.pattern)
    if not isinstance(array, np.ndarray):
        return array
    is_fresh = isinstance(given, np.ndarray) and not np.may_share_memory(array, given)
    if is_fresh or is_spared(given):
        return sealed(array.view()) if array.flags.writeable else array
    if not _is_broadcast(array):
        return sealed(array.copy())
    core = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return np.broadcast_to(sealed(core.copy()), array.shape)
