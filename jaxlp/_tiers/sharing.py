"""An eager batch that shares a basis, if a sample of it says that this pays.

The sample's own solutions are kept, so a batch that does not share has lost little.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._core.task import UNTRIED, SharedBasis
from jaxlp._lanes import programs
from jaxlp._lanes.axes import Axes
from jaxlp._lanes.chunks import Runner, Schedule
from jaxlp._lanes.eager import EagerBatch
from jaxlp._lanes.placement import Placement
from jaxlp._lanes.program import running
from jaxlp._lanes.route import Call
from jaxlp._solution import Status
from jaxlp._tiers import routing
from jaxlp._tiers.basis import costs
from jaxlp._tiers.basis.preparation import blank_basis, shared_basis
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.sample import Sampler, Typical, affords, spaced, typical_of
from jaxlp._tiers.signature import Operands, Result
from jaxlp._warnings import warn

# Sharing must promise to take less than this share of the time. The margin is for the errors of the
# cost model.
_PAYING = 0.7
# A trial that takes less than this share of the batch's time is made even if it promises nothing,
# since tied optima look farther apart than they are.
_HARMLESS = 0.08
_PILOT = 32  # the instances that try the basis first
_MARGIN = 4  # they need not if sharing would pay with this many times the expected exchanges
# The walk at this quantile counts as long if it is this many times the median one.
_LONG_QUANTILE, _LONG_OVER_MEDIAN = 0.85, 16


class _Pilot(NamedTuple):
    shared: SharedBasis
    chosen: np.ndarray
    cost: float  # of an instance, as a share of the quick tier's


class _Sharing:
    def __init__(self, kernel: SolveKernel, operands: Operands, batch: EagerBatch) -> None:
        self.kernel, self.operands, self.batch = kernel, operands, batch
        self.quick_seconds = batch.first.tile.tiling.seconds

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

    def with_bases(self, shared: SharedBasis | None) -> EagerBatch:
        """The same batch, whose last tier is the crossover and whose first walks from `shared`."""
        operands, batch = self.operands, self.batch
        leaves, tree = jax.tree.flatten(
            operands._replace(controls=operands.controls._replace(shared=shared))
        )
        axes = (*batch.call.axes, *[()] * len(shared or ()))
        call = Call(dataclasses.replace(self.kernel, vertex=True), tree, axes)
        results = jax.tree.leaves(self.results_with_bases)
        return EagerBatch(leaves, call, batch.schedule, batch.placement, results)

    def extra_runners(self) -> tuple[Runner, Runner]:
        """Those of the basis tier and of the crossover."""
        blank = blank_basis(self.kernel.plan, self.kernel.dtype)
        return self.with_bases(blank).first, self.with_bases(None).runner(-1)

    def seconds_saved(self, exchanges: float, preparation: float, count: int) -> float:
        """By sharing, on this many instances; or 0 if it does not promise enough."""
        alone = count * self.quick_seconds
        shared = preparation + count * costs.walk_seconds(self.kernel.plan, exchanges)
        return alone - shared if shared < _PAYING * alone else 0.0

    def results_of(self, chosen: Any) -> Result:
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

    def walk(self, shared: SharedBasis, chosen: np.ndarray) -> None:
        walking = self.with_bases(shared)
        walking.first.take_up(walking.first.wide, self.batch.total)
        walking.begin(chosen, program=walking.first.wide)

    def piloted(self, shared: SharedBasis, among: np.ndarray) -> _Pilot:
        self.walk(shared, chosen := spaced(among, _PILOT))
        found = self.results_of(chosen).solution
        seconds = costs.walk_seconds(self.kernel.plan, found.nit - 1.0)
        spent = seconds / self.quick_seconds + (found.status == UNTRIED)
        return _Pilot(shared, chosen, float(spent.sum()) / max(len(chosen), 1))

    def after_long_walk(self, pilot: _Pilot, count: int) -> SharedBasis | None:
        """The basis at the end of a long walk, if `count` instances might gain by starting there.

        A crossover can end in a corner of the optimal face that many must leave by the same way.
        """
        found, plan = self.results_of(pilot.chosen).solution, self.kernel.plan
        (solved,) = np.nonzero(found.status == Status.OPTIMAL)
        at_stake = count * pilot.cost * self.quick_seconds
        if not len(solved) or at_stake < 2 * costs.tableau_seconds(plan):
            return None
        long = solved[
            np.argsort(found.nit[solved], kind="stable")[int(_LONG_QUANTILE * len(solved))]
        ]
        if found.nit[long] < _LONG_OVER_MEDIAN * np.median(found.nit):
            return None
        ended = np.asarray(self.results_with_bases.solution.basis)
        return shared_basis(self.operands.data, ended[pilot.chosen[long]], self.kernel.dtype)

    def promise(self, typical: Typical, count: int) -> float:
        """The seconds that a trial may save; 0 if it is not worth making."""
        plan = self.kernel.plan
        preparation = costs.tableau_seconds(plan)
        preparation += 0 if typical.is_known else costs.crossover_seconds(plan)
        if saved := self.seconds_saved(typical.exchanges, preparation, count):
            return saved
        most = routing.most_exchanges(plan, self.batch.route.target)
        trial, alone = (
            preparation + _PILOT * costs.walk_seconds(plan, most),
            self.batch.total * self.quick_seconds,
        )
        return (1 - _PAYING) * alone if trial < _HARMLESS * alone else 0.0

    def is_worth_trying(self, typical: Typical, count: int) -> bool:
        """The saving must also have repaid the programs that sharing needs."""
        if not (saving := self.promise(typical, count)):
            return False
        needed = self.extra_runners()[: 1 if typical.is_known else 2]
        return all([programs.is_repaid(r.wide, saving / len(needed)) for r in needed])  # noqa: C419

    def best_pilot(self, shared: SharedBasis, rest: np.ndarray) -> tuple[_Pilot, np.ndarray]:
        """And the instances that are then left."""
        pilot = self.piloted(shared, rest)
        rest = np.setdiff1d(rest, pilot.chosen, assume_unique=True)
        if (other := self.after_long_walk(pilot, len(rest))) is None:
            return pilot, rest
        second = self.piloted(other, rest)
        rest = np.setdiff1d(rest, second.chosen, assume_unique=True)
        return min(pilot, second, key=lambda trial: trial.cost), rest

    def may_pay(self) -> bool:
        """Whether the batch is long enough for a sample, and for the best that sharing can do."""
        total, tile = self.batch.total, self.batch.first.wide
        best = self.seconds_saved(0, costs.tableau_seconds(self.kernel.plan), total - tile.lanes)
        return best > 0 and affords(self.batch, costs.CHOOSING_SECONDS)

    def chosen_basis(self, always: bool) -> tuple[SharedBasis, Typical] | None:
        plan, sampler = self.kernel.plan, self.sampler
        if not len(sample := sampler.optima(plan.rows + plan.columns, always)):
            return None
        typical = typical_of(self.results_of(sample), plan.rows)
        if not (always or self.is_worth_trying(typical, len(self.sampler.untried()))):
            return None
        basis = self.basis_of(sample[typical.place], typical.is_known)
        shared = shared_basis(self.operands.data, basis, self.kernel.dtype)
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
        if not (typical.is_known and self.seconds_saved(exchanges, 0, len(rest))):
            pilot, rest = self.best_pilot(shared, rest)
            shared = pilot.shared
            if pilot.cost > 1 and not always:
                batch.begin(rest)
                rest = rest[:0]
        self.walk(shared, rest)
        if len(left := sampler.untried()):  # the progress bar has counted these already
            batch.runner(0, is_silent=True).run(left, batch.results)

    def precompile(self, always: bool) -> None:
        if always or self.seconds_saved(0, 0, 1):
            for runner in self.extra_runners():
                programs.precompile(runner.wide)


@running()
def solve_sharing(
    kernel: SolveKernel,
    operands: Operands,
    axes: tuple[Axes, ...],
    schedule: Schedule,
    placement: Placement,
    always: bool,
) -> Result:
    """The operands are concrete, and A is shared."""
    leaves, tree = jax.tree.flatten(operands)
    batch = EagerBatch(leaves, Call(kernel, tree, axes), schedule, placement)
    sharing = _Sharing(kernel, jax.tree.unflatten(tree, batch.arrays), batch)
    if schedule.only_compiles:
        sharing.precompile(always)
        return batch.call.results(batch.precompiled())
    if not (batch.total and (always or sharing.may_pay())):
        return batch.call.results(batch.solved())
    sharing.run(always)
    return batch.call.results(batch.finished())
