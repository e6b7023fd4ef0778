"""The paper's identities and theorems, on the paper's own method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import standard

import jaxlp
from jaxlp import LP, StepInfo, barrier_newton, steps
from jaxlp._solve.closures import as_pytree

EXAMPLE = LP([-2.0, 1.0], A_eq=[[1.0, 1.0]], b_eq=[1.0])
rng = np.random.default_rng(3)
A, U0, X0 = rng.normal(size=(4, 10)), rng.normal(size=4), rng.uniform(0.5, 2, 10)
B, C = A @ rng.uniform(0.1, 2, 10), A.T @ U0 + rng.uniform(0.1, 2, 10)
PROBLEM = LP(C, A_eq=A, b_eq=B)


def run(rule, x0=X0, u0=U0, lp=PROBLEM, lam=None, tol=1e-13):
    method = barrier_newton(rule, lam=lam)
    return jax.device_get(jaxlp.trace(lp, method=method, init=(x0, u0), tol=tol, max_iters=120))


@pytest.fixture(scope="module")
def optimum():
    solution = jaxlp.solve(PROBLEM)
    return np.asarray(solution.x), np.asarray(solution.u_eq)


def direction(x, u):
    """(1.5)."""
    v = C - A.T @ u
    mu = np.linalg.solve(A * (x / v) @ A.T, B)
    return v, mu, A.T @ mu / v


def errors(history, optimum):
    return np.linalg.norm(np.hstack([history.x - optimum[0], history.u - optimum[1]]), axis=1)


def test_iterates_match_a_transcription_of_1_4():
    history, x, u = run(steps.gap_capped(0.5, 0.7)), X0, U0
    for k in range(8):
        v, mu, eta = direction(x, u)
        share = 1 - min(0.5 * x @ v, 0.3)
        alpha, tau = share / eta.max(), share / (1 - eta.min())
        recorded = (
            history.x[k],
            history.u[k],
            history.v[k],
            history.eta[k],
            history.alpha[k],
            history.tau[k],
        )
        np.testing.assert_allclose(
            np.hstack(recorded), np.hstack([x, u, v, eta, alpha, tau]), rtol=1e-7, atol=1e-9
        )
        x, u = x * (1 + tau * (eta - 1)), u + alpha * mu


def test_the_worked_example():
    history = run(steps.steepest_descent(0.9), [1, 1], [-3], EXAMPLE)
    np.testing.assert_allclose([*history.x[1], *history.u[1]], [0.775, 0.1, -2.1])
    np.testing.assert_allclose(history.x[-1], [1, 0], atol=1e-12)
    history = run(steps.gap_capped(1, 0.9), [1, 1], [-3], EXAMPLE)
    np.testing.assert_allclose(
        (history.gap + history.residual)[:6], [6, 0.51, 4.8e-2, 1.9e-3, 3.0e-6, 7.5e-12], rtol=0.03
    )


def test_identities_1_9_and_1_10_and_the_indicator(optimum):
    h = run(steps.steepest_descent(0.9))
    for k in range(8):
        alpha, tau, mu = h.alpha[k], h.tau[k], direction(h.x[k], h.u[k])[1]
        L, m = mu @ A @ h.x[k], mu @ B
        np.testing.assert_allclose(A @ h.x[k + 1] - B, (1 - tau) * (A @ h.x[k] - B), atol=1e-11)
        assert h.gap[k + 1] == pytest.approx(
            (1 - tau) * h.gap[k] + (tau - alpha) * L + alpha * tau * (L - m)
        )
    assert (np.diff(h.u @ B) >= -1e-13).all()
    np.testing.assert_allclose(h.eta[-1], optimum[0] > 0, atol=1e-6)


def test_steepest_descent_beats_a_grid_and_obeys_theorem_4_1():
    h = run(steps.steepest_descent(0.8))
    merit = h.gap + h.residual
    for k in range(8):
        _, mu, eta = direction(h.x[k], h.u[k])
        alpha, tau = np.meshgrid(
            np.linspace(0, 0.8 / eta.max(), 301), np.linspace(0, 0.8 / (1 - eta.min()), 301)
        )
        L, m = mu @ A @ h.x[k], mu @ B
        grid = (
            (1 - tau) * h.gap[k]
            + (tau - alpha) * L
            + alpha * tau * (L - m)
            + h.residual[k] * abs(1 - tau)
        )
        assert merit[k + 1] <= grid.min() * (1 + 1e-9)
    rate, reached = 1 - 0.8 / (1 + np.abs(h.eta).max()), np.argmax(merit < 1e-9)
    assert (merit[1 : reached + 1] <= rate * merit[:reached]).all()
    assert (
        0 < reached <= h.iteration_bound(0.8, 1e-9) == np.ceil(np.log(merit[0] / 1e-9) / (1 - rate))
    )


@pytest.mark.parametrize(("alpha", "tau"), [(0.5, 0.5), (0.3, 0.7), (1.5, 1.5), (1.6, 0.8)])
def test_fixed_steps_converge_linearly(optimum, alpha, tau):
    history = run(steps.fixed(alpha, tau), optimum[0] + 1e-3, optimum[1] + 1e-3, lam=1.0)
    error = errors(history, optimum)
    last = np.argmax(error < 1e-10)
    assert history.solution.success
    assert error[last] / error[last - 1] == pytest.approx(
        max(abs(1 - alpha), abs(1 - tau)), rel=0.02
    )


def test_a_free_lambda_solves_1_3_inside_and_outside_the_orthant():
    for x in (X0, X0 * np.resize([1, -1, 1], 10)):
        v, history = C - A.T @ U0, run(steps.fixed(0.3, 0.6), x, lam=1.7)
        W = np.block([[1.7 * np.diag(v), -x[:, None] * A.T], [A, np.zeros((4, 4))]])
        move = np.linalg.solve(W, -np.concatenate([0.3 * x * v, 0.6 * (A @ x - B)]))
        np.testing.assert_allclose(
            np.hstack([history.x[1] - x, history.u[1] - U0]), move, atol=1e-10
        )


def test_vanishing_is_superlinear(optimum):
    error = errors(run(steps.vanishing(optax.exponential_decay(0.5, 1, 0.7))), optimum)
    ratios = (error[1:] / error[:-1])[error[1:] > 1e-12][-4:]
    assert (np.diff(ratios) < 0).all() and ratios[-1] < 0.02


@pytest.mark.parametrize("rule", [steps.gap_capped(1.0, 0.9), steps.gap_ratio(1.0)])
def test_gap_rules_are_quadratic(optimum, rule):
    error = errors(run(rule), optimum)
    a, b, c = np.log(error[error > 1e-13][-3:])
    assert (c - b) / (b - a) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_theorem_3_2(optimum, seed):
    (x, u), noise = optimum, np.random.default_rng(seed).normal(size=10)
    for start, count in (((x, noise[:4]), 1), ((noise, u), 1), ((noise * (x > 0), noise[:4]), 2)):
        history = run(steps.fixed(1, 1), *start, lam=1.0, tol=1e-9)
        assert (history.nit, history.solution.success) == (count, True)
        assert errors(history, optimum)[-1] < 1e-9


def test_the_w_system_handles_two_sided_bounds():
    lp = LP([-1.0, -2.0, 1.0], A_ub=[[1.0, 1.0, 1.0]], b_ub=[1.5], upper=[1, 1, np.inf])
    method = barrier_newton(steps.fixed(1.2, 1.2))
    near = jaxlp.solve(lp, method=method, init=([0.5, 1.0, -0.01], [-1.0]))
    assert near.success and near.fun == pytest.approx(-2.5)


RULES = [
    steps.adaptive(),
    steps.fixed(0.3, 0.3),
    steps.vanishing(lambda k: 0.5 / (k + 1)),
    steps.gap_capped(),
    steps.gap_ratio(),
    steps.steepest_descent(),
]


@pytest.mark.parametrize("rule", RULES)
def test_rules_are_safe_without_a_boundary(rule):
    for alpha_max, tau_max in ((np.inf, 2.0), (0.5, np.inf), (np.inf, np.inf)):
        alpha, tau = rule(StepInfo(0, *jnp.array([alpha_max, tau_max, 1, 0, 1, 0, 0, 0])))
        assert 0 <= alpha < alpha_max and 0 < tau < tau_max


@pytest.mark.parametrize("method", [barrier_newton, jaxlp.predictor_corrector])
def test_every_rule_serves_both_methods_from_no_start(method):
    lp = LP(**standard(1))

    def solve_with(index):  # a plain function, closing over a traced value
        def rule(info):
            alpha, tau = jnp.array([candidate(info) for candidate in RULES])[index]
            return alpha, tau

        return jaxlp.solve(lp, method=method(rule))

    solutions = jax.vmap(solve_with)(jnp.arange(len(RULES)))
    assert solutions.success.all() and len(set(solutions.nit.tolist())) > 2
    np.testing.assert_allclose(solutions.fun, jaxlp.solve(lp).fun, rtol=1e-7)


def test_a_sweep_over_omega_is_one_vmap():
    def sweep(omega):
        return jaxlp.trace(
            PROBLEM,
            method=barrier_newton(steps.steepest_descent(omega)),
            init=(X0, U0),
            max_iters=60,
        )

    histories = jax.jit(jax.vmap(sweep))(jnp.array([0.5, 0.7, 0.9]))
    assert histories.solution.success.all() and (np.diff(histories.nit) < 0).all()
    np.testing.assert_allclose(histories.x[:, -1], histories.solution.x)
    np.testing.assert_allclose(
        histories.x[2, :5], run(steps.steepest_descent(0.9)).x[:5], atol=1e-12
    )


def test_bad_rule_parameters():
    for make, name in (
        (lambda: steps.steepest_descent(1), "omega"),
        (lambda: steps.fixed(0, 1), "alpha"),
    ):
        with pytest.raises(ValueError, match=f"{name} is"):
            make()


@pytest.mark.parametrize("prints", [False, True])
def test_rules_that_differ_only_in_a_callback(prints):
    def rule_for(step):
        def rule(info):
            if prints:
                jax.debug.print(f"steps of {step}")
                return 0.5, 0.5
            length = jax.pure_callback(
                lambda gap: np.full(gap.shape, step), info.gap, info.gap, vmap_method="expand_dims"
            )
            return length, length

        return rule

    def layout(rule):
        return jax.tree.structure(as_pytree(rule, np.dtype(float)))

    rules = [rule_for(0.25), rule_for(0.125)]
    assert layout(rules[0]) == layout(rules[0]) != layout(rules[1])
    if not prints:
        lp, start = LP([-2, 1], A_eq=[[1, 1]], b_eq=[1]), ([0.5, 0.5], [-3.0])
        for rule, step in zip(rules, (0.25, 0.125), strict=True):
            found = jaxlp.trace(lp, method=jaxlp.barrier_newton(rule), init=start, max_iters=3)
            assert found.alpha[0] == step
