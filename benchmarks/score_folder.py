"""Scores the model files of a folder against its expected.csv.

The CSV has the columns `file`, relative to the folder; `status`, such as optimal or infeasible;
and `objective`. The exit code is 1 if any answer is wrong.
"""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks.harness.timing import peak_bytes, print_table, timed
from benchmarks.reference.oracles import arguments, proves_infeasible, proves_unbounded
from jaxlp._cli.main import _METHODS


def score(path: Path, expected: dict[str, str], method: Any = None) -> dict[str, Any]:
    lp = jaxlp.read(path)
    seconds, solution = timed(lambda: jaxlp.solve(lp, method=method))
    status, error = jaxlp.Status(int(solution.status)), None
    right = status.name == expected["status"].upper()
    if right and status == jaxlp.Status.OPTIMAL:
        objective = float(expected["objective"])
        error = abs(float(solution.fun) - objective) / (abs(objective) or 1)
        right = error <= 1e-6
    elif right and status == jaxlp.Status.INFEASIBLE:
        right = proves_infeasible(arguments(lp), solution.certificate)
    elif right and status == jaxlp.Status.UNBOUNDED:
        right = proves_unbounded(arguments(lp), solution.certificate, solution.x)
    size = f"{len(solution.u_eq) + len(solution.u_ub)}×{len(solution.x)}"
    return {
        "size": size,
        "status": status,
        "nit": int(solution.nit),
        "error": error,
        "seconds": seconds,
        "right": right,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--match", default="", help="only the files whose path starts with this")
    parser.add_argument("--max-rows", type=int, help="only those with so few, by a `rows` column")
    parser.add_argument("--method", choices=_METHODS, default="predictor-corrector")
    args = parser.parse_args()
    if not (args.folder / "expected.csv").is_file():
        parser.error(f"{args.folder} has no expected.csv")
    with (args.folder / "expected.csv").open(encoding="utf-8-sig") as file:
        expectations = [row for row in csv.DictReader(file) if row["file"].startswith(args.match)]
    if args.max_rows is not None:
        expectations = [row for row in expectations if int(row["rows"]) <= args.max_rows]
    scores = []

    def rows() -> Iterator[list[Any]]:
        for expected in expectations:
            s = score(args.folder / expected["file"], expected, _METHODS[args.method]())
            scores.append(s)
            jax.clear_caches()
            verdict = s["status"].name + ("" if s["right"] else " (WRONG)")
            error = "" if s["error"] is None else f"{s['error']:.0e}"
            yield [
                Path(expected["file"]).name.split(".")[0],
                s["size"],
                verdict,
                s["nit"],
                error,
                f"{s['seconds']:.2f}",
            ]

    print_table(
        ["problem", "size", "status", "iterations", "objective error", "seconds, with compiling"],
        rows(),
    )
    right = sum(s["right"] for s in scores)
    print(f"\n{right} of {len(scores)} right; peak memory {peak_bytes() / 1e9:.1f} GB")
    if optimal := [s["nit"] for s in scores if s["status"] == jaxlp.Status.OPTIMAL]:
        print(f"median iterations to OPTIMAL: {np.median(optimal):g}")
    return int(not scores or right < len(scores))


if __name__ == "__main__":
    raise SystemExit(main())
