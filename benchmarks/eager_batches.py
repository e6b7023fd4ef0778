"""What further cores and warm starts gain in an eager `solve_batch`."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks import families
from benchmarks.timing import figure, interleaved, print_table, timed
from jaxlp._lanes.cores import usable_cores

_CHANGES = (0.002, 0.02, 0.1)  # standard deviations of each cost's relative change
_WARMING_SECONDS = 3.0
_MULTIPLES = (4, 32)  # of a family's usual batch


def _seconds(runs: dict[Any, Any], rounds: int) -> list[float]:
    """As in a long loop, where whatever runs often has been compiled with the optimiser."""
    for run in runs.values():
        run()
        spent = 0.0
        while spent < _WARMING_SECONDS:
            spent += timed(run)[0]
    return list(interleaved(runs, rounds).values())


def _problems(family: str, multiple: int = _MULTIPLES[0]) -> jaxlp.LP:
    batch = families.make(family, multiple * families.FAMILIES[family][1])
    return jaxlp.LP(**batch.shared, **batch.varying)


def by_cores(family: str, multiple: int, rounds: int) -> list[Any]:
    lp = _problems(family, multiple)
    one, every = _seconds(
        {cores: partial(jaxlp.solve_batch, lp, cores=cores) for cores in (1, None)}, rounds
    )
    return [
        family,
        len(lp.c),
        *(figure(1e6 * s / len(lp.c)) for s in (one, every)),
        f"{one / every:.2f}×",
    ]


def by_start(family: str, smoothing: float | None, rounds: int) -> list[Any]:
    lp, solve = _problems(family), partial(jaxlp.solve_batch, smoothing=smoothing, cores=1)
    changed, old = (
        lp.replace(c=lp.c * np.random.default_rng(1).normal(1, _CHANGE, lp.c.shape)),
        solve(lp),
    )
    runs = {"cold": partial(solve, changed), "warm": partial(solve, changed, init=old)}
    cold, warm = (jax.device_get(run()) for run in runs.values())
    moved = np.abs(cold.x - old.x).max(axis=1) > 1e-6
    cold_steps, warm_steps = (solution.nit[moved].mean() for solution in (cold, warm))
    cold_seconds, warm_seconds = _seconds(runs, rounds)
    ratios = (f"{ratio:.2f}" for ratio in (warm_steps / cold_steps, warm_seconds / cold_seconds))
    return [family, smoothing or "–", f"{moved.mean():.0%}", f"{cold_steps:.1f}", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    families.add_option(parser, ["dense-10x20", "transport-16", "dense-50x100", "grid-12"])
    parser.add_argument("--only", choices=["cores", "starts"])
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.only != "starts":
        header = ["family", "batch", "one core, µs per LP", f"{usable_cores()} cores", "speed-up"]
        print_table(
            header, (by_cores(f, k, args.rounds) for f in args.families for k in _MULTIPLES)
        )
        print()
    if args.only != "cores":
        header = [
            "family",
            "μ",
            "solutions that move",
            "their cold iterations",
            "warm over cold",
            "time, warm over cold",
        ]
        print_table(
            header, (by_start(f, mu, args.rounds) for f in args.families for mu in (None, 0.01))
        )


if __name__ == "__main__":
    main()
