"""Layers as a user of cvxpylayers or PyEPO meets them, from JAX and from PyTorch."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxlp
import jaxlp.cvxpy
from jaxlp import Status

try:
    import torch

    import jaxlp.torch
except ImportError:
    torch = None
needs_torch = pytest.mark.skipif(torch is None, reason="PyTorch is not installed")


@pytest.fixture(params=["jax", pytest.param("torch", marks=needs_torch)])
def side(request):
    """How to make a layer, and an array for it."""
    if request.param == "jax":
        return jaxlp.cvxpy.layer, np.array
    return jaxlp.torch.Layer, lambda a: torch.tensor(np.array(a, float))


def plan():
    x, price, stock = cp.Variable(2), cp.Parameter(2, name="price"), cp.Parameter(name="stock")
    limits = [x[0] + 2 * x[1] <= stock, x >= 0, x[0] - x[1] == 1]
    return cp.Problem(cp.Maximize(price @ x), limits), [price, stock], x


def shrinkage():
    x, w, aim = cp.Variable(3), cp.Parameter(nonneg=True, name="w"), cp.Parameter(3)
    objective = cp.Minimize(w * cp.norm1(x) + cp.max(x - aim) + cp.sum_largest(aim - x, 2))
    return cp.Problem(objective, [x >= -1, x <= 2]), [w, aim], x


BROKEN = [
    ({"nonneg": True}, [[1, 0], [0, -1]], "wrong sign"),
    ({"symmetric": True}, [[1, 2], [0, 1]], "not symmetric"),
    ({"diag": True}, [[1, 2], [2, 1]], "not diagonal"),
    ({"bounds": [0, 1]}, [[1, 2], [0, 1]], "outside its bounds"),
    ({"sparsity": ([0, 1], [0, 1])}, [[1, 2], [0, 1]], "outside its sparsity"),
    ({"integer": True}, [[1, 0.5], [0, 1]], "not integer"),
]


@pytest.mark.parametrize(("attributes", "bad", "words"), BROKEN)
def test_attributes_are_enforced(attributes, bad, words):
    x, P = cp.Variable((2, 2)), cp.Parameter((2, 2), name="P", **attributes)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(P, x))), [x >= 0, x <= 1])
    layer, values = jaxlp.cvxpy.layer(problem, [P], [x]), np.array([np.eye(2), bad], float)
    with pytest.raises(ValueError, match=f"the value of P .*{words}"):
        layer(values)
    found = jax.vmap(layer)(values)
    assert found.status.tolist() == [0, Status.INVALID_INPUT] and found.fun[0] == pytest.approx(2)
    assert "attributes" in found.message
    if torch is not None:
        layer = jaxlp.torch.Layer(problem, [P], [x])
        with pytest.raises(ValueError, match=f"the value of P .*{words}"):
            layer(torch.tensor(values))
        assert torch.func.vmap(layer)(torch.tensor(values)).status.tolist() == [0, 5]


def test_results_unpack_hold_duals_and_restart(side):
    (make, array), (problem, parameters, x) = side, plan()
    duals = [constraint.dual_variables[0] for constraint in problem.constraints]
    layer, values = make(problem, parameters, [x, *duals]), ([1.0, 3.0], 7.0)
    found = layer(*map(array, values))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.array(value)
    problem.solve(solver="HIGHS")
    for own, variable in zip(found, [x, *duals], strict=True):
        np.testing.assert_allclose(own, variable.value, atol=1e-9)
    again = layer(array([1.0, 3.1]), array(7.2), init=found)
    assert again.nit == 1 < found.nit and "tolerance" in again.message and again[0].shape == (2,)


def test_the_duals_of_a_matrix_constraint():
    X, C = cp.Variable((2, 3)), cp.Parameter((2, 3))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [X >= 1])
    costs = np.arange(1.0, 7).reshape(2, 3)
    (duals,) = jaxlp.cvxpy.layer(problem, [C], [problem.constraints[0].dual_variables[0]])(costs)
    np.testing.assert_allclose(duals, costs)


def test_a_column_of_scalars_is_warned_of(side):
    (make, array), (problem, parameters, x) = side, plan()
    layer, prices = make(problem, parameters, [x]), array(np.ones((3, 2)))
    with pytest.warns(UserWarning, match=r"stock has shape \(3, 1\).*squeeze"):
        assert layer(prices, array(np.full((3, 1), 4.0))).fun.shape == (3, 3)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert layer(prices, array(np.full(3, 4.0))).fun.shape == (3,)


@pytest.mark.parametrize("weight", [0.7, 0.0])
def test_a_smoothed_objective_is_the_users_own(side, weight):
    (make, array), (problem, (w, aim), x) = side, shrinkage()
    w.value, aim.value = weight, np.array([1.0, -0.5, 0.3])
    found = make(problem, [w, aim], [x])(array(weight), array(aim.value), smoothing=0.1)
    x.value = np.asarray(found[0])
    assert found.success and float(found.fun) == pytest.approx(problem.objective.value, rel=1e-8)


def test_that_objective_has_its_derivative():
    problem, parameters, x = shrinkage()
    layer, aim = jaxlp.cvxpy.layer(problem, parameters, [x]), np.array([1.0, -0.5, 0.3])

    def fun(w):
        return layer(w, aim, smoothing=0.1).fun

    assert jax.grad(fun)(0.7) == pytest.approx(
        float(fun(0.7 + 1e-4) - fun(0.7 - 1e-4)) / 2e-4, rel=1e-3
    )


def test_rank_promotion_may_be_forbidden():
    problem, parameters, x = plan()
    layer = jaxlp.cvxpy.layer(problem, parameters, [x])
    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(lambda *values: layer(*values, careful=False))(
            np.ones((3, 2)), np.array([1.0, 4, 7])
        )
    np.testing.assert_allclose(found.fun, [1, 3, 5])
    with pytest.raises(ValueError, match="the value of stock contains NaN"):
        layer(np.ones(2), np.nan)


def test_spo_plus_through_a_layer(side):
    (make, array), x, price, fee = side, cp.Variable(2), cp.Parameter(2), cp.Parameter(name="fee")
    layer = make(
        cp.Problem(cp.Maximize((2 * price + 1) @ x), [x >= 0, cp.sum(x) <= fee]), [price, fee], [x]
    )
    predicted, true = array([[1.0, 3.0], [3.0, 1.0]]), (array([2.0, 1.0]), array(1.0))
    if array is np.array:
        loss, gradient = jax.value_and_grad(
            lambda p: jaxlp.losses.spo_plus(*layer.prediction(price, p, *true)).sum()
        )(predicted)
    else:
        loss = jaxlp.torch.losses.spo_plus(
            *layer.prediction(price, predicted.requires_grad_(), *true)
        ).sum()
        loss, (gradient,) = loss.detach(), torch.autograd.grad(loss, predicted)
    # The first instance has 2ĉ − c = (1, 11), and picks the wrong item.
    assert float(loss) == pytest.approx(10)
    np.testing.assert_allclose(gradient, [[-4, 4], [0, 0]], atol=1e-9)
    with pytest.raises(ValueError, match="fee enters a constraint"):
        layer.prediction(fee, array(2.0), *true)


@needs_torch
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_a_reused_buffer_does_not_change_the_gradient(kind):
    A, b = (
        kind(np.array([[2.0, 1.0]])),
        torch.tensor([4.0], dtype=torch.float64, requires_grad=True),
    )
    x = jaxlp.torch.solve(np.array([1.0, 3.0]), A_eq=A, b_eq=b).x
    (A if kind is np.array else A.data)[:] = 7
    assert torch.autograd.grad(x[0], b)[0].item() == pytest.approx(0.5)


@needs_torch
@pytest.mark.parametrize("gradients", [True, False])
def test_a_nan_fails_its_own_instance(gradients):
    problem, parameters, x = plan()
    stock = torch.tensor([4.0, np.nan], dtype=torch.float64, requires_grad=True)
    with torch.set_grad_enabled(gradients):
        found = jaxlp.torch.Layer(problem, parameters, [x])(
            torch.ones(2, dtype=torch.float64), stock
        )
    assert found.status.tolist() == [0, Status.INVALID_INPUT] and found[0].isfinite().all()


@needs_torch
def test_what_pytorch_users_pass():
    problem, parameters, x = plan()
    with pytest.raises(TypeError, match="did you mean 'smoothing'"):
        jaxlp.torch.Layer(problem, parameters, [x], smothing=0.1)
    layer = jaxlp.torch.Layer(problem, parameters, [x], cores=1)
    assert layer(torch.tensor([0.0, 3.0]).double().to_sparse(), 7.0).fun.item() == pytest.approx(6)
    tied = jaxlp.torch.solve(jaxlp.LP([1, 1], A_eq=[[1, 1]], b_eq=[1]), vertex=True)
    assert sorted(tied.x.tolist()) == [0, 1] and tied.basis.dtype == torch.int8
