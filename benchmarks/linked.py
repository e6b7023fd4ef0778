"""What a jitted call costs once it is compiled: linked, beside inline and beside eager."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks.harness.timing import figure, interleaved, print_table, restart_on_cores
from benchmarks.problems import families, workloads

_SMOOTHING, _BATCH, _STEPS = 0.1, 32, 30


def training_step(problem: dict[str, Any], **options: Any) -> Callable[[Any], Any]:
    def loss(costs: Any) -> Any:
        lp = jaxlp.LP(**problem | {"c": costs})
        return (jaxlp.solve_batch(lp, smoothing=_SMOOTHING, **options).x ** 2).sum()

    return jax.jit(jax.grad(loss))


def rollout(problem: dict[str, Any], **options: Any) -> Callable[[Any], Any]:
    """Each decision changes the next costs, so the LPs come one at a time."""

    def step(x: Any, costs: Any) -> tuple[Any, Any]:
        lp = jaxlp.LP(**problem | {"c": costs + 0.01 * x})
        x = jaxlp.solve(lp, smoothing=_SMOOTHING, **options).x
        return x, (x**2).sum()

    return jax.jit(jax.grad(lambda costs: jax.lax.scan(step, 0 * costs[0], costs)[1].sum()))


def beside_inline(names: list[str], rounds: int) -> Iterator[list[str]]:
    for name in names:
        problem = families.make(name, 1).instance(0)
        for make, count in ((training_step, _BATCH), (rollout, _STEPS)):
            noise = np.random.default_rng(0).uniform(0, 0.1, (count, len(problem["c"])))
            costs, runs, waits = jax.device_put(problem["c"] + noise), {}, {}
            for inline in (False, True):
                runs[inline], start = (
                    partial(make(problem, inline=inline), costs),
                    time.process_time(),
                )
                jax.block_until_ready(runs[inline]())
                waits[inline] = time.process_time() - start
            np.testing.assert_allclose(runs[False](), runs[True](), atol=1e-6)
            linked, inline = interleaved(runs, rounds).values()
            repaid = figure(waits[True] / (linked - inline)) if linked > inline else "never"
            times = (figure(1e3 * linked), figure(1e3 * inline), f"{linked / inline:.2f}")
            yield [name, make.__name__, *times, repaid]


def beside_eager(args: argparse.Namespace) -> Iterator[list[str]]:
    jitted = jax.jit(jaxlp.solve_batch, static_argnames="cores")
    for name, batch in workloads.available(args.workloads, args.data):
        jaxlp.precompile(lp := jaxlp.LP(**batch.shared, **batch.varying))
        for cores in sorted({1, args.cores}):
            runs = {run: partial(run, lp, cores=cores) for run in (jitted, jaxlp.solve_batch)}
            np.testing.assert_allclose(*(run().fun for run in runs.values()), rtol=1e-9)
            linked, eager = interleaved(runs, args.rounds).values()
            yield [
                name,
                str(cores),
                figure(1e3 * linked),
                figure(1e3 * eager),
                f"{linked / eager:.2f}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", default=["dense-4x10", "dense-10x20"])
    workloads.add_options(parser, ["opf-118"])
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    restart_on_cores(args.cores)
    jax.config.update("jax_enable_x64", True)
    header = ["family", "step", "linked, ms", "inline, ms", "ratio", "steps that repay inline"]
    print_table(header, beside_inline(args.families, args.rounds))
    print_table(["workload", "cores", "linked, ms", "eager, ms", "ratio"], beside_eager(args))


if __name__ == "__main__":
    main()
