"""Tiny problems of geometry and games, each with a matrix of its own."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.problems.workloads.sources import (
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


def emptiness(batch: int, rng: Random, n: int = 6, cuts: int = 8) -> Arguments:
    """A box cut by half-spaces, as in reachability analysis. About half of them are empty."""
    walls = np.broadcast_to(np.kron([[1], [-1]], np.eye(n)), (batch, 2 * n, n))
    return dict(
        A_ub=np.concatenate([rng.normal(size=(batch, cuts, n)), walls], 1),
        b_ub=np.pad(rng.normal(-0.3, 1, (batch, cuts)), ((0, 0), (0, 2 * n)), constant_values=1),
        c=rng.normal(size=(batch, n)),
        lower=np.full(n, -np.inf),
    )


def stance(batch: int, rng: Random, friction: float = 0.5, mass: float = 30) -> Arguments:
    """The least peak force with which four feet on rough ground exert a wrench, if they can."""
    hips = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1]]) * [0.35, 0.2, -0.45]
    feet = rng.normal(hips, 0.07, (batch, 4, 3))
    ground = Rotation.from_rotvec(rng.normal(0, 0.25, (batch * 4, 3))).as_matrix()
    # In the ground's frame: four sides of the friction pyramid, and then the normal force.
    local = np.c_[np.r_[np.kron(np.eye(2), [[1], [-1]]), [[0, 0]]], [*[-friction] * 4, 1]]
    contacts = (local @ ground).reshape(batch, 4, 5, 3)
    on_forces = np.einsum("bfij,fg->bfigj", contacts, np.eye(4)).reshape(batch, 20, 12)
    on_peak = np.broadcast_to(-np.tile(np.eye(5)[4], 4)[:, None], (batch, 20, 1))
    unit_forces = np.tile(np.eye(3), (batch, 4, 1))
    wrenches = np.concatenate([unit_forces, np.cross(feet.repeat(3, 1), unit_forces)], 2)
    return dict(
        c=np.eye(13)[12],
        A_eq=np.pad(wrenches.mT, ((0, 0), (0, 0), (0, 1))),
        b_eq=np.c_[mass * rng.normal([0, 0, 9.81], 2, (batch, 3)), rng.normal(0, 5, (batch, 3))],
        A_ub=np.concatenate([on_forces, on_peak], 2),
        b_ub=np.zeros(20),
        lower=np.where(np.arange(13) < 12, -np.inf, 0),
    )
