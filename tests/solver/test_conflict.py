"""`conflict`: HiGHS must find each set infeasible, and feasible without any one member."""

import json

import jax
import numpy as np
import pytest
import scipy.sparse
from support import ROOT, SHARED

import jaxlp
from benchmarks.problems import forms
from benchmarks.reference import oracles
from jaxlp._cli.main import main


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (forms.Shape(26, 13, equalities=6, free=12), np.float64),
        (forms.Shape(6, 14, 3, free=3, boxed=4), np.float64),
        (forms.Shape(6, 14, 3, free=3, boxed=4), np.float32),
    ],
)
def test_generated_batches(shape, dtype):
    batch = forms.generated(shape, forms.KINDS["infeasible"], 12, np.random.default_rng(0))
    lp = jaxlp.LP(**{key: a.astype(dtype) for key, a in (batch.shared | batch.varying).items()})
    found = jaxlp.conflict(lp)
    np.testing.assert_array_equal(found.irreducible, np.arange(12) >= 6)
    for k in range(12):
        if k < 6:
            assert not any(part.any() for part in (found.eq[k], found.ub[k], found.lower[k]))
        else:
            assert oracles.is_irreducible(oracles.arguments(lp[k]), found[k])


def test_two_rows_planted_among_ten_are_found_at_any_scale():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(8, 8, 10, 12)), rng.uniform(1, 2, (8, 8, 10))
    A[..., 7, :], b[..., 7] = -A[..., 2, :], -b[..., 2] - 1e-3
    rows, columns = 10 ** rng.uniform(-4, 4, (8, 8, 10)), 10 ** rng.uniform(-3, 3, 12)
    lp = jaxlp.LP(np.zeros(12), A_ub=A * rows[..., None] * columns, b_ub=b * rows, lower=-np.inf)
    found = jaxlp.conflict(lp)
    assert found.irreducible.all() and not (found.lower | found.upper).any()
    assert np.all(found.ub == np.isin(np.arange(10), [2, 7]))


def test_limits_that_contradict_each_other_and_rows_with_two():
    lp = jaxlp.LP(
        [1, 1],
        A_ub=scipy.sparse.csr_array([[1.0, 1], [1, -1], [0, 0]]),
        b_lb=[[0, -1, 0], [4, -1, 0], [3, -1, 0], [0, -1, 1], [0, -1, 0], [0, -1, 0]],
        b_ub=[3.5, 1, np.inf],
        lower=[[0, 0], [0, 0], [0, 0], [0, 0], [0, 2], [2, 2]],
        upper=[[1, 1], [1, 1], [1, 1], [1, 1], [1, 1], [1e30, 1e30]],
        maximize=True,
    )
    found = jaxlp.conflict(lp)
    members = [np.flatnonzero(a).tolist() for a in np.c_[found.ub, found.lower, found.upper]]
    assert members == [[], [0], [0, 5, 6], [2], [4, 6], [0, 3, 4]]
    assert found.irreducible.tolist() == [False, *[True] * 5]


def test_a_set_that_is_not_proved_irreducible_says_so_and_is_still_infeasible(monkeypatch):
    def no_vertex(system, lengths, count, options):
        m, n = system.A.pattern.shape
        return np.zeros((count, m)), np.zeros((count, m + 2 * n), bool)

    monkeypatch.setattr("jaxlp._modelling.conflict._vertex", no_vertex)
    lp = jaxlp.LP([1, 2], A_ub=[[1, 1], [1, 0], [-1, -1]], b_ub=[1, 5, -2])
    found = jaxlp.conflict(lp)
    assert not found.irreducible and oracles.is_infeasible(oracles.arguments(lp), found)


@pytest.mark.skipif(not SHARED.exists(), reason="the Netlib models are not here")
@pytest.mark.parametrize("name", ["galenet", "itest2", "woodinfe"])
def test_netlib(name):
    lp = jaxlp.read(next((SHARED / "netlib").rglob(f"{name}.mps*")))
    found = jaxlp.conflict(lp)
    assert found.irreducible and oracles.is_irreducible(oracles.arguments(lp), found)


def test_the_command_names_it(tmp_path, capsys):
    model = jaxlp.read_model(ROOT / "tests/data/plan.mps").vary(upper={"UPPER": -1})
    jaxlp.write(model, tmp_path / "model.mps")
    assert main(["solve", str(tmp_path / "model.mps"), "--conflict"]) == 2
    assert "  bound  UPPER >= 0\n  bound  UPPER <= -1\n" in capsys.readouterr().out
    lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[3], A_ub=[[1, 0]], b_ub=[1], upper=[9, 1])
    jaxlp.write(jaxlp.Model(lp, ["a", "b"], ["demand"], ["cap"]), tmp_path / "model.mps")
    assert main(["solve", str(tmp_path / "model.mps"), "--conflict", "--json"]) == 2
    report = json.loads(capsys.readouterr().out)
    assert "jaxlp.conflict" in report["message"]
    named = {"irreducible": True, "rows": ["demand", "cap"], "lower": [], "upper": ["b"]}
    assert report["conflict"] == named


def test_bad_input_is_named():
    lp = jaxlp.LP([1.0])
    with pytest.raises(TypeError, match="option 'smoothing'"):
        jaxlp.conflict(lp, smoothing=1)
    with pytest.raises(ValueError, match="lp is traced"):
        jax.jit(jaxlp.conflict)(lp)
