"""A batch that shares a basis, if that pays.

The rule. A sample gives the cost of an instance alone, second runs included. The basis
of a typical one is tried if the sample's bases are near enough to promise a saving, or if a failed
trial would cost little anyway. A few instances walk from it, then a tile, then the rest, each only
if those before them took less time than they would have alone.

Every solution found on the way is kept, so a batch that does not share has lost little.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._core.task import UNTRIED, SharedBasis
from jaxlp._factor.plan import Plan
from jaxlp._problem import Data, matrix_varies
from jaxlp._runtime import programs
from jaxlp._runtime.axes import Axes, instances
from jaxlp._runtime.batch import HostBatch
from jaxlp._runtime.chunks import Runner
from jaxlp._runtime.route import Call
from jaxlp._solution import Status
from jaxlp._tiers import routing
from jaxlp._tiers.basis import costs
from jaxlp._tiers.basis.preparation import blank_basis, changed_lines, shared_basis
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.sample import Sampler, Typical, affords, spaced, typical_of
from jaxlp._tiers.signature import Operands, Result
from jaxlp._warnings import warn

# Sharing must promise to take less than this share of the time. Chosen by hand.
_PAYING = 0.7
# A trial that takes less than this share of the batch's time is made even if it promises nothing,
# since a sample only estimates the walks. It was chosen by hand.
_HARMLESS = 0.1
# The sizes of the trials, and the most that each may cost, as a share of solving alone. The first
# is small, so that a hopeless basis costs little, and lenient, since so few prove little.
_TRIALS = ((4, 1.5), (32, 1.0))
# There is no trial if sharing would pay with this many times the expected exchanges. Chosen by
# hand.
_MARGIN = 4
# The walk at this quantile counts as long if it is this many times the median one. Chosen by hand.
_LONG_QUANTILE, _LONG_OVER_MEDIAN = 0.85, 16


class _Pilot(NamedTuple):
    shared: SharedBasis
    chosen: np.ndarray
    cost: float  # of an instance, as a share of its cost alone


class _Sharing:
    def __init__(self, batch: HostBatch) -> None:
        assert isinstance(batch.call.kernel, SolveKernel)
        self.kernel, self.batch = batch.call.kernel, batch
        self.operands: Operands = batch.call.tree.unflatten(batch.arrays)
        # For one instance. A sample corrects it.
        self.alone_seconds = routing.seconds_alone(self.kernel.plan, batch.first.tile.leg.tiling)

    @functools.cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.batch)

    @functools.cached_property
    def results_with_bases(self) -> Result:
        """The batch's own arrays, and one for the bases that a walk or a crossover ends in."""
        plan, results = self.kernel.plan, self.batch.call.results(self.batch.results)
        if self.kernel.vertex:
            return results
        bases: Any = np.empty((self.batch.total, plan.columns + plan.rows), np.int8)
        return results._replace(solution=dataclasses.replace(results.solution, basis=bases))

    def with_bases(self, shared: SharedBasis | None) -> HostBatch:
        """The same batch, whose last tier is the crossover and whose first walks from `shared`."""
        operands, batch = self.operands, self.batch
        leaves, tree = jax.tree.flatten(
            operands._replace(controls=operands.controls._replace(shared=shared))
        )
        axes = (*batch.call.axes, *[()] * len(jax.tree.leaves(shared)))
        call = Call(dataclasses.replace(self.kernel, vertex=True), tree, axes)
        results = jax.tree.leaves(self.results_with_bases)
        return batch.other(leaves, call, results)

    def data_of(self, index: int) -> Data:
        """The batch's, with one instance's matrix."""
        batch, data = self.batch, self.operands.data

        def own(array: np.ndarray, axes: Axes) -> np.ndarray:
            return instances(array, axes, batch.shape, np.array([index]))[0] if axes else array

        axes = batch.call.tree.unflatten(batch.call.axes).data
        A_eq, A_ub = jax.tree.map(own, (data.A_eq, data.A_ub), (axes.A_eq, axes.A_ub))
        return data._replace(A_eq=A_eq, A_ub=A_ub)

    def with_matrix_of(self, index: int, shared: SharedBasis) -> SharedBasis:
        if not matrix_varies(self.operands.data):
            return shared
        data = self.data_of(index)
        return shared._replace(matrix=(data.A_eq, data.A_ub))

    def tableau_of(
        self, index: int, basis: np.ndarray, is_degenerate: bool = True
    ) -> SharedBasis | None:
        data, cores = self.data_of(index), self.batch.first.cores
        shared = shared_basis(data, basis, self.kernel.dtype, False, is_degenerate, cores)
        return shared and self.with_matrix_of(index, shared)

    def extra_runners(self) -> tuple[Runner, Runner]:
        """Those of the basis tier and of the crossover."""
        blank = self.with_matrix_of(0, blank_basis(self.kernel.plan, self.kernel.dtype))
        return self.with_bases(blank).first, self.with_bases(None).runner(-1)

    def walk_seconds(self, exchanges: Any) -> Any:
        return costs.walk_seconds(self.kernel.plan, exchanges, matrix_varies(self.operands.data))

    def sampled_seconds(self) -> float:
        """What the sample shows an instance to cost alone."""
        found, route = self.results_of(self.sampler.tried()).solution, self.batch.route
        quick = routing.seconds_alone(
            self.kernel.plan, route[0].leg.tiling, float(found.nit.mean())
        )
        again = next((leg.tiling.seconds for _, leg, _ in route if leg.is_rare), 0)
        return float(quick + again * (found.status < 0).mean())

    def seconds_saved(self, exchanges: float, preparation: float, count: int) -> float:
        """By sharing, on this many instances; or 0 if it does not promise enough."""
        alone = count * self.alone_seconds
        shared = preparation + count * self.walk_seconds(exchanges)
        return alone - shared if shared < _PAYING * alone else 0.0

    def results_of(self, chosen: np.ndarray | int) -> Result:
        return self.batch.call.results([result[chosen] for result in self.batch.results])

    def basis_of(self, index: int, is_known: bool) -> np.ndarray:
        """In the public encoding."""
        plan = self.kernel.plan
        if is_known:
            partition = np.sign(self.results_of(index).linearisation.partition)
            x, slacks = np.split(partition, [plan.columns])
            return np.concatenate(
                [np.choose(x + 1, [2, 1, 0]), np.zeros(plan.equalities, int), 1 + slacks]
            )
        crossing = self.with_bases(None)
        return crossing.call.results(crossing.runner(-1).run(np.array([index]))).solution.basis[0]

    def walk(self, shared: SharedBasis, chosen: np.ndarray, **options: Any) -> None:
        walking = self.with_bases(shared)
        walking.first.take_up(walking.first.wide, self.batch.total)
        walking.begin(chosen, program=walking.first.wide, **options)

    def piloted(self, shared: SharedBasis, chosen: np.ndarray, owner: int) -> _Pilot:
        """Spare lanes take the basis's `owner`, whose walk costs nothing."""
        self.walk(shared, chosen, filler=owner)
        found = self.results_of(chosen).solution
        spent = self.walk_seconds(found.nit - 1.0) / self.alone_seconds + (found.status == UNTRIED)
        return _Pilot(shared, chosen, float(spent.sum()) / max(len(chosen), 1))

    def after_long_walk(self, pilot: _Pilot, count: int) -> int | None:
        """An instance whose walk was long, if `count` others might gain by starting at its end.

        A crossover can end in a corner of the optimal face that many must leave by the same way.
        """
        found, plan = self.results_of(pilot.chosen).solution, self.kernel.plan
        (solved,) = np.nonzero(found.status == Status.OPTIMAL)
        at_stake = count * pilot.cost * self.alone_seconds
        if not len(solved) or at_stake < 2 * costs.tableau_seconds(plan):
            return None
        long = solved[
            np.argsort(found.nit[solved], kind="stable")[int(_LONG_QUANTILE * len(solved))]
        ]
        is_long = found.nit[long] >= _LONG_OVER_MEDIAN * np.median(found.nit)
        return int(pilot.chosen[long]) if is_long else None

    def promise(self, typical: Typical, count: int) -> float:
        """The seconds that a trial may save; 0 if it is not worth making."""
        plan = self.kernel.plan
        preparation = costs.tableau_seconds(plan)
        if not typical.is_known:  # its tableau is refined too
            preparation = 2 * preparation + costs.crossover_seconds(plan)
        if saved := self.seconds_saved(typical.exchanges, preparation, count):
            return saved
        most = routing.most_exchanges(plan, self.batch.target)
        (few, _), (tile, _) = _TRIALS
        trial = preparation + few * self.walk_seconds(most) + tile * self.walk_seconds(0)
        alone = self.batch.total * self.alone_seconds
        return (1 - _PAYING) * alone if trial < _HARMLESS * alone else 0.0

    def is_worth_trying(self, typical: Typical, count: int) -> bool:
        """The saving must also have repaid the programs that sharing needs."""
        if not (saving := self.promise(typical, count)):
            return False
        needed = self.extra_runners()[: 1 if typical.is_known else 2]
        return all([programs.is_repaid(r.wide, saving / len(needed)) for r in needed])  # noqa: C419

    def after_trials(
        self, shared: SharedBasis, owner: int, rest: np.ndarray, always: bool
    ) -> tuple[SharedBasis | None, np.ndarray]:
        """The basis to go on with, if there is one, and the instances that are still left."""

        def trial(shared: SharedBasis, owner: int, size: int) -> _Pilot:
            nonlocal rest
            pilot = self.piloted(shared, spaced(rest, size), owner)
            rest = np.setdiff1d(rest, pilot.chosen, assume_unique=True)
            return pilot

        (few, most_of_few), (size, most) = _TRIALS
        if not always and trial(shared, owner, few).cost > most_of_few:
            return None, rest
        pilot = trial(shared, owner, size)
        if (long := self.after_long_walk(pilot, len(rest))) is not None:
            ended = np.asarray(self.results_with_bases.solution.basis)[long]
            if other := self.tableau_of(long, ended):
                pilot = min(pilot, trial(other, long, size), key=lambda own: own.cost)
        return pilot.shared if always or pilot.cost <= most else None, rest

    def may_pay(self) -> bool:
        """Whether the batch is long enough for a sample, and for the best that sharing can do."""
        total, tile = self.batch.total, self.batch.first.wide
        best = self.seconds_saved(0, costs.tableau_seconds(self.kernel.plan), total - tile.lanes)
        return best > 0 and affords(self.batch, costs.CHOOSING_SECONDS)

    def chosen_basis(self, always: bool) -> tuple[SharedBasis, Typical] | None:
        plan, sampler = self.kernel.plan, self.sampler
        if not len(sample := sampler.optima(plan.rows + plan.columns, always)):
            return None
        self.alone_seconds = self.sampled_seconds()
        typical = typical_of(sample, self.results_of(sample), plan.rows)
        if not (always or self.is_worth_trying(typical, len(self.sampler.untried()))):
            return None
        basis = self.basis_of(typical.instance, typical.is_known)
        shared = self.tableau_of(typical.instance, basis, not typical.is_known)
        return shared and (shared, typical)

    def run(self, always: bool) -> None:
        """Takes every instance through the basis tier, or the quick one, or both."""
        batch, sampler = self.batch, self.sampler
        if (chosen := self.chosen_basis(always)) is None:
            if always:
                warn("share_basis=True had no effect, since a sample of the batch gave no basis")
            sampler.keep_held_back()
            # In tiles, however few instances the idle cores have left.
            batch.begin(sampler.untried(), program=batch.first.wide)
            return
        (shared, typical), rest = chosen, sampler.untried()
        exchanges = _MARGIN * (typical.exchanges + 1)
        kept: SharedBasis | None = shared
        if not (typical.is_known and self.seconds_saved(exchanges, 0, len(rest))):
            kept, rest = self.after_trials(shared, typical.instance, rest, always)
        if kept is None:  # those whose walks failed fill up the same tiles
            left = np.setdiff1d(sampler.untried(), rest, assume_unique=True)
            batch.begin(np.concatenate([rest, left]), counted=len(rest))
            return
        self.walk(kept, rest, seconds=self.walk_seconds(typical.exchanges))
        if len(left := sampler.untried()):  # the progress bar has counted these already
            batch.runner(0, is_silent=True).run(left, batch.results)

    def precompile(self, always: bool) -> None:
        if always or self.seconds_saved(0, 0, 1):
            for runner in self.extra_runners():
                programs.precompile(runner.wide)


