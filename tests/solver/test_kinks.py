"""At a degenerate vertex, the derivative is that of an optimal basis."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxlp


def test_variables_that_move_on_neither_side_have_no_derivative():
    lp = jaxlp.LP([-2.0, -3, -1, 5], A_eq=[[1.0, 1, 1, -1]], b_eq=[1], upper=[9.0, 1, 9, 9])
    dx = jax.jacfwd(lambda b: jaxlp.solve(lp.replace(b_eq=b)).x)(np.ones(1))[:, 0]
    assert dx.round(12).tolist() in ([1, 0, 0, 0], [0, 1, 0, 0])


@pytest.mark.parametrize(("seed", "capacity"), [(1, 2.0), (2, 0.95), (3, 3.8)])
def test_a_full_or_empty_store_is_within_the_one_sided_slopes_as_often_as_a_vertex(seed, capacity):
    rng, hours, count = np.random.default_rng(seed), 8, 64
    now, prices = np.eye(hours), rng.uniform(10, 50, (count, hours))
    c = np.c_[prices + 5, 5 - prices, np.zeros((count, hours))]
    A = np.c_[-0.95 * now, now / 0.95, now - np.eye(hours, k=-1)]
    upper = np.repeat([1, 1, capacity], hours)
    b = np.outer(rng.choice([0, 0.95, capacity], count), now[0])

    def next_charge(k, more):
        bounds = np.c_[0 * upper, upper]
        return scipy.optimize.linprog(c[k], A_eq=A, b_eq=b[k] + more * now[0], bounds=bounds).x[
            -hours
        ]

    charges = [[next_charge(k, more) for more in (-1e-5, 0, 1e-5)] for k in range(count)]
    low, high = np.sort(np.diff(charges) / 1e-5).T

    def outside(**options):
        def total(b):
            lp = jaxlp.LP(c, A_eq=A, b_eq=b, upper=upper)
            return jaxlp.solve_batch(lp, share_basis=False, **options).x[:, -hours].sum()

        slopes = jax.grad(total)(b)[:, 0]
        return np.sum((slopes < low - 1e-4) | (slopes > high + 1e-4))

    assert np.sum(high - low > 0.1) > 5 and outside() <= outside(vertex=True) + 2


def test_a_basis_that_lacks_only_a_redundant_row_is_told_from_a_kink():
    """Transport with whole supplies has kinks, and with others it has none."""
    rng, n, count = np.random.default_rng(0), 4, 16
    A = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    c, weights = rng.uniform(1, 2, (2, count, n * n))
    b = rng.uniform(0.5, 1, (count, n * n)) @ A.T
    b[count // 2 :] = 1
    db = rng.normal(size=(count, n * n)) @ A.T

    def plan(b):
        return jaxlp.solve_batch(jaxlp.LP(c, A_eq=A, b_eq=b), share_basis=False).x

    x, dx = jax.jvp(plan, (b,), (db,))
    slopes = jax.grad(lambda b: (weights * plan(b)).sum())(b)
    np.testing.assert_allclose(dx @ A.T, db, atol=1e-9)
    np.testing.assert_allclose((slopes * db).sum(1), (weights * dx).sum(1), atol=1e-9)
    for k in range(count):  # the variables that move are a basis, and an optimal one
        used = np.abs(dx[k]) + x[k] > 1e-9
        u = np.linalg.lstsq(A[:, used].T, c[k, used])[0]
        assert used.sum() == 2 * n - 1 and (c[k] - u @ A).min() > -1e-9
