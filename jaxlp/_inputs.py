"""Turning what users pass into arrays, with errors that name the argument."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from jaxlp._lanes.target import is_accelerator
from jaxlp._runtime.process import refuse_forked_process
from jaxlp._sparse import Pattern, Sparse

P = ParamSpec("P")
R = TypeVar("R")
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


class _NotNumbersError(ValueError, TypeError):
    """SciPy raises the second."""


def is_traced(tree: Any) -> bool:
    kinds = set(map(type, jax.tree.leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_readable(array: Any) -> bool:
    """Whether the values can be inspected on this host now."""
    if type(array) is np.ndarray:
        return True
    if isinstance(array, jax.core.Tracer):
        return False
    return not isinstance(array, jax.Array) or array.is_fully_addressable


def on_host(array: Any) -> np.ndarray:
    """An explicit transfer, which `jax.transfer_guard` allows."""
    if type(array) is np.ndarray or not isinstance(array, jax.Array):
        return np.asarray(array)
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def concrete(array: Any) -> Any:
    """The array itself, or the value that an eager `grad` or `jvp` is following; or else None."""
    return array.to_concrete_value() if isinstance(array, jax.core.Tracer) else array


def known_value(array: Any) -> np.ndarray | None:
    value = concrete(array)
    return on_host(value) if value is not None and is_readable(value) else None


def is_known_zero(array: Any) -> bool:
    return is_readable(array) and not on_host(array).any()


def with_own_constants(function: Callable[P, R]) -> Callable[P, R]:
    """Lets the function send its constants to the device, and broadcast, whatever is forbidden.

    It is for functions that compute with JAX themselves, and so could hang in a forked process.
    """

    @functools.wraps(function)
    def allowed(*arguments: P.args, **options: P.kwargs) -> R:
        refuse_forked_process()
        with jax.transfer_guard_host_to_device("allow"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return allowed


def _is_plain(value: Any) -> bool:
    """Most arguments are such arrays, which need none of the slower checks."""
    return type(value) is np.ndarray and value.dtype in _FLOATS


def declared_float(value: Any) -> np.dtype | None:
    """The precision that a value asks for. Python numbers and integers ask for none."""
    if _is_plain(value):
        return value.dtype
    if isinstance(value, list | tuple):
        declared = [declared_float(leaf) for leaf in value if not isinstance(leaf, int | float)]
        return max((d for d in declared if d is not None), key=lambda d: d.itemsize, default=None)
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or getattr(value, "weak_type", False):
        return None
    if not jnp.issubdtype(dtype, jnp.floating):
        return None
    return np.dtype(np.float64 if dtype.itemsize >= 8 else np.float32)


def common_float(values: Iterable[Any]) -> np.dtype:
    """The finest precision that any of the values asks for, or else float64."""
    declared = [dtype for dtype in map(declared_float, values) if dtype is not None]
    return np.result_type(*declared) if declared else np.dtype(np.float64)


def batch_indexer(owner: str, batch: tuple[int, ...], index: Any) -> Callable[[Any], Any]:
    """Indexes an array along its leading axes, which are the batch's."""
    if not batch:
        raise TypeError(f"this {owner} is of one problem, and has no batch axes to index")
    index = index if isinstance(index, tuple) else (index,)
    if not is_traced(index):
        np.broadcast_to(0, batch)[index]  # JAX would clip an index that is out of range

    def indexed(array: Any) -> Any:
        array = jnp.asarray(array) if is_traced(index) else array
        return array[(*index, *[slice(None)] * (array.ndim - len(batch)))]

    return indexed


