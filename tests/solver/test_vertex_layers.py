"""The layers and losses that decide by vertices, against the six paths of a 3×3 grid."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxlp.cvxpy
from jaxlp import LP, layers, losses
from jaxlp._cli.grid import shortest_path_rows

A, B = shortest_path_rows(3)
PATHS = np.array([x for x in itertools.product((0.0, 1.0), repeat=12) if (A @ x == B).all()])
TRUE, PREDICTED, WEIGHTS = np.random.default_rng(0).uniform(1, 2, (3, 8, 12))
KEY = jax.random.key(0)


def grid(sign=1, b=B):
    return LP(sign * TRUE, A_eq=A, b_eq=b, maximize=sign < 0)


def best(costs):
    return PATHS[(costs @ PATHS.T).argmin(-1)]


def relative(costs):
    return costs / abs(costs).mean(-1, keepdims=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_perturbed_layer_against_differences_of_its_expectation(sign):
    def loss(c):
        x = layers.perturbed(c, grid(sign)[0], key=KEY, sigma=0.5, num_samples=20_000)
        return x @ WEIGHTS[0], x

    noisy = PREDICTED[0] + 0.5 * np.random.default_rng(1).normal(size=(200_000, 12))
    expected = [
        (best(noisy + h) - best(noisy - h)).mean(0) @ WEIGHTS[0] / 0.1 for h in np.eye(12) / 20
    ]
    gradient, x = jax.grad(loss, has_aux=True)(sign * PREDICTED[0])
    np.testing.assert_allclose(x, best(noisy).mean(0), atol=0.03)
    np.testing.assert_allclose(sign * gradient, expected, atol=0.05)
    assert np.abs(expected).max() > 0.15


@pytest.mark.parametrize("samples", [1, 10])
def test_the_baseline_keeps_the_mean_and_cuts_the_variance(samples):
    def loss(c):  # the constant in it is what the baseline removes
        lp = LP([0, 0], A_eq=[[1, 1]], b_eq=[1])
        return layers.perturbed(c, lp, key=KEY, num_samples=samples) @ np.array([11.0, 10.0])

    gradients = jax.grad(lambda c: loss(c).sum())(np.tile([0.0, 1.0], (4000, 1)))
    slope = norm.pdf(0.5**0.5) * 0.5**0.5
    np.testing.assert_allclose(gradients.mean(0), [-slope, slope], atol=0.03)
    assert (gradients.std(0) < 1 / samples**0.5).all()  # without it, ten times that


@pytest.mark.parametrize("sign", [1, -1])
def test_the_blackbox_layer(sign):
    x, pullback = jax.vjp(lambda c: layers.blackbox(c, grid(sign), step=2.0), sign * PREDICTED)
    expected = (best(PREDICTED + 2 * WEIGHTS) - best(PREDICTED)) / 2
    np.testing.assert_allclose(x, best(PREDICTED), atol=1e-12)
    np.testing.assert_allclose(pullback(WEIGHTS)[0], sign * expected, atol=1e-12)
    assert expected.any()


def test_the_blackbox_layer_under_jit_and_vmap_with_traced_constraints():
    def loss(c, flow, weights, step):
        return layers.blackbox(c, grid(b=flow * B)[0], step=step, careful=False) @ weights

    gradient = jax.jit(jax.vmap(jax.grad(loss), (0, 0, 0, None)))
    expected = 3 * (best(PREDICTED + 2 * WEIGHTS) - best(PREDICTED)) / 2
    found = gradient(PREDICTED, np.full(8, 3.0), WEIGHTS, 2.0)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_tied_optima_give_vertices():
    tied = np.ones((8, 12))
    for x in (
        layers.blackbox(tied, grid(), step=1),
        layers.perturbed(tied, grid(), key=KEY, sigma=1e-300, num_samples=1),
    ):
        assert np.isclose(x[:, None], PATHS).all(-1).any(-1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_perturbation_gradient(sign):
    def by_enumeration(c):
        ahead, behind = (
            ((relative(c) + h * relative(TRUE)) @ PATHS.T).min(-1) for h in (0.3, -0.3)
        )
        return (ahead - behind) / 0.6

    values, pullback = jax.vjp(
        lambda c: losses.perturbation_gradient(c, grid(sign)), sign * PREDICTED
    )
    expected, expected_pullback = jax.vjp(by_enumeration, PREDICTED)
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    gradient, right = pullback(np.ones(8))[0], expected_pullback(np.ones(8))[0]
    np.testing.assert_allclose(sign * gradient, right, atol=1e-12)
    assert np.abs(right).max() > 1


@pytest.mark.parametrize("sign", [1, -1])
def test_normalised_regret(sign):
    expected = (TRUE * best(PREDICTED)).sum() / (TRUE * best(TRUE)).sum() - 1
    given = {"x_true": best(TRUE), "x_pred": best(PREDICTED)}
    assert expected > 0.01
    assert losses.normalised_regret(sign * PREDICTED, grid(sign)) == pytest.approx(expected)
    assert losses.normalised_regret(None, grid(sign), **given) == pytest.approx(expected)


def test_failed_instances_never_improve_the_normalised_regret():
    is_first, regret = np.arange(8)[:, None] == 0, losses.normalised_regret
    assert np.isnan(regret(np.where(is_first, np.nan, PREDICTED), grid()))
    cheating = {"x_true": best(TRUE), "x_pred": np.where(is_first, 0, best(PREDICTED))}
    with pytest.warns(UserWarning, match="x_pred breaks"):
        assert np.isnan(regret(None, grid(), **cheating))
    assert np.isnan(jax.jit(lambda given: regret(None, grid(), **given))(cheating))
    assert regret([[1.0], [-1.0]], LP([1.0], lower=1), x_true=[1]) == np.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda c, lp, **options: layers.perturbed(c, lp, key=KEY, **options)[:, 0],
        lambda c, lp, **options: layers.blackbox(c, lp, step=50.0, **options)[:, 0],
        losses.perturbation_gradient,
    ],
    ids=["perturbed", "blackbox", "perturbation_gradient"],
)
def test_a_failed_instance_spoils_no_other(function):
    lp, c = grid(b=B * np.r_[-1, np.ones(7)][:, None]), PREDICTED.copy()
    c[1, 3] = np.nan
    values, pullback = jax.vjp(lambda c: function(c, lp), c)
    (gradient,) = pullback(np.where(np.isnan(values), np.nan, 1))
    assert np.isnan(values[:2]).all() and np.isfinite(values[2:]).all()
    assert not gradient[:2].any() and np.isfinite(gradient).all() and gradient.any()
    np.testing.assert_array_equal(function(c, lp, failed=7), np.r_[7, 7, values[2:]])


def test_an_infeasible_true_solution_draws_a_warning(recwarn):
    for loss in (losses.regret, losses.spo_plus, losses.normalised_regret):
        with pytest.warns(UserWarning, match="x_true breaks"):
            loss(PREDICTED, grid(), x_true=best(TRUE)[:, ::-1] / 2)
        loss(PREDICTED, grid(), x_true=best(TRUE).astype(np.float32) * (1 + 1e-6))
    losses.fenchel_young(PREDICTED, grid(), x_true=best(TRUE) / 2, key=KEY)  # any label will do
    assert not recwarn


def test_bad_arguments():
    with pytest.raises(ValueError, match="sigma is 0"):
        layers.perturbed(PREDICTED, grid(), key=KEY, sigma=0)
    with pytest.raises(ValueError, match="num_samples is 0"):
        layers.perturbed(PREDICTED, grid(), key=KEY, num_samples=0)
    with pytest.raises(ValueError, match="step is -1"):
        layers.blackbox(PREDICTED, grid(), step=-1)


def route():
    """The term adds a variable, on whose cost noise would leave the problem unbounded."""
    x, price = cp.Variable(12, nonneg=True), cp.Parameter((3, 4))
    cost = cp.vec(price, order="C") @ x + 1e-9 * cp.abs(x[0] - 2)
    return cp.Problem(cp.Minimize(cost), [A @ x == B]), [price], [x]


def test_a_cvxpy_model():
    problem, (price,), variables = route()
    layer, prices = jaxlp.cvxpy.layer(problem, [price], variables), PREDICTED.reshape(8, 3, 4)
    for own, plain, options in (
        (layer.perturbed, layers.perturbed, {"key": KEY}),
        (layer.blackbox, layers.blackbox, {"step": 2.0}),
    ):
        x, pullback = jax.vjp(lambda p, f=own, o=options: f(price, p, **o)[0], prices)
        right, right_pullback = jax.vjp(lambda c, f=plain, o=options: f(c, grid(), **o), PREDICTED)
        np.testing.assert_allclose(x, right, atol=1e-9)
        gradient = pullback(WEIGHTS)[0].reshape(8, 12)
        np.testing.assert_allclose(gradient, right_pullback(WEIGHTS)[0], atol=1e-9)


def test_refusals_say_what_to_do():
    x, whole = cp.Variable(2), cp.Variable(2, boolean=True)
    with pytest.raises(ValueError, match=r"quadratic.*smoothing"):
        jaxlp.cvxpy.layer(cp.Problem(cp.Minimize(cp.sum_squares(x))), [], [x])
    with pytest.raises(ValueError, match=r"relaxation.*normalised_regret"):
        jaxlp.cvxpy.layer(cp.Problem(cp.Minimize(cp.sum(whole))), [], [whole])


@pytest.mark.parametrize("sign", [1, -1])
def test_pytorch(sign):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    import jaxlp.torch

    c, weights, lp = torch.tensor(sign * PREDICTED), torch.tensor(WEIGHTS), grid(sign)
    own = jaxlp.torch.layers

    def gradient(loss):
        given = c.clone().requires_grad_()
        return torch.autograd.grad(loss(given).sum(), given)[0]

    expected = sign * (best(PREDICTED + 2 * WEIGHTS) - best(PREDICTED)) / 2
    np.testing.assert_allclose(
        gradient(lambda c: own.blackbox(c, lp, step=2) * weights), expected, atol=1e-12
    )
    mapped = torch.func.vmap(torch.func.grad(lambda c, w: own.blackbox(c, lp[0], step=2) @ w))
    np.testing.assert_allclose(mapped(c, weights), expected, atol=1e-12)

    z = torch.randn((10, 8, 12), generator=torch.Generator().manual_seed(0)).double().numpy()
    scores = (best(PREDICTED + sign * z) * WEIGHTS).sum(-1, keepdims=True)
    generator = torch.Generator().manual_seed(0)
    found = gradient(lambda c: own.perturbed(c, lp, generator=generator) * weights)
    np.testing.assert_allclose(found, ((scores - scores.mean(0)) * z).sum(0) / 9, atol=1e-9)

    right = jax.grad(lambda c: losses.perturbation_gradient(c, lp).sum())(c.numpy())
    found = gradient(lambda c: jaxlp.torch.losses.perturbation_gradient(c, lp))
    np.testing.assert_allclose(found, right, atol=1e-12)
    regret = pytest.approx(losses.normalised_regret(c.numpy(), lp))
    assert jaxlp.torch.losses.normalised_regret(c, lp).item() == regret
    x_pred = torch.tensor(best(PREDICTED))
    assert jaxlp.torch.losses.normalised_regret(None, lp, x_pred=x_pred).item() == regret
    with pytest.warns(UserWarning, match="x_true breaks"):
        jaxlp.torch.losses.spo_plus(c, lp, x_true=x_pred / 2)


def test_a_cvxpy_model_in_pytorch():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    import jaxlp.torch

    problem, (price,), variables = route()
    layer = jaxlp.torch.Layer(problem, [price], variables)
    prices = torch.tensor(PREDICTED.reshape(8, 3, 4), requires_grad=True)
    (layer.blackbox(price, prices, step=2)[0] * torch.tensor(WEIGHTS)).sum().backward()
    expected = (best(PREDICTED + 2 * WEIGHTS) - best(PREDICTED)) / 2
    np.testing.assert_allclose(prices.grad.reshape(8, 12), expected, atol=1e-9)
    z = torch.randn((10, 8, 12), generator=torch.Generator().manual_seed(0)).numpy()
    (x,) = layer.perturbed(price, prices, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(x.detach(), best(PREDICTED + z).mean(0), atol=1e-9)
    assert x.requires_grad
