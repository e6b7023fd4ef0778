"""`linprog`: SciPy's way of stating a problem, and of reading the result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._inputs import as_array, is_traced, on_host, public_matrix
from jaxlp._problem import LP
from jaxlp._solution import LinprogResult, Sensitivity, Solution
from jaxlp._solve.solve import solve
from jaxlp._sparse import product
from jaxlp._warnings import warn

_SCIPY_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
_TOLERANCES = (
    "tol",
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
    "ipm_optimality_tolerance",
)
_DEFAULT_TOLERANCE = 1e-8
# These steer SciPy's own algorithms, and have no bearing on the answer.
_STEERING = (
    *("presolve", "autoscale", "rr", "rr_method", "bland", "alpha0", "beta", "sparse", "lstsq"),
    *("sym_pos", "cholesky", "pc", "ip", "permc_spec", "maxupdate", "mast", "pivot"),
    *("simplex_dual_edge_weight_strategy", "mip_rel_gap", "mip_max_nodes"),
)


class _UnsupportedError(ValueError, NotImplementedError):
    """SciPy raises the second, and jaxlp's other checks the first."""


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: Any = None,
    callback: None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
    **solve_options: Any,
) -> LinprogResult:
    """Solves min cᵀx, A_ub x ≤ b_ub, A_eq x = b_eq, with the arguments of `scipy.optimize.linprog`.

    Args:
        bounds: one `(lower, upper)` pair, a sequence or array of n pairs, SciPy's `Bounds`, or
            None for x ≥ 0. Within a pair, None or a concrete NaN is no bound.
        method: a `Method`, or any of SciPy's names, which all stand for the default one.
        options: SciPy's. `maxiter` and `disp` are followed, and a tolerance if it is below 1e-8.
        x0: is not used, since a start needs duals too; see `init`.
        callback, integrality: must be None, and None or zeros.
        **solve_options: as for `solve`.
        c, A_ub, b_ub, A_eq, b_eq: the costs, and the rows with their right-hand sides.

    Returns:
        A `LinprogResult`, which is a `Solution` with SciPy's further fields.

    Example:
        >>> print(jaxlp.linprog([-1, -2], [[1, 1]], [3], bounds=(0, 2)).x)
        [1. 2.]
    """
    if callback is not None:
        raise _UnsupportedError("callback is not supported; jaxlp.trace returns every iterate")
    if np.any(integrality):
        raise _UnsupportedError(
            "integrality asks for integer variables, but jaxlp solves only LPs. Leave it out to "
            "solve the relaxation, or to train on it; losses.normalised_regret then judges integer "
            "decisions given as x_pred"
        )
    if isinstance(method, str) and method.lower() not in _SCIPY_METHODS:
        raise ValueError(
            f"Unknown solver {method!r}: method must be a jaxlp Method, or in {_SCIPY_METHODS}"
        )
    lower, upper = map(_without_nan, _split_bounds(bounds), (-np.inf, np.inf))
    rows = _block("ub", A_ub, b_ub) | _block("eq", A_eq, b_eq)
    try:
        lp = LP(_vector("c", c), **rows, lower=lower, upper=upper)
    except ValueError as error:
        if str(error).startswith(("lower", "upper")):
            raise ValueError(f"bounds: {error}") from None
        raise
    if x0 is not None and np.size(x0) != lp.c.shape[-1]:
        raise ValueError(f"x0 has shape {np.shape(x0)}; expected {lp.c.shape}, as c has")
    if x0 is not None:
        warn("x0 has no effect, since a start needs duals too; pass init=(x, u) or a Solution")
    chosen = _translated(options or {}) | {"method": None if isinstance(method, str) else method}
    return _with_sensitivities(lp, solve(lp, **chosen | solve_options))


def _vector(name: str, value: Any) -> Any:
    """A scalar, a row or a column as a vector. Whatever is one already is left for `LP` to type."""
    array = value if hasattr(value, "ndim") else as_array(name, value, np.dtype(float))
    if array.ndim == 1 or sum(size != 1 for size in array.shape) > 1:
        return value
    flat = as_array(name, array, np.dtype(float)).reshape(-1)
    return flat if array is value or is_traced(flat) else flat.tolist()


def _block(kind: str, A: Any, b: Any) -> dict[str, Any]:
    if b is None and A is not None and not math.prod(A.shape if hasattr(A, "shape") else [len(A)]):
        return {}
    return {f"A_{kind}": A, f"b_{kind}": None if b is None else _vector(f"b_{kind}", b)}


def _without_nan(side: Any, no_bound: float) -> Any:
    """A traced NaN stays, as a fault of the code that made it."""
    if isinstance(side, list):
        return [_without_nan(bound, no_bound) for bound in side]
    if isinstance(side, float):
        return no_bound if math.isnan(side) else side
    if is_traced(side) or getattr(getattr(side, "dtype", None), "kind", "") != "f":
        return side
    missing = np.isnan(on_host(side))
    return np.where(missing, no_bound, on_host(side)) if missing.any() else side


def _translated(options: Mapping[str, Any]) -> dict[str, Any]:
    unused = sorted(options.keys() - {"maxiter", "disp", *_TOLERANCES, *_STEERING})
    if unused:
        from scipy.optimize import OptimizeWarning  # which takes a while to import

        warnings.warn(f"Unrecognized options are ignored: {', '.join(unused)}", OptimizeWarning, 3)
    tight = [options[name] for name in _TOLERANCES if (options.get(name) or 1) < _DEFAULT_TOLERANCE]
    limit = options.get("maxiter")
    limit = None if limit is None else int(min(limit, 2**31 - 1))
    return {
        "max_iters": limit,
        "verbose": bool(options.get("disp")),
        "tol": min(tight, default=None),
    }


def _with_sensitivities(lp: LP, solution: Solution) -> LinprogResult:
    """Outside `jit` they are NumPy's, as in SciPy, and so are `status` and `nit`."""
    traced = is_traced((solution, lp))
    library: Any = jnp if traced else np
    given = (lp._data, solution.x, solution.v, solution.u_eq, solution.u_ub)
    data, x, v, u_eq, u_ub = given if traced else jax.tree.map(on_host, given)

    def left(A: Any, b: Any) -> Any:
        if A is None:
            return library.zeros(0, x.dtype)
        if traced:
            return (b - product(A, x)).astype(x.dtype)
        return (b - public_matrix(A) @ x).astype(x.dtype)

    def side(bound: Any, sign: int) -> Sensitivity:
        marginals = library.where(library.isfinite(bound) & (sign * v > 0), v, 0)
        return Sensitivity((sign * (x - bound)).astype(x.dtype), marginals)

    scalars = {} if traced else {k: on_host(getattr(solution, k))[()] for k in ("status", "nit")}
    return LinprogResult(
        **vars(solution) | scalars,
        ineqlin=Sensitivity(left(data.A_ub, data.b_ub), u_ub),
        eqlin=Sensitivity(left(data.A_eq, data.b_eq), u_eq),
        lower=side(data.lower, 1),
        upper=side(data.upper, -1),
    )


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
