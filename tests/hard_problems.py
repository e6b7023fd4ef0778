"""Ordinary LPs that are hard on an interior-point method. Each gives (problem, right answer)."""

import itertools

import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.reference.oracles import highs


def transport(costs, supplies, demands):
    rows, columns = costs.shape
    A = np.r_[np.repeat(np.eye(rows), columns, axis=1), np.tile(np.eye(columns), rows)]
    return {"c": costs.ravel(), "A_eq": A, "b_eq": np.r_[supplies, demands]}


def masses(rng, n, least):
    """Two distributions, with entries from `least` to about 1."""
    both = least ** rng.uniform(size=(2, n))
    return both / both.sum(axis=1, keepdims=True)


def forbidden_pairs(rng):
    costs = rng.integers(1, 10, (4, 4)).astype(float)
    allowed = (rng.random((4, 4)) < 0.3) | np.eye(4, dtype=bool)[rng.permutation(4)]
    costs[~allowed] = 10.0 ** rng.integers(12, 16)
    best = min(costs[range(4), order].sum() for order in itertools.permutations(range(4)))
    return transport(costs, *np.ones((2, 4))), best


def one_marginal_in_float32(rng):
    costs, (a, b) = rng.uniform(size=(8, 8)), masses(rng, 8, 0.5)
    return transport(costs, a.astype(np.float32), b), highs(transport(costs, a, b))[1]


def _median_fit(X, y):
    m, p = X.shape
    A, lower = np.c_[X, np.eye(m), -np.eye(m)], np.repeat([-np.inf, 0], [p, 2 * m])
    return {"c": np.repeat([0.0, 1.0], [p, 2 * m]), "A_eq": A, "b_eq": y, "lower": lower}


def minimax_fit(X, y):
    A = np.c_[np.r_[X, -X], -np.ones(2 * len(y))]
    return {"c": np.eye(A.shape[1])[-1], "A_ub": A, "b_ub": np.r_[y, -y], "lower": -np.inf}


def one_outlier(rng):
    X = np.c_[np.ones(28), rng.normal(size=(28, 3))]
    y = X @ rng.normal(size=4) + rng.normal(size=28)
    y[0] = 100  # any response above the fit pulls on it equally
    tame = highs(_median_fit(X, y))[1]
    y[0] = 10 ** rng.uniform(6, 9)
    return _median_fit(X, y), tame + y[0] - 100


def timestamps(rng):
    seconds, y = np.sort(rng.uniform(0, 100, 10)).round(), rng.normal(size=10)
    tame, wild = (np.c_[np.ones(10), epoch + seconds] for epoch in (0, 1.8e9))
    return _median_fit(wild, y), highs(_median_fit(tame, y))[1]


def polynomial_fit(rng):
    t, y = np.linspace(0, 1, 16), rng.normal(size=16)
    chebyshev = np.polynomial.chebyshev.chebvander(2 * t - 1, 9)
    return minimax_fit(np.vander(t, 10), y), highs(minimax_fit(chebyshev, y))[1]


def thin_slab(rng):
    """A turned box, flat along one axis and 1e-7 wide along two."""
    axes, corner = np.linalg.qr(rng.normal(size=(4, 4)))[0], 5 * rng.normal(size=4)
    widths, c = np.array([0, 1e-7, 1e-7, 1]), rng.normal(size=4)
    rows = {"A_ub": np.r_[axes, -axes], "b_ub": np.r_[axes @ corner + widths, -axes @ corner]}
    return rows | {"c": c, "lower": -np.inf}, c @ corner + np.minimum(axes @ c, 0) @ widths


def patient_decisions(rng):
    """Two actions in each of six states. The right values are the best of all the policies'."""
    moves, rewards = (1 - 1e-6) * rng.dirichlet(np.full(6, 0.1), (2, 6)), rng.uniform(size=(2, 6))
    best = max(
        np.linalg.solve(np.eye(6) - moves[policy, range(6)], rewards[policy, range(6)]).sum()
        for policy in itertools.product((0, 1), repeat=6)
    )
    A = (moves - np.eye(6)).reshape(12, 6)
    return {"c": np.ones(6), "A_ub": A, "b_ub": -rewards.ravel(), "lower": -np.inf}, best


