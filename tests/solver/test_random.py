"""Seeded general-form problems against HiGHS. JAXLP_SEEDS sets how many, for each shape."""

import collections
import functools
import os

import jax
import numpy as np
import pytest
from problems import general, rescaled, stacked, with_huge_bounds, with_objective_cut
from support import optimised_jit, solve_stacked

import jaxlp
from benchmarks.reference.oracles import highs, proves_infeasible, proves_unbounded, violation
from jaxlp import Status

SEEDS = int(os.environ.get("JAXLP_SEEDS", "125"))
# A small factor, more rows than columns, a LAPACK factor, and the factor by columns.
SHAPES = [(3, 5, 8), (2, 12, 5), (9, 12, 30), (1, 30, 6)]


@functools.cache
def references(shape):
    problems = [
        general(seed, shape, "degenerate" if seed % 2 else "mixed") for seed in range(2 * SEEDS)
    ]
    return [(problem, *highs(problem)) for problem in problems]


@optimised_jit
@jax.vmap
def as_users_compile_it(problem):
    return jaxlp.solve(jaxlp.LP(**problem))


def solve_all(problems):
    """The first shape goes under jit, in batches of one size, which share a compilation."""
    if problems[0]["A_ub"].shape != SHAPES[0][1:]:
        batch = solve_stacked(stacked(problems))
        return [batch[index] for index in range(len(problems))]
    solutions = []
    for start in range(0, len(problems), 50):
        part = problems[start : start + 50]
        batch = jax.device_get(as_users_compile_it(stacked((part * 50)[:50])))
        solutions += [batch[index] for index in range(len(part))]
    return solutions


@pytest.mark.parametrize("shape", SHAPES)
def test_status_objective_and_proof(shape):
    problems, statuses, funs = zip(*references(shape), strict=True)
    assert {Status.OPTIMAL, Status.INFEASIBLE} <= set(statuses)
    for problem, status, fun, solution in zip(
        problems, statuses, funs, solve_all(problems), strict=True
    ):
        assert solution.status == status
        if status == Status.OPTIMAL:
            assert solution.fun == pytest.approx(fun, rel=1e-7, abs=1e-7)
            assert violation(problem, solution.x) <= 1e-8
            assert max(solution.primal_residual, solution.dual_residual, solution.gap) <= 1e-8
        elif status == Status.INFEASIBLE:
            assert proves_infeasible(problem, solution.certificate)
        else:
            assert proves_unbounded(problem, solution.certificate, solution.x)


def hard_variants(shape):
    """Problems whose answers follow from a well-scaled one's: (problem, status, fun, unit)."""
    for seed, (problem, status, fun) in enumerate(references(shape)):
        scaled, unit = rescaled(problem, seed)
        yield scaled, status, fun, unit
        if status != Status.UNBOUNDED:
            yield with_huge_bounds(problem, seed), status, fun, 1
        if seed % 4 == 0:
            uncut_status, best = highs(with_objective_cut(problem, np.inf, 0))
            if uncut_status == Status.OPTIMAL:
                margin = 10 ** np.random.default_rng(seed).uniform(-6, -2) * (1 + abs(best))
                yield with_objective_cut(problem, best, margin), Status.OPTIMAL, best, 1
                yield with_objective_cut(problem, best, -margin), Status.INFEASIBLE, None, 1


def test_scaling_huge_bounds_and_near_infeasibility():
    counts = collections.Counter()
    for shape in SHAPES:
        cases = list(hard_variants(shape))
        for (_, status, fun, unit), solution in zip(
            cases, solve_all([case[0] for case in cases]), strict=True
        ):
            undecided = solution.status in (Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR)
            counts["undecided" if undecided else status.name] += 1
            assert undecided or solution.status == status
            if solution.success:
                assert solution.fun / unit == pytest.approx(fun, rel=1e-6, abs=1e-6)
    print(dict(counts))
    assert counts["UNBOUNDED"] > 0
    assert counts["undecided"] <= 0.001 * counts.total()


def test_the_papers_method_is_never_wrong():
    problems, statuses, funs = zip(*references(SHAPES[0]), strict=True)
    lps = jaxlp.LP(**stacked(problems))
    batch = jax.device_get(jaxlp.solve_batch(lps, method=jaxlp.barrier_newton()))
    decided = ~np.isin(batch.status, [Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR])
    assert decided.mean() >= 0.98
    np.testing.assert_array_equal(batch.status[decided], np.array(statuses)[decided])
    np.testing.assert_allclose(
        batch.fun[batch.success], np.array(funs, float)[batch.success], rtol=1e-6, atol=1e-6
    )
