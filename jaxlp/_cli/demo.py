"""`jaxlp demo`: solve a batch of shortest paths, and differentiate through it."""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np

from jaxlp._batch.batch import solve_batch
from jaxlp._cli.grid import shortest_path_rows
from jaxlp._problem import LP

_BATCH, _SIDE = 1024, 5


def run_demo() -> bool:
    """Prints a report, and returns whether every instance was solved."""
    A, b = shortest_path_rows(_SIDE)
    costs = np.random.default_rng(0).uniform(0.1, 2, (_BATCH, A.shape[1]))

    def total_cost(c: jax.Array) -> tuple[jax.Array, Any]:
        solution = solve_batch(LP(c, A_eq=A, b_eq=b))
        return solution.fun.sum(), solution

    device = jax.devices()[0].device_kind
    print(f"{_BATCH:,} shortest paths across a {_SIDE}x{_SIDE} grid, on {device}")
    run = jax.grad(total_cost, has_aux=True)
    seconds = []
    with jax.enable_x64(True):
        for _ in range(6):
            start = time.perf_counter()
            gradient, solution = jax.device_get(run(costs))
            seconds.append(time.perf_counter() - start)
    print(f"statuses        {solution.summary()}")
    print(f"worst residual  {np.abs(solution.x @ A.T - b).max():.1e}")
    arcs = gradient.sum(axis=1).mean()
    print(f"gradient        d(cost)/dc marks each path: {arcs:.0f} of {A.shape[1]} arcs")
    print(f"throughput      {_BATCH / np.median(seconds[1:]):,.0f} LPs a second, with gradients")
    print(f"first call      {seconds[0]:.1f} s, to compile")
    return bool(solution.success.all())
