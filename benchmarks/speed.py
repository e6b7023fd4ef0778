"""Times jaxlp beside its peers, on CPU or GPU.

On synthetic families it runs as `jit(vmap(solve))`, and on workloads as an eager `solve_batch`.
"""

from __future__ import annotations

import argparse
import dataclasses
import importlib.util
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxlp
from benchmarks.harness.report import draw, draw_leads, print_report
from benchmarks.harness.timing import interleaved, machine, restart_on_cores, timed
from benchmarks.problems import families, workloads
from benchmarks.problems.families import Batch
from benchmarks.reference import solvers

_CHECKED = 256  # instances whose objectives are compared with HiGHS's
# On a workload a peer gets only so many instances, since its time for one does not depend on that.
_HIGHS_INSTANCES, _OTHER_INSTANCES = 128, 32
_LARGEST_DENSE = 300  # rows or columns, for the peers that cannot use sparsity
_SHARING = {"jaxlp": None, "shared": True, "unshared": False}


def reference_objectives(batch: Batch) -> np.ndarray:
    def objective(p: dict[str, Any]) -> float:
        bounds = np.stack([p.pop("lower"), p.pop("upper")], axis=1)
        return scipy.optimize.linprog(**p, bounds=bounds).fun

    return np.array(
        [objective(solvers.completed(batch.instance(k))) for k in range(min(len(batch), _CHECKED))]
    )


@dataclasses.dataclass
class Contender:
    name: str
    instances: int
    run: solvers.Run
    first_call: float = np.nan  # seconds, with compilation
    seconds: float = np.nan
    correct: float = np.nan  # the share of its objectives

    def warm_up(self, reference: np.ndarray, rtol: float, atol: float) -> None:
        self.first_call, objectives = timed(self.run)
        expected = reference[: self.instances]
        is_right = np.isclose(np.asarray(objectives)[: len(expected)], expected, rtol, atol)
        self.correct = float(is_right.mean())
        self.seconds = timed(self.run)[0]

    @property
    def microseconds(self) -> float:
        """A wrong result does not count, so the time is shared among the right ones."""
        return 1e6 * self.seconds / (self.instances * self.correct) if self.correct else np.inf

    def entry(self) -> dict[str, Any]:
        return {
            "microseconds": self.microseconds if self.correct else None,
            "correct": self.correct,
            "instances": self.instances,
            "compile_seconds": max(self.first_call - self.seconds, 0),
        }


def on_family(batch: Batch, args: argparse.Namespace) -> list[Contender]:
    typed, options = batch.astype(args.dtype), {"compute_dtype": args.dtype}
    entries = [Contender("jaxlp", len(batch), solvers.with_jaxlp(typed, **options))]
    if jax.device_count() > 1:
        run = solvers.with_jaxlp_on_all_devices(typed, **options)
        entries.append(Contender(f"jaxlp on {jax.device_count()} devices", len(batch), run))
    for name in args.peers:
        peer = solvers.PEERS[name]
        share = peer.share(*batch.shape)
        if not share or (
            peer.needs_shared_costs and (len(batch) < 2 or np.ptp(batch.varying["c"], axis=0).any())
        ):
            continue
        importlib.import_module(peer.package)  # not under jit, where its globals would be traced
        part = typed if peer.in_jax else batch
        if not peer.in_jax or jax.default_backend() == "cpu":
            part = part.head(max(int(share * len(batch)), 4))
        entries += [Contender(name, len(part), build(part)) for build in peer.builds]
    return entries


def on_workload(batch: Batch, args: argparse.Namespace) -> list[Contender]:
    jaxlp.precompile(lp := jaxlp.LP(**batch.shared, **batch.varying))
    may_share = "shared basis: no" not in jaxlp.explain(lp)
    entries = [
        Contender(name, len(batch), solvers.with_eager_jaxlp(batch, share_basis=choice))
        for name, choice in _SHARING.items()
        if may_share or choice is None
    ]
    dense = ("PIQP dense", "DAQP") * (max(batch.shape) <= _LARGEST_DENSE)
    for name in (name for name in ("HiGHS", "PIQP", *dense) if name in args.peers):
        part = batch.head(_HIGHS_INSTANCES if name == "HiGHS" else _OTHER_INSTANCES)
        entries += [Contender(name, len(part), build(part)) for build in solvers.PEERS[name].builds]
    return entries


def measure(family: str, batch: Batch, args: argparse.Namespace) -> dict[str, Any]:
    if is_real := family in workloads.WORKLOADS:
        reference, field = solvers.with_highs(batch, "dual")(), on_workload(batch, args)
    else:
        reference, field = reference_objectives(batch), on_family(batch, args)
    for contender in field:  # a workload's objective may be 0
        contender.warm_up(reference, 1e-6 if args.dtype == "float64" else 1e-3, 1e-6 * is_real)
    best = min((c.microseconds for c in field if c.name in args.peers), default=np.inf)
    # A peer that is far behind keeps its one timing.
    close = [c for c in field if c.name not in args.peers or c.microseconds < 4 * best]
    medians = interleaved({k: c.run for k, c in enumerate(close)}, args.rounds)
    for contender, seconds in zip(close, medians.values(), strict=True):
        contender.seconds = seconds

    results = {
        name: min((c for c in field if c.name == name), key=lambda c: c.microseconds).entry()
        for name in dict.fromkeys(c.name for c in field)
    }
    jax.clear_caches()
    print(f"measured {family}, batch {len(batch)}", file=sys.stderr, flush=True)
    return {
        "family": family,
        "size": "{}×{}".format(*batch.shape),
        "batch": len(batch),
        "solvers": results,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--platform", choices=["cpu", "gpu", "tpu"], default="cpu")
    add("--dtype", choices=["float64", "float32"], default="float64")
    families.add_option(parser)
    workloads.add_options(parser, usual=())
    add("--real", action="store_true", help="every workload, in place of the families")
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
    add("--cores", type=int, default=1, help="that every solver may use on CPU; 0 for all")
    add("--rounds", type=int, default=5)
    add(
        "--output",
        type=Path,
        default=Path("build/speed.json"),
        help="the plot goes beside it, as .png",
    )
    args = parser.parse_args()
    args.workloads = list(workloads.WORKLOADS) if args.real else args.workloads
    if args.workloads and args.dtype != "float64":
        parser.error("the workloads are timed in float64")
    if min(size for size in (*args.batch_sizes, args.rounds) if size is not None) < 1:
        parser.error("--batch-sizes and --rounds must be at least 1")

    if args.platform == "cpu" and args.cores:
        restart_on_cores(args.cores)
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

    batches = (
        workloads.available(args.workloads, args.data)
        if args.workloads
        else ((name, families.make(name, n)) for name in args.families for n in args.batch_sizes)
    )
    report = {
        "machine": machine(peer.package for peer in solvers.PEERS.values()),
        "dtype": args.dtype,
        "skipped": skipped,
        "results": [measure(name, batch, args) for name, batch in batches],
    }
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps(report, indent=1) + "\n")
    print_report(report)
    (draw_leads if args.workloads else draw)(report, args.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
