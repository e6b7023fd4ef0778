"""One training step, forward and backward, through the same CVXPY model in each kind of layer."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import torch
from cvxpylayers.jax import CvxpyLayer as JaxPeer
from cvxpylayers.torch import CvxpyLayer as TorchPeer

import jaxlp.cvxpy
import jaxlp.torch
from benchmarks.harness.timing import figure, interleaved, print_table
from jaxlp._cli.grid import shortest_path_rows

_SIDE, _SMOOTHING = 5, 0.1
_NAMES = ("jaxlp", "cvxpylayers", "with Moreau")
Decide = Callable[[Any], Any]


def shortest_path() -> tuple[cp.Problem, list[Any], list[Any]]:
    A, b = shortest_path_rows(_SIDE)
    x, c = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1])
    return cp.Problem(cp.Minimize(c @ x), [A[:-1] @ x == b[:-1], x >= 0]), [c], [x]


def jax_step(decide: Decide, costs: np.ndarray, compiled: bool) -> Callable[[], Any]:
    step = jax.value_and_grad(lambda predicted: (costs[::-1] * decide(predicted)).sum())
    run, on_device = jax.jit(step) if compiled else step, jax.device_put(costs)
    return lambda: run(on_device)


def torch_step(decide: Decide, costs: np.ndarray) -> Callable[[], Any]:
    predicted, true = torch.tensor(costs, requires_grad=True), torch.tensor(costs).flip(0)
    return lambda: (true * decide(predicted)).sum().backward()


def steps(costs: np.ndarray) -> dict[tuple[str, str], Callable[[], Any]]:
    in_jax, in_torch = jaxlp.cvxpy.layer(*shortest_path()), jaxlp.torch.Layer(*shortest_path())
    runs = {
        ("JAX", "jaxlp"): jax_step(
            lambda c: in_jax(c, smoothing=_SMOOTHING).variables[0], costs, True
        ),
        ("PyTorch", "jaxlp"): torch_step(
            lambda c: in_torch(c, smoothing=_SMOOTHING).variables[0], costs
        ),
    }
    for name, solver in (("cvxpylayers", None), ("with Moreau", "MOREAU")):
        one, other = (peer(*shortest_path(), solver=solver) for peer in (JaxPeer, TorchPeer))
        runs["JAX", name] = jax_step(
            lambda c, peer=one: peer(c)[0], costs, compiled=solver is not None
        )
        runs["PyTorch", name] = torch_step(lambda c, peer=other: peer(c)[0], costs)
    return runs


def rows(size: int, rounds: int) -> Iterator[list[Any]]:
    runs = steps(np.random.default_rng(0).uniform(0.1, 2, (size, 2 * _SIDE * (_SIDE - 1))))
    for run in runs.values():
        jax.block_until_ready(run())
    seconds = interleaved(runs, rounds)
    for host in ("JAX", "PyTorch"):
        lead = seconds[host, "cvxpylayers"] / seconds[host, "jaxlp"]
        yield [size, host, *(figure(1e3 * seconds[host, name]) for name in _NAMES), f"{lead:.0f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-sizes", nargs="+", type=int, default=[64, 256], metavar="N")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_table(
        ["batch", "from", *(f"{name}, ms" for name in _NAMES), "lead over cvxpylayers"],
        (row for size in args.batch_sizes for row in rows(size, args.rounds)),
    )


if __name__ == "__main__":
    main()
