"""What a parameter's attributes promise of its value. CVXPY's reduction may rest on that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

# Relative, by the size of a float.
_ROUNDING = {4: 1e-5, 8: 1e-10}


def _marked(parameter: Any, index: Any) -> np.ndarray:
    mask = np.zeros(parameter.shape, bool)
    mask[... if index is True else tuple(index)] = True
    return mask


def breaches(
    parameter: Any, value: Any, xp: Any, constant: Callable[[Any], Any]
) -> Iterator[tuple[str, Any]]:
    """Each promise in words, and the instances that break it. A NaN breaks none."""
    attributes, batch = parameter.attributes, tuple(value.shape[: value.ndim - parameter.ndim])

    def anywhere(entries: Any) -> Any:
        return entries.reshape((*batch, parameter.size)).any(-1)

    if sign := parameter.is_nonneg() - parameter.is_nonpos():
        yield "has the wrong sign", anywhere(sign * value < 0)
    for sign, bound in zip((1, -1), parameter.bounds or (), strict=False):
        if bound is not None and not isinstance(bound, cp.Expression):
            bound = bound.toarray() if scipy.sparse.issparse(bound) else bound
            limit = constant(np.asarray(bound, f"f{value.dtype.itemsize}"))
            yield "is outside its bounds", anywhere(sign * value < sign * limit)
    if attributes["integer"]:
        yield (
            "is not integer",
            anywhere(
                (abs(value - xp.round(value)) > 0)
                & constant(_marked(parameter, attributes["integer"]))
            ),
        )
    if attributes["boolean"]:
        yield (
            "is not boolean",
            anywhere(
                (abs(value * (1 - value)) > 0) & constant(_marked(parameter, attributes["boolean"]))
            ),
        )
    if attributes["diag"]:
        yield (
            "is not diagonal",
            anywhere((abs(value) > 0) & constant(~np.eye(parameter.shape[-1], dtype=bool))),
        )
    if parameter.sparse_idx is not None:
        yield (
            "has entries outside its sparsity",
            anywhere((abs(value) > 0) & constant(~_marked(parameter, parameter.sparse_idx))),
        )
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        finite = xp.where(xp.isfinite(value), value, 0)
        # Entry (i, j) is judged by √(aᵢᵢ·aⱼⱼ), which bounds it in a Gram matrix. The largest entry
        # counts only for a few of its own roundings.
        rounding, eps = _ROUNDING[value.dtype.itemsize], xp.finfo(value.dtype).eps
        least = 8 * eps / rounding * xp.amax(abs(finite), (-2, -1))[..., None]
        roots = xp.sqrt(abs(xp.diagonal(finite, 0, -2, -1)) + least)
        sizes = roots[..., None] * roots[..., None, :]
        yield (
            "is not symmetric",
            anywhere(abs(value - xp.swapaxes(value, -1, -2)) > rounding * (abs(finite) + sizes)),
        )
        if sign := attributes["PSD"] - attributes["NSD"]:
            eigenvalues = sign * xp.linalg.eigvalsh(finite / xp.where(sizes > 0, sizes, 1))
            lowest = -rounding * xp.amax(abs(eigenvalues), -1)[..., None]
            yield "is not semidefinite", (eigenvalues < lowest).reshape((*batch, -1)).any(-1)
