"""What derivatives cost on real models: of a smoothed x, and of the objective from one basis."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlp
from benchmarks import solvers, workloads
from benchmarks.families import Batch
from benchmarks.timing import figure, interleaved, print_table, restart_on_cores

_SMOOTHING = 0.01  # of the objective for each variable
_HIGHS_INSTANCES = 128


def _microseconds(runs: dict[str, tuple[Callable[[], Any], int]], rounds: int) -> list[float]:
    """For one LP, given each call and its number of instances."""
    for run, _ in 2 * [*runs.values()]:
        jax.block_until_ready(run())
    seconds = interleaved({name: run for name, (run, _) in runs.items()}, rounds)
    return [1e6 * seconds[name] / count for name, (_, count) in runs.items()]


def smoothed(batch: Batch, rounds: int) -> list[float]:
    exact = solvers.with_eager_jaxlp(batch, share_basis=False)
    mu = _SMOOTHING * np.median(np.abs(exact())) / batch.shape[1]

    def loss(own: dict[str, Any]) -> Any:
        found = jaxlp.solve_batch(jaxlp.LP(**batch.shared, **own), smoothing=mu)
        return (found.x**2).sum()

    lp = jaxlp.LP(**batch.shared, **batch.varying)
    jaxlp.precompile(lp, share_basis=False)
    jaxlp.precompile(lp, list(batch.varying), smoothing=mu)
    runs = {"smoothed": partial(jax.value_and_grad(loss), batch.varying), "exact": exact}
    return _microseconds({name: (run, len(batch)) for name, run in runs.items()}, rounds)


def from_one_basis(batch: Batch, rounds: int) -> list[float]:
    solved = (jaxlp.solve(jaxlp.LP(**batch.instance(k)), vertex=True) for k in range(len(batch)))
    base = next(solution for solution in solved if solution.success)

    def objective(own: dict[str, Any]) -> Any:
        return jaxlp.solve(jaxlp.LP(**batch.shared, **own), init=base).fun

    both, few = jax.jit(jax.vmap(jax.value_and_grad(objective))), batch.head(_HIGHS_INSTANCES)
    highs = solvers.with_highs(few, "dual")
    np.testing.assert_allclose(both(batch.varying)[0][: len(few)], highs(), rtol=1e-6)
    runs = {"jaxlp": (partial(both, batch.varying), len(batch)), "HiGHS": (highs, len(few))}
    return _microseconds(runs, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_options(parser, ["opf-118", "energy", "mpc", "warcraft-30"])
    parser.add_argument("--shared", action="store_true", help="time the objective, beside HiGHS")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    measure = from_one_basis if args.shared else smoothed
    names = ["value and gradient", "HiGHS"] if args.shared else ["smoothed, with gradient", "exact"]
    measured = (
        (name, measure(batch, args.rounds))
        for name, batch in workloads.available(args.workloads, args.data)
    )
    print_table(
        ["workload", *names, "ratio"],
        (
            [name, figure(own), figure(other), f"{own / other:.2f}"]
            for name, (own, other) in measured
        ),
    )


if __name__ == "__main__":
    main()
