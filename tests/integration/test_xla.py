"""The attribute that asks XLA for one kernel: where it is written, and that XLA survives it.

`make approve-jax` runs these with the attribute on, for a version that is not yet approved.
"""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from hard_problems import transport
from jax import lax
from support import optimised_jit

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp import LP, Tier
from jaxlp._lanes import regions, target

MARK = "xla_cpu_small_call"
IS_APPROVED = jaxlib.__version__ in target.TESTED_JAXLIBS
# It is sparse and has ties, so it needs the sparse factor, the tableau and the crossover.
PROBLEM = transport(np.random.default_rng(0).integers(1, 4, (9, 9)) * 1.0, *np.ones((2, 9)))
COSTS = np.r_[[PROBLEM["c"]], np.random.default_rng(1).integers(1, 4, (3, 81))]


@pytest.fixture(scope="module")
def solver():
    """Each call gives a new function, which JAX must lower again."""
    options = {"init": jaxlp.solve(LP(**PROBLEM), vertex=True), "vertex": True, "careful": False}
    options["inline"] = True

    def solve(c, limit):
        return jaxlp.solve(LP(**PROBLEM | {"c": c}), max_iters=limit, **options)

    # With room for few exchanges, some instances go on to the quick tier and the crossover.
    return lambda: lambda costs: jax.vmap(solve, (0, None))(costs, 9)


def check(solutions):
    assert {*np.asarray(solutions.tier)} == {Tier.BASIS, Tier.QUICK} and solutions.vertex.all()
    np.testing.assert_allclose(solutions.fun, [highs(PROBLEM | {"c": c})[1] for c in COSTS])


def test_an_approved_version_gets_the_mark_and_the_right_answers(solver):
    assert (MARK in jax.jit(solver()).lower(COSTS).as_text()) == IS_APPROVED
    check(optimised_jit(solver())(COSTS))


def test_any_other_version_is_right_without_it(solver, monkeypatch):
    monkeypatch.setattr(target, "TESTED_JAXLIBS", set())
    lowered = jax.jit(solver()).lower(COSTS)
    assert MARK not in lowered.as_text() and "is not approved" in jaxlp.explain(LP(**PROBLEM))
    check(lowered.compile()(COSTS))


def test_an_exported_program_does_not_carry_it(solver):
    assert MARK not in jax.export.export(jax.jit(solver()))(COSTS).mlir_module()


def test_regions_change_no_result_though_xla_drops_an_operand():
    def churned(a):
        for k in range(40):
            a = jnp.where(a > k, a - 1, 1.01 * a + 0.5)
        return a

    def function(a, ignored):
        a = churned(jnp.where(True, a, ignored))
        a = lax.fori_loop(0, 3, lambda _, a: churned(a @ a.T / 500), a)
        return [
            lax.cond(a[0, 0] > 0, lambda: churned(jnp.linalg.eigvalsh(a) + jnp.sort(a)), lambda: a),
            0 * ignored,
        ]

    def first(a, b):
        with target.made_for(target.cpu()._replace(gathers_regions=IS_APPROVED)):
            return regions.in_regions(function)(a, b)[0]

    a = np.random.default_rng(0).normal(size=(4, 4))
    assert (MARK in jax.jit(first).lower(a, a).as_text()) == IS_APPROVED
    np.testing.assert_allclose(jax.jit(first)(a, a), function(a, a)[0], rtol=1e-12)
