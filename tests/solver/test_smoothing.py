import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.test_util import check_grads
from problems import every_kind_active, general, stacked
from support import optimised_jit

import jaxlp
from benchmarks.problems import families
from jaxlp import LP
from jaxlp._cli.grid import shortest_path_rows


def simplex(c, **options):
    return LP(c, A_eq=np.ones((1, len(c))), b_eq=[1.0], **options)


def test_the_simplex_matches_its_scalar_root_for_every_scheduled_mu():
    c = np.array([0.3, -0.2, 0.5, 0.1])

    @optimised_jit
    @chex.assert_max_traces(n=1)
    def run(step):
        mu = optax.exponential_decay(100.0, 1, 0.1)(step)
        return mu, jax.jacfwd(
            lambda c: (jaxlp.solve(simplex(c), smoothing=mu).x,) * 2, has_aux=True
        )(c)

    for step in range(8):
        mu, (jacobian, x) = jax.device_get(run(step))
        margin = scipy.optimize.brentq(
            lambda t, mu=mu: np.sum(mu / (c + 0.2 + t)) - 1, mu / 2, 5 * mu, xtol=1e-20
        )
        expected = mu / (c + 0.2 + margin)
        weights = expected**2 / mu
        np.testing.assert_allclose(x, expected, rtol=1e-7)
        np.testing.assert_allclose(
            jacobian,
            np.outer(weights, weights) / weights.sum() - np.diag(weights),
            rtol=1e-5,
            atol=1e-10,
        )


def test_second_derivatives_of_every_input():
    problem = jax.tree.map(jnp.asarray, every_kind_active())

    def run(steps, mu):
        solution = jaxlp.solve(LP(**jax.tree.map(jnp.add, problem, steps)), smoothing=mu, tol=1e-12)
        return solution.x, solution.fun, solution.u_eq, solution.u_ub, solution.v

    check_grads(run, (jax.tree.map(jnp.zeros_like, problem), 0.3), order=2, eps=1e-6)


def test_dependent_rows_and_forced_variables():
    """Closing the last arc forces the arcs that only lead to it to zero."""
    A, b = shortest_path_rows(4)
    c = np.random.default_rng(0).uniform(0.5, 1.5, 24)
    closed = np.zeros((1, 24))
    closed[0, -1] = 1
    forced = [2, 5, 8, 15, 19, 23]
    kept = np.setdiff1d(np.arange(24), forced)

    def with_jacobian(A, b, c):
        def run(c):
            solution = jaxlp.solve(LP(c, A_eq=A, b_eq=b), smoothing=0.1)
            return solution.x, solution

        return jax.jacrev(run, has_aux=True)(c)

    jacobian, solution = with_jacobian(np.vstack([A, closed]), np.append(b, 0), c)
    independent = np.flatnonzero(A[:, kept].any(axis=1))[:-1]
    expected, reduced = with_jacobian(A[independent][:, kept], b[independent], c[kept])
    assert solution.success and np.abs(expected).max() > 0.1
    np.testing.assert_allclose(solution.x[kept], reduced.x, atol=1e-6)
    np.testing.assert_allclose(jacobian[np.ix_(kept, kept)], expected, atol=1e-5)
    np.testing.assert_allclose(jacobian[np.array(forced)], 0, atol=1e-5)


@pytest.mark.parametrize("kind", ["mixed", "degenerate"])
def test_bounded_problems_smooth_with_or_without_an_interior(kind):
    problems = stacked([general(seed, kind=kind) for seed in range(200)])
    lps = LP(
        **problems
        | {"lower": np.maximum(problems["lower"], -9), "upper": np.minimum(problems["upper"], 9)}
    )
    exact = jaxlp.solve_batch(lps)
    for mu in (1.0, 1e-2, 1e-4):
        smooth = jaxlp.solve_batch(lps, smoothing=mu)
        np.testing.assert_array_equal(smooth.status, exact.status)
        excess = (smooth.fun - exact.fun)[exact.success]
        assert excess.min() >= -1e-6 and excess.max() <= 26 * mu  # one μ for each limit


