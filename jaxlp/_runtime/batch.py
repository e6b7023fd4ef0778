"""The way into the runtime: a batch on the host, whose legs compile only once they are needed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlp._lanes.target import Target, target_of
from jaxlp._runtime import programs
from jaxlp._runtime.axes import AnyArray, batch_shape
from jaxlp._runtime.chunks import Runner, empty_results
from jaxlp._runtime.placement import Placement, delivered, running_device
from jaxlp._runtime.program import running
from jaxlp._runtime.route import Call, route_of
from jaxlp._runtime.schedule import Schedule
from jaxlp._warnings import warn

# A draft of a standard shape takes about this much longer for a call than a problem's own program.
_STAND_IN_SECONDS = 1e-3


class HostBatch:
    """Operands on the host, and the results that the legs fill in, for a flat batch.

    It is used inside `running()`. Legs are given by their places in the route.
    """

    def __init__(
        self,
        arrays: Sequence[AnyArray],
        call: Call,
        schedule: Schedule,
        target: Target,
        device: jax.Device,
        results: list[np.ndarray] | None = None,
    ) -> None:
        self.arrays, self.call = [np.asarray(a) for a in arrays], call
        self.schedule, self.target, self.device = schedule, target, device
        self.route = route_of(call, target, from_host=True)
        self.shape = batch_shape(self.arrays, call.axes)
        self.total = math.prod(self.shape)
        if results is not None:
            self.results = results
        self.first = self.runner(0)

    @functools.cached_property
    def results(self) -> list[np.ndarray]:
        return empty_results(self.call, self.total)

    def shaped(self) -> list[np.ndarray]:
        """The results, with the batch's own axes."""
        if len(self.shape) == 1:
            return self.results
        return [
            result if summed else result.reshape((*self.shape, *result.shape[1:]))
            for result, summed in zip(self.results, self.call.summed, strict=True)
        ]

    def other(
        self, arrays: Sequence[AnyArray], call: Call, results: list[np.ndarray] | None = None
    ) -> HostBatch:
        """Another, which is run in the same way and place."""
        return HostBatch(arrays, call, self.schedule, self.target, self.device, results)

    def runner(self, leg: int, is_silent: bool = False) -> Runner:
        tile, earlier = self.route[leg], []
        if tile.leg.resumes:  # for one instance too, they have the instances first
            earlier = self.shaped() if self.shape else self.results
        axes = (*self.call.axes, *[tuple(range(len(self.shape)))] * len(earlier))
        schedule = self.schedule.silent() if leg or is_silent else self.schedule
        schedule = schedule._replace(repeats=False) if leg and tile.leg.is_rare else schedule
        return Runner(tile, [*self.arrays, *earlier], axes, schedule, self.device)

    def begin(self, chosen: np.ndarray, **options: Any) -> None:
        """Runs the first leg on the chosen instances."""
        if len(chosen):
            self.first.run(chosen, self.results, **options)

    def finish(self) -> None:
        """Runs the later legs. What one leaves pending keeps its earlier results, for the next."""
        call = self.call
        for k, tile in enumerate(self.route[1:], 1):
            if len(pending := np.flatnonzero(call.pending(tile.leg, self.results))):
                parts = self.runner(k).run(pending)
                done = ~call.pending(tile.leg, parts)
                for result, part, summed in zip(self.results, parts, call.summed, strict=True):
                    if summed:
                        result += part
                    else:
                        result[pending[done]] = part[done]

    def _run_stand_in(self) -> bool:
        """False if there is none, or if this instance's own program has repaid its compilation."""
        if self.shape or self.schedule.repeats or programs.is_fast(self.first.wide):
            return False
        other = self.call.kernel.stand_in(self.call.tree.unflatten(self.arrays))
        if other is None or programs.is_repaid(self.first.wide, _STAND_IN_SECONDS):
            return False
        leaves, tree = jax.tree.flatten(other.operands)
        general = self.other(leaves, Call(other.kernel, tree, ((),) * len(leaves)))
        general.run_legs()
        found = jax.tree.leaves(other.restore(general.call.results(general.shaped())))
        self.results = [np.asarray(result)[None] for result in found]
        return True

    def run_legs(self) -> None:
        opening = self.schedule.opening
        if not (opening and opening.run(self)):
            self.first.run(into=self.results)
        self.finish()

    def precompile(self) -> None:
        if self.schedule.opening:
            self.schedule.opening.precompile(self)
        for leg in range(len(self.route)):
            self.runner(leg).precompile()
        self.results = [np.zeros_like(result) for result in self.results]

    def run(self) -> None:
        if self.schedule.only_compiles:
            self.precompile()
        elif self.total and not self._run_stand_in():
            self.run_legs()


@running()
def run_eagerly(
    arrays: Sequence[AnyArray],
    call: Call,
    schedule: Schedule,
    placement: Placement,
    finished: Callable[[list[np.ndarray]], list[np.ndarray]] = list,
) -> list[jax.Array]:
    """`finished` is applied to the results while they are still on the host."""
    target = target_of(placement.device)
    if schedule.cores and target.is_accelerator:
        warn("cores has no effect on an accelerator")
    batch = HostBatch(arrays, call, schedule, target, running_device(target, placement.device))
    batch.run()
    is_streamed = target.is_accelerator and batch.total > batch.first.wide.capacity
    return delivered([*map(np.asarray, finished(batch.shaped()))], placement, is_streamed)
