"""A smoothed batch whose feasible set is shared, and has no interior.

The careful tier must find the variables that the constraints force onto a bound. They are the same
whatever the costs, so it finds them for one instance, and the quick tier centres the others.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxlp._core.task import PENDING
from jaxlp._runtime import programs
from jaxlp._runtime.batch import HostBatch
from jaxlp._runtime.route import Call
from jaxlp._solution import Status
from jaxlp._tiers.kernel import SolveKernel


def _applies(batch: HostBatch) -> bool:
    kernel, axes = batch.call.kernel, batch.call.tree.unflatten(batch.call.axes)
    assert isinstance(kernel, SolveKernel)
    return kernel.smoothed and not any(
        jax.tree.leaves(axes.data._replace(c=None, offset=None), is_leaf=lambda a: type(a) is tuple)
    )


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
        if 2 * len(left) > batch.total > 1 and (pins := _pins_of(batch, left[:1])) is not None:
            _with_pins(batch, pins).runner(0, is_silent=True).run(left, batch.results)
        return True

    def precompile(self, batch: HostBatch) -> None:
        """One solve tells whether the program with pins will be needed."""
        if _applies(batch) and batch.total:
            programs.precompile(batch.first.wide)
            found = batch.call.results(batch.first.run(np.zeros(1, int), program=batch.first.wide))
            if found.solution.status[0] == PENDING:
                _with_pins(batch, 0 * found.linearisation.partition[0]).first.precompile()
