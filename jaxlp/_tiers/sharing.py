"""An eager batch that shares a basis, if a sample of it says that this pays.

The sample's own solutions are kept, so a batch that does not share has lost little.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._core.basis import UNSOUGHT
from jaxlp._core.task import UNTRIED, SharedBasis
from jaxlp._lanes.axes import Axes
from jaxlp._lanes.chunks import Schedule, lanes_for
from jaxlp._lanes.eager import EagerBatch
from jaxlp._lanes.tiers import Call
from jaxlp._solution import Status
from jaxlp._tiers.basis import costs
from jaxlp._tiers.basis.preparation import shared_basis
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.signature import Operands, Result

# Sharing must promise to take less than this share of the time.
_PAYING = 0.7
# A trial that takes less than this share of the batch's time is made even if it promises nothing,
# since tied optima look farther apart than they are.
_HARMLESS = 0.08
# An objective over so few of the variables, as in bounding each of them, leaves the rest anywhere.
# The sample then tells nothing, and a trial may take the second share.
_FEW_COSTS, _WORTH_RISKING = 0.01, 0.25
_SAMPLING = 0.1  # the share of a batch's time that choosing not to share may waste
# So many instances, one by one, are a cheaper sample than a tile, but only if the rest then share.
_SINGLES = 4
_COMPARED_ENTRIES = 2**14  # of the sample's partitions
_MOST_DRAWS = 3  # of a sample with too few optima
_PILOT = 32  # the instances that try the basis first
_MARGIN = 4  # they need not if sharing would pay with so many times the expected exchanges
# The walk at this quantile is a detour if it is so many times as long as the median one.
_LONG_WALK, _DETOUR = 0.85, 16


def _spaced(among: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(among))
    return among[(2 * np.arange(count) + 1) * len(among) // (2 * count)] if count else among


class _Typical(NamedTuple):
    """The instance of the sample that is nearest the others."""

    place: int
    exchanges: float  # to expect of another
    is_known: bool  # its basis needs no crossover


def _typical(sample: Result, rows: int) -> _Typical:
    partitions = sample.linearisation.partition
    counts = np.stack([(partitions == side).sum(axis=0) for side in (0, 1, -1)]).astype(np.int32)
    agreeing = np.take_along_axis(counts, partitions % 3, axis=0)
    distances = (len(partitions) - agreeing).sum(axis=1) / max(len(partitions) - 1, 1)
    lacking = rows - (partitions == 0).sum(axis=1)
    is_full = sample.solution.vertex & (lacking == 0)
    best = int(np.argmin((distances + 1) * np.where(is_full, 1, 1.5)))
    return _Typical(best, float(distances[best]), bool(is_full[best]))


class _Pilot(NamedTuple):
    shared: SharedBasis
    chosen: np.ndarray
    cost: float  # of an instance, as a share of the quick tier's


class _Sharing:
    def __init__(
        self, kernel: SolveKernel, operands: Operands, axes: tuple[Axes, ...], schedule: Schedule
    ) -> None:
        leaves, tree = jax.tree.flatten(operands)
        self.kernel, self.operands = kernel, operands
        self.batch = EagerBatch(leaves, Call(kernel, tree, axes), schedule)
        self.total, self.quick = math.prod(self.batch.shape), self.batch.programs[0][1]
        self.status = self.batch.call.results(self.batch.results).solution.status
        self.status[:] = UNTRIED

    def untried(self) -> np.ndarray:
        return np.flatnonzero(self.status == UNTRIED)

    def pays(self, exchanges: float, preparation: float, count: int) -> bool:
        seconds = preparation + count * costs.walk_seconds(self.kernel.plan, exchanges)
        return seconds < _PAYING * count * self.quick.tiling.seconds

    def results_of(self, chosen: Any) -> Result:
        return self.batch.call.results([result[chosen] for result in self.batch.results])

    def basis_of(self, index: int, is_known: bool) -> np.ndarray:
        """In the public encoding."""
        found, batch, plan = self.results_of([index]), self.batch, self.kernel.plan
        if is_known:
            x, slacks = np.split(found.linearisation.partition[0], [plan.columns])
            return np.concatenate(
                [np.choose(x + 1, [2, 1, 0]), np.zeros(plan.equalities, int), 1 + slacks]
            )
        unsought: Any = np.full((1, plan.columns + plan.rows), UNSOUGHT, np.int8)
        earlier = jax.tree.leaves(
            found._replace(solution=dataclasses.replace(found.solution, basis=unsought))
        )
        call = batch.call._replace(kernel=dataclasses.replace(self.kernel, vertex=True))
        results = [np.broadcast_to(a, (self.total, *a.shape[1:])) for a in earlier]
        crossing = EagerBatch(batch.arrays, call, batch.schedule, results)
        crossed = call.results(crossing.run(*crossing.programs[-1], np.array([index])))
        return crossed.solution.basis[0]

    def from_basis(self, shared: SharedBasis, vertex: bool = False) -> EagerBatch:
        """With `vertex`, it has results of its own, which hold each basis."""
        data, mu, controls = self.operands
        leaves, tree = jax.tree.flatten((data, mu, controls._replace(shared=shared)))
        kernel = dataclasses.replace(
            self.kernel,
            exchanges=costs.most_exchanges(self.kernel.plan),
            vertex=vertex or self.kernel.vertex,
        )
        axes = (*self.batch.call.axes, *[()] * len(shared))
        return EagerBatch(
            leaves,
            Call(kernel, tree, axes),
            self.batch.schedule,
            None if vertex else self.batch.results,
        )

    def piloted(self, shared: SharedBasis, among: np.ndarray) -> _Pilot:
        self.from_basis(shared).begin(chosen := _spaced(among, _PILOT))
        found = self.results_of(chosen).solution
        seconds = costs.walk_seconds(self.kernel.plan, found.nit - 1.0)
        spent = seconds / self.quick.tiling.seconds + (found.status == UNTRIED)
        return _Pilot(shared, chosen, float(spent.sum()) / max(len(chosen), 1))

    def beyond_detour(self, pilot: _Pilot, count: int) -> SharedBasis | None:
        """The basis at the end of a long walk, if `count` instances might gain by starting there.

        A crossover can end in a corner of the optimal face that many must leave by the same way.
        """
        found, plan = self.results_of(pilot.chosen).solution, self.kernel.plan
        (solved,) = np.nonzero(found.status == Status.OPTIMAL)
        at_stake = count * pilot.cost * self.quick.tiling.seconds
        if not len(solved) or at_stake < 2 * costs.tableau_seconds(plan):
            return None
        long = solved[np.argsort(found.nit[solved], kind="stable")[int(_LONG_WALK * len(solved))]]
        if found.nit[long] < _DETOUR * np.median(found.nit):
            return None
        again = self.from_basis(pilot.shared, vertex=True)
        ended = again.call.results(again.run(*again.programs[0], pilot.chosen[[long]]))
        return shared_basis(self.operands[0], ended.solution.basis[0], self.kernel.dtype)

    def is_worth_sampling(self, tile: int) -> bool:
        is_long = _SAMPLING * self.total * self.quick.tiling.seconds >= costs.CHOOSING_SECONDS
        return is_long and self.pays(0, costs.tableau_seconds(self.kernel.plan), self.total - tile)

    def sampled(self, tile: int, always: bool) -> np.ndarray:
        """Solves some instances on their own, and gives optimal ones to compare."""
        seconds = self.quick.tiling.seconds
        is_cheap = _SINGLES * costs.single_seconds(seconds) <= _SAMPLING * self.total * seconds
        singly = is_cheap and lanes_for(self.quick, _SINGLES, self.batch.schedule) == 1
        size = _SINGLES if singly else max(tile, _SINGLES)
        for _ in range(_MOST_DRAWS):
            self.batch.begin(
                _spaced(self.untried(), min(size, max(self.total // 4, 1)) if always else size)
            )
            if (self.status == Status.OPTIMAL).sum() >= min(2, self.total // 4):
                break
        most = max(
            _COMPARED_ENTRIES // (self.kernel.plan.rows + self.kernel.plan.columns), 2 * _SINGLES
        )
        return _spaced(np.flatnonzero(self.status == Status.OPTIMAL), most)

    def is_worth_trying(self, typical: _Typical, count: int) -> bool:
        plan, c = self.kernel.plan, np.asarray(self.operands[0].c)
        preparation = costs.tableau_seconds(plan)
        preparation += 0 if typical.is_known else costs.crossover_seconds(plan)
        if self.pays(typical.exchanges, preparation, count):
            return True
        trial = preparation + _PILOT * costs.walk_seconds(plan, costs.most_exchanges(plan))
        is_sparse = c.ndim > 1 and np.count_nonzero(c) <= _FEW_COSTS * c.size
        share = _WORTH_RISKING if is_sparse and not typical.is_known else _HARMLESS
        return trial < share * self.total * self.quick.tiling.seconds

    def best_pilot(self, shared: SharedBasis, rest: np.ndarray) -> tuple[_Pilot, np.ndarray]:
        """And the instances that are then left."""
        pilot = self.piloted(shared, rest)
        rest = np.setdiff1d(rest, pilot.chosen, assume_unique=True)
        if (other := self.beyond_detour(pilot, len(rest))) is None:
            return pilot, rest
        second = self.piloted(other, rest)
        rest = np.setdiff1d(rest, second.chosen, assume_unique=True)
        return min(pilot, second, key=lambda trial: trial.cost), rest

    def walk(self, always: bool) -> bool:
        """Whether every instance that is not in the sample has tried the basis."""
        plan, tile = self.kernel.plan, lanes_for(self.quick, self.total, self.batch.schedule)
        if not (always or self.is_worth_sampling(tile)):
            return False
        if not len(sample := self.sampled(tile, always)):
            return False
        typical, rest = _typical(self.results_of(sample), plan.rows), self.untried()
        if not (always or self.is_worth_trying(typical, len(rest))):
            return False
        basis = self.basis_of(sample[typical.place], typical.is_known)
        if (shared := shared_basis(self.operands[0], basis, self.kernel.dtype)) is None:
            return False
        if not (typical.is_known and self.pays(_MARGIN * (typical.exchanges + 1), 0, len(rest))):
            pilot, rest = self.best_pilot(shared, rest)
            if pilot.cost > 1 and not always:
                return False
            shared = pilot.shared
        self.from_basis(shared).begin(rest)
        return True


def solve_sharing(
    kernel: SolveKernel,
    operands: Operands,
    axes: tuple[Axes, ...],
    schedule: Schedule,
    always: bool,
) -> Result:
    """The operands are concrete, and A is shared."""
    sharing = _Sharing(kernel, operands, axes, schedule)
    batch = sharing.batch
    if sharing.walk(always):  # which has counted every instance as done
        batch.schedule = dataclasses.replace(schedule, advance=None)
    untried = sharing.untried()
    batch.begin(None if len(untried) == sharing.total else untried)
    return batch.call.results(batch.finished())
