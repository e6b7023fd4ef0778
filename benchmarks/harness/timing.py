"""Side-by-side timing, and a record of the machine it ran on."""

from __future__ import annotations

import importlib.metadata
import itertools
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlp._runtime.cores import usable_cores


def restart_on_cores(count: int) -> None:
    """Runs this command again on so many cores: libraries size their threads when imported."""
    if usable_cores() <= count:
        return
    if not hasattr(os, "sched_setaffinity"):
        raise SystemExit("this system cannot confine a process to some cores; pass --cores 0")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])
    os.execv(sys.executable, sys.orig_argv)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def interleaved(runs: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median seconds. The contenders take turns, so that noise falls on all alike."""
    samples: dict[Any, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            # The first call of a turn meets cold caches, and the last contender's spinning threads.
            turn = [timed(run)[0]]
            while sum(turn) < 0.2:
                turn.append(timed(run)[0])
            samples[name].append(float(np.median(turn)))
    return {name: float(np.median(times)) for name, times in samples.items()}


def peak_bytes() -> int:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if platform.system() == "Darwin" else 1024 * peak


def machine(packages: Iterable[str]) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = {"python": platform.python_version()}
    for package in ("jax", "jaxlib", "numpy", "scipy", *packages):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return {
        "cpu": model.group(1) if model else platform.processor(),
        "cores": usable_cores(),
        "platform": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "versions": versions,
    }


def print_table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,g}" if value < 1e5 else f"{float(f'{value:.3g}'):,.0f}"
