"""Rough models of what a factor costs, which choose among ways to make it.

The CPU's figures are from profiles on one core. The accelerator's are round ones for an A100, from
its data sheet and not from timings.
"""

from __future__ import annotations

import enum
from typing import Any

import numpy as np

from jaxlp._lanes.ops import VECTOR_LANES
from jaxlp._lanes.target import Target, current

# Up to this order, a dense matrix is eliminated whole across the lanes. That does three times the
# arithmetic of a Cholesky factor, which a larger one cannot afford, but its solves need no loop. On
# tiny problems that saves a tenth to a third of the whole solve.
LANEWISE_ORDER = 16
# Up to this order, a tile that vectorises across its lanes factors a dense matrix entry by entry.
# Beyond it the tile leaves the cache, and below it LAPACK's calls and transposes cost too much.
LARGEST_INDEXED_ORDER = 192
# The substitutions of one iteration touch each entry of the factor this many times.
_SWEEPS = 5

LAUNCH_SECONDS = 5e-6
BYTES_A_SECOND = 2e12
_OPERATIONS_A_SECOND = 2e12  # in batched factorisations, a tenth of the peak
NOMINAL_BATCH = 4096
# Launches for each level in one iteration: its updates, and four substitutions.
_LEVEL_LAUNCHES = 15
# Bytes that one iteration moves for an indexed operation, and for an entry of a dense factor.
INDEXED_BYTES, _DENSE_BYTES = 16, 32
# Up to this order a dense factor fits, and the loop keeps to a handful of launches. Chosen by hand.
_DENSE_ORDER = 512
# Beyond that, levels are rationed, so that a small batch is not all launches either. Chosen by
# hand.
_MOST_LEVELS = 40


class Machine(enum.Enum):
    """What runs a tile."""

    SCALAR = enum.auto()  # a CPU, with too few lanes to vectorise across them
    VECTOR = enum.auto()
    ACCELERATOR = enum.auto()

    @staticmethod
    def of(lanes: int, target: Target | None = None) -> Machine:
        """By default, for the program that is being traced."""
        if (target or current()).is_accelerator:
            return Machine.ACCELERATOR
        return Machine.VECTOR if lanes >= VECTOR_LANES else Machine.SCALAR


class DenseMethod(enum.Enum):
    """How a dense matrix is factored, in the words of `explain`."""

    LANEWISE = "by elimination across the instances of a tile"
    INDEXED = "entry by entry, across the instances of a tile"
    LIBRARY = "by the device's own library"


def dense_method(order: int, machine: Machine) -> DenseMethod:
    if order <= LANEWISE_ORDER and machine is not Machine.ACCELERATOR:
        return DenseMethod.LANEWISE
    if order <= LARGEST_INDEXED_ORDER and machine is Machine.VECTOR:
        return DenseMethod.INDEXED
    return DenseMethod.LIBRARY


def indexed_nanoseconds(updates: Any, fill: Any, machine: Machine) -> Any:
    return (0.3 if machine is Machine.VECTOR else 1.3) * (updates + _SWEEPS * fill)


def dense_nanoseconds(order: Any, machine: Machine) -> Any:
    """By LAPACK, for which a wide tile must first be transposed."""
    order = np.asarray(order, float)
    for_each_entry = 10 if machine is Machine.VECTOR else 3
    by_lapack = 4000 * (order > 0) + for_each_entry * order**2 + 0.01 * order**3
    indexed = indexed_nanoseconds(order**3 / 6, order**2, machine)
    return np.where(
        (machine is Machine.VECTOR) & (order <= LARGEST_INDEXED_ORDER), indexed, by_lapack
    )


def tail_on_accelerator(
    updates: np.ndarray, fill: np.ndarray, tail: np.ndarray, levels: np.ndarray
) -> int:
    """How many pivots save more than their levels' launches cost. The counts are after each."""
    tail, levels = tail.astype(float), np.append(0, levels + 1)
    moved = INDEXED_BYTES * (updates + 4 * fill) + _DENSE_BYTES * tail**2
    work = moved / BYTES_A_SECOND + tail**3 / 3 / _OPERATIONS_A_SECOND
    seconds = LAUNCH_SECONDS * _LEVEL_LAUNCHES * levels + NOMINAL_BATCH * work
    return int(np.argmin(seconds[levels <= (_MOST_LEVELS if tail[0] > _DENSE_ORDER else 0)]))
