"""Whether decisions from elsewhere meet the constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxlp._inputs import is_readable, on_host
from jaxlp._problem import Data
from jaxlp._sparse import Sparse

# A limit may be missed by this share of 1 plus its terms. Chosen by hand.
_ALLOWED_VIOLATION = 1e-4

_Product = Callable[[Any, Any], Any]


def is_infeasible(data: Data, x: Any, product: _Product, array: Callable[[Any], Any]) -> Any:
    """For each instance. `array` brings the limits into the library of x."""
    found, size = False, abs(x)
    for A, low, high in (
        (None, data.lower, data.upper),
        *[(data.A_eq, data.b_eq, data.b_eq)] * (data.A_eq is not None),
        *[(data.A_ub, data.b_lb, data.b_ub)] * (data.A_ub is not None),
    ):
        value, terms = (
            (x, size) if A is None else (product(A, x), product(jax.tree.map(abs, A), size))
        )
        allowed = _ALLOWED_VIOLATION * (1 + terms)
        outside = value - allowed > array(high)
        found = found | (outside if low is None else outside | (value + allowed < array(low))).any(
            -1
        )
    return found


def _product_on_host(A: Any, x: np.ndarray) -> np.ndarray:
    if not isinstance(A, Sparse):
        return x @ A.T if A.ndim == 2 else (A @ x[..., None])[..., 0]
    (m, n), rows, cols = A.pattern.shape, A.pattern.rows, A.pattern.cols
    if A.values.ndim > 1:  # each entry is then a column of its own
        x, n, cols = A.values * x[..., cols], len(rows), np.arange(len(rows), dtype=np.int32)
    values = A.values if A.values.ndim == 1 else np.ones(n)
    matrix = scipy.sparse.coo_array((values, (rows, cols)), (m, n))
    return (matrix @ x.reshape(-1, n).T).T.reshape(*x.shape[:-1], m)


def any_infeasible(data: Data, x: np.ndarray | None) -> bool:
    """False if x or the constraints are traced."""
    data = data._replace(c=None, offset=None)
    if x is None or not x.size or not all(map(is_readable, jax.tree.leaves(data))):
        return False
    with np.errstate(invalid="ignore"):
        return bool(
            np.any(is_infeasible(jax.tree.map(on_host, data), x, _product_on_host, np.asarray))
        )
