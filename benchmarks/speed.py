"""Times jaxlp beside its peers, on CPU or GPU: python -m benchmarks.speed --help."""

from __future__ import annotations

import argparse
import importlib.util
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks import families, solvers
from benchmarks.families import Batch
from benchmarks.report import draw, print_report
from benchmarks.timing import interleaved, machine, timed

_CHECKED = 256  # instances whose objectives are compared with HiGHS's


def reference_objectives(batch: Batch) -> np.ndarray:
    def objective(p: dict[str, Any]) -> float:
        bounds = np.stack([p.pop("lower"), p.pop("upper")], axis=1)
        return scipy.optimize.linprog(**p, bounds=bounds).fun

    return np.array(
        [objective(solvers.completed(batch.instance(k))) for k in range(min(len(batch), _CHECKED))]
    )


def contenders(batch: Batch, args: argparse.Namespace) -> list[tuple[str, int, solvers.Run]]:
    """The name, the number of instances and the call of each."""
    typed, options = batch.astype(args.dtype), {"compute_dtype": args.dtype}
    entries = [("jaxlp", len(batch), solvers.with_jaxlp(typed, **options))]
    if jax.device_count() > 1:
        run = solvers.with_jaxlp_on_all_devices(typed, **options)
        entries.append((f"jaxlp on {jax.device_count()} devices", len(batch), run))
    columns = batch.varying["c"].shape[1]
    rows = sum(len(batch.instance(0).get(name, ())) for name in ("b_eq", "b_ub"))
    for name in args.peers:
        peer = solvers.PEERS[name]
        part = typed if peer.dense else batch
        if peer.dense and columns > 2000:
            continue
        slow = name != "linrax" or rows + columns > 100
        if peer.dense and slow and jax.default_backend() == "cpu":
            part = part.head(max(len(batch) // 8, 4))
        entries += [(name, len(part), build(part)) for build in peer.builds]
    return entries


def measure(family: str, size: int | None, args: argparse.Namespace) -> dict[str, Any]:
    batch = families.make(family, size)
    reference, accuracy = reference_objectives(batch), 1e-6 if args.dtype == "float64" else 1e-3
    entries = contenders(batch, args)
    first_calls = [timed(run) for _, _, run in entries]
    seconds = {k: timed(run)[0] for k, (_, _, run) in enumerate(entries)}
    each = [seconds[k] / count for k, (_, count, _) in enumerate(entries)]
    best = min(
        (t for t, e in zip(each, entries, strict=True) if e[0] in args.peers), default=np.inf
    )
    # A peer that is far behind keeps that one timing.
    close = {k: run for k, (_, _, run) in enumerate(entries) if k == 0 or each[k] < 4 * best}
    seconds |= interleaved(close, args.rounds)

    results: dict[str, Any] = {}
    for k, ((name, count, _), (first_call, objectives)) in enumerate(
        zip(entries, first_calls, strict=True)
    ):
        expected = reference[:count]
        correct = np.mean(
            np.abs(np.asarray(objectives)[: len(expected)] - expected)
            <= accuracy * np.abs(expected)
        )
        # A wrong result does not count, so the time is shared among the right ones.
        micros = 1e6 * seconds[k] / (count * correct) if correct else None
        if (
            results.get(name, {}).get("microseconds") is None
            or (micros or np.inf) < results[name]["microseconds"]
        ):
            results[name] = {
                "microseconds": micros,
                "correct": float(correct),
                "instances": count,
                "compile_seconds": max(first_call - seconds[k], 0),
            }
    print(f"measured {family}, batch {len(batch)}", file=sys.stderr, flush=True)
    return {"family": family, "batch": len(batch), "solvers": results}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--platform", choices=["cpu", "gpu", "tpu"], default="cpu")
    add("--dtype", choices=["float64", "float32"], default="float64")
    add(
        "--families",
        nargs="+",
        choices=families.FAMILIES,
        default=list(families.FAMILIES),
        metavar="NAME",
        help=", ".join(families.FAMILIES),
    )
    add(
        "--batch-sizes",
        nargs="+",
        type=int,
        default=[None],
        metavar="N",
        help="default: each family's own",
    )
    add("--peers", nargs="*", choices=solvers.PEERS, default=list(solvers.PEERS))
    add("--cpu-devices", type=int, metavar="N", help="also time solve_batch on N CPU devices")
    add("--rounds", type=int, default=5)
    add(
        "--output",
        type=Path,
        default=Path("build/speed.json"),
        help="the plot goes beside it, as .png",
    )
    args = parser.parse_args()
    if min(size for size in (*args.batch_sizes, args.rounds) if size is not None) < 1:
        parser.error("--batch-sizes and --rounds must be at least 1")

    if args.cpu_devices:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    if args.platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif jax.default_backend() != args.platform:
        parser.error(
            f"JAX sees no {args.platform.upper()} on this machine, only {jax.default_backend()}. "
            'For an NVIDIA GPU, install its driver and run pip install "jax[cuda13]"'
        )
    skipped = [
        name for name in args.peers if not importlib.util.find_spec(solvers.PEERS[name].package)
    ]
    if args.platform != "cpu" and "Moreau" in set(args.peers) - set(skipped):
        skipped += (
            [] if "cuda" in importlib.import_module("moreau").available_devices() else ["Moreau"]
        )
    for name in skipped:
        print(f"skipping {name}: it is not installed for this platform", file=sys.stderr)
        args.peers.remove(name)

    report = {
        "machine": machine(peer.package for peer in solvers.PEERS.values()),
        "dtype": args.dtype,
        "skipped": skipped,
        "results": [
            measure(family, size, args) for family in args.families for size in args.batch_sizes
        ],
    }
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps(report, indent=1) + "\n")
    print_report(report)
    draw(report, args.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