def metabolism(seed):
    """Flux variability in a network too large to pivot, with dead ends and trace ingredients."""
    rng, (m, n) = np.random.default_rng(0), (700, 1000)
    tails = np.arange(n) * m // n
    heads, S = (tails + rng.choice([-9, -4, -1, 1, 2, 7], n)) % m, scipy.sparse.lil_array((m, n))
    S[tails, np.arange(n)], S[heads, np.arange(n)] = -1, 1
    S[tails[::40], np.arange(0, n, 40)] = 0  # exchanges
    S[::25, [1]] = -(10 ** rng.uniform(-6, 0, (m // 25, 1)))  # growth
    lower = np.where(rng.random(n) < 0.7, -1000.0, 0)
    c = np.eye(n)[np.random.default_rng(seed).integers(n)] * (-1) ** seed
    problem = {"c": c, "A_eq": S, "b_eq": np.zeros(m), "lower": lower, "upper": 1000.0}
    return problem, highs(problem)[1]


def compounding(rng):
    """A deposit of 1 grows by 1e12 or more, and the last balance is maximised."""
    periods = rng.integers(13, 30)
    rates = 10 ** (rng.uniform(12, 17) / periods) * rng.uniform(0.98, 1.02, periods)
    A = np.eye(periods + 1) - np.diag(rates, -1)
    return {"c": -np.eye(periods + 1)[-1], "A_eq": A, "b_eq": np.eye(periods + 1)[0]}, -rates.prod()


def unstable_plant(rng):
    """A state that grows whatever the control. The least sum of its sizes has full control."""
    steps, pole, first = 20, rng.uniform(1.5, 5), rng.uniform(2, 4)
    moves, b = np.eye(steps) - pole * np.eye(steps, k=-1), pole * first * np.eye(steps)[0]
    bounds = {
        "lower": np.repeat([0, -1], [2 * steps, steps]),
        "upper": np.repeat([np.inf, 1], [2 * steps, steps]),
    }
    problem = {
        "c": np.repeat([1, 0], [2 * steps, steps]),
        "A_eq": np.c_[moves, -moves, -np.eye(steps)],
        "b_eq": b,
    }
    return problem | bounds, np.linalg.solve(moves, b - 1).sum()


def nearly_full_store(rng, hours=130, kept=0.9):
    """It leaks, and must end within a millionth of the most that it can hold."""
    eye, prices = scipy.sparse.eye_array(hours), rng.uniform(10, 70, hours)
    A = scipy.sparse.hstack(
        [-0.9 * eye, eye / 0.9, eye - kept * scipy.sparse.eye_array(hours, k=-1)]
    )
    lower = np.zeros(3 * hours)
    lower[-1] = (1 - 1e-6) * 0.9 * (1 - kept**hours) / (1 - kept)
    problem = {
        "c": np.r_[prices, -prices, np.zeros(hours)],
        "A_eq": A.tocsr(),
        "b_eq": np.zeros(hours),
    }
    problem |= {"lower": lower, "upper": np.repeat([1, 100.0], [2 * hours, hours])}
    return problem, highs(problem)[1]


def power_flow(loads, side=9):
    """A square grid with some very short lines. The variables are outputs, and then free angles."""
    rng, buses = np.random.default_rng(0), side * side
    step = scipy.sparse.eye_array(side - 1, side) - scipy.sparse.eye_array(side - 1, side, k=1)
    eye = scipy.sparse.eye_array(side)
    lines = scipy.sparse.vstack(
        [scipy.sparse.kron(eye, step), scipy.sparse.kron(step, eye)]
    ).tocsr()
    count, plants = lines.shape[0], scipy.sparse.eye_array(buses, format="csr")[:, ::4]
    reactance = np.where(rng.random(count) < 0.1, 1e-4, 10 ** rng.uniform(-2, -0.5, count))
    flows, k = (scipy.sparse.diags_array(1 / reactance) @ lines)[:, 1:], plants.shape[1]
    limits = rng.uniform(0.8, 2, count)
    return {
        "c": np.r_[rng.uniform(10, 80, k), np.zeros(buses - 1)],
        "A_eq": scipy.sparse.hstack([plants, -lines.T @ flows]).tocsr(),
        "b_eq": loads * rng.uniform(0, 0.5, buses),
        "A_ub": scipy.sparse.hstack([scipy.sparse.csr_array((count, k)), flows]).tocsr(),
        "b_ub": limits,
        "b_lb": -limits,
        "lower": np.repeat([0, -np.inf], [k, buses - 1]),
        "upper": np.r_[rng.uniform(1, 3, k), np.full(buses - 1, np.inf)],
    }


def central_plan(costs, supplies, demands, mu):
    """The plan μ/(cost − f − g) with the given marginals, by scaling one side at a time."""

    def fitted(reduced, totals):
        gaps = reduced - reduced.min(axis=1, keepdims=True)

        def margin(gap, total):
            def excess(log):
                return np.log(np.sum(mu / (gap + np.exp(log))) / total)

            return np.exp(
                scipy.optimize.brentq(
                    excess, *np.log([mu / total / 2, 2 * len(gap) * mu / total]), xtol=1e-14
                )
            )

        return gaps + np.array([*map(margin, gaps, totals)])[:, None]

    reduced = costs
    for _ in range(3000):
        reduced = fitted(fitted(reduced, supplies).T, demands).T
        if np.allclose((mu / reduced).sum(axis=1), supplies, rtol=1e-10, atol=0):
            return mu / reduced
    raise AssertionError("the reference did not converge")


SMALL_KINDS = [
    forbidden_pairs,
    one_marginal_in_float32,
    one_outlier,
    timestamps,
    polynomial_fit,
    thin_slab,
    patient_decisions,
]
