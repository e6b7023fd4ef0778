"""Compiles for an A100 on a machine that has none, and counts what the program would do there."""

from __future__ import annotations

import importlib.util
import re
import shutil
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# NVIDIA's figures for the 80 GB card, under XLA's names.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def missing_tools() -> str | None:
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        return 'the CUDA compiler is not installed: run pip install ".[gpu-compiler]"'
    return None if shutil.which("ptxas") else "ptxas, from the CUDA toolkit, is not on PATH"


def compiled_for_gpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Only the shapes and types of the arguments matter."""
    jax.devices()  # this loads the plugin
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        f"gpu_device_info {{ {card} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    on_card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


class Cost(NamedTuple):
    launches: int = 0
    round_trips: int = 0  # the host waits for a value, to choose what to launch next

    def plus(self, other: Cost, times: int = 1) -> Cost:
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def loop_passes(program: str) -> list[tuple[str, Cost]]:
    """The name of each loop of unknown length in a compiled program's text, and a pass's cost.

    A loop inside counts in full if its length is known, and otherwise once; a branch counts as its
    cheaper side.
    """
    computations: dict[str, list[str]] = {}
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?(%\S+) \(", line):
            lines = computations.setdefault("entry" if header[1] else header[2], [])
        elif line.startswith("  ") and computations:
            lines.append(line)
    passes = []

    def cost_of(name: str) -> Cost:
        total = Cost()
        for line in computations[name]:
            operation = re.search(r" (fusion|custom-call|copy|while|conditional|call)\(", line)
            if operation is None:
                continue
            attributes = line[operation.end() :].partition("), ")[2].partition("metadata=")[0]
            if operation[1] == "while":
                body = cost_of(re.findall(r"body=(%[^\s,]+)", attributes)[0])
                known = re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)
                if not known:
                    body = body.plus(Cost(round_trips=1))
                    passes.append(("".join(re.findall(r'op_name="([^"]*)"', line)), body))
                total = total.plus(body, int(known[0]) if known else 1)
            elif operation[1] in ("conditional", "call"):
                branches = [
                    cost_of(called)
                    for called in re.findall(r"%[^\s,}]+", attributes)
                    if called in computations
                ]
                total = total.plus(min(branches)).plus(Cost(round_trips=len(branches) > 1))
            else:
                total = total.plus(Cost(launches=1))
        return total

    cost_of("entry")
    return passes
