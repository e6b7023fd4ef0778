"""Seeded problem generators. A problem is a dict of `LP` arguments."""

import numpy as np


def standard(seed, m=4, n=10):
    """A feasible, bounded and (almost surely) nondegenerate problem in standard form."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    c = A.T @ rng.normal(size=m) + rng.uniform(0.1, 2, n)
    return {"c": c, "A_eq": A, "b_eq": A @ rng.uniform(0.1, 2, n)}


def stacked(problems):
    return {name: np.stack([problem[name] for problem in problems]) for name in problems[0]}


def general(seed, shape=(3, 5, 8), kind="mixed"):
    """A general-form problem with every kind of bound, and any status.

    `shape` counts equalities, inequalities and variables. Integer data gives heavy degeneracy and
    exactly dependent rows.
    """
    rng = np.random.default_rng([seed, *shape])
    m_eq, m_ub, n = shape
    m = m_eq + m_ub
    integer = kind == "degenerate" or rng.random() < 0.5

    def draw(*size):
        return rng.integers(-3, 4, size).astype(float) if integer else rng.normal(size=size)

    def slack(size):
        return np.abs(draw(size)) * (rng.random(size) < (0.3 if kind == "degenerate" else 0.85))

    A = draw(m, n) * (rng.random((m, n)) < rng.choice([0.3, 0.6, 1.0]))
    for _ in range(rng.integers(3) if m > 2 else 0):
        row, first, second = rng.permutation(m)[:3]
        A[row] = rng.integers(-1, 3) * A[first] + rng.integers(-1, 2) * A[second]
    x = draw(n)
    lower = np.where(rng.random(n) < 0.75, x - slack(n), -np.inf)
    upper = np.where(rng.random(n) < 0.35, x + slack(n), np.inf)
    b = A @ x
    b_ub = np.where(rng.random(m_ub) < 0.85, b[m_eq:] + slack(m_ub), np.inf)
    b_lb = np.where(rng.random(m_ub) < 0.3, b[m_eq:] - slack(m_ub), -np.inf)

    def dual_feasible(low, high):
        return np.isfinite(low) * slack(len(low)) - np.isfinite(high) * slack(len(low))

    c = A.T @ np.concatenate([draw(m_eq), dual_feasible(b_lb, b_ub)]) + dual_feasible(lower, upper)
    if rng.random() < 0.3:
        c = draw(n) * (rng.random() < 0.9)
    if rng.random() < 0.3:
        move = 2 * draw(m)
        b, b_ub, b_lb = b + move, b_ub + move[m_eq:], b_lb + move[m_eq:]
    problem = {"c": c, "A_eq": A[:m_eq], "b_eq": b[:m_eq], "A_ub": A[m_eq:], "b_ub": b_ub}
    return problem | {"b_lb": b_lb, "lower": lower, "upper": upper}


def rescaled(problem, seed):
    """The same problem in other units, each from 1e-6 to 1e6, and the factor on its objective."""
    rng = np.random.default_rng([seed, 1])
    sizes = (len(problem["b_eq"]), len(problem["b_ub"]), len(problem["c"]), 1, 1)
    eq, ub, column, cost, size = (
        10 ** (rng.uniform(-6, 6, k) * (rng.random() < 0.6)) for k in sizes
    )
    scaled = {
        "c": problem["c"] * column * cost,
        "A_eq": eq[:, None] * problem["A_eq"] * column,
        "A_ub": ub[:, None] * problem["A_ub"] * column,
        "b_eq": problem["b_eq"] * eq * size,
    }
    scaled |= {name: problem[name] * ub * size for name in ("b_ub", "b_lb")}
    scaled |= {name: problem[name] / column * size for name in ("lower", "upper")}
    return scaled, (cost * size).item()


def with_huge_bounds(problem, seed):
    """Most infinite limits replaced by ones from 1e6 to 1e19."""
    rng = np.random.default_rng([seed, 2])
    changed = dict(problem)
    for name in ("lower", "upper", "b_lb", "b_ub"):
        limit = problem[name]
        huge = np.sign(limit) * 10 ** rng.uniform(6, 19, len(limit))
        changed[name] = np.where(np.isinf(limit) & (rng.random(len(limit)) < 0.8), huge, limit)
    return changed


def with_objective_cut(problem, fun, margin):
    """The last inequality replaced by cᵀx ≤ fun + margin: barely feasible, or barely not."""
    cut = {name: value.copy() for name, value in problem.items()}
    cut["A_ub"][-1], cut["b_ub"][-1], cut["b_lb"][-1] = problem["c"], fun + margin, -np.inf
    return cut


def padded(problem, shape):
    """The problem grown to `shape`, with empty rows and variables fixed at 0."""
    m_eq, m_ub, n = shape
    full = {"c": np.zeros(n), "A_eq": np.zeros((m_eq, n)), "b_eq": np.zeros(m_eq)}
    full |= {
        "A_ub": np.zeros((m_ub, n)),
        "b_ub": np.full(m_ub, np.inf),
        "b_lb": np.full(m_ub, -np.inf),
    }
    full |= {"lower": np.zeros(n), "upper": np.zeros(n)}
    for name, value in problem.items():
        full[name][tuple(map(slice, np.shape(value)))] = value
    return full


def every_kind_active():
    """A nondegenerate problem where each kind of row limit and bound binds, and one is free."""
    rng = np.random.default_rng(0)
    A, x, inf = rng.normal(size=(5, 7)), rng.normal(size=7), np.inf
    u, v = np.array([0.7, -0.4, -0.9, 0.6, 0]), np.array([0.8, -0.5, 0.3, 0, 0, 0, 0])
    problem = {
        "c": A.T @ u + v,
        "A_eq": A[:2],
        "b_eq": A[:2] @ x,
        "A_ub": A[2:],
        "offset": np.array(2.0),
    }
    problem |= {"b_ub": A[2:] @ x + [0, 1, 1], "b_lb": A[2:] @ x - [inf, 0, 1]}
    return problem | {
        "lower": x - [0, 1, 0, 1, 1, inf, inf],
        "upper": x + np.array([inf, 0, 1, inf, 1, 1, inf]),
    }


def mixed_batch(seed, integer=False, dependent=False, empty=False, count=64):
    """Instances of one 12×14 matrix, with tied optima. Costs, limits and bounds all vary."""
    rng, (m_eq, m_ub, n) = np.random.default_rng(seed), (5, 7, 14)

    def signed(*shape):
        return rng.integers(-3, 4, shape) * 1.0 if integer else rng.normal(size=shape)

    def positive(*shape):
        return rng.integers(0, 3, shape) * 1.0 if integer else rng.exponential(size=shape)

    def share(*shape):
        return rng.random(shape)

    def varied(draw, size):
        """Most entries are the whole batch's."""
        return np.where(share(count, size) < rates, draw(count, size), draw(1, size))

    rates = rng.choice([0.03, 0.15, 0.6], (count, 1))
    A = signed(m_eq + m_ub, n) * (share(m_eq + m_ub, n) < rng.choice([0.35, 0.6, 1]))
    if dependent:
        A[1], A[m_eq], A[m_eq + 1] = A[0] + A[2], A[3], -A[m_eq + 2]
        A[:, 0], A[:, 2] = A[:, 1], -A[:, 3] - A[:, 4]
    if empty:
        A[4] = A[-1] = A[:, -1] = 0
    x = varied(signed, n)
    z, kind = np.c_[x, x @ A[m_eq:].T], varied(share, n + m_ub)
    low = np.where((kind < 0.2) | (kind > 0.88), -np.inf, z - varied(positive, n + m_ub))
    high = np.where(kind > 0.6, np.inf, z + varied(positive, n + m_ub))
    low, high = (np.where(abs(kind - 0.23) < 0.03, z, limit) for limit in (low, high))
    v = varied(signed, n + m_ub) * (varied(share, n + m_ub) < 0.5)
    v = np.where(np.isinf(np.where(v > 0, low, high)), 0, v)
    c = np.c_[varied(signed, m_eq), v[:, n:]] @ A + v[:, :n]
    b = x @ A[:m_eq].T + (share(count, 1) < 0.15) * 2 * signed(count, m_eq)
    rows = {"A_eq": A[:m_eq], "b_eq": b, "A_ub": A[m_eq:], "b_lb": low[:, n:], "b_ub": high[:, n:]}
    return rows | {"c": np.where(abs(c) < 1e-12, 0, c), "lower": low[:, :n], "upper": high[:, :n]}


def pick(batch, index):
    """One instance of a batch that shares only its matrices."""
    return {name: a if name[0] == "A" else a[index] for name, a in batch.items()}
