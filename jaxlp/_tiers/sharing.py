"""An eager batch that shares a basis, if a sample of it says that this pays.

The sample's own solutions are kept, so a batch that does not share has lost little.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._core.basis import UNSOUGHT
from jaxlp._core.task import UNTRIED, SharedBasis
from jaxlp._lanes.axes import Axes
from jaxlp._lanes.chunks import Schedule
from jaxlp._lanes.eager import EagerBatch
from jaxlp._lanes.tiers import Call
from jaxlp._solution import Status
from jaxlp._tiers.basis import costs
from jaxlp._tiers.basis.preparation import shared_basis
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.sample import Sampler, Typical, spaced, typical_of
from jaxlp._tiers.signature import Operands, Result

# Sharing must promise to take less than this share of the time.
_PAYING = 0.7
# A trial that takes less than this share of the batch's time is made even if it promises nothing,
# since tied optima look farther apart than they are.
_HARMLESS = 0.08
# An objective over so few of the variables, as in bounding each of them, leaves the rest anywhere.
# The sample then tells nothing, and a trial may take the second share.
_FEW_COSTS, _WORTH_RISKING = 0.01, 0.25
_PILOT = 32  # the instances that try the basis first
_MARGIN = 4  # they need not if sharing would pay with so many times the expected exchanges
# The walk at this quantile is a detour if it is so many times as long as the median one.
_LONG_WALK, _DETOUR = 0.85, 16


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
        self.sampler = Sampler(self.batch)
        self.quick_seconds = self.sampler.quick.tiling.seconds

    def pays(self, exchanges: float, preparation: float, count: int) -> bool:
        seconds = preparation + count * costs.walk_seconds(self.kernel.plan, exchanges)
        return seconds < _PAYING * count * self.quick_seconds

    def results_of(self, chosen: Any) -> Result:
        return self.batch.call.results([result[chosen] for result in self.batch.results])

    def basis_of(self, index: int, is_known: bool) -> np.ndarray:
        """In the public encoding."""
        found, batch, plan = self.results_of([index]), self.batch, self.kernel.plan
        if is_known:
            x, slacks = np.split(np.sign(found.linearisation.partition[0]), [plan.columns])
            return np.concatenate(
                [np.choose(x + 1, [2, 1, 0]), np.zeros(plan.equalities, int), 1 + slacks]
            )
        unsought: Any = np.full((1, plan.columns + plan.rows), UNSOUGHT, np.int8)
        earlier = jax.tree.leaves(
            found._replace(solution=dataclasses.replace(found.solution, basis=unsought))
        )
        call = batch.call._replace(kernel=dataclasses.replace(self.kernel, vertex=True))
        results = [np.broadcast_to(a, (self.sampler.total, *a.shape[1:])) for a in earlier]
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
        self.from_basis(shared).begin(chosen := spaced(among, _PILOT))
        found = self.results_of(chosen).solution
        seconds = costs.walk_seconds(self.kernel.plan, found.nit - 1.0)
        spent = seconds / self.quick_seconds + (found.status == UNTRIED)
        return _Pilot(shared, chosen, float(spent.sum()) / max(len(chosen), 1))

    def beyond_detour(self, pilot: _Pilot, count: int) -> SharedBasis | None:
        """The basis at the end of a long walk, if `count` instances might gain by starting there.

        A crossover can end in a corner of the optimal face that many must leave by the same way.
        """
        found, plan = self.results_of(pilot.chosen).solution, self.kernel.plan
        (solved,) = np.nonzero(found.status == Status.OPTIMAL)
        at_stake = count * pilot.cost * self.quick_seconds
        if not len(solved) or at_stake < 2 * costs.tableau_seconds(plan):
            return None
        long = solved[np.argsort(found.nit[solved], kind="stable")[int(_LONG_WALK * len(solved))]]
        if found.nit[long] < _DETOUR * np.median(found.nit):
            return None
        again = self.from_basis(pilot.shared, vertex=True)
        ended = again.call.results(again.run(*again.programs[0], pilot.chosen[[long]]))
        return shared_basis(self.operands[0], ended.solution.basis[0], self.kernel.dtype)

    def is_worth_trying(self, typical: Typical, count: int) -> bool:
        plan, c = self.kernel.plan, np.asarray(self.operands[0].c)
        preparation = costs.tableau_seconds(plan)
        preparation += 0 if typical.is_known else costs.crossover_seconds(plan)
        if self.pays(typical.exchanges, preparation, count):
            return True
        trial = preparation + _PILOT * costs.walk_seconds(plan, costs.most_exchanges(plan))
        is_sparse = c.ndim > 1 and np.count_nonzero(c) <= _FEW_COSTS * c.size
        share = _WORTH_RISKING if is_sparse and not typical.is_known else _HARMLESS
        return trial < share * self.sampler.total * self.quick_seconds

    def best_pilot(self, shared: SharedBasis, rest: np.ndarray) -> tuple[_Pilot, np.ndarray]:
        """And the instances that are then left."""
        pilot = self.piloted(shared, rest)
        rest = np.setdiff1d(rest, pilot.chosen, assume_unique=True)
        if (other := self.beyond_detour(pilot, len(rest))) is None:
            return pilot, rest
        second = self.piloted(other, rest)
        rest = np.setdiff1d(rest, second.chosen, assume_unique=True)
        return min(pilot, second, key=lambda trial: trial.cost), rest

    def chosen_basis(self, always: bool) -> tuple[SharedBasis, Typical] | None:
        plan, sampler = self.kernel.plan, self.sampler
        may_pay = self.pays(0, costs.tableau_seconds(plan), sampler.total - sampler.tile)
        if not (always or (may_pay and sampler.affords(costs.CHOOSING_SECONDS))):
            return None
        if not len(sample := sampler.optima(plan.rows + plan.columns, always)):
            return None
        typical = typical_of(self.results_of(sample), plan.rows)
        if not (always or self.is_worth_trying(typical, len(self.sampler.untried()))):
            return None
        basis = self.basis_of(sample[typical.place], typical.is_known)
        shared = shared_basis(self.operands[0], basis, self.kernel.dtype)
        return shared and (shared, typical)

    def walk(self, always: bool) -> bool:
        """Whether every instance that is not in the sample has tried the basis."""
        if (chosen := self.chosen_basis(always)) is None:
            self.sampler.keep_held_back()
            return False
        (shared, typical), rest = chosen, self.sampler.untried()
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
    untried = sharing.sampler.untried()
    batch.begin(None if len(untried) == sharing.sampler.total else untried)
    return batch.call.results(batch.finished())
