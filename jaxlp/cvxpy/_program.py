"""A parametrised CVXPY problem as affine maps: from its parameters to an `LP`, and from x back."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxlp._sparse import Pattern, Sparse
from jaxlp.cvxpy._canonical import Canonical, canonical

# (matrix in COO form, vectors along the last axis) ↦ their products, in the caller's array library.
Product = Callable[[Any, Any], Any]


def _constant(matrix: Any) -> np.ndarray:
    """Of a map that acts on (θ, 1)."""
    return matrix[:, [-1]].toarray()[:, 0]


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is {type(problem).__name__}")
    for name, given, own in (
        ("parameters", parameters, problem.parameters()),
        ("variables", variables, problem.variables()),
    ):
        ids = [getattr(leaf, "id", None) for leaf in given]
        for leaf, key in zip(given, ids, strict=True):
            if key not in {known.id for known in own} or ids.count(key) > 1:
                raise ValueError(f"{name} holds {leaf}, twice or from outside the problem")
    if lacking := [
        p.name() for p in problem.parameters() if p.id not in {given.id for given in parameters}
    ]:
        raise ValueError(f"parameters lacks {', '.join(lacking)}; expected all of the problem's")
    if problem.is_mixed_integer():
        raise ValueError("problem has integer or boolean variables, and is not a linear program")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *parameters)):
        raise ValueError("problem has complex leaves, and is not a linear program")
    if not problem.is_dcp():
        raise ValueError("problem is not DCP, and so not a linear program")
    if not problem.is_dpp():
        raise ValueError("problem is not DPP: its data must be affine in the parameters")


def _with_bounds_taken_out(form: Canonical, sides: Any) -> tuple[np.ndarray, Any, Any]:
    """The rows that are left, and the bounds, once rows such as x ≥ 0 have become bounds.

    `sides` is the map to b.
    """
    n = form.lower.shape[0]
    in_matrix, entries = form.columns < n, _constant(form.entries)
    alone = np.bincount(form.rows[in_matrix], minlength=form.height)[form.rows] == 1
    simple = in_matrix & alone & (form.rows >= form.equalities)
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
        _check(problem, self.parameters, self.variables)
        form = canonical(problem, self.parameters, self.variables)
        n, self.maximize = form.lower.shape[0], isinstance(problem.objective, cp.Maximize)

        (in_b,) = np.nonzero(form.columns == n)
        shape = (form.height, len(form.rows))
        sides = (
            scipy.sparse.csr_array((np.ones(len(in_b)), (form.rows[in_b], in_b)), shape)
            @ form.entries
        )
        kept, lower, upper = _with_bounds_taken_out(form, sides)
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
        self._readers = [matrix.tocsr().tocoo() for matrix in form.variables]

    def _by_parameter(self, matrix: Any) -> tuple[np.ndarray, dict[int, Any]]:
        """A map's constant, and its block for each parameter that moves it."""
        ends, matrix = (
            np.cumsum([0, *(p.size for p in self.parameters)]),
            scipy.sparse.csc_array(matrix),
        )
        blocks = (matrix[:, start:stop].tocsr().tocoo() for start, stop in itertools.pairwise(ends))
        return _constant(matrix), {k: block for k, block in enumerate(blocks) if block.nnz}

    def batch_shape(self, values: Sequence[Any], on_host: Callable[[Any], Any]) -> tuple[int, ...]:
        """Checks the values. `on_host` gives one as a NumPy array, or None if it cannot be read."""
        if len(values) != len(self.parameters):
            names = ", ".join(p.name() for p in self.parameters)
            raise TypeError(
                f"expected {len(self.parameters)} values, for {names}, but got {len(values)}"
            )
        for parameter, value in zip(self.parameters, values, strict=True):
            if tuple(value.shape[max(value.ndim - parameter.ndim, 0) :]) != parameter.shape:
                raise ValueError(
                    f"the value of {parameter.name()} has shape {tuple(value.shape)}; "
                    f"expected {parameter.shape}"
                )
            sign = parameter.is_nonneg() - parameter.is_nonpos()  # CVXPY's reduction may rest on it
            if sign and (readable := on_host(value)) is not None and (sign * readable < 0).any():
                raise ValueError(f"the value of {parameter.name()} has the wrong sign")
        pairs = zip(self.parameters, values, strict=True)
        return np.broadcast_shapes(
            *(tuple(value.shape[: value.ndim - p.ndim]) for p, value in pairs)
        )

    def arguments(
        self,
        values: Sequence[Any],
        product: Product,
        dtype: Any,
        convert: Callable[[Any], Any] = np.asarray,
    ) -> dict[str, Any]:
        """Those of `LP`. Each array reads only the values that move it, so it is no more batched or
        traced than they are. `convert` makes a NumPy constant fit to be added to a product.
        """
        pairs = zip(self.parameters, values, strict=True)
        flat = [value.reshape((*value.shape[: value.ndim - p.ndim], p.size)) for p, value in pairs]
        arrays = {}
        for name, (constant, parts) in self._maps.items():
            terms = [product(linear, flat[k]) for k, linear in parts.items()]
            constant = constant.astype(dtype)
            terms += [convert(constant)] * bool(terms and constant.any())
            arrays[name] = sum(terms[1:], terms[0]) if terms else constant
        arrays |= {name: Sparse(arrays[name], pattern) for name, pattern in self._patterns.items()}
        return arrays | {"offset": arrays["offset"][..., 0], "maximize": self.maximize}

    def variable_values(self, x: Any, product: Product) -> tuple[Any, ...]:
        pairs = zip(self._readers, self.variables, strict=True)
        return tuple(product(reader, x).reshape((*x.shape[:-1], *v.shape)) for reader, v in pairs)
