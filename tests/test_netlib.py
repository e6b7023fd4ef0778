import csv

import pytest
from support import SHARED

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
