"""Makes the tableau of a shared basis, on the host, from a matrix that is concrete."""

from __future__ import annotations

import types
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from jaxlp._core.basis import AT_LOWER, AT_UPPER, BASIC
from jaxlp._core.scaling import balanced, exact_units
from jaxlp._core.task import SharedBasis
from jaxlp._factor.plan import Plan
from jaxlp._inputs import is_traced, on_host
from jaxlp._problem import Data
from jaxlp._runtime.chunks import aligned_empty
from jaxlp._runtime.cores import in_threads, single_threaded_blas
from jaxlp._sparse import Sparse

_SCALING_SWEEPS = 4
# A scaled entry this large shows the basis to be singular. Chosen by hand.
_LARGEST = 1e10
# Matching is used from the first figure on. A matched pivot is kept down to the second, as a share
# of its column. The third only keeps the matching's weights positive. All were chosen by hand.
_FEWEST_MATCHED_ROWS, _PIVOT_SHARE, _ANY_EXPONENT = 256, 0.1, 2000
# Up to this many entries in an average column, a residual in extended precision is cheap beside the
# solves.
_SPARSE_COLUMN = 16
# Columns that are solved for at once. Chosen by hand.
_PANEL = 64


def _entries(data: Data, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    parts: list[Any] = []
    for block, top in ((data.A_eq, 0), (data.A_ub, data.equalities)):
        if isinstance(block, Sparse):
            parts.append((on_host(block.values), block.pattern.rows + top, block.pattern.cols))
        elif block is not None:
            rows, cols = np.nonzero(dense := on_host(block))
            parts.append((dense[rows, cols], rows + top, cols))
    values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
    return values.astype(dtype).astype(float), rows, cols


def _units(values: np.ndarray, rows: np.ndarray, cols: np.ndarray, m: int, n: int) -> np.ndarray:
    sizes, present = np.abs(values), values != 0
    magnitudes: Any = types.SimpleNamespace(
        matvec=lambda column: np.bincount(rows, sizes * column[cols], m),
        rmatvec=lambda row: np.bincount(cols, sizes * row[rows], n),
    )
    counts, column = (np.bincount(rows, present, m), np.bincount(cols, present, n)), np.ones(n)
    for _ in range(_SCALING_SWEEPS):
        row, column = balanced(magnitudes, counts, column, np)
    return exact_units(row, column, np)


def _factored(whole: Any) -> tuple[Any, Any]:
    """The rows in a new order, and then the factor of their first columns.

    A large basis is nearly triangular once each row is matched with a large entry for its pivot.
    """
    B = whole[:, : (m := whole.shape[0])]
    if m < _FEWEST_MATCHED_ROWS:
        return whole, scipy.sparse.linalg.splu(B)
    B = B.tocsr()  # SciPy matches the transpose of a CSC matrix
    B.eliminate_zeros()
    B.data = _ANY_EXPONENT - np.round(np.log2(np.abs(B.data)))
    whole = whole[np.argsort(scipy.sparse.csgraph.min_weight_full_bipartite_matching(B)[1])]
    return whole, scipy.sparse.linalg.splu(
        whole[:, :m], "MMD_AT_PLUS_A", _PIVOT_SHARE, relax=1, options={"SymmetricMode": True}
    )


def shared_basis(
    data: Data,
    basis: np.ndarray,
    dtype: np.dtype,
    rounded: bool = False,
    is_degenerate: bool = False,
    cores: int = 1,
) -> SharedBasis | None:
    """None unless `basis`, in the public encoding, is one of this matrix.

    Args:
        dtype: the working precision.
        rounded: JAX will round every operand to float32, so the tableau goes as 32-bit words.
        is_degenerate: walks may then take tiny pivots, whose huge duals magnify the rows' errors.
    """
    m, n = data.equalities + data.inequalities, data.c.shape[-1]
    is_basic = basis == BASIC
    if not m or is_basic.sum() != m:
        return None
    values, rows, cols = _entries(data, np.dtype(np.float32) if rounded else dtype)
    if not np.isfinite(values).all():
        return None
    units, names = _units(values, rows, cols, m, n), np.argsort(~is_basic, kind="stable")
    places, slacks = np.argsort(names), np.arange(m)
    values = np.append(values * units[cols] / units[n + rows], np.ones(m))
    whole = scipy.sparse.csc_array(
        (values, (np.append(rows, slacks), places[np.append(cols, n + slacks)])), (m, m + n)
    )
    try:
        whole, factor = _factored(whole)
    except (RuntimeError, ValueError):  # it is singular
        return None

    # Where it is cheap, a residual with more digits makes each entry right to its last one.
    B = whole[:, :m].astype(np.longdouble if whole.indptr[m] <= _SPARSE_COLUMN * m else float)
    needs_rows = is_degenerate or data.c.ndim > 1 or is_traced(data.c)
    by_rows, by_columns = (aligned_empty(shape, np.dtype(float)) for shape in ((m, n), (n, m)))

    def solve_panel(number: int) -> None:
        start = number * _PANEL
        panel = factor.solve(columns := whole[:, m + start : m + start + _PANEL].toarray())
        if needs_rows:  # duals need accurate rows, and a solve is accurate only by columns
            panel += factor.solve((columns - B @ panel).astype(float))
        by_rows[:, start : start + _PANEL], by_columns[start : start + _PANEL] = panel, panel.T

    with single_threaded_blas():
        in_threads(solve_panel, -(-n // _PANEL), cores)
    lengths = np.concatenate([np.einsum("ij,ij->i", T, T) for T in (by_rows, by_columns)])
    if not lengths.max() < _LARGEST**2:
        return None

    def packed(T: np.ndarray) -> Any:
        if rounded and dtype == np.float64:
            return T.view(np.uint32).reshape(*T.shape, 2)
        return T.astype(dtype, copy=False)

    others = names[m:]
    arrays: dict[str, Any] = dict(  # noqa: C408
        by_rows=packed(by_rows),
        by_columns=packed(by_columns),
        leading=packed(by_rows[:n]),
        units=units.astype(dtype),
        weights=(1 + lengths).astype(dtype),
        names=names.astype(np.int32),
        places=places.astype(np.int32),
        at_upper=basis[others] == np.where(others < n, AT_UPPER, AT_LOWER),
    )
    return SharedBasis(**arrays)


def changed_lines(data: Data) -> tuple[int, int]:
    """The rows, and the columns, in which the first instance's matrix differs from the last's."""
    rows, columns = 0, np.zeros(data.c.shape[-1], bool)
    i: np.ndarray
    j: np.ndarray
    for block in (data.A_eq, data.A_ub):
        if isinstance(block, Sparse):
            values = on_host(block.values).reshape(-1, len(block.pattern) or 1)
            changed = np.flatnonzero((values[:1] != values[-1:]).any(axis=0))
            i, j = block.pattern.rows[changed], block.pattern.cols[changed]
        elif block is not None and block.size:
            values = on_host(block)
            i, j = np.nonzero(values[(0,) * (block.ndim - 2)] != values[(-1,) * (block.ndim - 2)])
        else:
            continue
        rows, columns[j] = rows + len(np.unique(i)), True
    return rows, int(columns.sum())


def blank_basis(plan: Plan, dtype: np.dtype) -> SharedBasis:
    """Arrays of the right shapes that take no memory, by which to find the basis tier's program."""
    m, n = plan.rows, plan.columns
    shapes = ((m, n), (n, m), (min(m, n), n), *[(m + n,)] * 4, (n,))
    dtypes: tuple[Any, ...] = (*[dtype] * 5, np.int32, np.int32, bool)
    zeros: Any = (np.zeros((), kind) for kind in dtypes)
    return SharedBasis._make([*map(np.broadcast_to, zeros, shapes), None])
