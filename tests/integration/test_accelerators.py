"""What can be checked of the accelerator path without one."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import forbidden_pairs, transport
from problems import stacked, standard

import jaxlp
import jaxlp.cvxpy
from benchmarks.harness.gpu_compiler import Cost, loop_passes
from benchmarks.problems import families
from benchmarks.reference.oracles import highs
from jaxlp import LP
from jaxlp._core.scaling import exact_units
from jaxlp._factor import plan
from jaxlp._factor.costs import Machine
from jaxlp._lanes import target
from jaxlp._tiers import routing

P = standard(0)


@pytest.mark.parametrize(
    ("platform", "dtype", "family"),
    [("cuda", "float64", "grid-5"), ("tpu", "float32", "dense-25x60")],
)
def test_lowering(platform, dtype, family):
    p = families.make(family, 1).astype(dtype).instance(0)

    def loss(c, b):
        return jnp.sum(jaxlp.solve(LP(c, A_eq=p["A_eq"], b_eq=b), compute_dtype=dtype).x ** 2)

    gradient = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    batch = (jax.ShapeDtypeStruct((10**6, len(p[name])), dtype) for name in ("c", "b_eq"))
    text = jax.export.export(gradient, platforms=[platform])(*batch).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*(callback|lapack)", text)
    lanes = {int(size) for size in re.findall(rf"<{len(p['c'])}x(\d+)xf", text)}
    assert 10**4 < max(lanes) <= 2**16  # large tiles, and not one for the whole batch
    assert dtype == "float64" or not re.search(r"[<x]f64>", text)


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("family", ["polytope-200x10", "boxed-grid-8", "grid-50"])
def test_the_families(family):
    batch = families.make(family, 2)
    solutions = jaxlp.solve_batch(LP(**batch.shared, **batch.varying))
    np.testing.assert_allclose(
        solutions.fun, [highs(batch.instance(k))[1] for k in range(2)], rtol=1e-8
    )


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_hard_instances_and_their_gradients():
    problems, funs = zip(
        *(forbidden_pairs(np.random.default_rng(k)) for k in range(9)), strict=True
    )
    batch = stacked(problems)

    @jax.jit
    def run(b):
        return jax.jvp(
            lambda b: jaxlp.solve_batch(LP(**batch | {"b_eq": b}), chunk_size=4), (b,), (b,)
        )

    solutions, changes = run(batch["b_eq"])
    np.testing.assert_allclose(solutions.fun, funs, rtol=1e-9)
    np.testing.assert_allclose(changes.x, solutions.x, atol=1e-9)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_shared_basis_and_the_crossover():
    rng = np.random.default_rng(0)
    problem = transport(np.ones((4, 4)), *np.ones((2, 4)))
    costs = rng.integers(1, 4, (12, 16)) * 1.0
    for share in (True, False):
        solutions = jaxlp.solve_batch(
            LP(**problem | {"c": costs}), share_basis=share, vertex=True, careful=False
        )
        assert set(np.unique(solutions.x)) == {0, 1}
        np.testing.assert_array_equal(solutions.fun, [highs(problem | {"c": c})[1] for c in costs])


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_lowering_of_the_basis_tier(platform, dtype):
    p = jax.tree.map(np.dtype(dtype).type, P)
    base = jaxlp.solve(LP(**p), vertex=True)

    def solve(b):
        return jaxlp.solve(
            LP(**p | {"b_eq": b}), init=base, vertex=True, careful=False, compute_dtype=dtype
        )

    sides = jax.ShapeDtypeStruct((4096, 4), dtype)
    text = jax.export.export(jax.jit(jax.vmap(solve)), platforms=[platform])(sides).mlir_module()
    assert "@basis" in text and "@crossover" in text and "xla_cpu" not in text
    assert dtype == "float64" or not re.search(r"[<x]f64>", text)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_an_eager_batch_is_padded_to_at_most_twice_its_size_and_fetched_at_once(monkeypatch):
    fetched, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda arrays: fetched.append(arrays) or fetch(arrays))
    for count in (5, 8):
        assert jaxlp.solve_batch(LP(np.ones((count, 2))), careful=False).success.all()
    assert [{len(array) for array in arrays} for arrays in fetched] == [{8}, {8}]


def test_tiles_follow_the_memory():
    def lanes(gibibytes):
        device = target.Target(is_accelerator=True, memory=gibibytes * 2**30)
        return routing.quick_tiling(plan.plan_for(400, 200, None), device, False, False).most

    assert lanes(80) == pytest.approx(10 * lanes(8), rel=0.01) and lanes(8) * 8 * 200 * 400 < 2**31


def test_the_cost_model_keeps_levels_only_for_large_factors():
    def levels(k):
        rows, columns = np.nonzero(A := families.make(f"grid-{k}", 1).shared["A_eq"])
        return plan.order_gram(plan.Pattern(rows, columns, A.shape), Machine.ACCELERATOR)

    assert not len(levels(12).pivots) and levels(50).levels[-1] > 5 and len(levels(50).tail) < 500


def test_launches_are_counted():
    program = """
