"""Every derivative keeps the rows, scales with b, and stays on its face."""

import jax
import numpy as np
import pytest
from hard_problems import central_plan, masses, minimax_fit, transport
from problems import stacked

import jaxlp
from jaxlp import LP, Status

N, COUNT = 5, 40
A = transport(np.ones((N, N)), *np.ones((2, N)))["A_eq"]


def plans(kind, seed):
    """Problems with the rows of a transport, and a change of b that they can follow."""
    rng = np.random.default_rng(seed)
    costs = rng.integers(1, 4, (N, N)) * 1.0 if "tied" in kind else rng.uniform(size=(N, N))
    marginals = (
        np.ones((2, N)) if "assignment" in kind else masses(rng, N, 10.0 ** -rng.integers(13))
    )
    problem = transport(costs, *marginals)
    return {"c": problem["c"], "b": problem["b_eq"], "db": A @ rng.normal(size=N * N)}


def conditioned(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, 2 * N)))[0] for size in (2 * N, N * N))
    mixing = left * np.geomspace(1, 10.0 ** -rng.integers(9), 2 * N)
    c, b = (
        right @ rng.normal(size=2 * N) + rng.uniform(0.1, 1, N * N),
        right.T @ rng.uniform(0.1, 1, N * N),
    )
    tame = jaxlp.solve(LP(c, A_eq=right.T, b_eq=b))
    return {
        "c": c,
        "A": mixing @ right.T,
        "b": mixing @ b,
        "db": mixing @ rng.normal(size=2 * N),
        "x": tame.x,
    }


def derivatives(batch, **options):
    """The solutions, dx along b, dx along db, and the latter's sum by reverse mode."""

    def x(b):
        rows = batch.get("A", np.tile(A, (COUNT, 1, 1)).astype(b.dtype))
        solution = jaxlp.solve_batch(LP(batch["c"], A_eq=rows, b_eq=b), **options)
        return solution.x, solution

    _, along, solutions = jax.linearize(x, batch["b"], has_aux=True)
    weights = np.random.default_rng(0).normal(size=batch["c"].shape).astype(batch["b"].dtype)
    (pulled,) = jax.linear_transpose(along, batch["b"])(weights)
    moved = np.asarray(along(batch["db"]))
    both_modes = [np.sum(weights * moved, axis=1), np.sum(pulled * batch["db"], axis=1)]
    return jax.device_get(solutions), np.asarray(along(batch["b"])), moved, both_modes


@pytest.mark.parametrize("kind", ["masses", "tied masses", "assignment", "tied assignment"])
def test_transport(kind):
    batch = stacked([plans(kind, seed) for seed in range(COUNT)])
    solutions, scaled, moved, both_modes = derivatives(batch)
    assert solutions.success.all() and (solutions.vertex.mean() < 0.9) == ("tied" in kind)
    np.testing.assert_allclose(moved @ A.T, batch["db"], atol=1e-7)
    np.testing.assert_allclose(scaled, solutions.x, atol=1e-9)
    np.testing.assert_allclose(*both_modes, atol=1e-6)
    assert np.abs(scaled * solutions.v).max() <= 1e-12
    if kind == "masses":  # no vertex is degenerate, so no change of b moves a resting variable
        regular = (solutions.x > 0).sum(axis=1) == 2 * N - 1
        assert regular.mean() > 0.8 and not (moved * solutions.v)[regular].any()


def test_condition_numbers_up_to_1e8():
    batch = stacked([conditioned(seed) for seed in range(COUNT)])
    solutions, scaled, moved, both_modes = derivatives(batch)
    assert solutions.success.all() and solutions.vertex.all() and not (moved * solutions.v).any()
    np.testing.assert_allclose(solutions.x, batch["x"], atol=1e-5)
    np.testing.assert_allclose(scaled, batch["x"], atol=1e-5)
    np.testing.assert_allclose(*both_modes, rtol=1e-5)
    for rows, x, db, dx in zip(batch["A"], batch["x"], batch["db"], moved, strict=True):
        np.testing.assert_allclose(
            dx[x > 0], np.linalg.solve(rows[:, x > 0], db), rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize(
    ("kind", "options"), [("masses", {}), ("assignment", {"compute_dtype": "float32"})]
)
def test_float32(kind, options):
    batch = jax.tree.map(np.float32, stacked([plans(kind, seed) for seed in range(COUNT)]))
    solutions, scaled, moved, both_modes = derivatives(batch, **options)
    accuracy = 2e-3 if options else 1e-5
    assert solutions.success.all()
    np.testing.assert_allclose(scaled, solutions.x, atol=accuracy)
    np.testing.assert_allclose(moved @ A.T, batch["db"], atol=10 * accuracy)
    np.testing.assert_allclose(*both_modes, atol=50 * accuracy)


def test_a_polynomial_fit_follows_its_data():
    t, rng = np.linspace(0, 1, 16), np.random.default_rng(0)
    problem = minimax_fit(np.vander(t, 10), rng.normal(size=16))
    db = np.kron([1, -1], rng.normal(size=16))
    solution, change = jax.jvp(
        lambda b: jaxlp.solve(LP(**problem | {"b_ub": b})), (problem["b_ub"],), (db,)
    )
    binding = np.asarray(solution.u_ub) != 0
    np.testing.assert_allclose(
        change.x, np.linalg.solve(problem["A_ub"][binding], db[binding]), rtol=1e-6
    )


@pytest.mark.parametrize(("dtype", "floor"), [("float64", 1e-11), ("float32", 1e-3)])
def test_a_smoothed_gradient_is_right_or_says_that_precision_ran_out(dtype, floor):
    """As μ falls, dx/dc tends to μ times a limit that a 2×2 assignment has in closed form."""
    for mu in 10.0 ** -np.arange(1, 16):
        costs = np.array([[0.3, 0.9], [0.8, 0.1]])
        problem = jax.tree.map(np.dtype(dtype).type, transport(costs, *np.ones((2, 2))))

        def off_diagonal(c, mu=mu, problem=problem):
            solution = jaxlp.solve(LP(**problem | {"c": c}), smoothing=mu, compute_dtype=dtype)
            return solution.x[1], solution.status

        gradient, status = jax.grad(off_diagonal, has_aux=True)(problem["c"])
        assert status == 0 or (
            mu < floor and status == Status.NUMERICAL_ERROR and not gradient.any()
        )
        t = 4 * mu / (1.3 + 4 * mu + np.sqrt(1.3**2 + 16 * mu**2))  # solves 1.3 = 2μ/t − 2μ/(1 − t)
        slope = 1 / (2 * mu / t**2 + 2 * mu / (1 - t) ** 2)
        if status == 0:
            np.testing.assert_allclose(gradient, slope * np.array([1, -1, -1, 1]), rtol=0.02)


def test_a_smoothed_gradient_reaches_a_tiny_mass():
    rng, mu = np.random.default_rng(0), 0.05
    costs, (a, b) = rng.uniform(size=(3, 3)), np.array([[1e-10, 0.4, 0.6], [0.5, 0.3, 0.2 + 1e-10]])
    weights, shift = rng.normal(size=9), np.array([1, -1, 0])

    def loss(a):
        problem = transport(costs, np.zeros(3), b)
        return weights @ jaxlp.solve(LP(**problem | {"b_eq": jax.numpy.r_[a, b]}), smoothing=mu).x

    ends = [weights @ central_plan(costs, a + h * shift, b, mu).ravel() for h in (0, 1e-5)]
    assert jax.grad(loss)(a) @ shift == pytest.approx((ends[1] - ends[0]) / 1e-5, rel=1e-3)
