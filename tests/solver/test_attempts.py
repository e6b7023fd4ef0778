"""For attempts of the careful tier, a problem that fails or takes far longer without each."""

import jax
import numpy as np
import pytest
from hard_problems import nearly_full_store
from problems import general, rescaled

import jaxlp
from benchmarks.problems import applied
from benchmarks.reference.oracles import as_rows, highs, proves_infeasible, proves_unbounded
from jaxlp import LP, Status


def nearly_dependent(seed):
    problem = general(seed)
    A = problem["A_eq"].copy()
    A[1] = A[0] + 1e-7 * np.random.default_rng(seed).normal(size=8)
    return problem | {"A_eq": A}


def solved(problem, **options):
    return jax.device_get(jaxlp.solve(LP(**problem), **options))


def test_the_least_squares_start():
    found = solved(problem := nearly_dependent(18), smoothing=0.1)
    assert found.status == Status.UNBOUNDED
    assert proves_unbounded(problem, found.certificate, found.x)


def test_phase_one():
    found = solved(problem := general(8), smoothing=0.1)
    assert found.status == Status.INFEASIBLE and proves_infeasible(problem, found.certificate)


def test_pivoted_phase_one():
    found = solved(problem := nearly_dependent(29))
    assert found.status == Status.UNBOUNDED
    assert proves_unbounded(problem, found.certificate, found.x)


def test_the_pivoted_cone():
    found = solved(problem := nearly_dependent(292), smoothing=0.1)
    ray, (A, *_) = found.certificate.x, as_rows(problem)
    assert found.status == Status.NO_CENTRAL_POINT and abs(ray).max() == 1
    np.testing.assert_allclose(np.r_[(A @ ray)[:3], problem["c"] @ ray], 0, atol=1e-9)


def test_the_pinned_start():
    found = solved(problem := general(369), smoothing=0.1)
    assert found.success and found.nit < 28 and found.fun >= highs(problem)[1] - 1e-9


@pytest.mark.parametrize("seed", [959, 1230, 1376])
def test_resuming(seed, capsys):
    """From a fresh start, the careful tier takes 8 or 9 iterations on each."""
    found = solved(rescaled(general(seed), seed)[0], smoothing=0.1, verbose=True)
    careful = [row for row in capsys.readouterr().out.splitlines() if "careful, " in row]
    assert found.success and 0 < len(careful) <= 5
    assert all(row.endswith("resumed") for row in careful)


def test_the_cone():
    found = solved(rescaled(general(303), 303)[0], smoothing=0.1)
    assert found.status == Status.NO_CENTRAL_POINT and found.nit < 45


def test_short_steps():
    *_, (_, case) = applied.cases(applied.matrix_game, 6, [applied.long_chain])
    found = solved(case.problem)
    assert applied.grade(case, found.status, found.fun) == "right"


@pytest.fixture(scope="module")
def long_stores():
    """Rounding decides which of them the iteration finishes, about six in ten."""
    made = [nearly_full_store(np.random.default_rng(k), hours=1000, kept=0.95) for k in range(10)]
    return [(solved(problem), fun) for problem, fun in made]


def test_big_m(long_stores):
    assert any(found.success and found.nit < 200 for found, _ in long_stores)


def test_the_simplex_method_finishes_what_is_too_large_to_pivot(long_stores):
    for found, fun in long_stores:
        assert found.success and found.fun == pytest.approx(fun, rel=1e-6)
    assert any(found.vertex and found.nit > 200 for found, _ in long_stores)


@pytest.mark.parametrize("penalty", [1e8, 1e10, 1e14])
def test_a_ray_beside_a_penalty(penalty):
    """The penalised variable only uses up room, so its cost changes no status."""
    rng, batch, n = np.random.default_rng(2), 40, 24
    E, A, c, x = (rng.normal(size=(batch, *shape)) for shape in ((4, n), (12, n), (n,), (n, 1)))
    E[..., 0], A[..., 0], c[:, 0] = 0, abs(A[..., 0]), 1e3
    upper = np.where(rng.random((batch, n)) < 0.3, 5, np.inf)
    sides = {"b_eq": (E @ abs(x))[..., 0], "b_ub": (A @ abs(x))[..., 0] + 1}
    problem = {"c": c, "A_eq": E, "A_ub": A, "upper": upper} | sides
    expected = [highs({name: a[k] for name, a in problem.items()})[0] for k in range(batch)]
    c[:, 0] = penalty
    assert expected.count(Status.UNBOUNDED) > 5
    assert jaxlp.solve_batch(LP(**problem)).status.tolist() == expected


def test_float32_rows_through_one_point():
    rng, batch = np.random.default_rng(5), 100
    A, E, x, c = (rng.normal(size=(batch, *shape)) for shape in ((40, 6), (2, 6), (6, 1), (6,)))
    sides = {"b_eq": (E @ x)[..., 0], "b_ub": (A @ x)[..., 0] + (rng.random((batch, 40)) < 0.7)}
    problem = {"c": c, "A_eq": E, "A_ub": A, "lower": np.full((batch, 6), -np.inf)} | sides
    found = jaxlp.solve_batch(LP(**jax.tree.map(np.float32, problem)))
    expected = [highs({name: a[k] for name, a in problem.items()})[1] for k in range(batch)]
    assert found.success.all() and found.primal_residual.max() < 1e-6
    np.testing.assert_allclose(found.fun, expected, atol=1e-3)
