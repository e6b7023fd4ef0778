"""The benchmark commands work. Their timings are not asserted."""

import highspy
import jax
import numpy as np
import pytest
from support import ROOT, run_python

from benchmarks import score_folder
from benchmarks.harness import report
from benchmarks.problems.families import Batch
from benchmarks.reference import solvers


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_an_absent_gpu_is_a_clear_error():
    assert "sees no GPU" in run_python("-m", "benchmarks.speed", "--platform=gpu", code=2)


def test_the_reference_solves_after_highs_has_run_with_other_threads():
    highspy.Highs.resetGlobalScheduler(True)
    earlier = highspy.Highs()
    earlier.setOptionValue("threads", 2)
    earlier.run()
    costs = np.array([[2.0, 1, 3], [5, 6, 4]])
    simplex = Batch({"A_eq": np.ones((1, 3)), "b_eq": np.ones(1)}, {"c": costs})
    np.testing.assert_allclose(solvers.with_highs(simplex, "dual")(), costs.min(axis=1))


def test_the_lead_is_over_the_fastest_correct_peer():
    times = {"jaxlp": 2.0, "HiGHS": 10.0, "Moreau": 7.0, "qpax": None}
    solvers = {name: {"microseconds": time} for name, time in times.items()}
    assert report.lead({"solvers": solvers}) == 3.5


@pytest.mark.parametrize(
    ("status", "objective", "right"),
    [("optimal", "29.5", True), ("optimal", "29.501", False), ("infeasible", "", False)],
)
def test_scoring_tells_right_from_wrong(status, objective, right):
    expected = {"status": status, "objective": objective}
    assert score_folder.score(ROOT / "tests/data/plan.mps", expected)["right"] == right
