"""Ordinary problems of several kinds are proved without the careful tier."""

import numpy as np
import pytest
import scipy.sparse
from support import solve_stacked

import jaxlp
from benchmarks import solvers, workloads
from benchmarks.workloads import geometry, inference, planning
from jaxlp._cli.grid import shortest_path_rows


def narrow_boxes(count, rng):
    problem = planning.revenue(count, rng)
    return problem | {"upper": np.where(rng.random((count, 144)) < 0.02, 1e-3, problem["upper"])}


def circulation(count, rng):
    """The origin is feasible, and no row has a limit to tell the solution's size by."""
    problem = planning.revenue(count, rng)
    return {
        "c": np.r_[problem["c"], np.zeros(16)],
        "A_eq": np.c_[problem["A_ub"], -np.eye(16)],
        "b_eq": np.zeros(16),
        "upper": np.c_[problem["upper"], problem["b_ub"]],
    }


def nearly_tied_paths(count, rng):
    A, b = shortest_path_rows(5)
    costs = rng.integers(1, 3, (count, 40)) + 1e-6 * rng.normal(size=(count, 40))
    return {"c": costs, "A_eq": A, "b_eq": b}


@pytest.mark.parametrize(
    ("kind", "most_iterations"),
    [
        (planning.revenue, 10),
        (narrow_boxes, 12),
        (circulation, 15),
        (geometry.chebyshev, 8),
        (inference.basis_pursuit, 11),
        (nearly_tied_paths, 7),
    ],
)
def test_it_leaves_few(kind, most_iterations):
    problem = kind(128, np.random.default_rng(0))
    found = solve_stacked(problem, careful=False, share_basis=False)
    right = solvers.with_highs(workloads.as_batch(problem), "dual")()
    assert found.success.mean() >= 0.95 and found.nit.mean() < most_iterations
    np.testing.assert_allclose(found.fun[found.success], right[found.success], rtol=1e-6)


def test_dense_arrays_with_one_sparse_pattern_are_solved_as_sparse():
    rng, (A, b) = np.random.default_rng(0), shortest_path_rows(5)
    gains = A * np.where(A < 0, rng.uniform(0.9, 1, (8, *A.shape)), 1)
    problem = {"c": rng.uniform(1, 2, 40), "A_ub": gains, "b_ub": b * np.where(b > 0, 3, 1)}
    assert "sparsity:     used: 80 nonzeros" in jaxlp.explain(jaxlp.LP(**problem))
    right = solvers.with_highs(workloads.as_batch(problem), "dual")()
    np.testing.assert_allclose(solve_stacked(problem, careful=False).fun, right, rtol=1e-9)
    scattered = np.stack([scipy.sparse.random(25, 40, 0.02, rng=k).toarray() for k in range(4)])
    assert "different patterns" in jaxlp.explain(jaxlp.LP(**problem | {"A_ub": scattered}))
