"""Batches of LPs as people pose them. Each is a minimisation. `sources` names their data."""

from __future__ import annotations

import argparse
import inspect
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.problems.families import Batch
from benchmarks.problems.workloads.geometry import chebyshev, collision, emptiness, games, stance
from benchmarks.problems.workloads.inference import (
    basis_pursuit,
    deep_emd,
    ldpc,
    matching,
    quantile_regression,
    relu_bounds,
    transport,
    warcraft,
)
from benchmarks.problems.workloads.metabolism import dynamic_fba, flux_variability, knockouts
from benchmarks.problems.workloads.networks import hydrothermal, traffic
from benchmarks.problems.workloads.planning import dea, knapsack, mpc, netlib, nodes, revenue
from benchmarks.problems.workloads.power import battery, energy_scheduling, opf, outages
from benchmarks.problems.workloads.sources import RANKS, Arguments, MissingDataError

# Each with its usual batch. In these, an instance is a few exchanges away from the others.
SCENARIOS = {
    "opf-30": (partial(opf, case="30_ieee"), 4096),
    "opf-118": (partial(opf, case="118_ieee"), 2048),
    "opf-118-ptdf": (partial(opf, case="118_ieee", ptdf=True), 2048),
    "opf-300": (partial(opf, case="300_ieee"), 1024),
    "opf-1354": (partial(opf, case="1354_pegase"), 1024),
    "afiro-b": (partial(netlib, model="afiro", vary="b"), 4096),
    "sc205-b": (partial(netlib, model="sc205", vary="b"), 2048),
    "blend-c": (partial(netlib, model="blend", vary="c"), 2048),
    "share2b-c": (partial(netlib, model="share2b", vary="c"), 2048),
}
# Here it is tens of exchanges or more, or the batch is small.
SPREAD = {
    "fva-core": (partial(flux_variability, model="textbook"), 190),
    "fva-iJO1366": (partial(flux_variability, model="iJO1366"), 512),
    "bandm-c": (partial(netlib, model="bandm", vary="c"), 256),
    "relu": (relu_bounds, 128),
    "dea": (dea, 344),
    "quantile-grid": (partial(quantile_regression, bootstrap=False), 128),
    "quantile-bootstrap": (partial(quantile_regression, bootstrap=True), 256),
    "mpc": (mpc, 128),
    "knapsack": (knapsack, 768),
    "energy": (energy_scheduling, 256),
    "matching-50": (matching, 64),
    "warcraft-12": (partial(warcraft, side=12), 128),
    "warcraft-30": (partial(warcraft, side=30), 64),
    "transport-32": (partial(transport, n=32), 128),
    "transport-64": (partial(transport, n=64), 64),
    "hydrothermal": (hydrothermal, 2000),
    "traffic": (traffic, 288),
}
# Here bounds vary, or the matrix does, or the solution is degenerate.
VARIED = {
    "revenue": (revenue, 4096),
    "nodes-dcmulti": (partial(nodes, model="dcmulti"), 512),
    "knockout-iJO1366": (partial(knockouts, model="iJO1366"), 512),
    "dfba-core": (dynamic_fba, 4096),
    "battery-week": (battery, 256),
    "basis-pursuit": (basis_pursuit, 256),
    "ldpc": (ldpc, 256),
    "deep-emd": (deep_emd, 1024),
    "n-1-118": (partial(outages, case="118_ieee"), 186),
    "games-10": (games, 8192),
    "chebyshev": (chebyshev, 4096),
    "collision": (collision, 32768),
    "stance": (stance, 4096),
    "emptiness": (emptiness, 4096),
}
WORKLOADS = SCENARIOS | SPREAD | VARIED


def as_batch(arguments: Arguments) -> Batch:
    varying = {key: a for key, a in arguments.items() if np.ndim(a) > RANKS[key]}
    return Batch({key: a for key, a in arguments.items() if key not in varying}, varying)


def make(name: str, folder: Path | None = None, size: int | None = None) -> Batch:
    build, usual_size = WORKLOADS[name]
    given = {"folder": folder} if "folder" in inspect.signature(build).parameters else {}
    return as_batch(build(size or usual_size, np.random.default_rng(0), **given))


def available(names: Sequence[str], folder: Path | None) -> Iterator[tuple[str, Batch]]:
    for name in names:
        try:
            yield name, make(name, folder)
        except MissingDataError as error:
            print(f"skipping {name}: {error}", file=sys.stderr)


def add_options(parser: argparse.ArgumentParser, usual: Sequence[str] = tuple(WORKLOADS)) -> None:
    parser.add_argument(
        "--workloads",
        nargs="*",
        choices=WORKLOADS,
        default=list(usual),
        metavar="NAME",
        help=", ".join(WORKLOADS),
    )
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="with the Netlib, MIPLIB and ICON files"
    )
