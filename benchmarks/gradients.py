"""The time of a value and its derivative, over that of the solve alone. The value is Σx².

On the workloads, the derivative is an exact one in the arrays that `--of` names, or a smoothed one,
or the objective's from one basis. On `--families` it is in c and b, beside the peers'.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlp
from benchmarks.harness import derivatives
from benchmarks.harness.timing import figure, interleaved, print_table, restart_on_cores
from benchmarks.problems import families, workloads
from benchmarks.problems.families import Batch
from benchmarks.reference import solvers
from benchmarks.reference.solvers import Run

_SMOOTHING = 0.01  # of the objective for each variable
_HIGHS_INSTANCES = 128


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


def _microseconds(runs: dict[str, tuple[Callable[[], Any], int]], rounds: int) -> list[float]:
    """For one LP, given each call and its number of instances."""
    for run, _ in 2 * [*runs.values()]:
        jax.block_until_ready(run())
    seconds = interleaved({name: run for name, (run, _) in runs.items()}, rounds)
    return [1e6 * seconds[name] / count for name, (_, count) in runs.items()]


def smoothed(batch: Batch, rounds: int) -> list[float]:
    exact = solvers.with_eager_jaxlp(batch, share_basis=False)
    mu = _SMOOTHING * (np.median(np.abs(exact())) or 1) / batch.shape[1]

    def loss(own: dict[str, Any]) -> Any:
        found = jaxlp.solve_batch(jaxlp.LP(**batch.shared, **own), smoothing=mu)
        return (found.x**2).sum()

    lp = jaxlp.LP(**batch.shared, **batch.varying)
    jaxlp.precompile(lp, share_basis=False)
    jaxlp.precompile(lp, list(batch.varying), smoothing=mu)
    runs = {"smoothed": functools.partial(jax.value_and_grad(loss), batch.varying), "exact": exact}
    return _microseconds({name: (run, len(batch)) for name, run in runs.items()}, rounds)


def from_one_basis(batch: Batch, rounds: int) -> list[float]:
    solved = (jaxlp.solve(jaxlp.LP(**batch.instance(k)), vertex=True) for k in range(len(batch)))
    base = next(solution for solution in solved if solution.success)

    def objective(own: dict[str, Any]) -> Any:
        return jaxlp.solve(jaxlp.LP(**batch.shared, **own), init=base).fun

    both, few = jax.jit(jax.vmap(jax.value_and_grad(objective))), batch.head(_HIGHS_INSTANCES)
    highs = solvers.with_highs(few, "dual")
    np.testing.assert_allclose(both(batch.varying)[0][: len(few)], highs(), rtol=1e-6)
    runs = {
        "jaxlp": (functools.partial(both, batch.varying), len(batch)),
        "HiGHS": (highs, len(few)),
    }
    return _microseconds(runs, rounds)


def exact(batch: Batch, rounds: int, of: str, forward: bool) -> list[float]:
    lp = jaxlp.LP(**batch.shared, **batch.varying)
    point, value = derivatives.moving(lp, derivatives.MOVING[of] or batch.varying)
    jaxlp.precompile(lp, list(point))
    ones = jax.tree.map(jnp.ones_like, point)
    runs = {
        "both": functools.partial(jax.jvp, value, (point,), (ones,), has_aux=True)
        if forward
        else functools.partial(jax.grad(value, has_aux=True), point),
        "solve": functools.partial(value, point),
    }
    return _microseconds({name: (run, len(batch)) for name, run in runs.items()}, rounds)


def beside_peers(args: argparse.Namespace) -> None:
    names = [name for name in args.solvers if importlib.util.find_spec(CONTENDERS[name][0])]
    for name in set(args.solvers) - set(names):
        print(f"skipping {name}: it is not installed")
    print("In brackets, microseconds per LP for the value and gradient.\n")
    print_table(["family", *names], (row(family, names, args.rounds) for family in args.families))


def on_workloads(args: argparse.Namespace) -> None:
    measure, names = {
        "smoothed": (smoothed, ["smoothed, with gradient", "exact"]),
        "objective": (from_one_basis, ["value and gradient", "HiGHS"]),
    }.get(args.kind) or (
        functools.partial(exact, of=args.of, forward=args.kind == "forward"),
        ["with the derivative", "solve"],
    )

    def rows() -> Iterator[list[str]]:
        for name, batch in workloads.available(args.workloads, args.data):
            own, other = measure(batch.head(args.instances), args.rounds)
            jax.clear_caches()
            yield [name, figure(own), figure(other), f"{own / other:.2f}"]

    print_table(["workload", *names, "ratio"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_options(parser)
    add = parser.add_argument
    add("--kind", choices=["reverse", "forward", "smoothed", "objective"], default="reverse")
    add("--of", choices=derivatives.MOVING, default="varying")
    add("--instances", type=int, default=512, help="the most of each workload")
    add("--families", nargs="+", choices=families.CORE, help="in place of the workloads")
    add("--solvers", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--rounds", type=int, default=3)
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    (beside_peers if args.families else on_workloads)(args)


if __name__ == "__main__":
    main()
