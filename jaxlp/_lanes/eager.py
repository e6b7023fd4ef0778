"""A route outside `jit`, where each tier is compiled only once an instance needs it."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlp._lanes import programs
from jaxlp._lanes.axes import batch_shape
from jaxlp._lanes.chunks import Runner, Schedule, aligned_empty
from jaxlp._lanes.placement import Placement, delivered
from jaxlp._lanes.program import TileFunction
from jaxlp._lanes.route import Call, Route, route_of
from jaxlp._lanes.target import target_of
from jaxlp._warnings import warn

# A draft of a standard shape takes about this much longer for a call than a problem's own program.
_STAND_IN_SECONDS = 1e-3


@functools.lru_cache(maxsize=256)
def _tile_functions(route: Route) -> list[TileFunction]:
    shapes, dtype = tuple(route.call.shapes), route.call.kernel.dtype
    summed = (False,) * len(shapes)
    return [
        TileFunction(route.on_tile(t), shapes, summed, dtype, t.tiling, route.target, t.is_rare)
        for t in route.tiers
    ]


class EagerBatch:
    """Operands on the host, and the results that the tiers fill in, for a flat batch.

    It is used inside `running()`. Tiers are given by their places in the route.
    """

    def __init__(
        self,
        arrays: Sequence[Any],
        call: Call,
        schedule: Schedule,
        placement: Placement,
        results: list[np.ndarray] | None = None,
    ) -> None:
        self.arrays, self.call = [np.asarray(a) for a in arrays], call
        self.schedule, self.placement = schedule, placement
        self.route = route_of(call, target_of(placement.device), eager=True)
        if schedule.cores and self.route.target.is_accelerator:
            warn("cores has no effect on an accelerator")
        self.shape = batch_shape(self.arrays, call.axes)
        self.total = math.prod(self.shape)
        if results is not None:
            self.results = results
        self.first = self.runner(0)

    @functools.cached_property
    def results(self) -> list[np.ndarray]:
        return [aligned_empty((self.total, *s.shape), s.dtype) for s in self.call.shapes]

    def _shaped(self) -> list[np.ndarray]:
        if len(self.shape) == 1:
            return self.results
        return [result.reshape((*self.shape, *result.shape[1:])) for result in self.results]

    def runner(self, tier: int, is_silent: bool = False) -> Runner:
        earlier = []
        if self.route.tiers[tier].resumes:  # for one instance too, they have the instances first
            earlier = self._shaped() if self.shape else self.results
        axes = (*self.call.axes, *[tuple(range(len(self.shape)))] * len(earlier))
        schedule = self.schedule.silent() if tier or is_silent else self.schedule
        tile = _tile_functions(self.route)[tier]
        return Runner(tile, [*self.arrays, *earlier], axes, schedule, self.placement.device)

    def begin(self, chosen: np.ndarray, **options: Any) -> None:
        """Runs the first tier on the chosen instances."""
        if len(chosen):
            self.first.run(chosen, self.results, **options)

    def finished(self) -> list[Any]:
        """Runs the later tiers. What one leaves pending keeps its earlier results, for the next."""
        for k, tier in enumerate(self.route.tiers[1:], 1):
            if len(pending := np.flatnonzero(self.call.pending(tier, self.results))):
                parts = self._run(self.runner(k), pending)
                done = ~self.call.pending(tier, parts)
                for result, part in zip(self.results, parts, strict=True):
                    result[pending[done]] = part[done]
        return delivered(self._shaped(), self.placement, self.first.is_streamed)

    def _run(self, runner: Runner, chosen: np.ndarray) -> list[np.ndarray]:
        return runner.run(chosen) if self.shape else [np.asarray(a)[None] for a in runner.alone()]

    def solved(self) -> list[Any]:
        if self.shape:
            if self.total:
                self.results = self.first.run()
            return self.finished()
        own = self.first.alone()
        on_host = [np.asarray(result) for result in own]
        is_done = not any(self.call.pending(tier, on_host) for tier in self.route.tiers[1:])
        if is_done and not self.placement.is_committed:
            return own
        for result, part in zip(self.results, on_host, strict=True):
            result[0] = part
        return self.finished()

    def precompiled(self) -> list[Any]:
        for tier in range(len(self.route.tiers)):
            self.runner(tier).precompile()
        zeros = [np.zeros_like(result) for result in self._shaped()]
        return delivered(zeros, self.placement, self.first.is_streamed)


def all_tiers_eagerly(
    arrays: Sequence[Any], call: Call, schedule: Schedule, placement: Placement
) -> list[Any]:
    batch = EagerBatch(arrays, call, schedule, placement)
    if schedule.only_compiles:
        return batch.precompiled()
    other = None if batch.shape else call.kernel.stand_in(call.tree.unflatten(batch.arrays))
    if other is None or programs.is_repaid(batch.first.wide, _STAND_IN_SECONDS):
        return batch.solved()
    leaves, tree = jax.tree.flatten(other.operands)
    general = Call(other.kernel, tree, ((),) * len(leaves))
    found = EagerBatch(leaves, general, schedule, placement).solved()
    results = other.restore(general.results([np.asarray(a) for a in found]))
    return delivered([np.asarray(a) for a in jax.tree.leaves(results)], placement, False)
