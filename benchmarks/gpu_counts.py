"""What each family would ask of a GPU, as counted by the compiler. Nothing is run."""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

import jaxlp
from benchmarks.harness.gpu_compiler import compiled_for_gpu, loop_passes, missing_tools
from benchmarks.harness.timing import figure, print_table
from benchmarks.problems import families, workloads
from benchmarks.problems.families import Batch
from benchmarks.reference import solvers

_PEERS = {"qpax": solvers.qpax_objective, "MPAX": solvers.mpax_objective}
_QUICK_LOOP = r"jit\(quick\).*iterate/while$"
_EXCHANGE_LOOP = r"jit\(basis\)"


def _solve(problem: dict[str, Any], **options: Any) -> Any:
    return jaxlp.solve(jaxlp.LP(**problem), **options)


def counts(
    batch: Batch, size: int, solve: Callable[[dict[str, Any]], Any], gradient: bool, loop: str = ""
) -> list[Any]:
    """An iteration's launches and round trips, the most in any loop, memory and compile time.

    The iteration is the costliest loop whose name matches `loop`.
    """
    varying = {"b_eq": batch.shared["b_eq"][None]} if gradient and "b_eq" in batch.shared else {}
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), batch.varying | varying
    )

    def loss(own: dict[str, Any]) -> Any:
        return (solve(batch.shared | own).x ** 2).sum()

    function = jax.value_and_grad(loss) if gradient else lambda own: solve(batch.shared | own)
    start = time.process_time()
    compiled = compiled_for_gpu(jax.vmap(function), shapes)
    seconds, passes = time.process_time() - start, loop_passes(compiled.as_text())
    most = max(cost.launches for _, cost in passes)
    return [
        *max(cost for name, cost in passes if re.search(loop, name)),
        most,
        figure(compiled.memory_analysis().temp_size_in_bytes / 1e6),
        f"{seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    families.add_option(parser)
    workloads.add_options(parser, usual=())
    add("--lean", action="store_true", help="pass careful=False, which compiles sooner")
    add("--shared", action="store_true", help="count an exchange from a shared basis instead")
    add("--batch-sizes", nargs="+", type=int, default=[4096], metavar="N")
    add("--peers", nargs="*", choices=_PEERS, default=list(_PEERS))
    add("--solve-only", action="store_true", help="leave out jaxlp's gradient")
    args = parser.parse_args()
    if lacking := missing_tools():
        parser.error(lacking)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)

    def rows(batch: Batch, size: int) -> Iterator[list[Any]]:
        solve, loop = partial(_solve, careful=not args.lean), _QUICK_LOOP
        if args.shared:
            first = _solve(batch.shared | {k: a[0] for k, a in batch.varying.items()}, vertex=True)
            solve, loop = partial(solve, init=first), _EXCHANGE_LOOP
        yield ["jaxlp", *counts(batch, size, solve, not args.solve_only, loop)]
        for name in args.peers:
            peer = solvers.PEERS[name]
            if importlib.util.find_spec(peer.package) and peer.share(*batch.shape):
                importlib.import_module(peer.package)  # not under jit
                yield [name, *counts(batch, size, _PEERS[name], False)]
        jax.clear_caches()

    batches = itertools.chain(
        ((name, families.make(name, 1)) for name in args.families),
        workloads.available(args.workloads, args.data),
    )
    header = ["launches", "round trips", "most launches", "working memory, MB", "compile, CPU s"]
    print_table(
        ["family", "batch", "solver", *header],
        (
            [family, size, *row]
            for family, batch in batches
            for size in args.batch_sizes
            for row in rows(batch, size)
        ),
    )


if __name__ == "__main__":
    main()
