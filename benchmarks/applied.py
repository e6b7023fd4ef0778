"""Scores jaxlp and HiGHS on applied problems with wild entries, shifts and near-dependence."""

from __future__ import annotations

import argparse
import collections

import jax

from benchmarks.harness.timing import print_table
from benchmarks.problems.applied import (
    FAMILIES,
    RESHAPINGS,
    TWISTS,
    cases,
    highs_grade,
    jaxlp_grades,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    counts: dict[str, collections.Counter[tuple[str, str]]] = collections.defaultdict(
        collections.Counter
    )
    for family in FAMILIES:
        for alike in (TWISTS, *([twist] for twist in RESHAPINGS)):
            twists, chosen = zip(*cases(family, seeds, alike), strict=True)
            for twist, case, own in zip(twists, chosen, jaxlp_grades(list(chosen)), strict=True):
                counts[twist].update([("jaxlp", own), ("HiGHS", highs_grade(case))])
        jax.clear_caches()
    counts["all"] = sum(counts.values(), collections.Counter())
    columns = [
        (solver, g) for solver in ("jaxlp", "HiGHS") for g in ("right", "undecided", "wrong")
    ]
    print_table(
        ["twist", *map(" ".join, columns)],
        (
            [name.replace("_", " "), *(count[key] for key in columns)]
            for name, count in counts.items()
        ),
    )


if __name__ == "__main__":
    main()
