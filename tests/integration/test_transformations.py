import jax
import numpy as np
import optax
import pytest
from problems import standard
from support import run_python, traced_tiers, xla_flags

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp import LP, steps
from jaxlp._runtime.program import OPTIONS, Effort

P = standard(0)
COSTS = P["c"] + np.random.default_rng(0).uniform(0, 1, (3, 10))
SIDES = np.random.default_rng(1).uniform(0.1, 2, (25, 10)) @ P["A_eq"].T


def solution(c, b=P["b_eq"], A=P["A_eq"]):
    return jaxlp.solve(LP(c, A_eq=A, b_eq=b))


def fun(c, b=P["b_eq"]):
    return solution(c, b).fun


def inline_fun(c):
    return jaxlp.solve(LP(**P | {"c": c}), inline=True).fun


def test_nested_vmap_over_different_arguments():
    table = jax.vmap(jax.vmap(fun, (None, 1)), (0, None))(COSTS, SIDES.T)
    expected = [[highs(P | {"c": c, "b_eq": b})[1] for b in SIDES] for c in COSTS]
    np.testing.assert_allclose(table, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "gradients",
    [
        jax.vmap(jax.grad(fun)),
        jax.grad(lambda costs: jax.vmap(fun)(costs).sum()),
        jax.grad(
            lambda costs: jax.lax.scan(lambda s, c: (s + jax.jit(fun)(c), None), 0.0, costs)[0]
        ),
        lambda costs: jax.lax.map(jax.jacfwd(jax.checkpoint(fun)), costs),
        jax.grad(lambda costs: jax.lax.map(jax.checkpoint(inline_fun), costs).sum()),
    ],
)
def test_any_order(gradients):
    np.testing.assert_allclose(gradients(COSTS), [solution(c).x for c in COSTS], atol=1e-12)


def test_the_mixed_hessian_of_fun_is_the_basis_inverse():
    mixed = jax.jacfwd(jax.grad(fun), 1)(P["c"], P["b_eq"])
    basic = np.asarray(solution(P["c"]).x) > 0
    np.testing.assert_allclose(mixed[basic], np.linalg.inv(P["A_eq"][:, basic]), atol=1e-10)


def test_with_jit_disabled_or_strict_settings():
    expected = fun(P["c"])
    with jax.disable_jit(), jax.numpy_rank_promotion("raise"):
        assert fun(P["c"]) == expected


def test_a_float32_hessian_under_strict_promotion():
    p = jax.tree.map(np.float32, P)

    def smoothed(c):
        return jaxlp.solve(LP(**p | {"c": c}), smoothing=0.1).fun

    with jax.numpy_dtype_promotion("strict"):
        strict = jax.hessian(smoothed)(p["c"])
    np.testing.assert_allclose(strict, jax.hessian(smoothed)(p["c"]), rtol=1e-5)
    assert strict.dtype == np.float32 and strict.any()


@pytest.mark.parametrize("loss", ["regret", "spo_plus", "fenchel_young"])
def test_healthy_losses_make_no_nan(loss):
    def mean(c):
        return getattr(jaxlp.losses, loss)(c, LP(**P)).mean()

    expected = jax.value_and_grad(mean)(COSTS)
    with jax.debug_nans(True):
        assert mean(COSTS) == expected[0]
        np.testing.assert_array_equal(jax.grad(mean)(COSTS), expected[1])


@pytest.mark.parametrize(
    "method",
    [
        lambda k: jaxlp.predictor_corrector(steps.steepest_descent(0.9 + 0.01 * k)),
        lambda k: jaxlp.predictor_corrector(steps.vanishing(optax.exponential_decay(0.1, 1, 0.5))),
    ],
)
def test_a_second_call_does_not_compile(method, monkeypatch):
    for k in range(2):
        with traced_tiers(monkeypatch) as traced:
            options = {"method": method(k), "tol": 1e-8 / (k + 1), "max_iters": 90 + k}
            assert jaxlp.solve(LP(**standard(k)), **options).success
    assert not traced


def test_a_shared_matrix_is_not_copied_and_memory_is_flat():
    p = standard(0, 30, 60)

    def temporary_bytes(size):
        run = jax.jit(jax.vmap(lambda c: jaxlp.solve(LP(**p | {"c": c}), inline=True)))
        return run.lower(np.ones((size, 60))).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_000) <= 1.05 * temporary_bytes(1000) < 100 * p["A_eq"].nbytes


def test_two_large_batches_and_their_gradients_do_not_deadlock():
    run_python("-c", """
import jax, numpy as np, jaxlp
from benchmarks.problems.families import dense
def loss(p):
    solutions = jax.vmap(lambda p: jaxlp.solve(jaxlp.LP(**p), inline=True))(p)
    return (solutions.x ** 2).sum(), solutions.success.all()
run = jax.jit(lambda *batches: [jax.grad(loss, has_aux=True)(p) for p in batches])
batches = [dense(24, 48, 512, np.random.default_rng(seed)).varying for seed in range(2)]
for _ in range(3):
    for gradient, solved in run(*batches):
        assert solved and np.isfinite(gradient["b_eq"]).all() and gradient["b_eq"].any()
""", XLA_FLAGS=xla_flags(OPTIONS[Effort.PLAIN]))  # fmt: skip
