"""Seeded LPs from applied families, with wild entries, shifts and near-dependence mixed in.

Each is made from a tame twin with the same optimum, which HiGHS solves to give the right objective.
A problem is a dict of `LP` arguments.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxlp

Problem = dict[str, np.ndarray]
Random = np.random.Generator
ACCURACY = 1e-6


def _problem(c: Any, lower: Any = 0.0, upper: Any = np.inf, **rows: Any) -> Problem:
    n = len(c)
    empty = {"A_eq": np.zeros((0, n)), "b_eq": [], "A_ub": np.zeros((0, n)), "b_ub": []}
    given = empty | rows | {"c": c, "lower": np.full(n, lower), "upper": np.full(n, upper)}
    return {name: np.array(value, float) for name, value in given.items()}


def _features(rng: Random, rows: int, columns: int) -> np.ndarray:
    return np.c_[np.ones(rows), rng.normal(size=(rows, columns - 1))]


def quantile_regression(rng: Random) -> Problem:
    X, eye, level = _features(rng, 24, 4), np.eye(24), rng.uniform(0.1, 0.9)
    y = X @ rng.normal(size=4) + rng.standard_t(2, 24)
    c = np.repeat([0, level, 1 - level], [4, 24, 24])
    return _problem(c, np.repeat([-np.inf, 0], [4, 48]), A_eq=np.c_[X, eye, -eye], b_eq=y)


def minimax_regression(rng: Random) -> Problem:
    X, ones = _features(rng, 16, 5), np.ones((16, 1))
    y = X @ rng.normal(size=5) + rng.uniform(-1, 1, 16)
    return _problem(
        np.eye(6)[-1], -np.inf, A_ub=np.block([[X, -ones], [-X, -ones]]), b_ub=np.r_[y, -y]
    )


def transport(rng: Random) -> Problem:
    masses = np.exp(rng.choice([0, 1, 3]) * rng.normal(size=(2, 7)))
    costs = rng.integers(1, 5, 49) if rng.random() < 0.3 else rng.uniform(size=49)
    A = np.r_[np.kron(np.eye(7), np.ones(7)), np.kron(np.ones(7), np.eye(7))]
    return _problem(costs, A_eq=A, b_eq=(100 * masses / masses.sum(1, keepdims=True)).ravel())


def network_flow(rng: Random) -> Problem:
    tails = rng.integers(14, size=50)
    heads, A = (tails + rng.integers(1, 14, 50)) % 14, np.zeros((14, 50))
    A[tails, np.arange(50)], A[heads, np.arange(50)] = 1, -1
    capacity = rng.integers(1, 9, 50)
    flow = rng.integers(0, capacity + 1) * (rng.random(50) < 0.4)
    return _problem(rng.integers(-2, 10, 50), 0, capacity, A_eq=A, b_eq=A @ flow)


def matrix_game(rng: Random) -> Problem:
    payoff = rng.integers(-3, 4, (15, 15)) if rng.random() < 0.5 else rng.normal(size=(15, 15))
    rows = {"A_ub": np.c_[payoff, -np.ones(15)], "b_ub": np.zeros(15)}
    lower = np.r_[np.zeros(15), -np.inf]
    return _problem(np.eye(16)[-1], lower, A_eq=[np.r_[np.ones(15), 0]], b_eq=[1], **rows)


def decision_process(rng: Random) -> Problem:
    moves, discount = rng.dirichlet(np.full(10, 0.2), 30), 1 - 10 ** rng.uniform(-3, -1)
    moves[moves < 1e-6] = 0
    A = discount * moves - np.repeat(np.eye(10), 3, axis=0)
    return _problem(np.full(10, 0.1), -np.inf, A_ub=A, b_ub=-rng.uniform(size=30))


def portfolio(rng: Random) -> Problem:
    """The least conditional value at risk, in percent, for at least the average return."""
    returns = rng.normal(0.5, 3, (24, 8)) + rng.normal(0, 2, (24, 1))
    losses = np.c_[-returns, -np.ones(24), -np.eye(24)]
    A_ub = np.r_[losses, [np.r_[-returns.mean(0), np.zeros(25)]]]
    return _problem(
        np.repeat([0, 1, 1 / (0.2 * 24)], [8, 1, 24]),
        np.repeat([0, -np.inf, 0], [8, 1, 24]),
        np.repeat([0.4, np.inf], [8, 25]),
        A_ub=A_ub,
        b_ub=np.r_[np.zeros(24), -returns.mean()],
        A_eq=[np.repeat([1, 0], [8, 25])],
        b_eq=[1],
    )


def dispatch(rng: Random) -> Problem:
    """Two plants, a store and shed load meet the demand in each of twelve hours."""
    eye = np.eye(12)
    A = np.hstack([eye, eye, eye, 0.99 * np.eye(12, k=-1) - eye])
    costs = np.r_[rng.uniform(10, 30, 12), np.full(12, 45), np.full(12, 1000), np.zeros(12)]
    upper = np.repeat([60, 30, np.inf, 40], 12)
    return _problem(costs, 0, upper, A_eq=A, b_eq=rng.uniform(20, 110, 12))


FAMILIES = [
    quantile_regression,
    minimax_regression,
    transport,
    network_flow,
    matrix_game,
    decision_process,
    portfolio,
    dispatch,
]


def _highs(p: Problem, **options: Any) -> Any:
    rows = {name: p[name] for name in ("A_ub", "b_ub", "A_eq", "b_eq")}
    return scipy.optimize.linprog(
        p["c"], **rows, bounds=np.c_[p["lower"], p["upper"]], options=options
    )


class Case(NamedTuple):
    problem: Problem
    fun: float
    unit: float = 1.0  # of the objective


Twist = Callable[[Case, Any, Random], Case]


def _substituted(case: Case, matrix: np.ndarray) -> Case:
    """With x = matrix·y, where the matrix changes only free variables."""
    p = case.problem
    return case._replace(problem=p | {name: p[name] @ matrix for name in ("c", "A_eq", "A_ub")})


def tame(case: Case, tame_result: Any, rng: Random) -> Case:
    return case


def huge_costs(case: Case, tame_result: Any, rng: Random) -> Case:
    """Variables that the optimum leaves at zero are forbidden by a price of up to 1e15."""
    p = case.problem
    unused = (tame_result.x == 0) & (p["lower"] == 0) & (rng.random(len(p["c"])) < 0.5)
    return case._replace(problem=p | {"c": np.where(unused, 10 ** rng.uniform(6, 15), p["c"])})


def huge_limits(case: Case, tame_result: Any, rng: Random) -> Case:
    """Limits that do not bind are moved out to as much as 1e15."""
    p, far = case.problem, 10 ** rng.uniform(6, 15)
    idle = (tame_result.slack > 1e-6) & (rng.random(len(p["b_ub"])) < 0.3)
    bounds = {"lower": np.maximum(p["lower"], -far), "upper": np.minimum(p["upper"], far)}
    return case._replace(problem=p | bounds | {"b_ub": np.where(idle, far, p["b_ub"])})


def shifted(case: Case, tame_result: Any, rng: Random) -> Case:
    """Variables are measured from an origin up to 1e6 away."""
    p = case.problem
    origin = np.round(10 ** rng.uniform(2, 6) * rng.normal(size=len(p["c"])))
    moved = {name: p[name] + origin for name in ("lower", "upper")}
    moved |= {f"b_{kind}": p[f"b_{kind}"] + p[f"A_{kind}"] @ origin for kind in ("eq", "ub")}
    offset = p["offset"] - p["c"] @ origin
    return case._replace(problem=p | moved | {"offset": np.array(offset)})


def nearly_dependent(case: Case, tame_result: Any, rng: Random) -> Case:
    """A free column, or else an equality, is swamped by up to 1e7 times another."""
    p, factor = case.problem, 10 ** rng.uniform(3, 7)
    free = np.flatnonzero(np.isinf(p["lower"]) & np.isinf(p["upper"]))
    if len(free) > 1:
        matrix = np.eye(len(p["c"]))
        matrix[tuple(rng.choice(free, 2, replace=False))] = factor
        return _substituted(case, matrix)
    mixing = np.eye(len(p["b_eq"]))
    if len(mixing) > 1:
        mixing[tuple(rng.choice(len(mixing), 2, replace=False))] = np.round(factor)
    return case._replace(problem=p | {name: mixing @ p[name] for name in ("A_eq", "b_eq")})


def odd_units(case: Case, tame_result: Any, rng: Random) -> Case:
    """Each row and column, and the objective, gets a unit from 1e-5 to 1e5."""
    p = case.problem
    eq, ub, column, (cost,) = (
        10 ** rng.uniform(-5, 5, size) for size in (len(p["b_eq"]), len(p["b_ub"]), len(p["c"]), 1)
    )
    scaled = {"c": cost * p["c"] * column, "offset": np.array(cost * p["offset"])}
    scaled |= {name: p[name] / column for name in ("lower", "upper")}
    for kind, row in (("eq", eq), ("ub", ub)):
        scaled |= {
            f"A_{kind}": row[:, None] * p[f"A_{kind}"] * column,
            f"b_{kind}": row * p[f"b_{kind}"],
        }
    return Case(scaled, cost * case.fun, cost)


def several(case: Case, tame_result: Any, rng: Random) -> Case:
    # A swamped column makes x so large that a huge limit could bind.
    for twist in (nearly_dependent if rng.random() < 0.5 else huge_limits, huge_costs, odd_units):
        case = twist(case, tame_result, rng) if rng.random() < 0.6 else case
    return case


TWISTS = [tame, huge_costs, huge_limits, shifted, nearly_dependent, odd_units, several]


def bounds_as_rows(p: Problem, library: Any = np) -> Problem:
    eye, low, high = np.eye(len(p["c"])), np.isfinite(p["lower"]), np.isfinite(p["upper"])
    rows = {
        "A_ub": library.concatenate([p["A_ub"], -eye[low], eye[high]]),
        "b_ub": library.concatenate([p["b_ub"], -p["lower"][low], p["upper"][high]]),
    }
    return p | rows | {"lower": np.full(len(eye), -np.inf), "upper": np.full(len(eye), np.inf)}


def equalities_as_pairs(p: Problem, library: Any = np) -> Problem:
    pairs = {
        f"{x}_ub": library.concatenate([p[f"{x}_ub"], p[f"{x}_eq"], -p[f"{x}_eq"]]) for x in "Ab"
    }
    return p | pairs | {"A_eq": p["A_eq"][:0], "b_eq": p["b_eq"][:0]}


def free_variables_split(p: Problem, library: Any = np) -> Problem:
    free = np.isinf(p["lower"]) & np.isinf(p["upper"])
    split = {
        name: library.concatenate([p[name], -p[name][..., free]], -1)
        for name in ("c", "A_eq", "A_ub")
    }
    lower, upper = np.where(free, 0, p["lower"]), p["upper"]
    return (
        p | split | {"lower": np.append(lower, lower[free]), "upper": np.append(upper, upper[free])}
    )


REWRITINGS = [bounds_as_rows, equalities_as_pairs, free_variables_split]


def _as_twist(rewriting: Callable[[Problem], Problem]) -> Twist:
    @functools.wraps(rewriting)
    def twist(case: Case, tame_result: Any, rng: Random) -> Case:
        return case._replace(problem=rewriting(case.problem))

    return twist


def long_chain(case: Case, tame_result: Any, rng: Random) -> Case:
    """The first variable compounds over 30 periods, by up to 1e16, and pays its cost at the end."""
    p, periods = case.problem, 30
    rate, n = 10 ** (rng.uniform(4, 16) / periods), len(p["c"])
    links = np.eye(periods, n + periods, n) - rate * np.eye(periods, n + periods, n - 1)
    links[0, [n - 1, 0]] = 0, -rate
    grown = {name: np.pad(p[name], ((0, 0), (0, periods))) for name in ("A_eq", "A_ub")}
    grown |= {"A_eq": np.r_[grown["A_eq"], links], "b_eq": np.pad(p["b_eq"], (0, periods))}
    grown["c"] = np.r_[0, p["c"][1:], np.zeros(periods - 1), p["c"][0] / rate**periods]
    grown["lower"] = np.r_[p["lower"], np.full(periods, 0 if p["lower"][0] >= 0 else -np.inf)]
    return case._replace(problem=p | grown | {"upper": np.r_[p["upper"], np.full(periods, np.inf)]})


# Each of these changes the problem's shape.
RESHAPINGS = [*map(_as_twist, REWRITINGS), long_chain]


def cases(
    family: Callable[[Random], Problem], seeds: int, twists: Sequence[Twist] = TWISTS
) -> Iterator[tuple[str, Case]]:
    for seed in range(seeds):
        rng = np.random.default_rng([seed, FAMILIES.index(family)])
        problem = family(rng) | {"offset": np.array(0.0)}
        result = _highs(
            problem, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10
        )
        assert result.success, result.message
        for twist in twists:
            yield twist.__name__, twist(Case(problem, result.fun), result, rng)


def grade(case: Case, status: int, fun: float) -> str:
    if status in (jaxlp.Status.ITERATION_LIMIT, jaxlp.Status.NUMERICAL_ERROR):
        return "undecided"
    close = status == 0 and abs(fun - case.fun) <= ACCURACY * (case.unit + abs(case.fun))
    return "right" if close else "wrong"


def jaxlp_grades(chosen: list[Case]) -> list[str]:
    stacked = {
        name: np.stack([case.problem[name] for case in chosen]) for name in chosen[0].problem
    }
    found = jax.device_get(jaxlp.solve_batch(jaxlp.LP(**stacked)))
    return list(map(grade, chosen, found.status, found.fun))


def highs_grade(case: Case) -> str:
    result = _highs(case.problem)
    return grade(
        case, result.status, result.fun + case.problem["offset"] if result.success else np.nan
    )
