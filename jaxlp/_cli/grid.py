"""The shortest-path problem of the demo and the benchmarks."""

from __future__ import annotations

import numpy as np


def shortest_path_rows(k: int) -> tuple[np.ndarray, np.ndarray]:
    """A and b for one unit of flow right and down across a k×k grid. One row is redundant."""
    node = np.arange(k * k).reshape(k, k)
    tails = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    heads = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    A, b, arcs = np.zeros((k * k, len(tails))), np.zeros(k * k), np.arange(len(tails))
    A[tails, arcs], A[heads, arcs] = 1, -1
    b[0], b[-1] = 1, -1
    return A, b