def obstacle_in_matrix(data: Data, plan: Plan) -> str | None:
    """For a matrix that is concrete."""
    if not matrix_varies(data):
        return None
    pairs = zip(changed_lines(data), (plan.rows, plan.columns), strict=True)
    if any(
        n <= min(costs.MOST_CHANGED_LINES, costs.MOST_CHANGED_SHARE * size) for n, size in pairs
    ):
        return None
    return "each instance has a matrix of its own, which differs in many rows and columns"


class SharedOpening(NamedTuple):
    """The `Opening` of a batch of solves."""

    is_demanded: bool

    def decline(self, reason: str) -> None:
        if self.is_demanded:
            warn(f"share_basis=True has no effect, since {reason}")

    def _is_possible(self, sharing: _Sharing) -> bool:
        if obstacle := obstacle_in_matrix(sharing.operands.data, sharing.kernel.plan):
            self.decline(obstacle)
        return obstacle is None

    def run(self, batch: HostBatch) -> bool:
        sharing = _Sharing(batch)
        if is_tried := (self.is_demanded or sharing.may_pay()) and self._is_possible(sharing):
            sharing.run(self.is_demanded)
        return is_tried

    def precompile(self, batch: HostBatch) -> None:
        if self._is_possible(sharing := _Sharing(batch)):
            sharing.precompile(self.is_demanded)
