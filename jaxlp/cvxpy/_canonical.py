"""CVXPY's affine maps from parameters to data. They are not public: only this file reads them."""

from __future__ import annotations

import types
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf

from jaxlp.cvxpy._solver import Solver


class Canonical(NamedTuple):
    """min cᵀx + offset, with A x + b zero in the first rows and nonnegative in the rest.

    Each map acts on (θ, 1), where θ is the parameters' entries in C order, one after another.
    """

    costs: Any  # c, then the offset
    rows: np.ndarray  # the place of each entry of [A b]
    columns: np.ndarray
    entries: Any
    lower: Any
    upper: Any
    height: int
    equalities: int
    # For each, the matrix that takes x to its entries in C order; for a dual one, the rows' duals.
    variables: list[Any]


class _Canonicaliser(Solver):
    """Stops short of applying the parameters, which need have no values."""

    def apply(self, problem: Any) -> Any:
        _, data, inverse = self._prepare_data_and_inv_data(problem)
        return data, inverse | {cp.settings.OFFSET: 0.0}


def _expansion(leaf: Any, stored: Any) -> Any:
    """The matrix from what CVXPY stores of a leaf, such as a triangle, to its C-order entries."""
    numbers: Any = np.arange(1.0, stored.size + 1)
    if stored.shape == leaf.shape and stored.id == leaf.id:
        numbers = numbers.reshape(leaf.shape, order="F")
    else:
        numbers = recover_value_for_leaf(
            leaf, numbers.reshape(stored.shape, order="F"), project=False
        )
    numbers = np.ravel(numbers.toarray() if scipy.sparse.issparse(numbers) else numbers).astype(int)
    (present,) = np.nonzero(numbers)
    return scipy.sparse.csr_array(
        (np.ones(len(present)), (present, numbers[present] - 1)), (leaf.size, stored.size)
    )


def _placed(matrix: Any, start: int, width: int) -> Any:
    """The matrix as some of the columns of a wider one."""
    return matrix @ scipy.sparse.eye_array(matrix.shape[1], width, k=start, format="csr")


def constraint_of(problem: cp.Problem, variable: Any) -> Any:
    """The constraint whose dual variable this is, or None."""
    return next(
        (c for c in problem.constraints if any(variable is d for d in c.dual_variables)), None
    )


def _dual_reader(constraint: Any, chain: Any, inverse: Any, shape: tuple[int, int]) -> Any:
    """CVXPY is given each row's number for its dual, and shows where that ends up."""
    (m, n), size = shape, constraint.size
    numbered = types.SimpleNamespace(
        status=0, nit=0, fun=0.0, x=np.zeros(n), u_eq=-np.arange(1.0, m + 1), u_ub=[]
    )
    numbers = chain.invert((numbered, 0.0), inverse).dual_vars[constraint.id]
    numbers = np.reshape(numbers, constraint.shape, order="F").ravel()
    return scipy.sparse.csr_array(
        (np.sign(numbers), (np.arange(size), np.abs(numbers).astype(int) - 1)), (size, m)
    )


def canonical(
    problem: cp.Problem, parameters: Sequence[Any], variables: Sequence[Any]
) -> Canonical:
    copy = cp.Problem(problem.objective, problem.constraints)  # CVXPY keeps what it compiles
    try:
        with warnings.catch_warnings():  # CVXPY warns of its own look at a sparse parameter
            warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
            data, chain, inverse = copy.get_problem_data(_Canonicaliser())
    except cp.error.SolverError:
        raise ValueError(
            "problem is not a linear program: it needs a cone other than ≥ and =. If that is for a "
            "quadratic term that smooths the solution, drop the term and pass smoothing=μ instead"
        ) from None
    form = data[cp.settings.PARAM_PROB]
    n, width = form.x.size, form.total_param_size + 1

    def reader(leaf: Any, renamed: Any, leaves: Any, starts: Any, size: int) -> Any:
        (key,) = renamed.get(leaf.id, [leaf.id])
        if key not in leaves:  # it dropped out
            return scipy.sparse.csr_array((leaf.size, size))
        return _placed(_expansion(leaf, leaves[key]), starts[key], size)

    renamed = chain.compose_param_id_map()
    blocks = [reader(p, renamed, form.id_to_param, form.param_id_to_col, width) for p in parameters]
    one = _placed(scipy.sparse.eye_array(1), width - 1, width)
    expanding = scipy.sparse.vstack([*blocks, one], format="csr")
    # An entry that stands in two places, as in a symmetric matrix, is their mean.
    storing = scipy.sparse.diags_array(1 / np.maximum(expanding.sum(axis=0), 1)) @ expanding.T

    def bounds(tensor: Any, constant: Any, absent: float) -> Any:
        if tensor is None:
            values = np.full(n, absent) if constant is None else constant
            tensor = _placed(scipy.sparse.csr_array(values[:, None]), width - 1, width)
        return scipy.sparse.csr_array(tensor) @ storing

    tensor = scipy.sparse.coo_array(form.A)
    tensor.eliminate_zeros()
    places, entry = np.unique(tensor.row, return_inverse=True)  # column by column
    entries = scipy.sparse.csr_array((tensor.data, (entry, tensor.col)), (len(places), width))
    columns, rows = np.divmod(places, max(form.constr_size, 1))
    renamed = chain.compose_var_id_map()
    return Canonical(
        costs=scipy.sparse.csr_array(form.q) @ storing,
        rows=rows,
        columns=columns,
        entries=entries @ storing,
        lower=bounds(form.lb_tensor, form.lower_bounds, -np.inf),
        upper=bounds(form.ub_tensor, form.upper_bounds, np.inf),
        height=form.constr_size,
        equalities=form.cone_dims.zero,
        variables=[
            reader(v, renamed, form.id_to_var, form.var_id_to_col, n)
            if (owner := constraint_of(problem, v)) is None
            else _dual_reader(owner, chain, inverse, (form.constr_size, n))
            for v in variables
        ],
    )
