import jax
import numpy as np
import pytest
from problems import every_kind_active, stacked, standard
from support import traced_tiers

import jaxlp
from benchmarks.problems import families
from benchmarks.reference.oracles import highs
from jaxlp import LP


def test_a_nondegenerate_problem_gets_an_exact_vertex():
    batch = stacked([standard(seed, 10, 20) for seed in range(200)])
    solutions = jax.device_get(jaxlp.solve_batch(LP(**batch)))
    assert ((solutions.x > 0).sum(axis=1) == 10).all() and not (solutions.x * solutions.v).any()
    np.testing.assert_allclose(
        np.einsum("kmn,kn->km", batch["A_eq"], solutions.x), batch["b_eq"], atol=1e-11
    )


@pytest.mark.parametrize("boxed", [False, True])
def test_a_near_tie_is_settled_without_the_careful_tier(boxed, monkeypatch):
    """One basic x, or one reduced cost, is too small for float32 to tell from zero."""
    rng, (count, m, n) = np.random.default_rng(0), (48, 5, 11)
    A, u = rng.normal(size=(count, m, n)), rng.normal(size=(count, m))
    x, v = rng.uniform(0.5, 2, (2, count, n))
    x[:, m:], v[:, :m] = 0, 0
    x[::2, 0], v[1::2, m] = 10 ** rng.uniform(-7, -5, (2, count // 2))
    if boxed:
        x[:, ::2], v[:, ::2] = 3 - x[:, ::2], -v[:, ::2]
    b, c = np.einsum("kmn,kn->km", A, x), np.einsum("kmn,km->kn", A, u) + v
    with traced_tiers(monkeypatch) as tiers:
        found = jaxlp.solve_batch(LP(c, A_eq=A, b_eq=b, upper=3 if boxed else None))
    assert found.vertex.all() and "careful" not in tiers
    np.testing.assert_allclose([found.x, found.v], [x, v], atol=1e-10)


def test_the_history_ends_at_the_solution_and_finishing_is_optional(capsys):
    lp = LP(**standard(0))
    history = jaxlp.trace(lp, verbose=True)
    np.testing.assert_array_equal(history.x[-1], history.solution.x)
    assert len(history.gap) == history.nit + 1 == len(capsys.readouterr().out.splitlines()) - 2
    assert (jaxlp.solve(lp, method=jaxlp.predictor_corrector(finish=False)).x > 0).all()


@pytest.mark.parametrize("name", ["c", "b_eq", "b_ub", "b_lb"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_warm_start_on_the_same_basis(name, sign):
    problem = every_kind_active()
    changed = problem | {name: problem[name] + 0.01}
    old, new = (
        LP(**p | {"c": sign * p["c"], "offset": 0}, maximize=sign < 0) for p in (problem, changed)
    )
    solution = jaxlp.solve(new, init=jaxlp.solve(old))
    assert solution.nit <= 2 and sign * solution.fun == pytest.approx(highs(changed)[1], rel=1e-12)


@pytest.mark.parametrize("smoothing", [None, 0.01])
def test_a_warm_start_helps_when_the_solution_moves(smoothing):
    batch = families.make("transport-16", 96)
    lp = LP(**batch.shared, **batch.varying)
    moved = lp.replace(c=lp.c * np.random.default_rng(1).normal(1, 0.02, lp.c.shape))
    old, cold = (jax.device_get(jaxlp.solve_batch(p, smoothing=smoothing)) for p in (lp, moved))
    warm = jax.device_get(jaxlp.solve_batch(moved, smoothing=smoothing, init=old))
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)
    changed = np.abs(cold.x - old.x).max(axis=1) > 1e-6
    assert changed.sum() > 20 and warm.nit[changed].mean() <= 0.6 * cold.nit[changed].mean()


@pytest.mark.parametrize("name", ["c", "b_eq"])
def test_a_warm_start_reaches_a_neighbouring_vertex_at_once(name):
    problem = stacked([standard(seed) for seed in range(60)])
    noise = np.random.default_rng(0).normal(1, 0.1, problem[name].shape)
    lp, moved = LP(**problem), LP(**problem | {name: problem[name] * noise})
    old, cold = (jax.device_get(jaxlp.solve_batch(p)) for p in (lp, moved))
    warm = jax.device_get(jaxlp.solve_batch(moved, init=old))
    np.testing.assert_allclose(warm.fun, cold.fun, rtol=1e-10)
    neighbours = cold.success & (((old.x > 0) != (cold.x > 0)).sum(axis=1) == 2)
    assert neighbours.sum() > 8 and np.mean(warm.nit[neighbours] == 2) > 0.7
    for limit in range(4):
        assert (jaxlp.solve_batch(moved, init=old, max_iters=limit).nit <= limit).all()


def test_the_solution_says_whether_it_is_a_vertex():
    def vertex(c, **options):
        return bool(jaxlp.solve(LP(c, A_eq=[[1, 1, 1]], b_eq=[1]), **options).vertex)

    assert vertex([1, 2, 3]) and not vertex([1, 1, 3]) and not vertex([1, 2, 3], smoothing=0.1)
    assert not vertex([1, 2, 3], max_iters=1)


def test_any_start_gives_the_right_answer():
    rng, problem = np.random.default_rng(0), standard(0)
    scales = 10.0 ** rng.integers(-30, 30, (60, 1))
    x, u = rng.normal(size=(60, 10)) * scales, rng.normal(size=(60, 4)) * scales[::-1]
    x[:30], u[:20] = np.abs(x[:30]), jaxlp.solve(LP(**problem), smoothing=1.0).u_eq
    x[-4:], u[-2:] = np.array([[0], [np.nan], [np.inf], [1]]), np.array([[np.nan], [0]])
    solutions = jaxlp.solve_batch(LP(**problem), init=(x, u))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.fun, highs(problem)[1], rtol=1e-9)
