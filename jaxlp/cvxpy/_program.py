"""A parametrised CVXPY problem as affine maps: from its parameters to an `LP`, and from x back."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxlp._sparse import Pattern, Sparse
from jaxlp.cvxpy._canonical import Canonical, canonical, constraint_of


class Library(NamedTuple):
    """The caller's arrays: JAX's and NumPy's, or PyTorch's."""

    xp: Any
    dtype: np.dtype
    product: Callable[[Any, Any], Any]  # of a matrix in COO form, with vectors along the last axis
    constant: Callable[[Any], Any]  # from NumPy
    on_host: Callable[[Any], Any]  # to NumPy, or None if it is traced
    solve: Callable[[dict[str, Any], dict[str, Any]], Any]  # the arguments of `LP`, and options


def _constant(matrix: Any) -> np.ndarray:
    """Of a map that acts on (θ, 1)."""
    return matrix[:, [-1]].toarray()[:, 0]


def _with_bounds_taken_out(
    form: Canonical, sides: Any, priced: np.ndarray
) -> tuple[np.ndarray, Any, Any]:
    """The rows that are left, and the bounds, once rows such as x ≥ 0 have become bounds.

    `sides` is the map to b. The `priced` rows stay, since their duals are wanted.
    """
    n = form.lower.shape[0]
    in_matrix, entries = form.columns < n, _constant(form.entries)
    alone = np.bincount(form.rows[in_matrix], minlength=form.height)[form.rows] == 1
    simple = in_matrix & alone & (form.rows >= form.equalities) & ~priced[form.rows]
    simple[form.entries[:, :-1].tocoo().row] = False
    kept, bounds = np.ones(form.height, bool), []
    for sign, old in ((1, form.lower), (-1, form.upper)):
        (chosen,) = np.nonzero(simple & (sign * entries > 0))
        chosen = chosen[np.isinf(_constant(old))[form.columns[chosen]]]
        columns, first = np.unique(form.columns[chosen], return_index=True)
        rows = form.rows[chosen[first]]
        solving = scipy.sparse.csr_array(
            (-1 / entries[chosen[first]], (columns, rows)), (n, form.height)
        )
        unchanged = np.setdiff1d(np.arange(n), columns)
        keeping = scipy.sparse.csr_array((np.ones(len(unchanged)), (unchanged, unchanged)), (n, n))
        bounds.append(keeping @ old + solving @ sides)
        kept[rows] = False
    return kept, *bounds


class Program:
    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        self.parameters, self.variables = list(parameters), list(variables)
        form = canonical(problem, self.parameters, self.variables)
        n, self.maximize = form.lower.shape[0], isinstance(problem.objective, cp.Maximize)

        (in_b,) = np.nonzero(form.columns == n)
        shape = (form.height, len(form.rows))
        sides = (
            scipy.sparse.csr_array((np.ones(len(in_b)), (form.rows[in_b], in_b)), shape)
            @ form.entries
        )
        self.is_dual = [constraint_of(problem, v) is not None for v in self.variables]
        priced = np.zeros(form.height, bool)
        for matrix in itertools.compress(form.variables, self.is_dual):
            priced[matrix.indices] = True
        kept, lower, upper = _with_bounds_taken_out(form, sides, priced)
        costs = -form.costs if self.maximize else form.costs
        maps = {"c": costs[:n], "offset": costs[[n]], "lower": lower, "upper": upper}
        self._patterns = {}
        is_equality = np.arange(form.height) < form.equalities
        for kind, sign, own in (("eq", 1, is_equality), ("ub", -1, kept & ~is_equality)):
            if own.any():
                (chosen,) = np.nonzero(own[form.rows] & (form.columns < n))
                maps |= {
                    f"A_{kind}": sign * form.entries[chosen],
                    f"b_{kind}": -sign * sides[np.flatnonzero(own)],
                }
                rows = (np.cumsum(own) - 1)[form.rows[chosen]]
                self._patterns[f"A_{kind}"] = Pattern(rows, form.columns[chosen], (own.sum(), n))
        self._maps = {name: self._by_parameter(matrix) for name, matrix in maps.items()}
        signs = np.where(is_equality, 1.0, -1.0) * (-1 if self.maximize else 1)
        to_duals = scipy.sparse.diags_array(signs, shape=(form.height,) * 2).tocsr()[
            :, np.flatnonzero(kept)
        ]
        pairs = zip(form.variables, self.is_dual, strict=True)
        self.readers = [
            (matrix @ to_duals if dual else matrix).tocsr().tocoo() for matrix, dual in pairs
        ]

    def _by_parameter(self, matrix: Any) -> tuple[np.ndarray, dict[int, Any]]:
        """A map's constant, and its block for each parameter that moves it."""
        ends, matrix = (
            np.cumsum([0, *(p.size for p in self.parameters)]),
            scipy.sparse.csc_array(matrix),
        )
        blocks = (matrix[:, start:stop].tocsr().tocoo() for start, stop in itertools.pairwise(ends))
        return _constant(matrix), {k: block for k, block in enumerate(blocks) if block.nnz}

    def moved_by(self, index: int) -> set[str]:
        """The arguments of `LP` that a parameter enters."""
        return {name for name, (_, parts) in self._maps.items() if index in parts}

    def cost_map(self, index: int) -> Any:
        return self._maps["c"][1].get(index)

    def array(self, name: str, values: Sequence[Any], library: Library) -> Any:
        """It reads only the values that move it, so it is batched or traced only if they are."""
        constant, parts = self._maps[name]
        terms = [
            library.product(linear, flattened(self.parameters[k], values[k]))
            for k, linear in parts.items()
        ]
        constant = constant.astype(library.dtype)
        terms += [library.constant(constant)] * bool(terms and constant.any())
        return sum(terms[1:], terms[0]) if terms else constant

    def arguments(self, values: Sequence[Any], library: Library) -> dict[str, Any]:
        """Those of `LP`."""
        arrays = {name: self.array(name, values, library) for name in self._maps}
        arrays |= {name: Sparse(arrays[name], pattern) for name, pattern in self._patterns.items()}
        return arrays | {"offset": arrays["offset"][..., 0], "maximize": self.maximize}

    def variable_values(self, solution: Any, library: Library) -> tuple[Any, ...]:
        def value(variable: Any, reader: Any, is_dual: bool) -> Any:
            source = solution.x
            if is_dual:
                xp = np if isinstance(source, np.ndarray) else library.xp  # which keeps float64
                source = xp.concatenate([solution.u_eq, solution.u_ub], -1)
            return library.product(reader, source).reshape((*source.shape[:-1], *variable.shape))

        return tuple(map(value, self.variables, self.readers, self.is_dual))


def batch_of(parameter: Any, value: Any) -> tuple[int, ...]:
    return tuple(value.shape[: value.ndim - parameter.ndim])


def flattened(parameter: Any, value: Any) -> Any:
    return value.reshape((*batch_of(parameter, value), parameter.size))
