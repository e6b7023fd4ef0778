"""Ordinary problems of several kinds are proved without the careful tier."""

import numpy as np
import pytest
import scipy.sparse
from support import solve_stacked

import jaxlp
from benchmarks import census
from benchmarks.problems import forms, workloads
from benchmarks.problems.workloads import geometry, inference, planning
from benchmarks.reference import solvers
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


def growth(count, rng, periods=7, goods=20):
    """A sparse model with no right-hand side, whose solution is 1,000 times its least bound."""
    eye, later = scipy.sparse.eye_array(periods), scipy.sparse.eye_array(periods, k=-1)
    inputs = rng.uniform(0, 0.15, (goods, goods)) * (rng.random((goods, goods)) < 0.4)
    stocks = scipy.sparse.kron(later - eye, np.eye(goods))
    A = scipy.sparse.hstack([scipy.sparse.kron(eye, np.eye(goods) - inputs), stocks], "csr")
    values = rng.uniform(1, 7, (count, periods * goods)) * (rng.random(periods * goods) < 0.2)
    upper = np.r_[10 ** rng.uniform(3, 5, periods * goods), np.full(periods * goods, 1e6)]
    return {
        "c": np.c_[0 * values, -values],
        "A_eq": A,
        "b_eq": np.zeros(A.shape[0]),
        "upper": upper,
    }


@pytest.mark.parametrize(
    ("kind", "most_iterations"),
    [
        (planning.revenue, 10),
        (narrow_boxes, 12),
        (circulation, 15),
        (geometry.chebyshev, 8),
        (inference.basis_pursuit, 11),
        (growth, 20),
    ],
)
def test_it_leaves_few(kind, most_iterations):
    problem = kind(128, np.random.default_rng(0))
    found = solve_stacked(problem, careful=False, share_basis=False)
    right = solvers.with_highs(workloads.as_batch(problem), "dual")()
    assert found.success.mean() >= 0.95 and found.nit.mean() < most_iterations
    np.testing.assert_allclose(found.fun[found.success], right[found.success], rtol=1e-6)


@pytest.mark.parametrize(
    "shape", [forms.Shape(26, 13, equalities=6, free=12), forms.Shape(6, 14, 3, free=3, boxed=4)]
)
def test_it_decides_every_kind_of_form(shape):
    counts = [census.of_form(shape, kind, 64) for kind in forms.KINDS]
    assert not any(count.wrong for count in counts), counts
    assert max(count.left for count in counts) <= 1, counts


def test_it_proves_infeasibility_in_as_few_iterations_as_an_optimum():
    problem = geometry.stance(256, np.random.default_rng(0))
    found = solve_stacked(problem, careful=False)
    right = solvers.with_highs(workloads.as_batch(problem), "dual")()
    np.testing.assert_allclose(found.fun, right, rtol=1e-8)
    assert 0.05 < np.isinf(right).mean() < 0.5
    assert found.nit[np.isinf(right)].mean() < 1.5 * found.nit[np.isfinite(right)].mean()


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_nearly_tied_paths(noise):
    """Their vertices are degenerate, and some ties are closer than float32 or a solve resolves."""
    rng, (A, b) = np.random.default_rng(0), shortest_path_rows(5)
    costs = rng.integers(1, 3, (1024, 40)) + noise * rng.normal(size=(1024, 40))
    found = solve_stacked({"c": costs, "A_eq": A, "b_eq": b}, careful=False, share_basis=False)
    distances = np.where(b > 0, 0, np.inf) + np.zeros((1024, 1))
    for arc in np.argsort(A.argmax(axis=0)):
        tail, head = A[:, arc].argmax(), A[:, arc].argmin()
        distances[:, head] = np.minimum(distances[:, head], distances[:, tail] + costs[:, arc])
    assert found.success.mean() >= 0.995 and found.nit.mean() < 7
    right = distances[found.success, b.argmin()]
    np.testing.assert_allclose(found.fun[found.success], right, rtol=1e-11)


def test_dense_arrays_with_one_sparse_pattern_are_solved_as_sparse():
    rng, (A, b) = np.random.default_rng(0), shortest_path_rows(5)
    gains = A * np.where(A < 0, rng.uniform(0.9, 1, (8, *A.shape)), 1)
    problem = {"c": rng.uniform(1, 2, 40), "A_ub": gains, "b_ub": b * np.where(b > 0, 3, 1)}
    assert "sparsity:     used: 80 nonzeros" in jaxlp.explain(jaxlp.LP(**problem))
    right = solvers.with_highs(workloads.as_batch(problem), "dual")()
    np.testing.assert_allclose(solve_stacked(problem, careful=False).fun, right, rtol=1e-9)
    scattered = np.stack([scipy.sparse.random(25, 40, 0.02, rng=k).toarray() for k in range(4)])
    assert "different patterns" in jaxlp.explain(jaxlp.LP(**problem | {"A_ub": scattered}))


def test_it_proves_rounded_rows_through_one_point():
    """A third of the rows met at the optimum before they were rounded, and now have no point."""
    shape = forms.Shape(60, 12, equalities=3, free=12, shares_matrix=True)
    count = census.of_form(shape, "degenerate", 64, np.float32)
    assert count.left <= 1 and not count.wrong
