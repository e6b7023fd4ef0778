"""Kinds of problem that trip solvers up: alone, under jit and within a batch."""

import json

import jax
import numpy as np
import pytest
from problems import general, padded, stacked
from support import SHARED, solve_stacked

import jaxlp
from benchmarks.reference.oracles import highs, proves_infeasible, proves_unbounded
from jaxlp import LP, Status

SHAPE = (6, 4, 9)
solve_jitted = jax.jit(lambda problem: jaxlp.solve(LP(**problem), inline=True))
solve_linked = jax.jit(lambda problem: jaxlp.solve_batch(LP(**problem)))


def zero_rows(p, rng):
    p["A_eq"][0] = p["A_ub"][0] = 0
    p["b_eq"][0] = rng.choice([0, 0, 1])


def duplicate_rows(p, rng):
    p["A_eq"][3:], p["b_eq"][3:] = p["A_eq"][:3], p["b_eq"][:3] + rng.choice([0, 0, 1e-3])


def more_rows_than_columns(p, rng):
    p["A_eq"][:, 3:] = p["A_ub"][:, 3:] = p["c"][3:] = 0
    p["b_eq"] = p["A_eq"] @ np.clip(0, p["lower"], p["upper"])


def no_interior(p, rng):
    p["A_ub"][1], p["b_ub"][1] = -p["A_ub"][0], -min(p["b_ub"][0], 1)
    p["b_ub"][0], p["b_lb"][:2] = -p["b_ub"][1], -np.inf


def zero_cost(p, rng):
    p["c"] *= 0


def zero_right_hand_side(p, rng):
    p["b_eq"][:], p["b_ub"][:], p["b_lb"][:], p["lower"][:], p["upper"][:] = (
        0,
        0,
        -np.inf,
        0,
        np.inf,
    )


def infinite_right_hand_sides(p, rng):
    p["b_ub"][:], p["b_lb"][:] = np.inf, -np.inf


def all_fixed(p, rng):
    p["lower"] = p["upper"] = rng.integers(-1, 2, 9).astype(float)
    p["b_eq"] = p["A_eq"] @ p["lower"]


def all_free(p, rng):
    p["lower"][:], p["upper"][:] = -np.inf, np.inf


def only_equalities_and_free(p, rng):
    all_free(p, rng)
    infinite_right_hand_sides(p, rng)
    p["c"] = p["A_eq"].T @ rng.integers(-2, 3, 6) + rng.choice([0, 0, 1])


KINDS = [
    zero_rows,
    duplicate_rows,
    more_rows_than_columns,
    no_interior,
    zero_cost,
    zero_right_hand_side,
    infinite_right_hand_sides,
    all_fixed,
    all_free,
    only_equalities_and_free,
]


def in_a_batch(problems):
    return solve_stacked(stacked((problems * 40)[:40]))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_agrees_with_highs(kind):
    problems = [general(seed, SHAPE) for seed in range(40)]
    for seed, problem in enumerate(problems):
        kind(problem, np.random.default_rng(seed))
    batch = in_a_batch(problems)
    for index, problem in enumerate(problems):
        status, fun = highs(problem)
        jitted = jax.device_get([solve_jitted(problem), solve_linked(problem)])
        for solution in (batch[index], *jitted):
            assert solution.status == status
            if status == Status.OPTIMAL:
                assert solution.fun == pytest.approx(fun, rel=1e-7, abs=1e-7)
            elif status == Status.INFEASIBLE:
                assert proves_infeasible(problem, solution.certificate)
            else:
                assert proves_unbounded(problem, solution.certificate, solution.x)


@pytest.mark.parametrize(
    "changes",
    [
        {"lower": 2, "upper": 1},
        {"lower": np.inf, "upper": np.inf},
        {"b_lb": 1, "b_ub": 0},
        {"b_ub": -np.inf},
        {"b_eq": np.inf},
    ],
)
def test_contradictory_limits(changes):
    problem = general(0, SHAPE)
    for name, value in changes.items():
        problem[name][0] = value
    solution = solve_jitted(problem)
    assert (solution.status, solution.nit, solution.fun) == (Status.INFEASIBLE, 0, np.inf)
    assert np.isfinite(solution.x).all()


def test_empty_blocks():
    solution = jaxlp.linprog([2, -1], np.zeros((0, 2)), [], [], [], bounds=(-1, 3))
    np.testing.assert_array_equal(solution.x, [-1, 3])


def shared_cases():
    path = SHARED / "cases.json"
    cases = json.loads(path.read_text()) if path.exists() else []
    return [pytest.param(case, id=case["name"]) for case in cases]


@pytest.mark.parametrize("case", shared_cases())
def test_shared_cases(case):
    given = dict(case["problem"])
    limits = np.array(given.pop("bounds", [[0, None]] * len(given["c"])), float)
    lower, upper = np.nan_to_num(limits[:, 0], nan=-np.inf), np.nan_to_num(limits[:, 1], nan=np.inf)
    problem = padded(given | {"lower": lower, "upper": upper}, SHAPE)
    batch = in_a_batch([problem, general(0, SHAPE), general(1, SHAPE)])
    for solution in (jaxlp.linprog(**case["problem"]), solve_jitted(problem), batch[0]):
        assert Status(int(solution.status)).name == case["status"].upper()
        if "fun" in case:
            assert solution.fun == pytest.approx(case["fun"], rel=1e-9, abs=1e-15)
        if "x" in case:
            np.testing.assert_allclose(solution.x[: len(case["x"])], case["x"], atol=1e-9)
