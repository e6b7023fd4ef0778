"""`linprog` in SciPy's place."""

import inspect
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize.tests import test_linprog as scipy_suite

import jaxlp

C, A, B = [-1.0, -2.0], [[1.0, 1.0]], [3.0]
# docs/from-your-tool.md gives the reasons.
KNOWN_DIFFERENCES = {
    *("test_callback", "test_integrality_without_highs", "test_bug_8973_2"),
    *("test_bounds_fixed", "test_empty_constraint_2", "test_infeasible_inequality_bounds"),
    *("test_singleton_row_eq_1", "test_singleton_row_ub_1", "test_zero_row_3", "test_zero_row_4"),
}
SCIPY_TESTS = [name for name in vars(scipy_suite.LinprogCommonTests) if name.startswith("test")]


class Suite(scipy_suite.LinprogCommonTests):
    method, options = "highs", {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(set(SCIPY_TESTS) - KNOWN_DIFFERENCES))
def test_scipys_own_suite(name, monkeypatch):
    monkeypatch.setattr(scipy_suite, "linprog", jaxlp.linprog)
    test = getattr(Suite(), name)
    assert not inspect.signature(test).parameters
    test()


def test_the_result_has_scipys_fields():
    arguments = ([[-1], [4], [2]], [[-3, 1, 0], [1, 2, 1]], [[6, 4]], [[0, 1, 1]], 1)
    bounds = np.array([[np.nan, np.nan], [-3, np.nan], [0, 2]])
    expected = scipy.optimize.linprog(*arguments, bounds)
    result = jaxlp.linprog(
        *arguments, bounds, "HiGHS-ds", None, {"presolve": False}, [0, 0, 0], [0, 0, 0]
    )
    for name in ("x", "fun", "slack", "con"):
        np.testing.assert_allclose(result[name], expected[name], atol=1e-12)
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        for part in ("residual", "marginals"):
            np.testing.assert_allclose(
                getattr(result[name], part), expected[name][part], atol=1e-12
            )
    assert isinstance(result, jaxlp.Solution) and pickle.loads(pickle.dumps(result)).slack[0] > 0


def test_the_further_fields_have_derivatives():
    def spare(b):
        result = jaxlp.linprog(C, [[1, 1], [0, 1]], b, bounds=(0, 1))
        return result.slack[0] + result.upper.residual[1]

    np.testing.assert_allclose(jax.grad(spare)(np.array([3, 0.5])), [1, -2], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrality": [0, 1]}, "integrality"),
        ({"callback": print}, "callback"),
        ({"method": "fastest"}, "Unknown solver 'fastest'"),
        ({"x0": [1]}, r"x0 has shape \(1,\)"),
    ],
)
def test_what_is_refused_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxlp.linprog(C, A, B, **options)


def test_an_option_that_is_not_followed_is_named():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="time_limit"):
        assert jaxlp.linprog(C, A, B, options={"time_limit": 1, "maxiter": 1}).nit == 1
