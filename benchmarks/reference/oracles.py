"""Independent checks: SciPy's HiGHS, and certificates verified in plain NumPy."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from jaxlp import LP, Certificate, Conflict, Status

Problem = dict[str, Any]  # the arguments of `LP`, for a minimisation


def as_rows(problem: Problem) -> tuple[Any, ...]:
    """(A, low, high, lower, upper), with low ≤ A x ≤ high and lower ≤ x ≤ upper."""
    n = len(problem["c"])
    blocks, low, high = [scipy.sparse.csr_array((0, n))], [[]], [[]]
    for matrix, bottom, top in (("A_eq", "b_eq", "b_eq"), ("A_ub", "b_lb", "b_ub")):
        if problem.get(matrix) is not None:
            blocks.append(scipy.sparse.csr_array(problem[matrix], dtype=float))
            for limits, name, default in ((low, bottom, -np.inf), (high, top, np.inf)):
                given = problem.get(name)
                limits.append(
                    np.full(blocks[-1].shape[0], default if given is None else given, float)
                )
    bounds = (np.full(n, problem.get(k, d), float) for k, d in (("lower", 0), ("upper", np.inf)))
    return scipy.sparse.vstack(blocks).tocsr(), np.concatenate(low), np.concatenate(high), *bounds


def highs(problem: Problem) -> tuple[Status, Any]:
    """The status, and the objective if there is one. Feasibility is settled by its own solve."""
    A, low, high, lower, upper = as_rows(problem)
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal

    def run(c: np.ndarray, method: str = "highs") -> Any:
        return scipy.optimize.linprog(
            c,
            scipy.sparse.vstack([A[above], -A[below]]),
            np.concatenate([high[above], -low[below]]),
            A[equal],
            high[equal],
            np.stack([lower, upper], axis=1),
            method=method,
            options={"presolve": False, "primal_feasibility_tolerance": 1e-9},
        )

    result = run(np.asarray(problem["c"], float))
    if result.status == 4:  # its simplex method can fail where optima tie
        result = run(np.asarray(problem["c"], float), "highs-ipm")
    if result.status == 0:
        return Status.OPTIMAL, result.fun
    return (Status.UNBOUNDED if run(np.zeros(len(lower))).status == 0 else Status.INFEASIBLE), None


def violation(problem: Problem, x: Any) -> float:
    """The largest violation of a row or bound, relative to the size of the rows' terms."""
    A, low, high, lower, upper = as_rows(problem)
    x = np.asarray(x, float)
    excess = np.concatenate([low - A @ x, A @ x - high, lower - x, x - upper, [0]])
    return excess.max() / (1 + np.max(abs(A) @ np.abs(x), initial=0))


def proves_infeasible(problem: Problem, certificate: Certificate) -> bool:
    """Whether the rows force (Aᵀy)ᵀx above the most that the bounds allow."""
    A, low, high, lower, upper = as_rows(problem)
    y = np.concatenate([certificate.u_eq, certificate.u_ub])
    w = A.T @ y
    forced = y[y > 0] @ low[y > 0] + y[y < 0] @ high[y < 0]
    reach = np.where(w > 0, upper, lower)
    open_ended = np.isinf(reach)
    margin = forced - w[~open_ended] @ reach[~open_ended]
    leak = np.max(np.abs(w[open_ended]), initial=0)
    return bool(margin > 0 and leak <= 1e-6 * margin)


def proves_unbounded(problem: Problem, certificate: Certificate, x: Any) -> bool:
    """Whether x is feasible, and the ray keeps it so while the cost falls."""
    A, low, high, lower, upper = as_rows(problem)
    ray = np.asarray(certificate.x)
    change = np.concatenate([A @ ray, ray])
    floors, ceilings = np.concatenate([low, lower]), np.concatenate([high, upper])
    leak = np.concatenate([-change[np.isfinite(floors)], change[np.isfinite(ceilings)], [0]]).max()
    gain = -np.dot(problem["c"], ray)
    return bool(gain > 0 and leak <= 1e-6 * gain and violation(problem, x) <= 1e-7)


def _members(found: Conflict) -> np.ndarray:
    return np.concatenate([found.eq, found.ub, found.lower, found.upper])


def _can_hold(problem: Problem, members: np.ndarray) -> bool:
    A, low, high, lower, upper = as_rows(problem)
    rows, has_lower, has_upper = np.split(members, [len(low), len(low) + len(lower)])
    kept = {"c": np.zeros(len(lower)), "A_ub": A[rows], "b_lb": low[rows], "b_ub": high[rows]}
    kept |= {
        "lower": np.where(has_lower, lower, -np.inf),
        "upper": np.where(has_upper, upper, np.inf),
    }
    return highs(kept)[0] == Status.OPTIMAL


def is_infeasible(problem: Problem, found: Conflict) -> bool:
    return not _can_hold(problem, _members(found))


def is_irreducible(problem: Problem, found: Conflict) -> bool:
    members = _members(found)
    without_one = (members & (np.arange(len(members)) != k) for k in np.flatnonzero(members))
    return is_infeasible(problem, found) and all(_can_hold(problem, rest) for rest in without_one)


def arguments(lp: LP) -> Problem:
    """An `LP` as the dict of a minimisation."""
    names = ("A_eq", "b_eq", "A_ub", "b_ub", "b_lb", "lower", "upper")
    return {"c": -lp.c if lp.maximize else lp.c} | {name: getattr(lp, name) for name in names}
