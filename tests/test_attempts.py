"""For attempts of the careful tier, a problem that fails or takes far longer without each."""

import jax
import numpy as np
from problems import general

import jaxlp
from benchmarks.oracles import as_rows, highs, proves_infeasible, proves_unbounded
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


def test_the_cone():
    found = solved(problem := nearly_dependent(292), smoothing=0.1)
    ray, (A, *_) = found.certificate.x, as_rows(problem)
    assert found.status == Status.NO_CENTRAL_POINT and abs(ray).max() == 1
    np.testing.assert_allclose(np.r_[(A @ ray)[:3], problem["c"] @ ray], 0, atol=1e-9)


def test_the_pinned_start():
    found = solved(problem := general(369), smoothing=0.1)
    assert found.success and found.nit < 28 and found.fun >= highs(problem)[1] - 1e-9
