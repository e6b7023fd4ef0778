import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import standard

import jaxlp
from benchmarks.problems import families
from benchmarks.reference.oracles import highs
from jaxlp import LP, Status

pytestmark = pytest.mark.usefixtures("x64_off")


def relative_errors(batch, solutions):
    expected = np.array([highs(batch.instance(k))[1] for k in range(len(batch))])
    return np.abs(np.asarray(solutions.fun) - expected) / np.maximum(np.abs(expected), 1)


def solver(batch, **options):
    return jax.vmap(lambda own: jaxlp.solve(LP(**batch.shared, **own), **options))


@pytest.mark.parametrize(
    "batch",
    [
        families.make("dense-10x20", 100),
        families.transport(16, 100, np.random.default_rng(0), redundant=True),
    ],
    ids=["dense", "redundant transport"],
)
def test_float32_data(batch):
    solutions = solver(batch)(batch.astype(np.float32).varying)
    assert solutions.x.dtype == solutions.fun.dtype == np.float32
    assert solutions.success.all() and relative_errors(batch, solutions).max() <= 1e-5


def test_marginals_normalised_in_float32_are_feasible():
    batch = families.transport(16, 50, np.random.default_rng(0), redundant=True)
    mass = np.random.default_rng(1).exponential(size=(50, 2, 16)).astype(np.float32)
    marginals = (mass / mass.sum(axis=-1, keepdims=True)).reshape(50, 32)
    run, batch = solver(batch), batch.astype(np.float32)
    assert run(batch.varying | {"b_eq": marginals}).success.all()
    marginals[:, 0] += 1e-3
    assert (run(batch.varying | {"b_eq": marginals}).status == Status.INFEASIBLE).all()


@pytest.mark.parametrize("family", ["dense-10x20", "grid-12", "dense-50x100"])
def test_computing_in_float32(family):
    batch = families.make(family, 100).astype(np.float32)
    run = solver(batch, compute_dtype=jnp.float32)
    inline = jax.jit(solver(batch, compute_dtype=jnp.float32, inline=True))
    assert not re.search(r"[<x]f64>", inline.lower(batch.varying).as_text())
    solutions = jax.device_get(run(batch.varying))
    assert np.isfinite(solutions.x).all() and solutions.success.mean() >= 0.99
    assert relative_errors(batch, solutions)[solutions.success].max() <= 1e-3
    assert not np.isin(solutions.status, [Status.INFEASIBLE, Status.UNBOUNDED]).any()


def test_numpy_float64_is_not_rounded():
    lp = LP(np.array([1 + 1e-10, 1]), A_eq=np.array([[1, 0.5]]), b_eq=np.array([1 + 1e-9]))
    solution = jaxlp.solve(lp)
    assert solution.x.dtype == np.float64 and solution.fun == pytest.approx(1 + 1.1e-9, abs=1e-14)
    assert jax.jit(lambda: jaxlp.solve(lp).fun + 1)().dtype == np.float32


def test_arrays_that_a_jitted_function_holds_can_be_solved_eagerly():
    p = standard(0)
    rounded = jax.jit(lambda c: jaxlp.solve(LP(**p | {"c": c})).fun)
    expected = highs(p)[1]
    assert rounded(p["c"]) == pytest.approx(expected, rel=1e-5)
    assert jaxlp.solve(LP(**p)).fun == pytest.approx(expected, rel=1e-12)
    assert jax.jit(lambda c: c @ p["A_eq"].T + p["b_eq"])(p["c"]).dtype == np.float32


def test_float32_stays_float32_with_x64_on():
    p = {name: value.astype(np.float32) for name, value in standard(0).items()}
    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(
            lambda b: jaxlp.solve(LP(**p | {"b_eq": b}, upper=9.0)).x.sum()
        )(p["b_eq"])
    assert value.dtype == gradient.dtype == np.float32
