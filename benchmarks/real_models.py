"""Times an eager `solve_batch` beside warm HiGHS and PIQP, on batches as people pose them."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks import solvers, workloads
from benchmarks.families import Batch
from benchmarks.timing import figure, interleaved, print_table, restart_on_cores

# A peer's time for one LP does not depend on the batch, so it gets only so many.
_HIGHS_INSTANCES, _PIQP_INSTANCES = 128, 32


def microseconds(batch: Batch, right: np.ndarray, rounds: int) -> dict[str, float]:
    """For one LP. A solver that gets any objective wrong takes for ever."""
    few = batch.head(_HIGHS_INSTANCES)
    jaxlp.precompile(jaxlp.LP(**batch.shared, **batch.varying))
    runs = {
        "jaxlp": solvers.with_eager_jaxlp(batch),
        "jaxlp unshared": solvers.with_eager_jaxlp(batch, share_basis=False),
        "primal": solvers.with_highs(few, "primal"),
        "dual": solvers.with_highs(few, "dual"),
        "PIQP": solvers.with_piqp(batch.head(_PIQP_INSTANCES), sparse=True),
    }
    counts = {}
    for name, run in runs.items():
        found = run()
        if np.allclose(found, right[: len(found)], rtol=1e-6, atol=1e-6):
            counts[name] = len(found)
    seconds = interleaved({name: runs[name] for name in counts}, rounds)
    times = {
        name: 1e6 * seconds[name] / counts[name] if name in counts else np.inf for name in runs
    }
    return {"HiGHS": min(times.pop("primal"), times.pop("dual"))} | times


def share_left(batch: Batch, right: np.ndarray) -> float:
    """Of the feasible instances, by the quick tier."""
    found = solvers.with_eager_jaxlp(batch, share_basis=False, careful=False)()
    return float(np.mean(~np.isclose(found, right, rtol=1e-6, atol=1e-6)[np.isfinite(right)]))


def geometric_mean(ratios: Iterable[float]) -> float:
    finite = [ratio for ratio in ratios if np.isfinite(ratio)]
    return float(np.prod(finite) ** (1 / len(finite))) if finite else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_options(parser)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    leads: dict[str, float] = {}
    over_piqp: list[float] = []

    def rows() -> Iterator[list[Any]]:
        for name, batch in workloads.available(args.workloads, args.data):
            right = solvers.with_highs(batch, "dual")()
            times = microseconds(batch, right, args.rounds)
            over_piqp.append(times["PIQP"] / times["jaxlp unshared"])
            leads[name] = min(times["HiGHS"], times["PIQP"]) / times["jaxlp"]
            shown = (times[solver] for solver in ("jaxlp", "jaxlp unshared", "HiGHS", "PIQP"))
            cells = (figure(time) if np.isfinite(time) else "wrong" for time in shown)
            ratios = (f"{r:.2g}×" if np.isfinite(r) else "–" for r in (leads[name], over_piqp[-1]))
            left = f"{share_left(batch, right):.1%}"
            yield [name, "{}×{}".format(*batch.shape), len(batch), *cells, *ratios, left]
            jax.clear_caches()

    solved = ["jaxlp", "unshared", "HiGHS", "PIQP", "lead", "unshared over PIQP", "left"]
    print_table(["workload", "size", "batch", *solved], rows())
    means = {
        "the lead": leads.values(),
        "the lead on scenarios": [leads[name] for name in leads if name in workloads.SCENARIOS],
        "unshared over PIQP": over_piqp,
    }
    print()
    for name, ratios in means.items():
        print(f"the geometric mean of {name} is {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