def as_array(name: str, value: Any, fallback: np.dtype) -> Any:
    """A floating array. NumPy data stays NumPy, so that float64 survives with x64 off."""
    if _is_plain(value):
        return value
    if type(value) in (float, int):
        return np.array(value, fallback)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them with numbers")
    dtype = declared_float(value) or fallback
    try:
        array: Any = value
        if not isinstance(value, jax.Array):
            try:
                array = np.asarray(value)
            except jax.errors.TracerArrayConversionError:
                array = jnp.asarray(value)
            if array.dtype.kind == "O":
                array = np.vectorize(float, otypes=[float])(array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise _NotNumbersError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    if isinstance(array, jax.Array):
        if array.dtype == dtype and not array.weak_type:
            return array
        if is_traced(array):
            return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    return np.asarray(on_host(array), dtype)


def as_matrix(name: str, value: Any, fallback: np.dtype) -> Any:
    """A dense array, or a `Sparse` where the pattern is known."""
    if isinstance(value, Sparse) or _is_plain(value):
        return value
    if isinstance(value, jax_sparse.BCSR):
        value = value.to_bcoo()
    if isinstance(value, jax_sparse.BCOO):
        return _from_bcoo(name, value, fallback)
    if scipy.sparse.issparse(value) and value.ndim == 2:
        entries = value.tocoo()
        pattern = Pattern(entries.row, entries.col, entries.shape)
        return Sparse(as_array(name, entries.data, fallback), pattern)
    return as_array(name, value, fallback)


def _from_bcoo(name: str, matrix: Any, fallback: np.dtype) -> Any:
    if is_traced(matrix.indices) or matrix.n_sparse != 2 or matrix.n_dense:
        return as_array(name, matrix.todense(), fallback)
    indices = on_host(matrix.indices)
    first = indices[(0,) * matrix.n_batch]
    if (indices != first).any():
        return as_array(name, matrix.todense(), fallback)
    values = as_array(name, matrix.data, fallback)
    stored = (first < matrix.shape[-2:]).all(axis=1)  # BCOO pads with out-of-range indices
    if not stored.all():
        values, first = values[..., stored], first[stored]
    rows, cols = (first % np.maximum(matrix.shape[-2:], 1)).T
    return Sparse(values, Pattern(rows, cols, matrix.shape[-2:]))


def public_matrix(matrix: Any) -> Any:
    """The inverse of `as_matrix`: SciPy for NumPy values, BCOO for JAX values."""
    if not isinstance(matrix, Sparse):
        return matrix
    values, pattern = matrix.values, matrix.pattern
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return scipy.sparse.csr_array((values, (pattern.rows, pattern.cols)), pattern.shape)
    indices = np.stack([pattern.rows, pattern.cols], axis=1)
    with jax.ensure_compile_time_eval():
        static_indices = jnp.asarray(indices[(None,) * (values.ndim - 1)])
    return jax_sparse.BCOO((values, static_indices), shape=matrix.shape)


def _is_fine_on_device(array: jax.Array, allow_inf: bool) -> bool:
    """It spares fetching an accelerator's array, except under a trace, which fetches it anyway."""
    if not any(map(is_accelerator, array.devices())):
        return False
    fine = (~jnp.isnan(array) if allow_inf else jnp.isfinite(array)).all()
    return not is_traced(fine) and bool(on_host(fine))


def reject_nan(name: str, value: Any, *, allow_inf: bool) -> None:
    array = value.values if isinstance(value, Sparse) else value
    if array is None or not is_readable(array):
        return
    if (
        not _is_plain(array)
        and isinstance(array, jax.Array)
        and _is_fine_on_device(array, allow_inf)
    ):
        return
    array = on_host(array)
    bad = np.isnan(array) if allow_inf else ~np.isfinite(array)
    if not np.count_nonzero(bad):
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    found = "NaN" if np.isnan(array[index]) else "an infinity"
    if isinstance(value, Sparse):
        entry = index[-1]
        index = (*index[:-1], int(value.pattern.rows[entry]), int(value.pattern.cols[entry]))
    expected = "numbers, with ±inf for no bound" if allow_inf else "finite numbers"
    place = f" at index {list(index)}" if index else ""
    raise ValueError(f"{name} contains {found}{place}; expected {expected}")
