import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from support import run_python

import jaxlp
from jaxlp import LP, Status

C, A, B = [-1.0, -2.0], [[1.0, 1.0]], [3.0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": []}, r"c has shape \(0,\); expected \(n,\)"),
        ({"c": [[1], [2]], "A_eq": A, "b_eq": B}, r"^c has shape \(2, 1\).*column"),
        ({"c": 1.0}, r"c has shape \(\)"),
        ({"c": [1, np.nan]}, r"c contains NaN at index \[1\]"),
        ({"c": [1, np.inf]}, "c contains an infinity"),
        ({"c": [1, None]}, "c must be a rectangular array"),
        ({"c": [1j, 2]}, "c must hold real numbers"),
        ({"c": ["1", "2"]}, "c must hold real numbers"),
        ({"A_eq": A}, "A_eq was given without its right-hand side b_eq"),
        ({"A_ub": A}, "A_ub was given without its right-hand side b_ub"),
        ({"b_lb": B}, "b_lb was given without A_ub"),
        ({"A_eq": [1, 1], "b_eq": B}, r"A_eq has shape \(2,\); expected \(rows, 2\)"),
        ({"A_ub": [[1, 1, 1]], "b_ub": B}, r"A_ub has shape \(1, 3\); expected \(rows, 2\)"),
        ({"A_ub": [[1, 1], [1]], "b_ub": B}, "A_ub must be a rectangular array"),
        ({"A_eq": A, "b_eq": [1, 2]}, r"b_eq has shape \(2,\); expected \(1,\)"),
        ({"A_ub": A, "b_ub": [np.nan]}, "b_ub contains NaN"),
        ({"A_eq": scipy.sparse.csr_array([[0, np.nan]]), "b_eq": B}, r"A_eq .* index \[0, 1\]"),
        ({"lower": [0, 0, 0]}, r"lower has shape \(3,\); expected a scalar or \(2,\)"),
        ({"upper": np.nan}, "upper contains NaN"),
        ({"maximize": "yes"}, "maximize must be a Python bool"),
        ({"c": np.ones((3, 2)), "upper": np.ones((4, 2))}, r"c has \(3,\), upper has \(4,\)"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        LP(**{"c": C} | arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 5}, "unknown option 'max_iter' .did you mean 'max_iters'"),
        ({"method": "highs"}, "method is 'highs'; expected jaxlp.predictor_corrector"),
        ({"tol": -1}, "tol is -1"),
        ({"max_iters": 2.5}, "max_iters is 2.5"),
        ({"smoothing": 0}, "smoothing is 0"),
        ({"exact_forward": True}, "needs smoothing"),
        ({"compute_dtype": "int32"}, "compute_dtype is 'int32'"),
        ({"init": ([1], [0])}, r"init's x has shape \(1,\); expected \(2,\)"),
        ({"init": 3}, "expected a Solution or a pair"),
        ({"memory_limit": "1G"}, "memory_limit is '1G'"),
        ({"method": jaxlp.barrier_newton(lambda info: 0.5)}, "expected two scalars"),
    ],
)
@pytest.mark.parametrize("entry", [jaxlp.solve, jaxlp.trace, jaxlp.solve_batch])
def test_bad_options_are_named(entry, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        entry(LP(C, A_ub=A, b_ub=B), **options)


def test_solve_points_a_batch_to_solve_batch():
    with pytest.raises(ValueError, match=r"c has the extra leading axes \(3,\).*solve_batch"):
        jaxlp.solve(LP(np.ones((3, 2))))


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        [],
        (0, None),
        (-1, 2),
        [(-1, 2)],
        [(None, 1), (0, 2.5)],
        [[0, np.inf], [None, 1]],
        np.array([[0, 1], [0.5, 1.5]]),
        np.array([[0, None], [0, 1]]),
        np.array([0, 1]),
    ],
)
def test_bounds_are_spelled_as_in_scipy(bounds):
    expected = scipy.optimize.linprog(C, A, B, bounds=bounds)
    solution = jaxlp.linprog(C, A, B, bounds=bounds)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-12)
    np.testing.assert_allclose(solution.u_ub, expected.ineqlin.marginals, atol=1e-12)
    reduced_costs = expected.lower.marginals + expected.upper.marginals
    np.testing.assert_allclose(solution.v, reduced_costs, atol=1e-12)


