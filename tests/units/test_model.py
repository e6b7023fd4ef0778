"""Scenarios, tables and files by name."""

import highspy
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxlp

HOURS = np.array([40.0, 60, -1])


def workshop(matrix=scipy.sparse.csr_array):
    lp = jaxlp.LP(
        [30, 20, 0],
        A_eq=matrix([[0.0, 1, -1]]),
        b_eq=[2],
        A_ub=matrix([[4.0, 2, 0], [1, 0, 0], [1, 1, 0]]),
        b_ub=[40, np.inf, 18],
        b_lb=[-np.inf, 1, 3],
        maximize=True,
    )
    return jaxlp.Model(lp, ["desks", "chairs", "stock"], ["sold"], ["labour", "order", "wood"])


def test_rhs_sets_the_limit_that_the_row_has_and_the_rest_stays_shared():
    model = workshop()
    lp = model.vary(rhs={"labour": HOURS, "order": 2, "sold": 5, "wood": (None, 20)}).lp
    np.testing.assert_array_equal(lp.b_ub, np.c_[HOURS, [np.inf] * 3, [20] * 3])
    assert lp.b_lb.tolist() == [-np.inf, 2, 3] and lp.b_eq.tolist() == [5] and lp.c.ndim == 1
    assert scipy.sparse.issparse(lp.A_ub) and lp.maximize and model.lp.b_ub[0] == 40
    again = model.vary(rhs={"order": -np.inf}).vary(rhs={"order": 4}).lp
    assert again.b_lb[1] == 4 and again.b_ub[1] == np.inf


@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.csr_array])
def test_coefficients_old_and_new(matrix):
    changes = {("labour", "chairs"): [1, 3], ("order", "stock"): 7}
    A = workshop(matrix).vary(coefficient=changes).lp.A_ub
    assert isinstance(A, np.ndarray) == (matrix is np.array)
    right = [[[4, a, 0], [1, 0, 7], [1, 1, 0]] for a in (1, 3)]
    np.testing.assert_array_equal(A if matrix is np.array else A.todense(), right)


def test_a_coefficient_that_is_stored_twice_is_set_once():
    lp = jaxlp.LP([1, 1], A_ub=scipy.sparse.coo_array(([1.0, 2], ([0, 0], [1, 1]))), b_ub=[1])
    varied = jaxlp.Model(lp, ["a", "b"], ub_names=["r"]).vary(coefficient={("r", "b"): 5})
    assert varied.lp.A_ub.toarray().tolist() == [[0, 5]]


def test_the_table_of_scenarios_from_a_data_frame():
    scenarios = pd.DataFrame({"order": 1, "labour": HOURS}, index=["usual", "busy", "closed"])
    varied = workshop().vary(rhs=scenarios)
    table = varied.table(jaxlp.solve_batch(varied.lp))
    assert table["status"].to_dict() == {
        "usual": "OPTIMAL",
        "busy": "OPTIMAL",
        "closed": "INFEASIBLE",
    }
    np.testing.assert_allclose(table["objective"], [380, 480, np.nan])
    np.testing.assert_allclose(table["x", "desks"], [2, 12, np.nan])
    np.testing.assert_allclose(table["dual", "labour"], [5, 5, np.nan])
    np.testing.assert_allclose(table["slack"].loc["busy"], [0, 0, 11, 0], atol=1e-12)
    assert table.loc["closed"].iloc[1:].isna().all() and "stock" in table["reduced_cost"]
    with pytest.raises(ValueError, match="call table on the model that vary returned"):
        workshop().table(jaxlp.solve_batch(varied.lp))
    with pytest.raises(ValueError, match=r"cost\['desks'\] has another index"):
        varied.vary(cost={"desks": scenarios["labour"][::-1]})


def test_a_gradient_by_name():
    def profit(rhs, coefficient):
        varied = workshop().vary(rhs=rhs).vary(rhs={"order": 1.0}, coefficient=coefficient)
        return jaxlp.solve(varied.lp).fun

    by_limit, by_entry = jax.jit(jax.grad(profit, (0, 1)))(
        {"labour": 40.0, "wood": (3.0, 18.0)}, {("labour", "desks"): 4.0}
    )
    np.testing.assert_allclose([by_limit["labour"], *by_limit["wood"]], [5, 0, 10], atol=1e-9)
    np.testing.assert_allclose(by_entry["labour", "desks"], -5 * 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rhs": {"Labor": 1}}, "rhs names 'Labor', .* did you mean 'labour'"),
        ({"cost": {"wood": 1}}, "cost names 'wood', which is no column of the model, but a row"),
        ({"coefficient": {"wood": 1}}, r"expected a pair \(row, column\)"),
        ({"coefficient": {("wood", "desk"): 1}}, "did you mean 'desks'"),
        ({"rhs": {"wood": np.ones(2)}}, r"rhs\['wood'\] must be a pair"),
        ({"rhs": {"labour": (1, 2)}}, "that row has one limit"),
        ({"upper": {"desks": [1, np.nan]}}, r"upper\['desks'\] contains NaN"),
        ({"rhs": {"labour": HOURS}, "lower": {"desks": [1, 2]}}, r"lower\['desks'\] has shape"),
        ({"cost": pd.DataFrame([[1, 2]], columns=["desks"] * 2)}, "'desks' occurs 2 times in cost"),
        ({"cost": [1, 2, 3]}, "cost is list; expected a mapping"),
    ],
)
def test_a_bad_change_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        workshop().vary(**changes)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ((["a"], ["r"]), "column_names has 1 names, but lp has 2 columns"),
        ((["a", "a"], ["r"]), "'a' occurs 2 times in column_names"),
        (("ab", ["r"]), "column_names is 'ab'"),
        ((["a", "b"], [0]), "eq_names contains 0"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlp.Model(jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1]), *names)


KEPT = ["obj", "RHS", "RNG", "BND", "BOUNDS", "ENDATA", "1", "1e5", "inf", "größe", "x[1,2]", "a_b"]
CHANGED = ["a b", "", "*a", "$a", "name", "OBJSENSE", "'MARKER'", "a\nb", "a\xa0b", "a\u2212b"]


def test_written_names_are_kept_or_changed_with_a_warning(tmp_path):
    names, rng, path = KEPT + CHANGED + ["obj.lower"], np.random.default_rng(0), tmp_path / "a.mps"
    n = len(names)
    A, low = rng.integers(1, 9, (n, n)), rng.integers(-9, 0, n).astype(float)
    A[-1], low[0] = A[0], -np.inf
    lp = jaxlp.LP(-A[1], A_ub=A, b_ub=np.arange(n) + 1.0, b_lb=low, lower=low, upper=5, offset=2)
    with pytest.warns(UserWarning, match="cannot hold the names 'a b', .* written as 'a_b_2'"):
        jaxlp.write(jaxlp.Model(lp, names, (), names), path)
    back, highs = jaxlp.read_model(path), highspy.Highs()
    assert back.column_names[: len(KEPT)] == back.ub_names[: len(KEPT)] == tuple(KEPT)
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    theirs = highs.getLp()
    for right, ours, other in (
        (lp.c, back.lp.c, theirs.col_cost_),
        (lp.b_lb, back.lp.b_lb, theirs.row_lower_),
        (lp.b_ub, back.lp.b_ub, theirs.row_upper_),
        (lp.lower, back.lp.lower, theirs.col_lower_),
        (A.T.ravel(), back.lp.A_ub.toarray().T.ravel(), theirs.a_matrix_.value_),
    ):
        np.testing.assert_array_equal([ours, other], [right] * 2)
