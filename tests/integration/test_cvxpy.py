import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests.solver_test_helpers import StandardTestLPs
from cvxpy_models import MODELS, dense, transport
from jax.test_util import check_grads

import jaxlp
from jaxlp.cvxpy import Solver, layer
from jaxlp.cvxpy._program import Library, Program


# The seventh needs the package sdpap.
@pytest.mark.parametrize("name", [*map(str, range(7)), "bound_attr"])
def test_cvxpys_own_suite(name):
    getattr(StandardTestLPs, f"test_lp_{name}")(solver=Solver())


def test_certificates_and_options():
    x = cp.Variable(2, nonneg=True)
    row = cp.sum(x) <= -1
    problem = cp.Problem(cp.Minimize(x[0]), [row])
    assert problem.solve(solver=Solver()) == np.inf and row.dual_value == pytest.approx(1)
    problem = cp.Problem(cp.Maximize(x[0]), [x[1] <= 1])
    assert problem.solve(solver=Solver(), tol=1e-9) == np.inf
    np.testing.assert_allclose(problem.solver_stats.extra_stats.certificate.x, [1, 0], atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_the_layer_against_highs_and_finite_differences(model):
    problem, parameters, variables = model(np.random.default_rng(0))
    run, values = layer(problem, parameters, variables), [dense(p.value) for p in parameters]
    result = run(*values)
    assert result.success and result.fun == pytest.approx(problem.solve(solver=cp.HIGHS))
    for value, variable in zip(result.variables, variables, strict=True):
        np.testing.assert_allclose(value, dense(variable.value), atol=1e-8, strict=True)

    def outputs(*values):
        values = [
            (v + v.T) / 2 if p.attributes["symmetric"] else v
            for p, v in zip(parameters, values, strict=True)
        ]
        values = [
            v * np.eye(len(v)) if p.attributes["diag"] else v
            for p, v in zip(parameters, values, strict=True)
        ]
        return (result := run(*values)).variables, result.fun

    check_grads(outputs, values, order=1, modes=["rev"], eps=1e-6)


def test_jit_vmap_and_smoothing_with_no_callback():
    problem, parameters, variables = transport(np.random.default_rng(0))
    run, (cost, supply) = layer(problem, parameters, variables), (p.value for p in parameters)
    costs = cost + np.random.default_rng(1).uniform(size=(3, 3, 4))
    traced = jax.jit(jax.vmap(lambda cost: run(cost, supply, smoothing=1e-3, inline=True))).trace(
        costs
    )
    assert "callback" not in traced.lower().as_text()
    soft, exact = traced.lower().compile()(costs), run(costs, supply)
    assert (soft.variables[0] > 0).all() and soft.variables[0].shape == (3, 3, 4)
    np.testing.assert_allclose(soft.fun, exact.fun + 7.5e-3, atol=7.5e-3)  # μ for each of 15 limits


def test_bounds_stay_bounds_and_sparsity_static():
    problem, parameters, variables = transport(np.random.default_rng(0))
    library = Library(np, np.dtype(float), lambda M, v: M @ v, np.asarray, np.asarray, None)
    values = [p.value for p in parameters]
    arguments = Program(problem, parameters, variables).arguments(values, library)
    lp = jaxlp.LP(**arguments)
    assert not lp.lower.any() and (lp.A_eq.nnz, lp.A_ub.nnz) == (12, 12)


def test_what_is_refused_is_named():
    x, p, q = (
        cp.Variable(2, name="x"),
        cp.Parameter(2, name="p"),
        cp.Parameter(name="q", nonneg=True),
    )
    for objective, parameters, message in [
        (cp.sum_squares(x - p), [p], "not a linear program"),
        (cp.norm2(x - p), [p], "not a linear program"),
        (-cp.norm1(x), [], "not DCP"),
        (q * p @ x, [p, q], "not DPP"),
        (p @ x + cp.Variable(integer=True), [p], "integer"),
        (p @ x + q, [p], "lacks q"),
        (p @ x, [p, q], "parameters holds q"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(cp.Problem(cp.Minimize(objective)), parameters, [x])
    run = layer(cp.Problem(cp.Minimize(q * cp.norm1(x) + p @ x)), [p, q], [x])
    for values, message in [
        ([[1, 2]], "expected 2 values"),
        ([[1], 1], "p has shape"),
        ([[1, 2], -1], "q has the wrong sign"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            run(*values)
