"""`linprog`: SciPy's way of stating a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxlp._inputs import is_traced
from jaxlp._problem import LP
from jaxlp._solution import Solution
from jaxlp._solve.solve import solve


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    **solve_options: Any,
) -> Solution:
    """Solves min cᵀx, A_ub x ≤ b_ub, A_eq x = b_eq, with the arguments of `scipy.optimize.linprog`.

    `bounds` is one `(lower, upper)` pair, a sequence or array of n pairs, SciPy's `Bounds`, or
    None for x ≥ 0. Within a pair, None is no bound. Other keywords go to `solve`.
    """
    lower, upper = _split_bounds(bounds)
    try:
        lp = LP(c, A_eq=A_eq, b_eq=b_eq, A_ub=A_ub, b_ub=b_ub, lower=lower, upper=upper)
    except ValueError as error:
        if str(error).startswith(("lower", "upper")):
            raise ValueError(f"bounds: {error}") from None
        raise
    return solve(lp, **solve_options)


def _split_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(
            np.ravel(side)[0].item() if np.size(side) == 1 else side
            for side in (bounds.lb, bounds.ub)
        )
    if bounds is None:
        return 0.0, np.inf
    malformed = ValueError("bounds must be one (lower, upper) pair, or one pair for each variable")
    if hasattr(bounds, "dtype") and bounds.dtype != object:
        array = bounds if is_traced(bounds) else np.asarray(bounds)
        if array.shape in ((2,), (1, 2), (2, 1)):
            return tuple(array.reshape(2))
        if array.ndim == 2 and array.shape[1] == 2:
            return array[:, 0], array[:, 1]
        if array.size:
            raise malformed
    try:
        pairs = list(bounds)
        if len(pairs) == 2 and all(np.shape(item) in ((), (1,)) for item in pairs):
            pairs = [[item[0] if np.ndim(item) else item for item in pairs]]
        if not pairs or (len(pairs) == 1 and not len(pairs[0])):
            return 0.0, np.inf
        lower = [-np.inf if low is None else low for low, _ in pairs]
        upper = [np.inf if high is None else high for _, high in pairs]
    except (TypeError, ValueError):
        raise malformed from None
    if any(np.ndim(side) for side in (*lower, *upper)):
        raise malformed
    return (lower[0], upper[0]) if len(pairs) == 1 else (lower, upper)
