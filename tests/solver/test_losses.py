"""On the simplex every loss has a closed form."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

import jaxlp
from jaxlp import LP, losses

TRUE, PREDICTED = np.array([1.0, 2.0, 4.0]), np.array([3.0, 1.0, 2.0])
BEST = np.array([1.0, 0, 0])


def simplex(sign=1, b=1.0):
    return LP(sign * TRUE, A_eq=np.ones((1, 3)), b_eq=[b], maximize=sign < 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("x_true", [None, BEST])
def test_regret_and_spo_plus(sign, x_true):
    lp = simplex(sign)
    assert losses.regret(sign * PREDICTED, lp, x_true=x_true) == pytest.approx(1)
    assert losses.regret(sign * TRUE, lp, x_true=x_true) == pytest.approx(0)
    prediction = sign * np.array([3.0, 1.0, 2.5])
    value, gradient = jax.value_and_grad(losses.spo_plus)(prediction, lp, x_true=x_true)
    assert value == pytest.approx(5)
    np.testing.assert_allclose(gradient, sign * np.array([2, -2, 0]), atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_barrier_fenchel_young(sign):
    loss = partial(losses.fenchel_young, lp=simplex(sign), x_true=BEST, smoothing=0.5)
    soft = jaxlp.solve(simplex().replace(c=PREDICTED), smoothing=0.5).x
    np.testing.assert_allclose(jax.grad(loss)(sign * PREDICTED), sign * (BEST - soft), atol=1e-8)
    check_grads(loss, (sign * PREDICTED,), order=1, modes=["rev"])


def test_gumbel_perturbation_gives_the_softmax():
    options = {"key": jax.random.key(0), "num_samples": 4000, "noise": optax.perturbations.Gumbel()}
    gradient = jax.grad(lambda r: losses.fenchel_young(r, simplex(-1), x_true=BEST, **options))
    np.testing.assert_allclose(gradient(-PREDICTED), jax.nn.softmax(-PREDICTED) - BEST, atol=0.03)


@pytest.mark.filterwarnings("ignore:x_true breaks")
@pytest.mark.parametrize("loss", [losses.regret, losses.spo_plus, losses.fenchel_young])
def test_a_failed_instance_does_not_score_well(loss):
    def value(c, b, **options):  # x₀ can grow for ever, and b < 0 leaves no point
        return loss(c, LP(TRUE, A_eq=[[0, 1, 1]], b_eq=[b]), x_true=[0, 1, 0], **options)

    worse = np.array([3.0, 5.0, 1.0])
    cases = [(worse, 1.0), (-PREDICTED, 1.0), (PREDICTED, -1.0), (PREDICTED * np.nan, 1.0)]
    values, gradients = zip(*(jax.value_and_grad(value)(c, b) for c, b in cases), strict=True)
    assert 0 < values[0] < np.inf and not np.any(gradients[1:])
    np.testing.assert_array_equal(values[1:], [np.inf, np.nan, np.nan])
    assert [value(c, b, failed=7) for c, b in cases[:3]] == [pytest.approx(values[0]), 7, 7]


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"c_pred has shape \(2,\); expected \(3,\)"):
        losses.regret([1, 2], simplex(), x_true=BEST)
    with pytest.raises(ValueError, match="both key and smoothing"):
        losses.fenchel_young(TRUE, simplex(), key=jax.random.key(0), smoothing=1)


def test_a_huge_variable_does_not_change_the_barrier_of_the_others():
    def loss(huge):
        lp = LP([1, 2, 0], A_eq=[[1, 1, 0], [0, 0, 1]], b_eq=[1, huge], lower=[0, 0, -np.inf])
        return float(losses.fenchel_young(np.array([1.0, 3, 0]), lp, x_true=[1, 0, huge]))

    assert loss(1e8) == pytest.approx(loss(1.0), rel=1e-6)


TWO = LP([1, 2], A_eq=[[1, 1]], b_eq=[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: losses.fenchel_young(c, TWO, sigma=1.0, num_samples=10), "sigma and num_s"),
        (lambda c: losses.normalised_regret(c, TWO, x_pred=[1, 0]), "c_pred has no"),
        (lambda c: losses.normalised_regret(None, TWO, x_pred=c, x_true=c, tol=1), "tol has no"),
        (lambda c: jaxlp.solve(TWO, smoothing=1, method=jaxlp.barrier_newton()), "method has no"),
        (lambda c: jaxlp.trace(TWO.replace(c=c), careful=False), "careful=False has no"),
        (lambda c: jaxlp.linprog(c, x0=[0, 0]), "x0 has no"),
    ],
)
def test_an_argument_with_no_effect_draws_a_warning(call, message):
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(call, np.ones(2))
