import csv

import pytest
from support import SHARED

from benchmarks.score_folder import score

FOLDER = SHARED / "netlib"


def small_problems():
    if not FOLDER.exists():
        return []
    with (FOLDER / "expected.csv").open() as file:
        return [
            pytest.param(row, id=row["file"])
            for row in csv.DictReader(file)
            if int(row["nonzeros"]) <= 450
        ]


@pytest.mark.parametrize("expected", small_problems())
def test_netlib(expected):
    result = score(FOLDER / expected["file"], expected)
    assert result["right"], result
