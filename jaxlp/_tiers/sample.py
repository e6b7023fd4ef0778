"""A sample of an eager batch: a few instances solved on their own, and the typical one."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxlp._core.task import UNTRIED
from jaxlp._lanes.chunks import cores_for, lanes_for
from jaxlp._lanes.eager import EagerBatch
from jaxlp._solution import Status
from jaxlp._tiers.basis import costs
from jaxlp._tiers.signature import Result

_WASTED = 0.1  # the most of a batch's time that a sample may cost, if nothing is then shared
# So many instances, one by one, are a cheaper sample than a tile, but only if the rest then share.
_SINGLES = 4
_COMPARED_ENTRIES = 2**14  # of the sample's partitions
_MOST_DRAWS = 3  # of a sample with too few optima


def spaced(among: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(among))
    return among[(2 * np.arange(count) + 1) * len(among) // (2 * count)] if count else among


class Typical(NamedTuple):
    """The instance of the sample that is nearest the others."""

    place: int
    exchanges: float  # to expect of another
    is_known: bool  # its basis needs no crossover


def typical_of(sample: Result, rows: int) -> Typical:
    partitions = np.sign(sample.linearisation.partition)
    counts = np.stack([(partitions == side).sum(axis=0) for side in (0, 1, -1)]).astype(np.int32)
    agreeing = np.take_along_axis(counts, partitions % 3, axis=0)
    distances = (len(partitions) - agreeing).sum(axis=1) / max(len(partitions) - 1, 1)
    lacking = rows - (partitions == 0).sum(axis=1)
    is_full = sample.solution.vertex & (lacking == 0)
    best = int(np.argmin((distances + 1) * np.where(is_full, 1, 1.5)))
    return Typical(best, float(distances[best]), bool(is_full[best]))


class Sampler:
    """Its solutions go into the batch's results, where every other instance is UNTRIED."""

    def __init__(self, batch: EagerBatch) -> None:
        self.batch, self.total, self.quick = batch, math.prod(batch.shape), batch.programs[0][1]
        self.tile = self._lanes(self.total)
        self.status = batch.call.results(batch.results).solution.status
        self.status[:] = UNTRIED
        self._held_back = self._held_status = np.zeros(0, int)

    def untried(self) -> np.ndarray:
        return np.flatnonzero(self.status == UNTRIED)

    def affords(self, seconds: float) -> bool:
        return seconds <= _WASTED * self.total * self.quick.tiling.seconds

    def optima(self, variables: int, is_sure_to_share: bool) -> np.ndarray:
        """Solves a sample, and gives the instances to compare."""
        alone = _SINGLES * costs.single_seconds(self.quick.tiling.seconds)
        singly = self.affords(alone) and self._lanes(_SINGLES) == 1
        size = _SINGLES if singly else max(self.tile, _SINGLES)
        size = min(size, max(self.total // 4, 1)) if is_sure_to_share else size
        for _ in range(_MOST_DRAWS):
            self._solve(spaced(self.untried(), size), looks_ahead=not (singly or is_sure_to_share))
            if (self.status == Status.OPTIMAL).sum() >= min(2, self.total // 4):
                break
        most = max(_COMPARED_ENTRIES // variables, 2 * _SINGLES)
        return spaced(np.flatnonzero(self.status == Status.OPTIMAL), most)

    def keep_held_back(self) -> None:
        self.status[self._held_back] = self._held_status
        self._count_as_done(self._held_back)

    def _lanes(self, count: int) -> int:
        return lanes_for(self.quick, count, self.batch.schedule)

    def _solve(self, drawn: np.ndarray, looks_ahead: bool) -> None:
        """Idle cores may each solve a tile of the rest.

        So that the cores change no result, those are held back as UNTRIED, and no instance may go
        alone that would otherwise go in a tile.
        """
        schedule, rest = self.batch.schedule, np.setdiff1d(self.untried(), drawn, True)
        ahead = rest[: looks_ahead * self.tile * (cores_for(schedule) - 1)]
        counts = (len(drawn), len(rest), len(rest) - len(ahead))
        if any(count and self._lanes(count) != self.tile for count in counts):
            ahead = ahead[:0]
        self.batch.schedule = dataclasses.replace(schedule, advance=None)
        self.batch.begin(np.concatenate([drawn, ahead]))
        self.batch.schedule = schedule
        self._count_as_done(drawn)
        self._held_back, self._held_status = ahead, self.status[ahead]
        self.status[ahead] = UNTRIED

    def _count_as_done(self, chosen: np.ndarray) -> None:
        if self.batch.schedule.advance is not None:
            self.batch.schedule.advance(len(chosen))
