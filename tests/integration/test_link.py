"""Jitted calls on CPU, which reach the runtime through the link, and when they stay inline."""

import collections
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import forbidden_pairs, power_flow
from problems import stacked, standard
from support import compilations, run_python, traced_tiers

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp import LP, Status, Tier
from jaxlp._runtime import programs

P = standard(0)
COSTS = P["c"] + np.random.default_rng(0).uniform(0, 1, (100, 10))


def scenario(*arguments):
    cache = os.environ["JAXLP_CACHE"]
    run_python(
        "tests/link_scenarios.py", *arguments, timeout=240, optimised=True, JAXLP_CACHE=cache
    )


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
@pytest.mark.parametrize(
    "name",
    [
        "many_threads",
        "one_core_with_a_huge_batch",
        "several_devices",
        "one_shard_takes_longer_than_xla_waits_for_it",
        "solves_beside_matrix_products",
        "exit_with_programs_queued",
        "ctrl_c",
        "ctrl_c_while_the_main_thread_runs_the_program",
        "an_exception_reaches_the_caller",
        "x64_off",
        "donated_buffers",
        "checkpoint_and_second_derivatives",
        "many_tiny_calls_draw_advice_once",
    ],
)
def test_in_a_process_of_its_own(name):
    scenario(name)


def test_a_stored_program_runs_in_another_process(tmp_path):
    scenario("store_programs", tmp_path)
    scenario("run_stored_programs", tmp_path)
    scenario("exit_with_a_stored_program_queued", tmp_path)
    scenario("refuse_a_program_of_another_version", tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        "jax.devices(); del jaxlib.xla_client.make_cpu_client",
        "del jax.ffi.pycapsule",
        "jax.ffi.register_ffi_target = lambda *arguments, **options: None",
    ],
)
def test_a_jax_that_lacks_what_the_link_needs_compiles_inline(damage):
    run_python("-c", f"""
import jax, jaxlib.xla_client, numpy as np
{damage}
import jaxlp
run = jax.jit(lambda c: jaxlp.solve(jaxlp.LP(c, upper=1), careful=False).fun)
assert run(np.array([1.0, -2])) == -2 and "while" in run.lower(np.ones(2)).as_text()
assert "inline, since this version of JAX lacks" in jaxlp.explain(jaxlp.LP([1]))
""")  # fmt: skip


def fun(c, **options):
    return jaxlp.solve_batch(LP(**P | {"c": c}), **options).fun.sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "linked"),
        ({"method": jaxlp.barrier_newton()}, "linked"),
        ({"inline": True, "careful": False}, "inline, since inline=True"),
        ({"method": jaxlp.barrier_newton(lambda info: (0.5, 0.5))}, "inline, since a step rule"),
    ],
)
def test_explain_says_what_jit_will_do(options, words):
    text = jax.jit(lambda c: fun(c, **options)).lower(COSTS).as_text()
    assert f"under jit:    {words}" in jaxlp.explain(LP(**P | {"c": COSTS}), **options)
    assert ("@jaxlp_link" in text) == (words == "linked") != ("stablehlo.while" in text)


def test_neither_an_inline_nor_an_exported_gradient_is_linked():
    def gradient(**options):
        return jax.jit(jax.grad(lambda c: fun(c, smoothing=0.1, careful=False, **options)))

    assert "stablehlo.while" not in gradient().lower(COSTS).as_text()
    assert "jaxlp_link" not in gradient(inline=True).lower(COSTS).as_text()
    assert "jaxlp_link" not in jax.export.export(gradient())(COSTS).mlir_module()
    with pytest.raises(ValueError, match="inline is 'yes'"):
        fun(COSTS, inline="yes")


