"""A smoothed batch with one matrix, whose instances have no interior.

The careful tier must find the variables that the constraints force onto a bound. It does so for one
instance, and the quick tier centres the others with the same ones pinned.

That is sound whatever their costs, right-hand sides and bounds. The proof for the one instance is a
y for which Āᵀy pushes each pinned variable against its bound, and is zero on all others that can
move. Any instance that has a feasible point on those bounds then has bᵀy at the most that the
bounds allow, so the same y proves it. An instance with no such point is left to the careful tier.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxlp._core.form import INFINITE_BOUND
from jaxlp._core.task import PENDING
from jaxlp._runtime import programs
from jaxlp._runtime.axes import instances
from jaxlp._runtime.batch import HostBatch
from jaxlp._runtime.route import Call
from jaxlp._solution import Status
from jaxlp._tiers.kernel import SolveKernel

# So many are tried first, since each instance may have more to pin, as branch-and-bound nodes do.
_TRIAL = 64


def _applies(batch: HostBatch) -> bool:
    kernel, axes = batch.call.kernel, batch.call.tree.unflatten(batch.call.axes)
    assert isinstance(kernel, SolveKernel)
    return kernel.smoothed and not jax.tree.leaves((axes.data.A_eq, axes.data.A_ub))


def _can_take(batch: HostBatch, chosen: np.ndarray, pins: np.ndarray) -> np.ndarray:
    """Those that fix all that the first one fixes, and have the bounds for its pins."""
    pairs = zip(batch.arrays, batch.call.axes, strict=True)
    flat = [instances(a, own, batch.shape, chosen) if own else a[None] for a, own in pairs]
    data = batch.call.tree.unflatten(flat).data

    def of_z(of_x: np.ndarray, of_rows: np.ndarray | None, absent: float) -> np.ndarray:
        limits = np.full((len(chosen), len(pins)), absent)
        limits[:, : of_x.shape[-1]] = of_x
        limits[:, of_x.shape[-1] :] = absent if of_rows is None else -of_rows
        return limits

    lower, upper = of_z(data.lower, data.b_ub, -np.inf), of_z(data.upper, data.b_lb, np.inf)
    is_fixed, is_bounded = lower == upper, abs(np.where(pins > 0, lower, upper)) < INFINITE_BOUND
    return chosen[np.where(is_fixed[0], is_fixed, is_bounded | (pins == 0)).all(axis=1)]


def _with_pins(batch: HostBatch, pins: np.ndarray) -> HostBatch:
    operands = batch.call.tree.unflatten(batch.arrays)
    controls = operands.controls._replace(pins=pins.astype(np.int8))
    leaves, tree = jax.tree.flatten(operands._replace(controls=controls))
    return batch.other(leaves, Call(batch.call.kernel, tree, (*batch.call.axes, ())), batch.results)


def _pins_of(batch: HostBatch, index: np.ndarray) -> np.ndarray | None:
    careful = next(k for k, tile in enumerate(batch.route) if tile.leg.name == "careful")
    found = batch.call.results(batch.runner(careful).run(index))
    partition, root_weights, *_ = found.linearisation
    pins = np.where(root_weights[0] == 0, np.sign(partition[0]), 0)
    return pins if found.solution.status[0] == Status.OPTIMAL and pins.any() else None


class PinningOpening(NamedTuple):
    """The `Opening` of a batch of smoothed solves."""

    is_demanded: bool = False

    def decline(self, reason: str) -> None:
        """Nobody asked for it."""

    def run(self, batch: HostBatch) -> bool:
        if not _applies(batch):
            return False
        batch.first.run(into=batch.results)
        found = batch.call.results(batch.results)
        left = np.flatnonzero(found.solution.status == PENDING)
        pins = _pins_of(batch, left[:1]) if 2 * len(left) > batch.total > 1 else None
        if pins is not None and len(alike := _can_take(batch, left, pins)) > 1:
            pinned = _with_pins(batch, pins).runner(0, is_silent=True)
            trial, rest = np.split(alike, [_TRIAL])
            pinned.run(trial, batch.results, program := pinned.program_for(len(alike)))
            if len(rest) and (found.solution.status[trial] == Status.OPTIMAL).mean() > 0.5:
                pinned.run(rest, batch.results, program)
        return True

    def precompile(self, batch: HostBatch) -> None:
        """One solve tells whether the program with pins will be needed."""
        if _applies(batch) and batch.total:
            programs.precompile(batch.first.wide)
            found = batch.call.results(batch.first.run(np.zeros(1, int), program=batch.first.wide))
            if found.solution.status[0] == PENDING:
                _with_pins(batch, 0 * found.linearisation.partition[0]).first.precompile()