def test_bounds_objects_and_malformed_bounds():
    assert jaxlp.linprog(C, A, B, bounds=scipy.optimize.Bounds(0, [1, 1])).fun == -3
    for bounds in ([(0, 1)] * 3, [(0, 1, 2)] * 2, 5):
        with pytest.raises(ValueError, match="bounds"):
            jaxlp.linprog(C, A, B, bounds=bounds)


@pytest.mark.parametrize(
    "convert",
    [np.array, jnp.array, scipy.sparse.csc_matrix, lambda a: BCOO.fromdense(jnp.array(a), nse=2)],
)
def test_matrix_types(convert):
    assert jaxlp.linprog(C, convert(A), B).fun == pytest.approx(-6)


def test_repeated_and_padded_sparse_entries():
    matrix = BCOO(
        (jnp.array([0.5, 0.5, 1, 9]), jnp.array([[0, 1], [0, 1], [0, 0], [1, 2]])), shape=(1, 2)
    )
    assert jaxlp.linprog(C, matrix, B).fun == pytest.approx(-6)


def test_maximize_and_offset():
    solution = jaxlp.solve(LP([1, 2], A_ub=A, b_ub=B, offset=10, maximize=True))
    assert (solution.fun, solution.u_ub[0], solution.v[0]) == pytest.approx((16, 2, -1))
    assert repr(solution).startswith("Solution(OPTIMAL, fun=16, ")
    assert jaxlp.solve(LP([1, 2], A_ub=A, b_ub=[-1], maximize=True)).fun == -np.inf
    assert jaxlp.solve(LP([1, 2], A_ub=[[1, -1]], b_ub=B, maximize=True)).fun == np.inf


def test_iteration_limit():
    solution = jaxlp.linprog(C, A, B, max_iters=1)
    assert (solution.status, solution.nit, solution.success) == (Status.ITERATION_LIMIT, 1, False)
    assert "max_iters" in solution.message


def test_throw():
    with pytest.raises(jaxlp.SolveError, match="INFEASIBLE"):
        jaxlp.linprog(C, A, [-1], throw=True)
    run = jax.jit(jax.vmap(jax.grad(lambda b: jaxlp.linprog(C, A, b, throw=True).fun)))
    np.testing.assert_allclose(run(jnp.array([[1.0], [2.0]])), [[-2], [-2]])
    with pytest.raises(Exception, match="INFEASIBLE in 1 of 2"):
        run(jnp.array([[1.0], [-2.0]])).block_until_ready()


def test_a_factor_too_large_is_refused_with_its_size():
    rng, m = np.random.default_rng(0), 24_000
    matrix = scipy.sparse.random_array((m, 2 * m), density=5 / m, rng=rng)
    with pytest.raises(MemoryError, match=r"needs about \d+.* GiB.*memory_limit="):
        jaxlp.solve(LP(np.ones(2 * m), A_eq=matrix, b_eq=np.ones(m)))
    with pytest.raises(MemoryError):
        jaxlp.linprog(C, A, B, memory_limit=100)
    assert jaxlp.linprog(C, A, B, memory_limit=1e6).success


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(ImportError, match="'flow' extra"):
        jaxlp.flow(LP(C), [1, 1], [], [0, 1])


def test_import_changes_no_setting_and_loads_no_extra():
    run_python("-c", """
import sys, jax
before = dict(jax.config.values)
import jaxlp
assert before.items() <= jax.config.values.items()
assert not {"cvxpy", "torch", "diffrax", "matplotlib", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # fails once a back end has started
""")  # fmt: skip
