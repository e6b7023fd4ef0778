"""What further cores and warm starts gain in an eager `solve_batch`."""

from __future__ import annotations

import argparse
import itertools
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks.harness.timing import figure, interleaved, print_table
from benchmarks.problems import families, workloads
from benchmarks.problems.families import Batch
from jaxlp._runtime.cores import usable_cores

_CHANGES = (0.002, 0.02, 0.1)  # standard deviations of each cost's relative change
_MULTIPLE = 4  # of a family's usual batch


def _seconds(runs: dict[Any, Any], rounds: int) -> list[float]:
    """Each run is a `partial` of `solve_batch`."""
    for run in runs.values():
        jaxlp.precompile(*run.args, **run.keywords)
    return list(interleaved(runs, rounds).values())


def _family(name: str) -> Batch:
    return families.make(name, _MULTIPLE * families.FAMILIES[name][1])


def by_cores(batch: Batch, rounds: int) -> list[Any]:
    lp = jaxlp.LP(**batch.shared, **batch.varying)
    runs = {
        (share, cores): partial(jaxlp.solve_batch, lp, cores=cores, share_basis=share)
        for share in (False, None)
        for cores in (1, None)
    }
    pairs = np.reshape(_seconds(runs, rounds), (-1, 2))
    return [len(batch), *(f"{one / every:.2f}× of {figure(1e3 * one)}" for one, every in pairs)]


def by_start(batch: Batch, smoothing: float | None, rounds: int) -> list[str]:
    """For each size of change, the time with an `init` over that without."""
    lp = jaxlp.LP(**batch.shared, **batch.varying)
    solve = partial(jaxlp.solve_batch, smoothing=smoothing, cores=1)
    old, noise = solve(lp), np.random.default_rng(1).normal(size=lp.c.shape)
    runs = {
        (change, init is None): partial(solve, lp.replace(c=lp.c * (1 + change * noise)), init=init)
        for change in _CHANGES
        for init in (old, None)
    }
    return [f"{warm / cold:.2f}" for warm, cold in np.reshape(_seconds(runs, rounds), (-1, 2))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    families.add_option(parser, ["dense-10x20", "transport-16", "dense-50x100", "grid-12"])
    workloads.add_options(parser, ["opf-118", "opf-300", "relu", "mpc", "warcraft-30"])
    parser.add_argument("--only", choices=["cores", "starts"])
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    batches = [(name, _family(name)) for name in args.families]
    if args.only != "starts":
        every = itertools.chain(batches, workloads.available(args.workloads, args.data))
        print_table(
            ["problems", "batch", f"unshared, on {usable_cores()} cores", "by default"],
            ([name, *by_cores(batch, args.rounds)] for name, batch in every),
        )
        print()
    if args.only != "cores":
        print_table(
            ["family", "μ", *(f"{change:.1%}" for change in _CHANGES)],
            (
                [name, mu or "–", *by_start(batch, mu, args.rounds)]
                for name, batch in batches
                for mu in (None, 0.01)
            ),
        )


if __name__ == "__main__":
    main()
