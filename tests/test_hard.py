"""Wild entries, near-dependence and thin sets: never a wrong answer, and seldom none."""

import hard_problems
import jax
import numpy as np
import pytest
from hard_problems import central_plan, masses, transport
from problems import stacked
from support import solve_stacked

import jaxlp
from benchmarks import applied
from jaxlp import LP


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
