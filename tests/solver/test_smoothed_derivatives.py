"""A smoothed derivative is right, in both modes, or says that it is not."""

import functools

import jax
import numpy as np
import pytest
from central_reference import derivatives
from hard_problems import transport
from problems import stacked

import jaxlp
from jaxlp import LP, Status
from jaxlp._derivatives.solve import TangentKernel

N, ROWS, COUNT = 5, 8, 36
GROUPS = [("c",), ("b_eq",), ("b_ub",), ("A_eq", "A_ub"), ("lower", "upper")]


def instance(seed):
    """Each variable is held by bounds or by rows, and some rows are repeated."""
    rng = np.random.default_rng(seed)
    inside, c = rng.uniform(0.2, 1, N), rng.normal(size=N)
    as_rows = rng.random(N) < rng.choice([0.3, 1])
    A_ub = np.r_[
        np.where(as_rows[:, None], -np.eye(N), rng.normal(size=(N, N))),
        np.ones((1, N)),
        rng.normal(size=(2, N)),
    ]
    b_ub = (
        A_ub @ inside
        + np.r_[np.where(as_rows, inside, rng.uniform(0.1, 2, N)), rng.uniform(0.1, 2, 3)]
    )
    if rng.random() < 0.5:
        source = rng.integers(ROWS - 2, size=2)
        A_ub[-2:], b_ub[-2:] = A_ub[source], b_ub[source]
    A_eq = rng.normal(size=(2, N)) * (rng.random((2, N)) < 0.7) + np.eye(2, N)
    if rng.random() < 0.5:
        c[rng.integers(N)] = 10.0 ** rng.integers(2, 9)
    upper = np.where(~as_rows & (rng.random(N) < 0.5), 1.5, np.inf)
    problem = {
        "c": c,
        "A_eq": A_eq,
        "b_eq": A_eq @ inside,
        "A_ub": A_ub,
        "b_ub": b_ub,
        "lower": np.where(as_rows, -np.inf, 0),
        "upper": upper,
    }
    mu = 10.0 ** -rng.integers(11) * rng.choice([1, np.abs(c).max()])
    tangent = {
        name: np.where(np.isfinite(a), rng.normal(size=a.shape), 0) for name, a in problem.items()
    }
    right = derivatives(problem, inside, mu, [{name: tangent[name] for name in g} for g in GROUPS])
    return problem, mu, tangent, right


@functools.cache
def instances():
    problems, mus, tangents, right = zip(*map(instance, range(COUNT)), strict=True)
    return stacked(problems), np.array(mus), stacked(tangents), np.array(right)


@pytest.mark.parametrize(("careful", "least_right"), [(True, 0.85), (False, 0.35)])
def test_against_sixty_digits(careful, least_right):
    problems, mus, tangents, right = instances()

    def x(problems):
        found = jax.vmap(lambda p, mu: jaxlp.solve(LP(**p), smoothing=mu, careful=careful))(
            problems, mus
        )
        return found.x, found.status

    _, along, status = jax.linearize(x, problems, has_aux=True)
    pulled = [
        jax.linear_transpose(along, problems)(np.tile(unit, (COUNT, 1)))[0] for unit in np.eye(N)
    ]
    assert set(np.asarray(status)) <= {0, Status.NUMERICAL_ERROR if careful else Status.UNPROVED, 1}
    for group, expected in zip(GROUPS, right.swapaxes(0, 1), strict=True):
        tangent = {name: a * (name in group) for name, a in tangents.items()}
        reverse = np.array(
            [
                sum((p[name] * tangent[name]).reshape(COUNT, -1).sum(1) for name in group)
                for p in pulled
            ]
        ).T
        size = np.abs(expected).max(axis=1)
        for found in (np.asarray(along(tangent)), reverse):
            says_so = (status != 0) | np.isnan(found).any(axis=1)
            is_right = np.abs(found - expected).max(axis=1) <= 1e-3 * size
            assert not found[status != 0].any()
            assert (is_right | says_so).all() and is_right.mean() >= least_right


@pytest.mark.parametrize("mu", [1e-3, 1e-5, 1e-7])
def test_an_assignment_with_rows_for_bounds(mu):
    """The barrier is the same however x ≥ 0 is written, and here has a closed form."""
    problem = transport(np.array([[0.3, 0.9], [0.8, 0.1]]), *np.ones((2, 2)))
    rows = {"A_ub": -np.eye(4), "b_ub": np.zeros(4), "lower": -np.inf}
    gradient = jax.grad(lambda c: jaxlp.solve(LP(**problem | rows | {"c": c}), smoothing=mu).x[1])(
        problem["c"]
    )
    t = 4 * mu / (1.3 + 4 * mu + np.sqrt(1.3**2 + 16 * mu**2))
    slope = 1 / (2 * mu / t**2 + 2 * mu / (1 - t) ** 2)
    np.testing.assert_allclose(gradient, slope * np.array([1, -1, -1, 1]), rtol=1e-4)


def test_a_solve_that_fails_its_check_gives_nan(monkeypatch):
    exact = TangentKernel._solver

    def halved(*arguments):
        return lambda *sides: jax.tree.map(lambda a: a / 2, exact(*arguments)(*sides))

    monkeypatch.setenv("JAXLP_CACHE", "off")
    monkeypatch.setattr(TangentKernel, "_solver", halved)
    gradient = jax.grad(
        lambda c: jaxlp.solve(LP(c, A_eq=np.ones((1, 13)), b_eq=[1]), smoothing=0.1).x[0]
    )
    assert np.isnan(gradient(np.arange(13.0))).all()
