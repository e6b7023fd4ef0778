"""Central points and their derivatives in 60 digits, by Newton's method on the barrier."""

import mpmath
import numpy as np

DIGITS = 60
exact = np.vectorize(mpmath.mpf, otypes=[object])


def _solved(matrix, right):
    """Gaussian elimination with partial pivoting, for several right-hand sides."""
    work, size = np.c_[matrix, right], len(matrix)
    for k in range(size):
        best = k + np.argmax(abs(work[k:, k]))
        work[[k, best]] = work[[best, k]]
        work[k] /= work[k, k]
        for i in np.flatnonzero(work[:, k] != 0):
            work[i] -= (i != k) * work[i, k] * work[k]
    return work[:, size:]


def _inequalities(p, finite):
    eye = np.eye(len(p["c"]))
    G, h = np.r_[p["A_ub"], -eye, eye], np.r_[p["b_ub"], -p["lower"], p["upper"]]
    return G[finite], h[finite]


def _newton(p, finite, x, mu):
    """The system's matrix, and the gradient of the barrier."""
    (G, h), A = _inequalities(p, finite), p["A_eq"]
    gaps = h - G @ x
    matrix = np.block([[mu * (G.T / gaps**2) @ G, A.T], [A, np.zeros((len(A), len(A)))]])
    return matrix, p["c"] + mu * G.T @ (1 / gaps)


def derivatives(problem, inside, mu, tangents):
    """dx along each of the tangents. The equalities are independent, and `inside` is interior."""
    finite, n = np.isfinite(_inequalities(problem, slice(None))[1]), len(inside)
    with mpmath.workdps(DIGITS):
        p, x = {name: exact(a) for name, a in problem.items()}, exact(inside)
        G, h = _inequalities(p, finite)
        top = np.abs(problem["c"]).max() + 1
        for level in [*np.geomspace(top, 2 * mu, 2 + int(abs(np.log10(top / mu)))), mu]:
            for _ in range(300):
                matrix, gradient = _newton(p, finite, x, level)
                step, u = np.split(
                    _solved(matrix, np.r_[-gradient, p["b_eq"] - p["A_eq"] @ x])[:, 0], [n]
                )
                rates = G @ step / (h - G @ x)
                x = x + step / max(1, 1.05 * rates.max())
                if abs(rates).max() < (1e-30 if level == mu else 0.5):
                    break
            else:
                raise AssertionError("the reference did not converge")

        def conditions(p):
            return np.r_[_newton(p, finite, x, mu)[1] + p["A_eq"].T @ u, p["A_eq"] @ x - p["b_eq"]]

        size = mpmath.mpf(10) ** -28
        ends = [
            [
                conditions(p | {name: p[name] + way * exact(t) for name, t in tangent.items()})
                for way in (-size, size)
            ]
            for tangent in tangents
        ]
        changes = np.array([(before - after) / (2 * size) for before, after in ends]).T
        return _solved(matrix, changes)[:n].T.astype(float)
