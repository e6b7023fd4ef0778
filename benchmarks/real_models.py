"""Times an eager `solve_batch` beside HiGHS, PIQP and DAQP, on batches as people pose them."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks import solvers, workloads
from benchmarks.families import Batch
from benchmarks.timing import figure, interleaved, print_table, restart_on_cores, timed
from jaxlp._extras import import_extra

# A peer's time for one LP does not depend on the batch, so it gets only so many.
_HIGHS_INSTANCES, _OTHER_INSTANCES = 128, 32
_LARGEST_DENSE = 300  # rows or columns, for the peers that cannot use sparsity
_FAR_BEHIND = 3  # a peer that takes this many times the best one's time is timed only once
_SHARING = {"jaxlp": None, "shared": True, "unshared": False}


def peers(batch: Batch) -> dict[str, solvers.Run]:
    some, few = batch.head(_HIGHS_INSTANCES), batch.head(_OTHER_INSTANCES)
    found = {f"HiGHS {start}": solvers.with_highs(some, start) for start in ("primal", "dual")}
    found["PIQP"] = solvers.with_piqp(few, sparse=True)
    if max(batch.shape) <= _LARGEST_DENSE:
        found["PIQP dense"] = solvers.with_piqp(few, sparse=False)
        found["DAQP"], found["DAQP warm"] = (solvers.with_daqp(few, warm) for warm in (False, True))
    return found


def microseconds(batch: Batch, rounds: int) -> dict[str, float]:
    """For one LP, by each solver that gets every objective right."""
    right, lp = solvers.with_highs(batch, "dual")(), jaxlp.LP(**batch.shared, **batch.varying)
    jaxlp.precompile(lp)
    may_share = "shared basis: no" not in jaxlp.explain(lp)
    runs = peers(batch) | {
        name: solvers.with_eager_jaxlp(batch, share_basis=choice)
        for name, choice in _SHARING.items()
        if may_share or choice is None
    }
    counts, times = {}, {}
    for name, run in runs.items():
        seconds, found = timed(run)
        if np.allclose(found, right[: len(found)], rtol=1e-6, atol=1e-6):
            counts[name], times[name] = len(found), 1e6 * seconds / len(found)
    best = min(time for name, time in times.items() if name not in _SHARING)
    close = [name for name in times if name in _SHARING or times[name] < _FAR_BEHIND * best]
    seconds = interleaved({name: runs[name] for name in close}, rounds)
    return times | {name: 1e6 * seconds[name] / counts[name] for name in close}


def geometric_mean(ratios: Iterable[float]) -> float:
    ratios = list(ratios)
    return float(np.prod(ratios) ** (1 / len(ratios))) if ratios else np.nan


def draw(leads: dict[str, float], path: Path) -> None:
    canvas = import_extra("matplotlib.figure", "plot").Figure((9, 3.6), layout="constrained")
    ax, names = canvas.subplots(), sorted(leads, key=leads.__getitem__, reverse=True)
    colours = ["C0" if leads[name] >= 1 else "C3" for name in names]
    ax.bar(names, [leads[name] - 1 for name in names], bottom=1, color=colours)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:g}×")
    ax.set(ylabel="times as fast as the best\nof HiGHS, PIQP and DAQP", xlim=(-1, len(names)))
    ax.tick_params("x", labelrotation=90, labelsize=8)
    ax.axhline(1, color="black", lw=0.8)
    ax.grid(axis="y", alpha=0.3)
    canvas.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_options(parser)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help="draw the leads")
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    leads: dict[str, float] = {}

    def rows() -> Iterator[list[Any]]:
        for name, batch in workloads.available(args.workloads, args.data):
            times = microseconds(batch, args.rounds)
            peer = min(times.keys() - _SHARING.keys(), key=times.__getitem__)
            leads[name] = times[peer] / times.get("jaxlp", np.inf)  # 0 if any answer is wrong
            own = (figure(times[choice]) if choice in times else "–" for choice in _SHARING)
            best, size = f"{peer} {figure(times[peer])}", "{}×{}".format(*batch.shape)
            yield [name, size, len(batch), *own, best, f"{leads[name]:.2g}×"]
            jax.clear_caches()

    print_table(["workload", "size", "batch", *_SHARING, "best peer", "lead"], rows())
    groups = {
        "all": workloads.WORKLOADS,
        "the scenarios": workloads.SCENARIOS,
        "the spread": workloads.SPREAD,
        "the varied": workloads.VARIED,
    }
    print()
    for words, group in groups.items():
        mean = geometric_mean(lead for name, lead in leads.items() if name in group)
        print(f"the geometric mean of the lead on {words} is {mean:.2f}")
    if args.plot:
        draw(leads, args.plot)


if __name__ == "__main__":
    main()
