"""A sample of a batch: a few instances solved on their own, and the typical one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxlp._core.task import UNTRIED
from jaxlp._runtime import programs
from jaxlp._runtime.batch import HostBatch
from jaxlp._runtime.program import Program
from jaxlp._solution import Status
from jaxlp._tiers.signature import Result

# A sample may cost this share of a batch's time, if nothing is then shared. Chosen by hand.
_WASTED = 0.1
# This many instances, one by one, are a cheaper sample than a tile, but only if the rest then
# share. Chosen by hand.
_SINGLES = 4
# A batch that is sure to share samples one instance in this many. Chosen by hand.
_SURE_SAMPLE = 32
# So many entries of the sample's partitions are compared. Chosen by hand.
_COMPARED_ENTRIES = 2**14
# A sample with too few optima is drawn again, up to so many times. Chosen by hand.
_MOST_DRAWS = 3


def spaced(among: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(among))
    return among[(2 * np.arange(count) + 1) * len(among) // (2 * count)] if count else among


class Typical(NamedTuple):
    """The instance of the sample that is nearest the others."""

    instance: int  # its index in the batch
    exchanges: float  # to expect of another
    is_known: bool  # its basis needs no crossover


def typical_of(indices: np.ndarray, sample: Result, rows: int) -> Typical:
    partitions = np.sign(sample.linearisation.partition)
    counts = np.stack([(partitions == side).sum(axis=0) for side in (0, 1, -1)]).astype(np.int32)
    agreeing = np.take_along_axis(counts, partitions % 3, axis=0)
    distances = (len(partitions) - agreeing).sum(axis=1) / max(len(partitions) - 1, 1)
    lacking = rows - (partitions == 0).sum(axis=1)
    # Where optima tie, more variables are off their bounds than a basis holds.
    distances *= np.minimum(rows / np.maximum(rows - lacking, 1), 1)
    is_full = sample.solution.vertex & (lacking == 0)
    best = int(np.argmin((distances + 1) * np.where(is_full, 1, 1.5)))
    return Typical(int(indices[best]), float(distances[best]), bool(is_full[best]))


def affords(batch: HostBatch, seconds: float) -> bool:
    return seconds <= _WASTED * batch.total * batch.first.tile.leg.tiling.seconds


class Sampler:
    """Its solutions go into the batch's results, where every other instance is UNTRIED."""

    def __init__(self, batch: HostBatch) -> None:
        self.batch, self.quick = batch, batch.first
        self.status = batch.call.results(batch.results).solution.status
        self.status[:] = UNTRIED
        self._held_back = self._held_status = np.zeros(0, int)

    def untried(self) -> np.ndarray:
        return np.flatnonzero(self.status == UNTRIED)

    def tried(self) -> np.ndarray:
        return np.flatnonzero(self.status != UNTRIED)

    def optima(self, variables: int, is_sure_to_share: bool) -> np.ndarray:
        """Solves a sample, and gives the instances to compare."""
        total, program = self.batch.total, self.quick.wide
        if (narrow := self.quick.narrow) and affords(self.batch, narrow.seconds(_SINGLES)):
            saving = program.seconds(1) - narrow.seconds(_SINGLES)
            program = narrow if programs.is_repaid(narrow, max(saving, 0)) else program
        size = max(program.lanes, _SINGLES)
        if is_sure_to_share:
            size = min(size, max(total // _SURE_SAMPLE, _SINGLES), max(total // 4, 1))
        self.quick.take_up(program, total if program is self.quick.wide else size)
        looks_ahead = size == self.quick.wide.lanes and not is_sure_to_share
        for _ in range(_MOST_DRAWS):
            self._solve(spaced(self.untried(), size), program, looks_ahead)
            if (self.status == Status.OPTIMAL).sum() >= min(2, total // 4):
                break
        most = max(_COMPARED_ENTRIES // variables, 2 * _SINGLES)
        return spaced(np.flatnonzero(self.status == Status.OPTIMAL), most)

    def keep_held_back(self) -> None:
        self.status[self._held_back] = self._held_status
        self.quick.count_as_done(self.quick.wide, len(self._held_back))

    def _solve(self, drawn: np.ndarray, program: Program, looks_ahead: bool) -> None:
        """Idle cores may each solve a tile of the rest.

        So that the cores change no result, those are held back as UNTRIED until it is known that
        no basis will be shared.
        """
        rest = np.setdiff1d(self.untried(), drawn, True)
        ahead = rest[: looks_ahead * program.lanes * (self.quick.cores - 1)]
        self.batch.begin(np.concatenate([drawn, ahead]), program=program, counted=len(drawn))
        self._held_back, self._held_status = ahead, self.status[ahead]
        self.status[ahead] = UNTRIED
