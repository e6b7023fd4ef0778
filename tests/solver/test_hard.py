"""Wild entries, near-dependence and thin sets: never a wrong answer, and seldom none."""

import hard_problems
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import central_plan, masses, transport
from problems import general, stacked
from support import solve_stacked

import jaxlp
from benchmarks.problems import applied
from benchmarks.reference.oracles import highs, proves_infeasible
from jaxlp import LP, Status


def seeded(make, count):
    return zip(*(make(np.random.default_rng(seed)) for seed in range(count)), strict=True)


@pytest.mark.parametrize("kind", hard_problems.SMALL_KINDS)
def test_each_kind(kind):
    problems, funs = seeded(kind, 20)
    solutions = [jaxlp.solve(LP(**problem)) for problem in problems]
    assert [int(s.status) for s in solutions] == [0] * 20
    np.testing.assert_allclose([s.fun for s in solutions], funs, rtol=1e-7, atol=1e-7)


def test_hard_and_easy_instances_share_a_batch():
    problems, funs = seeded(hard_problems.forbidden_pairs, 30)
    batch = stacked(problems)
    batch["c"][::3] = np.minimum(batch["c"][::3], 50)
    solutions = solve_stacked(batch)
    assert solutions.success.all() and solutions.nit[::3].max() < 15
    np.testing.assert_allclose(solutions.fun, funs, rtol=1e-9)


def test_a_large_network_with_no_interior():
    for problem, fun in map(hard_problems.metabolism, range(6)):
        solution = jaxlp.solve(LP(**problem))
        assert solution.success and solution.fun == pytest.approx(fun, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "least_solved"), [(hard_problems.compounding, 15), (hard_problems.unstable_plant, 4)]
)
def test_compounding_growth_gets_no_false_status(kind, least_solved):
    problems, funs = seeded(kind, 20)
    solutions = [jaxlp.solve(LP(**problem)) for problem in problems]
    assert {int(s.status) for s in solutions} <= {0, Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR}
    solved = [(s.fun, fun) for s, fun in zip(solutions, funs, strict=True) if s.success]
    assert len(solved) >= least_solved and all(found == pytest.approx(fun) for found, fun in solved)


def test_a_store_that_must_end_nearly_full():
    for problem, fun in zip(*seeded(hard_problems.nearly_full_store, 3), strict=True):
        solution = jaxlp.solve(LP(**problem))
        assert solution.success and solution.fun == pytest.approx(fun, rel=1e-6)
        assert solution.nit < 160  # the last takes 265 without the pivoted big M


def test_grids_and_overloaded_ones_seldom_need_the_careful_tier():
    loads = np.linspace(0.6, 3, 32)[:, None] * np.random.default_rng(0).uniform(0.8, 1.2, (32, 81))
    batch = hard_problems.power_flow(loads)
    solutions = solve_stacked(batch, careful=False, share_basis=False)
    counts = solutions.status_counts()
    assert counts[Status.OPTIMAL] > 12 and counts[Status.INFEASIBLE] > 12
    for b, solution in zip(batch["b_eq"], solutions, strict=True):
        if solution.success:
            assert solution.fun == pytest.approx(highs(batch | {"b_eq": b})[1], rel=1e-9)
        elif solution.status != Status.UNPROVED:
            assert proves_infeasible(batch | {"b_eq": b}, solution.certificate)


@pytest.mark.parametrize("rewriting", applied.REWRITINGS)
def test_a_rewriting_changes_nothing(rewriting):
    statuses = set()
    for seed in range(25):
        problem = general(seed, (2, 3, 5))
        del problem["b_lb"]
        given, rewritten = (jaxlp.solve(LP(**p)) for p in (problem, rewriting(problem)))
        assert given.status == rewritten.status and float(given.fun) == pytest.approx(
            float(rewritten.fun), abs=1e-8
        )
        statuses.add(int(given.status))
    assert statuses == {0, 2, 3}
    for seed in range(4):  # their optima are unique, and so is the derivative
        problem = applied.matrix_game(np.random.default_rng(seed))
        problem = problem | {
            "A_ub": problem["A_ub"][:5] + np.random.default_rng(seed).normal(0, 0.1, (5, 16)),
            "b_ub": np.zeros(5),
        }
        moving = {name: problem[name] for name in ("c", "A_eq", "b_eq", "A_ub", "b_ub")}
        found = jax.grad(lambda own, p=problem: jaxlp.solve(LP(**rewriting(p | own, jnp))).fun)(
            moving
        )
        x, u_eq, u_ub = (
            getattr(jaxlp.solve(LP(**problem)), name) for name in ("x", "u_eq", "u_ub")
        )
        expected = {
            "c": x,
            "b_eq": u_eq,
            "b_ub": u_ub,
            "A_eq": -np.outer(u_eq, x),
            "A_ub": -np.outer(u_ub, x),
        }
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), found, expected)


@pytest.mark.parametrize("family", applied.FAMILIES)
def test_applied_families(family):
    for twist, case in applied.cases(family, 5):
        solution = jaxlp.solve(LP(**case.problem))
        assert applied.grade(case, int(solution.status), float(solution.fun)) == "right", twist


def test_the_grades_tell_right_from_wrong():
    case = applied.Case({}, fun=2.0)
    given = [(0, 2 + 1e-7), (0, 2 + 1e-5), (2, np.inf), (4, 2.0)]
    assert [applied.grade(case, *g) for g in given] == ["right", "wrong", "wrong", "undecided"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_smoothing_tiny_masses(dtype):
    bins = np.linspace(0, 1, 6)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        bells = np.exp(-(((bins - rng.uniform(size=(2, 1))) / 0.12) ** 2))
        a, b = masses(rng, 6, 1e-12) if seed % 2 else bells / bells.sum(axis=1, keepdims=True)
        costs = (bins[:, None] - bins) ** 2
        problem = jax.tree.map(lambda array: array.astype(dtype), transport(costs, a, b))
        solution = jaxlp.solve(LP(**problem), smoothing=0.02)
        assert solution.success
        np.testing.assert_allclose(
            solution.x, central_plan(costs, a, b, 0.02).ravel(), rtol=1e-4, atol=1e-36
        )


@pytest.mark.parametrize("family", [applied.quantile_regression, applied.network_flow])
def test_a_chain_cannot_hide_a_price(family):
    cases = [case for _, case in applied.cases(family, 70, [applied.long_chain])]
    grades = applied.jaxlp_grades(cases)
    assert "wrong" not in grades and grades.count("right") > 62
