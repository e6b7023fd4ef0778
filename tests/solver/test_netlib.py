import csv

import numpy as np
import pytest
from support import SHARED

import jaxlp
from benchmarks.problems import workloads
from benchmarks.reference import solvers
from benchmarks.score_folder import score

FOLDER = SHARED / "netlib"
FAR_SOLUTION = "feasible/greenbeb.mps.gz"  # a lasting cap on the weights keeps x from arriving


def chosen_problems():
    if not FOLDER.exists():
        return []
    with (FOLDER / "expected.csv").open() as file:
        return [
            pytest.param(row, id=row["file"])
            for row in csv.DictReader(file)
            if int(row["nonzeros"]) <= 450 or row["file"] == FAR_SOLUTION
        ]


@pytest.mark.parametrize("expected", chosen_problems())
def test_netlib(expected):
    result = score(FOLDER / expected["file"], expected)
    assert result["right"], result


@pytest.mark.skipif(not FOLDER.exists(), reason="the Netlib models are not here")
def test_new_costs_on_an_ill_conditioned_basis_need_few_exchanges():
    batch = workloads.make("blend-c", FOLDER, 256)
    found = jaxlp.solve_batch(jaxlp.LP(**batch.shared, **batch.varying), share_basis=True)
    np.testing.assert_allclose(found.fun, solvers.with_highs(batch, "dual")(), rtol=1e-9)
    assert np.mean(found.nit <= 8) > 0.95  # the quick tier takes more