def test_no_instance_of_a_regular_batch_needs_a_restart():
    batch = families.make("grid-5", 512)
    for mu in (1.0, 1e-2, 1e-4):
        solutions = jaxlp.solve_batch(LP(**batch.shared, **batch.varying), smoothing=mu)
        assert solutions.success.all() and solutions.nit.max() <= 12


def test_exact_forward_has_the_smoothed_derivative():
    c = jnp.array([0.3, -0.2, 0.5])

    def run(**options):
        return jax.jacrev(
            lambda c: (jaxlp.solve(simplex(c), smoothing=0.1, **options).x,) * 2, has_aux=True
        )(c)

    jacobian, x = run(exact_forward=True)
    np.testing.assert_allclose(x, [0, 1, 0], atol=1e-15)
    np.testing.assert_allclose(jacobian, run()[0], atol=1e-12)


def test_no_central_point_is_a_status_with_a_ray():
    split = LP([1, -1, 2], A_eq=[[1, -1, 1]], b_eq=[1])  # x₀ and x₁ can grow together for free
    for options in ({}, {"exact_forward": True}):
        solution = jaxlp.solve(split, smoothing=0.1, **options)
        assert solution.status == jaxlp.Status.NO_CENTRAL_POINT and not solution.success
        np.testing.assert_allclose(solution.certificate.x, [1, 1, 0], atol=1e-9)
    assert jaxlp.solve(split.replace(upper=1e3), smoothing=0.1).success
    assert jaxlp.solve(split.replace(c=[1, -2, 2]), smoothing=0.1).status == jaxlp.Status.UNBOUNDED


def test_training_moves_the_decision(x64_off):
    true, optimiser = jnp.array([-0.1, -0.1, 0.5]), optax.adam(0.05)
    gradient = jax.grad(lambda r: -true @ jaxlp.solve(simplex(r, maximize=True), smoothing=0.1).x)

    def step(state, _):
        updates, memory = optimiser.update(gradient(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    start = jnp.array([0.1, 0.2, -0.1])
    (learnt, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=30)
    np.testing.assert_allclose(jaxlp.solve(simplex(learnt, maximize=True)).x, [0, 0, 1], atol=1e-6)


def test_a_batch_with_no_interior_finds_its_forced_variables_once():
    """The first row holds two variables on their lower bounds, and the second a third on its upper.

    The last three instances only look alike: one has room in its first row, one frees the variable
    that the others fix, and one lacks a bound.
    """
    rng, count = np.random.default_rng(0), 100
    A = rng.uniform(0.5, 2, (4, 10))
    A[0], A[1] = np.r_[1, 1, np.zeros(7), -1], np.r_[0, 0, 1, np.zeros(6), 1]
    lower = np.c_[rng.uniform(-1, 2, (count, 2)), np.zeros((count, 8))]
    upper = np.tile(np.r_[np.full(9, 3.0), 0], (count, 1))
    inside = np.c_[lower[:, :2], upper[:, 2], rng.uniform(1, 2, (count, 6)), upper[:, 9]]
    inside[-3, :3] += [0.1, 0.1, -0.1]
    upper[-2, 9], lower[-1, 0] = 3, -np.inf
    given = {"c": rng.normal(size=(count, 10)), "b_eq": inside @ A.T}

    def loss(given, **options):
        lp = jaxlp.LP(**given, A_eq=A, lower=lower, upper=upper)
        found = jaxlp.solve_batch(lp, smoothing=0.1, **options)
        return (found.x**2).sum(), (found.x, found.status, found.tier)

    gradient = jax.grad(loss, has_aux=True)
    (slopes, (x, status, tier)), alone = gradient(given), gradient(given, share_basis=False)
    assert not status.any() and np.mean(tier == jaxlp.Tier.QUICK) > 0.9
    assert np.all(alone[1][2][:-3] == jaxlp.Tier.CAREFUL) and np.all(x[:-3, :3] == inside[:-3, :3])
    np.testing.assert_allclose(x, alone[1][0], atol=1e-7)
    np.testing.assert_allclose(slopes["c"], alone[0]["c"], atol=1e-5)
    np.testing.assert_allclose(slopes["b_eq"][:, 2:], alone[0]["b_eq"][:, 2:], atol=1e-5)
