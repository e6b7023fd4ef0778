"""Times infeasible instances beside feasible ones, `conflict` beside HiGHS, and `solve_soft`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import highspy
import jax
import numpy as np

import jaxlp
from benchmarks.harness.timing import figure, interleaved, print_table, restart_on_cores
from benchmarks.problems import forms, workloads
from benchmarks.problems.families import Batch
from benchmarks.reference import oracles
from jaxlp._runtime import programs

_HIGHS_INSTANCES, _OF_EACH_STATUS = 32, 1024
_IRREDUCIBLE = 6  # HiGHS's strategy: an elastic solve, and then a deletion filter
_SHAPES = {str(shape): shape for shape in forms.SHAPES}


def with_highs(lps: list[jaxlp.LP]) -> Callable[[], list[Any]]:
    def loaded(lp: jaxlp.LP) -> highspy.Highs:
        (A, low, high, lower, upper), highs = (
            oracles.as_rows(oracles.arguments(lp)),
            highspy.Highs(),
        )
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("iis_strategy", _IRREDUCIBLE)
        highs.addVars(len(lower), lower, upper)
        highs.addRows(len(low), low, high, A.nnz, A.indptr, A.indices, A.data)
        return highs

    models = list(map(loaded, lps))

    def conflict_of(highs: highspy.Highs) -> Any:
        highs.clearSolver()
        return highs.getIis()[1]

    return lambda: list(map(conflict_of, models))


def beside_feasible(name: str, batch: Batch, rounds: int) -> list[str]:
    jaxlp.precompile(lp := jaxlp.LP(**batch.shared, **batch.varying), share_basis=False)
    solve = partial(jaxlp.solve_batch, share_basis=False)
    found = solve(lp).status
    runs = {
        status: partial(solve, lp[np.resize(np.flatnonzero(found == status), _OF_EACH_STATUS)])
        for status in (jaxlp.Status.OPTIMAL, jaxlp.Status.INFEASIBLE)
    }
    feasible, infeasible = interleaved(runs, rounds).values()
    return [name, f"{infeasible / feasible:.2f}"]


def mixed_batches(args: argparse.Namespace) -> Iterator[tuple[str, Batch]]:
    yield from workloads.available(args.mixed, args.data)
    for name in args.forms:
        kind, rng = forms.KINDS["infeasible"], np.random.default_rng(0)
        yield name, forms.generated(_SHAPES[name], kind, 2 * _OF_EACH_STATUS, rng)


def conflicts(args: argparse.Namespace) -> Iterator[list[Any]]:
    for name, batch in workloads.available(args.conflicts, args.data):
        lp = jaxlp.LP(**batch.shared, **batch.varying)
        lp = lp[np.flatnonzero(jaxlp.solve_batch(lp).status == jaxlp.Status.INFEASIBLE)]
        (count,), few = lp.batch_shape, min(*lp.batch_shape, _HIGHS_INSTANCES)
        runs = {
            "jaxlp": partial(jaxlp.conflict, lp),
            "HiGHS": with_highs([lp[k] for k in range(few)]),
        }
        found, theirs = (run() for run in runs.values())
        assert all(len(iis.row_index_) for iis in theirs)
        own, other = interleaved(runs, args.rounds).values()
        times = figure(1e6 * own / count), figure(1e6 * other / few)
        yield [name, count, int(found.irreducible.sum()), *times]


def softened(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The penalty is ten times the largest dual."""
    for name, batch in workloads.available(args.workloads, args.data):
        jaxlp.precompile(lp := jaxlp.LP(**batch.shared, **batch.varying))
        hard = jaxlp.solve_batch(lp)
        penalty = 10 * float(np.abs(np.c_[hard.u_eq, hard.u_ub][hard.success]).max())
        soft = partial(jaxlp.solve_soft, penalty=penalty)
        ways = jaxlp.solve_batch, soft, jax.jit(jaxlp.solve_batch), jax.jit(soft)
        runs = {k: partial(way, lp) for k, way in enumerate(ways)}
        for run in runs.values():
            np.testing.assert_allclose(run().fun[hard.success], hard.fun[hard.success], rtol=1e-6)
        seconds = interleaved(runs, args.rounds)
        yield [name, f"{seconds[1] / seconds[0]:.2f}", f"{seconds[3] / seconds[2]:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_options(parser, ["opf-118", "energy"])
    usual = ["stance", "emptiness", "opf-300"]
    parser.add_argument("--conflicts", nargs="*", choices=workloads.WORKLOADS, default=usual)
    parser.add_argument("--mixed", nargs="*", choices=workloads.WORKLOADS, default=usual[:2])
    shapes = ["9x4-4free", "10x30-10eq", "17x40-8free"]
    parser.add_argument("--forms", nargs="*", choices=_SHAPES, default=shapes, metavar="SHAPE")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    restart_on_cores(1)
    jax.config.update("jax_enable_x64", True)
    # The inner problems cannot be precompiled, so this stands in for a long run.
    programs.COMPILE_SECONDS.update(dict.fromkeys(programs.COMPILE_SECONDS, 0.0))
    rows = (beside_feasible(*named, args.rounds) for named in mixed_batches(args))
    print_table(["problems", "infeasible over feasible"], rows)
    header = ["workload", "infeasible", "proved irreducible", "conflict, µs", "getIis, µs"]
    print_table(header, conflicts(args))
    print_table(["workload", "soft over hard", "the same under jit"], softened(args))


if __name__ == "__main__":
    main()
