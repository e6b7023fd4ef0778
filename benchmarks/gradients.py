"""The time of a value and its gradient over that of the solve alone, for jaxlp and its peers.

The value is Σx², and the gradient is in c and b.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlp
from benchmarks import families, solvers
from benchmarks.families import Batch
from benchmarks.solvers import Run
from benchmarks.timing import figure, interleaved, print_table, restart_on_cores


def costs_and_sides(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    return batch.varying["c"], np.stack([batch.instance(k)["b_eq"] for k in range(len(batch))])


def jitted_pair(batch: Batch, solution: Callable[..., Any]) -> tuple[Any, Any]:
    """Calls for the value, and for the value and gradient, of `solution(c, b, A)`."""

    def value(c: Any, b: Any, A: Any) -> Any:
        return jnp.sum(solution(c, b, batch.shared.get("A_eq", A)) ** 2)

    data = jax.device_put((*costs_and_sides(batch), batch.varying.get("A_eq")))
    forward, both = (jax.jit(jax.vmap(f)) for f in (value, jax.value_and_grad(value, (0, 1))))
    return functools.partial(forward, *data), functools.partial(both, *data)


def with_jaxlp(batch: Batch, **options: Any) -> tuple[Any, Any]:
    return jitted_pair(batch, lambda c, b, A: jaxlp.solve(jaxlp.LP(c, A_eq=A, b_eq=b), **options).x)


def with_qpax(batch: Batch) -> tuple[Run, Run]:
    import qpax

    n = batch.varying["c"].shape[1]
    Q, G, h = jnp.zeros((n, n)), -jnp.eye(n), jnp.zeros(n)
    return jitted_pair(batch, lambda c, b, A: qpax.solve_qp_primal(Q, c, A, b, G, h))


def with_moreau(batch: Batch) -> tuple[Run, Run]:
    _, forward = solvers.moreau_solver(batch, True)
    solver, solve = solvers.moreau_solver(batch, True, enable_grad=True)
    return forward, lambda: solver.backward(2 * solve())


# The package, the pair of calls, and the most instances to give it.
CONTENDERS: dict[str, tuple[str, Callable[[Batch], tuple[Run, Run]], int | None]] = {
    "jaxlp": ("jaxlp", with_jaxlp, None),
    "jaxlp, μ = 0.01": ("jaxlp", functools.partial(with_jaxlp, smoothing=0.01), None),
    "qpax": ("qpax", with_qpax, 16),
    "Moreau": ("moreau", with_moreau, None),
}


def row(family: str, names: list[str], rounds: int) -> list[str]:
    batch, runs, counts = families.make(family), {}, {}
    for name in names:
        _, build, most = CONTENDERS[name]
        part = batch.head(most or len(batch))
        counts[name], (runs[name, "solve"], runs[name, "both"]) = len(part), build(part)
    for run in runs.values():
        jax.block_until_ready(run())
    seconds = interleaved(runs, rounds)
    return [family] + [
        f"{seconds[name, 'both'] / seconds[name, 'solve']:.2f}× "
        f"({figure(1e6 * seconds[name, 'both'] / counts[name])})"
        for name in names
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    families.add_option(parser, ["dense-10x20", "grid-5", "transport-16"], among=families.CORE)
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    names = [name for name in args.solvers if importlib.util.find_spec(CONTENDERS[name][0])]
    for name in set(args.solvers) - set(names):
        print(f"skipping {name}: it is not installed")
    print("In brackets, microseconds per LP for the value and gradient.\n")
    print_table(["family", *names], (row(family, names, args.rounds) for family in args.families))


if __name__ == "__main__":
    main()
