"""Tiny problems of geometry and games, each with a matrix of its own."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.workloads.sources import (
    Arguments,
    Random,
)


def games(batch: int, rng: Random, n: int = 10) -> Arguments:
    """The value of zero-sum matrix games, as in each state of minimax-Q."""
    payoff = rng.uniform(-1, 1, (batch, n, n))
    return dict(
        c=-np.eye(n + 1)[n],
        A_eq=1 - np.eye(1, n + 1, n),
        b_eq=np.ones(1),
        A_ub=np.concatenate([-payoff, np.ones((batch, n, 1))], 2),
        b_ub=np.zeros(n),
        lower=np.r_[np.zeros(n), -np.inf],
    )


def chebyshev(batch: int, rng: Random, n: int = 6, rows: int = 60) -> Arguments:
    """The centres of polytopes in a box, as in explicit MPC. A negative radius means none."""
    box = np.tile(np.r_[np.eye(n), -np.eye(n)], (batch, 1, 1))
    A = np.concatenate([rng.normal(size=(batch, rows - 2 * n, n)), box], 1)
    return dict(
        c=-np.eye(n + 1)[n],
        A_ub=np.concatenate([A, np.linalg.norm(A, axis=2, keepdims=True)], 2),
        b_ub=np.c_[rng.normal(1.5, 1, (batch, rows - 2 * n)), np.full((batch, 2 * n), 5)],
        lower=np.full(n + 1, -np.inf),
    )


def collision(batch: int, rng: Random) -> Arguments:
    """The least scaling at which two boxes touch, as in Tracy, Howell and Manchester's DCOL."""
    axes = Rotation.random(2 * batch, rng).as_matrix().reshape(batch, 2, 3, 3)
    normals, half = np.concatenate([axes, -axes], 2), np.tile(rng.uniform(0.2, 1, (batch, 2, 3)), 2)
    return dict(
        c=np.eye(4)[3],
        A_ub=np.concatenate([normals, -half[..., None]], 3).reshape(batch, 12, 4),
        b_ub=(normals @ rng.normal(size=(batch, 2, 3, 1))).reshape(batch, 12),
        lower=np.r_[np.full(3, -np.inf), 0],
    )
