"""Each model gives (problem, parameters, variables), with seeded values in the parameters."""

import cvxpy as cp
import numpy as np


def _parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def transport(rng):
    plan = cp.Variable((3, 4))
    cost, supply = _parameter(rng.uniform(size=(3, 4))), _parameter(rng.uniform(2, 3, 3))
    rows = [
        plan >= 0,
        cp.sum(plan, axis=1) <= supply,
        cp.sum(plan, axis=0) == rng.uniform(1, 1.4, 4),
    ]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), rows), [cost, supply], [plan]


def production(rng):
    profit, use = _parameter(rng.uniform(1, 2, 4)), _parameter(rng.uniform(0.5, 2, (2, 4)))
    most, fee = _parameter(rng.uniform(0.5, 1, 4)), _parameter(0.5)
    x = cp.Variable(4, bounds=[0, None])
    return (
        cp.Problem(cp.Maximize(profit @ x - fee + 2), [use @ x <= 2, x <= most]),
        [profit, use, most, fee],
        [x],
    )


def robust_fit(rng):
    w, level = cp.Variable(3), cp.Variable()
    X, y, weight = (
        _parameter(rng.normal(size=(7, 3))),
        _parameter(rng.normal(size=7)),
        _parameter(0.3, nonneg=True),
    )
    objective = cp.norm1(X @ w + level - y) + weight * cp.norm_inf(w)
    return cp.Problem(cp.Minimize(objective)), [X, y, weight], [w, level]


def tracking(rng):
    target, floor = _parameter(rng.uniform(size=4)), _parameter(rng.uniform(0, 0.1, 4))
    x = cp.Variable(4, bounds=[floor, 1])
    objective = cp.max(cp.abs(x - target)) + rng.uniform(0, 0.1, 4) @ x
    return (
        cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, 2 * x <= 1.2]),
        [target, floor],
        [x],
    )


def structured(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    noise = rng.normal(size=(3, 3))
    cost, cap = (
        _parameter(noise + noise.T, symmetric=True),
        _parameter(np.diag(rng.uniform(1, 2, 3)), diag=True),
    )
    rows = [S >= -1, 1 + cap >= S, cp.diag(D) == 2 * cp.diag(S)]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, S))), rows), [cost, cap], [S, D]


MODELS = [transport, production, robust_fit, tracking, structured]


def dense(value):
    return np.array(value.toarray() if hasattr(value, "toarray") else value, float)
