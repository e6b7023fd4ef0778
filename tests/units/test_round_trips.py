"""Seeded models, written by other tools and by `write`, are read as they were meant."""

import importlib.util
import json
import os
import shutil
import subprocess

import highspy
import jax
import numpy as np
import pytest
import scipy.sparse
from problems import general
from support import run_python
from tool_writers import with_highs, with_pulp, with_pyomo

import jaxlp
from benchmarks.reference.oracles import arguments, as_rows, highs
from jaxlp import LP, Status

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = int(os.environ.get("JAXLP_SEEDS", "60"))


def models():
    """(model, optimum of its relaxation), with every kind of row and bound, and awkward names."""
    for seed in range(SEEDS):
        rng, problem = np.random.default_rng(seed), general(seed, (2, 5, 7))
        problem["upper"][rng.random(7) < 0.3] = np.inf
        integer = rng.random(7) < 0.3 * (seed % 2)
        problem["lower"][integer] = np.floor(problem["lower"][integer])
        problem["upper"][integer] = np.ceil(problem["upper"][integer])
        if seed % 6 == 1:
            integer[0], problem["lower"][0], problem["upper"][0] = True, 0, 1
        status, fun = highs(problem)
        if status == Status.OPTIMAL:
            A, low, high, lower, upper = as_rows(problem)
            sign, offset = int(rng.choice([-1, 1])), float(rng.choice([0, 2.5, -7]))
            names = rng.permutation(
                ["x", "nancy", "e1", "flow(1,2)", "y[3]", "infeasible", "long_" * 9 + "z"]
            )
            arrays = {
                "c": sign * problem["c"],
                "A": A.toarray(),
                "low": low,
                "high": high,
                "lower": lower,
                "upper": upper,
            }
            model = {
                name: a.tolist()
                for name, a in (arrays | {"integer": integer, "names": names}).items()
            }
            yield model | {"maximize": sign < 0, "offset": offset}, sign * fun + offset


def optimum(path):
    lp = jaxlp.read(path, relax_integers=True)
    return (-1 if lp.maximize else 1) * highs(arguments(lp))[1] + lp.offset


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("writer", [with_highs, with_pulp, with_pyomo])
def test_python_tools(writer, suffix, tmp_path):
    for model, fun in models():
        writer(model, str(path := tmp_path / f"model.{suffix}"))
        lost = model["offset"] if writer is with_pulp else 0  # PuLP writes no constant
        assert optimum(path) + lost == pytest.approx(fun, abs=1e-6), path.read_text()


@pytest.mark.skipif(not importlib.util.find_spec("ortools"), reason="OR-Tools is not installed")
def test_or_tools(tmp_path):
    """In a process of its own, since its copy of HiGHS clashes with highspy's."""
    written, funs = zip(*models(), strict=True)
    run_python("tests/tool_writers.py", tmp_path, stdin=json.dumps(written))
    for k, fun in enumerate(funs):
        for path in (tmp_path / f"{k}.mps", tmp_path / f"{k}.lp"):
            assert optimum(path) == pytest.approx(fun, abs=1e-3), (
                path.read_text()
            )  # it keeps six digits


@pytest.mark.skipif(not shutil.which("glpsol"), reason="glpsol is not installed")
@pytest.mark.parametrize("flag", ["--wlp", "--wfreemps", "--wmps"])
def test_glpsol(flag, tmp_path):
    source, path = tmp_path / "source.mps", tmp_path / "model"
    for model, fun in models():
        if model["maximize"] and flag != "--wlp":
            continue  # GLPK's MPS does not record it
        with_highs(model | {"maximize": False, "offset": -model["offset"]}, str(source))
        sense = "--max" if model["maximize"] else "--min"
        subprocess.run(
            ["glpsol", "--freemps", source, sense, "--check", flag, path],
            check=True,
            capture_output=True,
        )
        assert optimum(path) == pytest.approx(fun, abs=1e-6), path.read_text()


def highs_reading(path):
    reader = highspy.Highs()
    reader.silent()
    assert reader.readModel(str(path)) != highspy.HighsStatus.kError
    lp = reader.getLp()
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    A = scipy.sparse.csc_array(entries, (lp.num_row_, lp.num_col_), float).toarray()
    rows = np.c_[A, lp.row_lower_, lp.row_upper_]
    return lp, rows, np.c_[lp.col_cost_, lp.col_lower_, lp.col_upper_]


def rows_of(lp):
    A, low, high, lower, upper = as_rows(arguments(lp))
    return np.c_[A.toarray(), low, high], np.c_[lp.c, lower, upper]


def test_the_lp_format_is_read_as_highs_reads_it(tmp_path):
    for model, _ in models():
        with_pulp(model, str(path := tmp_path / "model.lp"))
        own, (other, rows, columns) = (
            jaxlp.read_model(path, relax_integers=True),
            highs_reading(path),
        )
        assert list(own.column_names) == other.col_names_
        order = [other.row_names_.index(name) for name in own.eq_names + own.ub_names]
        jax.tree.map(np.testing.assert_array_equal, rows_of(own.lp), (rows[order], columns))


@pytest.mark.parametrize("suffix", [".mps", ".mps.gz"])
def test_write_keeps_every_digit(suffix, tmp_path):
    path, split = tmp_path / f"model{suffix}", 0
    for seed in range(SEEDS):
        problem, rng = general(seed), np.random.default_rng(seed)
        problem["b_lb"][0], problem["b_ub"][0] = -rng.uniform(), rng.uniform()
        problem["b_lb"][problem["b_lb"] == problem["b_ub"]] = -np.inf
        lp = LP(**problem, offset=rng.normal(), maximize=bool(seed % 2))
        jaxlp.write(lp, path)
        back, (other, rows, columns) = jaxlp.read(path), highs_reading(path)
        jax.tree.map(np.testing.assert_array_equal, rows_of(back), rows_of(lp))
        for k in [k for k, name in enumerate(other.row_names_) if name.endswith(".lower")][::-1]:
            rows[k - 1, -2], split = rows[k, -2], split + 1
            rows = np.delete(rows, k, axis=0)
        jax.tree.map(np.testing.assert_array_equal, (rows, columns), rows_of(lp))
        maximize = other.sense_ == highspy.ObjSense.kMaximize
        assert (back.offset, back.maximize) == (other.offset_, maximize) == (lp.offset, lp.maximize)
    assert split > 0


def test_one_instance_of_a_batch_is_written_and_a_failure_harms_nothing(tmp_path, monkeypatch):
    batch, path = (
        LP(np.arange(6.0).reshape(3, 1, 2), A_ub=[[1, 1]], b_ub=[[1], [2]]),
        tmp_path / "a.mps",
    )
    with pytest.raises(ValueError, match=r"batch axes \(3, 2\)"):
        jaxlp.write(batch, path)
    jaxlp.write(batch[2, 1], path)
    monkeypatch.setattr(os, "fsync", lambda _: os.stat(tmp_path / "a full disk"))
    with pytest.raises(OSError, match=r"a\.mps"):
        jaxlp.write(batch[0, 0], path)
    lp = jaxlp.read(path)
    assert (lp.c.tolist(), lp.b_ub.tolist(), os.listdir(tmp_path)) == ([4, 5], [2], ["a.mps"])