@pytest.mark.parametrize("shape", [(), (1,), (5,), (32,), (33,), (2, 3), (4, 25), (0,)])
def test_every_shape_of_batch_gives_the_eager_results(shape):
    def both(c, A):
        solution = jaxlp.solve_batch(LP(**P | {"c": c, "A_eq": A}), smoothing=0.1)
        return (solution.x**2).sum(), solution

    c = COSTS[: int(np.prod(shape))].reshape(*shape, 10)
    run = jax.grad(both, (0, 1), has_aux=True)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9, strict=True),
        *(jax.device_get(own(c, P["A_eq"])) for own in (jax.jit(run), run)),
    )


@pytest.mark.parametrize("count", [6, 60])
def test_hard_and_invalid_instances_reach_the_careful_tier_only_then(count, monkeypatch):
    monkeypatch.setattr(programs, "_accounts", collections.OrderedDict())
    problems, funs = zip(
        *(forbidden_pairs(np.random.default_rng(k)) for k in range(count)), strict=True
    )
    batch, run = stacked(problems), jax.jit(lambda p: jaxlp.solve_batch(LP(**p)))
    with traced_tiers(monkeypatch) as tiers:
        assert run(batch | {"c": np.random.default_rng(0).random(batch["c"].shape)}).success.all()
    assert "careful" not in tiers
    batch["b_eq"][1, 0] = np.nan
    found = jax.device_get(run(batch))
    assert found.status[1] == Status.INVALID_INPUT and Tier.CAREFUL in found.tier
    np.testing.assert_allclose(np.delete(found.fun, 1), np.delete(funs, 1), rtol=1e-9)


def test_a_jitted_batch_shares_a_basis_and_vmap_does_not():
    grid = power_flow(np.random.default_rng(0).uniform(0.95, 1.05, (96, 81)))
    lp, right = LP(**grid), highs(grid | {"b_eq": grid["b_eq"][-1]})[1]
    shared = jax.jit(lambda lp: jaxlp.solve_batch(lp, share_basis=True))(lp)
    apart = jax.jit(jax.vmap(lambda b: jaxlp.solve(lp.replace(b_eq=b))))(lp.b_eq)
    assert np.mean(shared.tier == Tier.BASIS) > 0.7 and Tier.BASIS not in apart.tier.tolist()
    np.testing.assert_allclose([shared.fun[-1], apart.fun[-1]], right, rtol=1e-9)


@pytest.mark.parametrize(
    "bounds",
    [
        {"lower": -np.ones(10)},
        {"upper": np.r_[1.5, np.full(9, np.inf)]},
        {"lower": np.r_[1.0, np.zeros(9)], "upper": np.r_[1.0, np.full(9, 9)]},
    ],
)
def test_one_jitted_function_follows_the_kinds_of_bound_that_it_is_given(bounds):
    for own in ({}, bounds):
        found = solve_jitted(LP(**P | own | {"c": COSTS[:3]}))
        np.testing.assert_allclose(found.fun, [highs(P | own | {"c": c})[1] for c in COSTS[:3]])


solve_jitted = jax.jit(jaxlp.solve_batch)


@pytest.mark.parametrize("x64", [True, False])
def test_after_precompile_only_the_callers_own_program_compiles(x64, monkeypatch):
    def loss(c, lp, solve):
        return (solve(lp.replace(c=c)).x ** 2).sum()

    def batch(lp):
        return jaxlp.solve_batch(lp, smoothing=0.1, careful=False)

    def mapped(lp):
        return jax.vmap(lambda c: jaxlp.solve(lp.replace(c=c), smoothing=0.1, careful=False))(lp.c)

    monkeypatch.setattr(programs, "_accounts", collections.OrderedDict())
    with jax.enable_x64(x64):
        lp = LP(**P | {"c": COSTS, "upper": 9.0})
        jaxlp.precompile(lp, gradients=True, smoothing=0.1, careful=False)
        for count, solve in ((7, batch), (100, batch), (40, mapped)):
            arguments = jnp.asarray(COSTS[:count]), lp[:count]
            step = jax.jit(jax.grad(loss), static_argnums=2).lower(*arguments, solve).compile()
            with compilations() as made:
                assert np.asarray(step(*arguments)).all() and not made
