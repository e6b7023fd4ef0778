"""The CPU seconds of whole scripts on one core, beside another checkout and the best peer.

Each runs in a new process, and is timed after its imports: with an empty cache, then with a full
one.
"""

from __future__ import annotations

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.first_calls import PRELUDE, SCRIPTS
from benchmarks.harness.timing import print_table, restart_on_cores
from benchmarks.problems import workloads
from benchmarks.problems.families import Batch
from jaxlp._cli.grid import shortest_path_rows

HERE = Path(__file__).parent
# The script, its task, and the peer's script.
RUNS = {
    "opf-118": ("scenarios", "opf-118", "scenarios_by_highs"),
    "paths-spo": ("spo_plus", "paths", "spo_plus_by_pyepo"),
    "paths-layer": ("layer", "paths", "layer_by_moreau"),
    "energy-spo": ("spo_plus", "energy", "spo_plus_by_pyepo"),
    "grid-step": ("step", "opf-57", None),
    "paths-rollout": ("rollout", "path-costs", None),
}


def _to_learn(shared: dict[str, Any], features: np.ndarray, costs: np.ndarray) -> dict[str, Any]:
    import scipy.optimize

    best = [scipy.optimize.linprog(c, **shared).x for c in costs]
    return {"shared": shared, "features": features, "costs": costs, "best": np.array(best)}


def task_of(name: str, folder: Path | None) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    if name == "paths":  # PyEPO's costs of degree 4
        (A, b), features = shortest_path_rows(5), rng.normal(size=(1000, 5))
        mean = ((features @ rng.integers(0, 2, (5, 40)) / 5**0.5 + 3) ** 4 + 1) / 3.5**4
        return _to_learn({"A_eq": A, "b_eq": b}, features, mean * rng.uniform(0.5, 1.5, mean.shape))
    if name == "energy":  # the features are a noisy view of a day's costs
        batch = workloads.make(name, folder, 550)
        costs = batch.varying["c"] / batch.varying["c"].mean()
        features = costs @ rng.normal(size=(costs.shape[1], 48)) / 20 + rng.normal(size=(550, 48))
        return _to_learn(batch.shared, features, costs)
    if name == "path-costs":
        A, b = shortest_path_rows(4)
        batch = Batch({"A_eq": A, "b_eq": b}, {"c": rng.uniform(0.5, 1.5, (32, A.shape[1]))})
    elif name == "opf-57":
        shared = workloads.opf(32, rng, "57_ieee")
        batch = Batch(shared, {"b_eq": shared.pop("b_eq")})
    else:
        batch = workloads.make(name, folder)
    return {"shared": batch.shared, "own": batch.varying}


def timed(script: str | None, task: Path, checkout: Path, cache: Path) -> tuple[float, float]:
    """The seconds and the script's answer, which are NaN if it cannot run."""
    if script is None:
        return np.nan, np.nan
    paths = [str(checkout.resolve()), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [sys.executable, "-P", HERE.resolve() / "harness/whole_run_scripts.py", script, task],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "JAXLP_CACHE": str(cache)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    if done.returncode:
        print(f"{script} did not run: {done.stderr.splitlines()[-1:]}", file=sys.stderr)
        return np.nan, np.nan
    return tuple(json.loads(done.stdout.splitlines()[-1]))


def rows(names: list[str], other: Path, folder: Path | None) -> Iterator[list[str]]:
    for name in names:
        script, task, peer = RUNS[name]
        with tempfile.TemporaryDirectory() as room, ThreadPoolExecutor() as pool:
            file, own = Path(room, "task.pickle"), (HERE.parent, Path(room, "own"))
            try:
                file.write_bytes(pickle.dumps(task_of(task, folder)))
            except workloads.MissingDataError as error:
                print(f"{name} is left out: {error}", file=sys.stderr)
                continue
            # Those that are compared share the one core at once, and so its noise.
            first = [(script, file, *own), (script, file, other, Path(room, "other"))]
            (empty, answer), (old, expected) = pool.map(lambda call: timed(*call), first)
            later = [(script, file, *own), (peer, file, *own)]
            (full, _), (best, _) = pool.map(lambda call: timed(*call), later)
        if not np.isclose(answer, expected, rtol=1e-3):
            print(f"{name} gives {answer}, and the other checkout {expected}", file=sys.stderr)
        figures = (empty, full, old, best, empty / old, full / old, full / best)
        yield [name, *("–" if np.isnan(figure) else f"{figure:.3g}" for figure in figures)]


def waits(checkout: Path, script: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as elsewhere:  # so that only PYTHONPATH finds a jaxlp
        done = subprocess.run(
            [sys.executable, "-c", f"{PRELUDE}{script}print(json.dumps(waits))"],
            cwd=elsewhere,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve()), "JAXLP_CACHE": "off"},
            stdout=subprocess.PIPE,
            timeout=600,
            check=True,
        )
    return json.loads(done.stdout)


def first_calls(other: Path) -> Iterator[list[str]]:
    for script in SCRIPTS:
        with ThreadPoolExecutor() as pool:
            own, old = pool.map(waits, (HERE.parent, other), [script] * 2)
        for name, seconds in own.items():
            ratio = f"{seconds / old[name]:.2f}" if old[name] > 0.1 else "–"
            yield [name, f"{seconds:.2f}", f"{old[name]:.2f}", ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with the ICON files")
    parser.add_argument("--calls", action="store_true", help="time single first calls instead")
    args = parser.parse_args()
    if not (args.other / "jaxlp").is_dir():
        parser.error(f"{args.other} has no folder jaxlp")
    restart_on_cores(1)
    if args.calls:
        print_table(["a 10×20 LP", "this version", "the other", "ratio"], first_calls(args.other))
        return
    seconds = ["empty cache", "full cache", "the other", "peer"]
    ratios = ["empty / other", "full / other", "full / peer"]
    print_table(["script", *seconds, *ratios], rows(args.runs, args.other, args.data))


if __name__ == "__main__":
    main()