%step (s: f32[]) -> f32[] {
  %a = f32[] fusion(%s), calls=%f
  ROOT %b = f32[] custom-call(%a), custom_call_target="x"
}
%skip (s: f32[]) -> f32[] {
  ROOT %c = f32[] copy(%s)
}
%outer (s: f32[]) -> f32[] {
  %d = f32[] while(%s), condition=%t, body=%step, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %e = f32[] conditional(%p, %d, %d), branch_computations={%step, %skip}
}
ENTRY %main (s: f32[]) -> f32[] {
  ROOT %g = f32[] while(%s), condition=%t, body=%outer, metadata={op_name="solve/while"}
}"""
    assert loop_passes(program) == [("solve/while", Cost(launches=7, round_trips=2))]


def test_an_exported_solve_is_serialised():
    lp = LP(**P)
    data = jax.export.export(jax.jit(jaxlp.solve))(lp).serialize()
    solution = jax.export.deserialize(data).call(lp)
    assert isinstance(solution, jaxlp.Solution) and solution.fun == pytest.approx(highs(P)[1])


@pytest.mark.parametrize(
    "batched", [jax.vmap(lambda c: jaxlp.solve(LP(c))), lambda c: jaxlp.solve_batch(LP(c))]
)
def test_a_symbolic_batch_is_refused_clearly(batched):
    costs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    with pytest.raises(NotImplementedError, match="fixed batch size"):
        jax.export.export(jax.jit(batched))(costs)


def test_eager_calls_make_no_hidden_transfer():
    p, costs = jax.device_put((P, np.tile(P["c"], (3, 1))))
    with jax.transfer_guard("disallow"):
        first = jaxlp.solve(LP(**p), throw=True)
        solutions = [
            jaxlp.linprog(**p, init=first),
            jaxlp.solve(LP(**p), smoothing=0.1, exact_forward=True),
            jaxlp.solve_batch(LP(**p | {"c": costs})),
        ]
    for solution in solutions:
        np.testing.assert_allclose(solution.fun, highs(P)[1])


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_a_problem_is_built_from_closed_over_arrays_under_a_trace():
    p, x, target = jax.device_put(P), cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - target)), [cp.sum(x) == 1])
    layer, fixed = jaxlp.cvxpy.layer(problem, [target], [x]), jnp.ones(3)

    def step(c, _):
        return jaxlp.solve(LP(**p | {"c": c})).v + layer(fixed).fun, None

    assert jax.eval_shape(lambda c: jax.lax.scan(step, c, length=2)[0], p["c"]).shape == (10,)
    faulty = p["b_eq"].at[1].set(np.nan)
    for transform in (jax.jit, lambda function: function):
        with pytest.raises(ValueError, match=r"b_eq contains NaN at index \[1\]"):
            transform(lambda c: LP(**p | {"c": c, "b_eq": faulty}))(p["c"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_are_powers_of_two_by_their_bits(dtype):
    sizes = np.exp(np.random.default_rng(0).uniform(-80, 80, 999)).astype(dtype)
    expected = np.ldexp(dtype(1), np.frexp(sizes)[1] - 1)
    for library in (np, jnp):
        np.testing.assert_array_equal(exact_units(sizes[:0], sizes, library), expected)
    assert not re.search("power|exponential", jax.jit(exact_units).lower(sizes, sizes).as_text())
