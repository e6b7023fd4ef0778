"""Ranges against HiGHS, which solves again just inside and just outside each end."""

import json

import highspy
import jax
import numpy as np
import pytest
import scipy.sparse
from problems import every_kind_active, general, stacked
from test_files import MPS

import jaxlp
from benchmarks.reference.oracles import as_rows
from jaxlp import LP
from jaxlp._cli.main import main

NAMES = ("c", "b_eq", "b_ub", "b_lb", "lower", "upper")
CODES = highspy.HighsBasisStatus


def stays_optimal(problem, codes, maximize):
    """Whether HiGHS, started from the basis, makes no exchange and moves nothing off its bound."""
    A, low, high, *_ = as_rows(problem)
    matrix, lp, n = scipy.sparse.csc_array(A), highspy.HighsLp(), len(problem["c"])
    lp.num_row_, lp.num_col_, lp.row_lower_, lp.row_upper_ = *A.shape, low, high
    lp.col_cost_ = problem["c"] * (-1 if maximize else 1)
    lp.col_lower_, lp.col_upper_ = problem["lower"], problem["upper"]
    own = lp.a_matrix_
    own.start_, own.index_, own.value_ = matrix.indptr, matrix.indices, matrix.data
    highs, basis = highspy.Highs(), highspy.HighsBasis()
    highs.setOptionValue("output_flag", False)
    for kind in ("primal", "dual"):
        highs.setOptionValue(f"{kind}_feasibility_tolerance", 1e-10)
    highs.passModel(lp)
    statuses = [CODES(int(code)) for code in codes]
    basis.col_status, basis.row_status, basis.valid = statuses[:n], statuses[n:], True
    highs.setBasis(basis)
    highs.run()
    ended = np.array([int(s) for s in highs.getBasis().col_status + highs.getBasis().row_status])
    is_fixed = np.r_[problem["lower"] == problem["upper"], low == high]
    same = np.where(is_fixed, (ended == 1) == (codes == 1), ended == codes)
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and same.all()


def check(problem, basis, ranges, maximize):
    def holds(name, k, value):
        changed = problem | {
            name: np.where(np.arange(len(problem[name])) == k, value, problem[name])
        }
        return stays_optimal(changed, basis, maximize)

    for name in NAMES:
        for k, (least, most) in enumerate(getattr(ranges, name)):
            assert least - 1e-9 <= problem[name][k] <= most + 1e-9
            for end, way in ((least, -1), (most, 1)):
                if np.isinf(end):
                    assert holds(name, k, way * 1e6), (name, k)
                    continue
                step = 1e-5 * (1 + abs(end))
                assert most - least < step or holds(name, k, end - way * step), (name, k)
                assert not holds(name, k, end + way * step), (name, k)


@pytest.mark.parametrize("maximize", [False, True])
def test_against_highs_with_every_kind_of_bound_and_row(maximize):
    problems = [general(seed) for seed in range(24)]
    problems = [p | {"c": p["c"] * (-1 if maximize else 1)} for p in problems]
    lp = LP(**stacked(problems), maximize=maximize)
    solutions = jax.device_get(jaxlp.solve_batch(lp, vertex=True))
    ranges = jax.device_get(jaxlp.ranging(lp, solutions))
    assert 12 < solutions.success.sum() < 24
    for k, problem in enumerate(problems):
        if solutions.success[k]:
            check(problem, solutions.basis[k], ranges[k], maximize)
        else:
            assert all(np.isnan(a).all() for a in jax.tree.leaves(ranges[k]))


def test_under_jit_and_vmap_in_float32(x64_off):
    problem = every_kind_active()
    solution = jaxlp.solve(LP(**problem), vertex=True)
    right = jaxlp.ranging(LP(**problem), solution)
    assert right.c.dtype == np.float64
    check(problem, solution.basis, right, False)

    def ranges(c):
        return jaxlp.ranging(LP(**problem | {"c": c}), solution)

    found = jax.jit(jax.vmap(ranges))(problem["c"] * np.array([[1], [2], [-1]], np.float32))
    for name in NAMES:
        np.testing.assert_allclose(getattr(found, name)[0], getattr(right, name), atol=1e-4)
    np.testing.assert_allclose(found.c[1], 2 * right.c, atol=1e-4)
    assert np.isnan(found.c[2]).all()  # the basis is not optimal for those costs


def test_a_problem_without_rows_and_bad_arguments():
    lp = LP([1.0, -2.0], upper=3)
    ranges = jaxlp.ranging(lp, solution := jaxlp.solve(lp, vertex=True))
    np.testing.assert_array_equal(ranges.c, [[0, np.inf], [-np.inf, 0]])
    np.testing.assert_array_equal(ranges.upper, [[0, np.inf], [0, np.inf]])
    assert ranges.b_eq.shape == ranges.b_lb.shape == (0, 2)
    with pytest.raises(ValueError, match="vertex=True"):
        jaxlp.ranging(lp, jaxlp.solve(lp))
    with pytest.raises(ValueError, match=r"solution has \(2, 0, 0\) variables"):
        jaxlp.ranging(LP([1.0]), solution)


def test_the_command(capsys):
    model = jaxlp.read_model(MPS)
    solution = jaxlp.solve(model.lp, vertex=True)
    ranges = jaxlp.ranging(model.lp, solution)
    assert main(["solve", str(MPS), "--ranging", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)["ranging"]
    found = [[entry["least_cost"], entry["greatest_cost"]] for entry in report["columns"].values()]
    np.testing.assert_array_equal(
        np.array(found, float), np.where(np.isinf(ranges.c), np.nan, ranges.c)
    )
    assert report["rows"]["LABOUR"]["dual"] == pytest.approx(0.5)
    assert main(["solve", str(MPS), "--ranging"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {*model.column_names, *model.eq_names, *model.ub_names} < {
        x.split(" ")[0] for x in lines
    }
    assert main(["solve", str(MPS), "--ranging", "--max-iters=1"]) == 1
    assert "no optimal basis" in capsys.readouterr().err


@pytest.mark.parametrize("huge", [1e3, 1e6, 1e9, 1e15])
def test_a_huge_entry_does_not_hide_that_a_basis_is_stale(huge):
    """The last two variables are apart from the rest: one is basic, and one rests on a bound."""
    lp = LP(
        [1, 2, huge, huge, -1],
        A_eq=[[1, 1, 1, 0, 0], [0, 0, 0, 1, 0]],
        b_eq=[1, 1],
        upper=[2, 2, 2, 2, huge],
    )
    solution = jaxlp.solve(lp, vertex=True)
    assert jaxlp.ranging(lp, solution).c[0].tolist() == [-np.inf, 2]
    for changes in ({"c": [2.01, 2, huge, huge, -1]}, {"b_eq": [2.01, 1]}, {"b_eq": [-0.01, 1]}):
        assert np.isnan(jaxlp.ranging(lp.replace(**changes), solution).c).all(), changes
