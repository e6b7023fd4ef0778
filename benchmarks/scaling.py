"""From one LP to a million: overhead, time per LP, memory and arithmetic rate."""

from __future__ import annotations

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlp
from benchmarks.harness.timing import figure, interleaved, peak_bytes, print_table, timed
from benchmarks.problems import families
from benchmarks.reference import solvers

_SAMPLE = 500


def single_call(family: str, rounds: int) -> list[str]:
    problem = families.make(family, 1).instance(0)
    runs = {
        "jaxlp": lambda: jaxlp.linprog(**problem),
        "SciPy": lambda: scipy.optimize.linprog(**problem).x,
    }
    runs["jaxlp"]()
    return [family, *(figure(1e3 * seconds) for seconds in interleaved(runs, rounds).values())]


def larger_batch(family: str, rounds: int) -> list[str]:
    usual = families.FAMILIES[family][1]
    batches = {size: families.make(family, size) for size in (usual, 10 * usual)}
    runs: dict[Any, Any] = {
        size: solvers.mapped(batch, lambda p: jaxlp.solve(jaxlp.LP(**p)))
        for size, batch in batches.items()
    }
    memory = [
        run.func.lower(*run.args).compile().memory_analysis().temp_size_in_bytes
        for run in runs.values()
    ]
    iterations = [int(run().nit.sum()) for run in runs.values()]
    square, multiply = jnp.ones((1024, 1024)), jax.jit(jnp.matmul)
    seconds = interleaved(runs | {"matmul": lambda: multiply(square, square)}, rounds)

    rate = "–"
    if "A_eq" in batches[usual].varying:
        m, n = batches[usual].varying["A_eq"].shape[1:]
        # Half of A·D·Aᵀ, its factor, two solves and six products with A.
        flops = iterations[0] * (m * m * n + m**3 / 3 + 4 * m * m + 12 * m * n) / seconds[usual]
        peak = 2 * len(square) ** 3 / seconds["matmul"]
        rate = f"{flops / 1e9:.1f} ({flops / peak:.0%} of {peak / 1e9:.0f})"
    return [
        family,
        f"{iterations[0] / usual:.1f}",
        f"{seconds[10 * usual] / (10 * seconds[usual]):.2f}×",
        " → ".join(figure(size / 1e6) for size in memory),
        rate,
    ]


def streamed(count: int) -> int:
    """Dense 10×20 LPs with a shared A. The exit code is 1 if a sample differs from HiGHS's."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, 20))
    b = rng.uniform(0.1, 2, (count, 20)) @ A.T
    c = rng.normal(size=(count, 10)) @ A + rng.uniform(0.1, 2, (count, 20))

    seconds, solution = timed(lambda: jaxlp.solve_batch(jaxlp.LP(c, A_eq=A, b_eq=b)))
    sample = rng.integers(count, size=_SAMPLE)
    expected = np.array([scipy.optimize.linprog(c[k], A_eq=A, b_eq=b[k]).fun for k in sample])
    error = np.max(np.abs(solution.fun[sample] - expected) / np.abs(expected))
    print(f"{solution.summary()} in {seconds:.1f} s, compilation included")
    print(f"peak memory {peak_bytes() / 1e9:.2f} GB, inputs and outputs included")
    print(f"worst relative error of {_SAMPLE} objectives against HiGHS: {error:.0e}")
    return int(not (solution.success.all() and error <= 1e-6))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    families.add_option(parser, among=families.CORE)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--stream", type=int, metavar="N", help="solve N small LPs instead")
    args = parser.parse_args()
    if args.stream:
        return streamed(args.stream)
    jax.config.update("jax_enable_x64", True)
    print_table(
        ["family", "iterations", "time per LP at 10× the batch", "working memory, MB", "GFLOP/s"],
        (larger_batch(family, args.rounds) for family in args.families),
    )
    print()
    print_table(
        ["one eager call", "jaxlp.linprog, ms", "scipy.optimize.linprog, ms"],
        (single_call(family, args.rounds) for family in args.families),
    )
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
