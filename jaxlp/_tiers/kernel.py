"""The solver as a kernel for `run_tiled`: problem in, solution in the user's terms out."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._core.basis import NO_BASIS, UNSOUGHT
from jaxlp._core.exact_step import solution_partition
from jaxlp._core.form import Bounds, constraints, faults, working_form
from jaxlp._core.goals import Centre, Goal, Linearisation, Optimum
from jaxlp._core.methods import BarrierNewton
from jaxlp._core.record import Record, record_shapes
from jaxlp._core.scaling import measure
from jaxlp._core.start import centred_start, completed, given_start
from jaxlp._core.task import PENDING, RESUMABLE, UNTRIED, Outcome, Task
from jaxlp._core.verify import Precision
from jaxlp._core.w_system import is_interior
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import join, select, spread
from jaxlp._lanes.tiers import StandIn, Tier, Tiling
from jaxlp._solution import Certificate, Solution, Status
from jaxlp._tiers.basis.costs import crossover_tiling, shared_tiling
from jaxlp._tiers.basis.crossover import crossover
from jaxlp._tiers.basis.shared import from_shared_basis
from jaxlp._tiers.careful import attempts
from jaxlp._tiers.careful.tier import CarefulTier, Opening
from jaxlp._tiers.quick.tier import find_centre, find_vertex
from jaxlp._tiers.report import reported, unproved_if_pending
from jaxlp._tiers.signature import Operands, Result
from jaxlp._tiers.stand_in import STANDARD_BOUNDS, restated

# A float32 iterate is centred again at its own gap, but no lower than float32 resolves.
_LEAST_RESUMED_LEVEL = 1e-10


@dataclasses.dataclass(frozen=True)
class SolveKernel:
    """The static part of a solve: equal kernels share one compilation."""

    plan: Plan
    bounds: Bounds
    sign: int  # −1 to maximise
    dtype: np.dtype
    result_dtype: np.dtype
    data_epsilon: float
    smoothed: bool
    has_quick_tier: bool
    init_is_start: bool  # a pair to iterate from, rather than a solution to take the basis of
    anywhere: bool  # iterates may leave the orthant
    record_length: int
    record_vectors: bool
    has_careful_tier: bool = True
    vertex: bool = False
    exchanges: int = 0  # the most that the basis tier makes; 0 if there is no such tier
    defers: bool = False  # the careful tier stops short of its pivoted attempts

    def _record_shapes(self, dtype: np.dtype) -> Record | None:
        if not self.record_length:
            return None
        plan = self.plan
        return record_shapes(
            self.record_length, plan.columns, plan.rows, self.record_vectors, dtype
        )

    def result_shapes(self) -> Result:
        def shaped(*shape: int, dtype: Any = self.result_dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        plan = self.plan
        x, u_eq, u_ub = map(shaped, (plan.columns, plan.equalities, plan.inequalities))
        real, count, z = shaped(), shaped(dtype=np.int32), shaped(plan.columns + plan.inequalities)
        solution = Solution(
            x=x,
            fun=real,
            status=count,
            nit=count,
            u_eq=u_eq,
            u_ub=u_ub,
            v=x,
            primal_residual=real,
            dual_residual=real,
            gap=real,
            certificate=Certificate(u_eq, u_ub, x),
            vertex=shaped(dtype=bool),
            basis=shaped(plan.columns + plan.rows, dtype=np.int8) if self.vertex else None,
        )
        gaps = (z,) * (1 + self.bounds.two_sided) * self.smoothed
        linearisation = Linearisation(shaped(*z.shape, dtype=np.int8), z, gaps)
        return Result(solution, self._record_shapes(self.result_dtype), linearisation)

    def tiers(self, varies: Operands, wide: bool, eager: bool) -> list[Tier]:
        plan = self.plan
        quick, careful = plan.tilings(
            wide, shared=not any(jax.tree.leaves((varies[0].A_eq, varies[0].A_ub)))
        )
        tiers = [Tier(self, "basis", shared_tiling(plan, quick, wide))] if self.exchanges else []
        tiers.append(Tier(self, "quick", quick))
        if not self.has_quick_tier:
            careful = quick._replace(seconds=careful.seconds)
        if self.has_careful_tier or not self.has_quick_tier:
            if eager and not wide and plan.can_pivot and not plan.pivoting_is_trivial:
                # The pivoted attempts are too slow to run unoptimised, and seldom needed.
                lighter = dataclasses.replace(self, defers=True)
                tiers.append(Tier(lighter, "careful", careful, resumes=True, is_rare=True))
                careful = Tiling(1, 1, math.inf)
            tiers.append(Tier(self, "careful", careful, resumes=True, is_rare=True))
        if self.vertex:
            tiers.append(Tier(self, "crossover", crossover_tiling(plan, wide), resumes=True))
        return tiers

    def stand_in(self, operands: Operands) -> StandIn | None:
        wanted = self.has_quick_tier and not self.exchanges
        small = wanted and restated(operands, self.plan, self.sign, self.result_dtype)
        if not small:
            return None
        general = dataclasses.replace(
            self, plan=small.plan, bounds=STANDARD_BOUNDS, sign=1, init_is_start=False
        )
        return StandIn(general, small.operands, lambda found: small.restore(found, self.bounds))

    def handed(self, results: Result) -> Any:
        found = results.solution
        if self.vertex:  # where the crossover fails, it gives back what it was given
            return results
        resumed = self.has_quick_tier and self.has_careful_tier
        return found.status, (found.x, found.u_eq, found.u_ub, found.gap, found.nit) * resumed

    def pending(self, tier: str, results: Result) -> Any:
        status, basis = results.solution.status, results.solution.basis
        if basis is not None and tier == "crossover":
            return (status == Status.OPTIMAL.value) & (basis[..., 0] == UNSOUGHT)
        return status == UNTRIED if tier == "quick" else status < 0

    def basis(self, operands: Operands, _: None, wide: bool) -> Result:
        task, shared = self._task(operands, 1, wide, thorough=False), operands[2].shared
        assert shared is not None
        return self._result(task, from_shared_basis(task, shared, self.exchanges))

    def quick(self, operands: Operands, _: None, wide: bool) -> Result:
        if not self.has_quick_tier:
            return jax.tree.map(
                lambda s: jnp.full((*s.shape, 1), PENDING, s.dtype), self.result_shapes()
            )
        task = self._task(operands, 1, wide, thorough=False)
        outcome = (find_centre if self.smoothed else find_vertex)(task)
        return self._result(
            task, outcome if self.has_careful_tier else unproved_if_pending(task, outcome)
        )

    def crossover(self, operands: Operands, results: Result, wide: bool) -> Result:
        found = results.solution
        task = self._task(operands, len(found.status), wide, thorough=True)
        x, u = (a.astype(self.dtype) for a in (found.x, self.sign * join(found.u_eq, found.u_ub)))
        outcome, accepted = crossover(
            task, completed(task.form, x), u, results.linearisation.partition
        )
        new = self._result(task, outcome._replace(nit=found.nit))._replace(record=results.record)
        assert found.basis is not None
        old = dataclasses.replace(found, basis=jnp.full_like(found.basis, NO_BASIS))
        return select(accepted, new, results._replace(solution=old))

    def careful(self, operands: Operands, results: Result, wide: bool) -> Result:
        task = self._task(operands, len(results.solution.status), wide, thorough=True)
        method = task.controls.method
        unaided = self.init_is_start and isinstance(method, BarrierNewton)
        if self.smoothed:
            strategy = attempts.strategy_to_centre(self.plan)
        elif unaided:
            strategy = attempts.strategy_unaided(method.finish)
        else:
            strategy = attempts.strategy_to_optimum(self.plan, method.finish)
        opening = (
            self._resumed(task, results.solution)
            if self.has_quick_tier
            else self._given(task, unaided)
        )
        record = jax.tree.map(
            lambda s: jnp.zeros((*s.shape, task.lanes), s.dtype), self._record_shapes(self.dtype)
        )
        return self._result(
            task, CarefulTier(task, strategy, self.anywhere, unaided).solve(opening, record)
        )

    def _task(self, operands: Operands, lanes: int, wide: bool, thorough: bool) -> Task:
        lanes = max(lanes, *(leaf.shape[-1] for leaf in jax.tree.leaves(operands)))
        data, smoothing, controls = operands
        data, smoothing, tol = jax.tree.map(
            lambda a: a.astype(self.dtype), (data, smoothing, controls.tol)
        )
        data = data._replace(c=self.sign * data.c, offset=self.sign * data.offset)
        if (init := controls.init) is not None:
            x, u = init.x.astype(self.dtype), self.sign * init.u.astype(self.dtype)
            controls = controls._replace(init=init._replace(x=x, u=u))
        A = constraints(self.plan, (data.A_eq, data.A_ub), self.dtype, wide)
        invalid, contradictory = faults(data, A, self.bounds)
        goal: Goal = Optimum()
        if smoothing is not None:
            goal, invalid = (
                Centre(smoothing),
                invalid | ~((smoothing > 0) & jnp.isfinite(smoothing)),
            )
        status = jnp.where(contradictory, Status.INFEASIBLE.value, jnp.int32(PENDING))
        status = spread(jnp.where(invalid, Status.INVALID_INPUT.value, status), lanes)
        form, eps = working_form(data, A, self.bounds), float(jnp.finfo(self.dtype).eps)
        precision = Precision(jnp.maximum(tol, eps**2), eps, self.data_epsilon)
        return Task(
            lanes=lanes,
            data=data,
            bounds=self.bounds,
            form=form,
            scales=measure(form, thorough),
            precision=precision,
            goal=goal,
            controls=controls,
            pivots=self.plan.can_pivot and not self.defers,
            status=status,
        )

    def _resumed(self, task: Task, handed: Solution) -> Opening:
        """From the quick tier's iterate, whose mean product, in units, stands in for the gap."""
        form, scales, near = task.form, task.scales, handed.status == RESUMABLE
        x, u, level = (
            a.astype(self.dtype) for a in (handed.x, join(handed.u_eq, handed.u_ub), handed.gap)
        )
        level = jnp.maximum(level, _LEAST_RESUMED_LEVEL)
        units = (scales.z_unit(), scales.v_unit())
        point = centred_start(form, completed(form, x), self.sign * u, units, level)
        return Opening(point, jnp.where(near, handed.nit, 0), near)

    def _given(self, task: Task, unaided: bool) -> Opening | None:
        if (init := task.controls.init) is None:
            return None
        form, scales = task.form, task.scales
        point = given_start(form, scales, init.x, init.u)
        iterates = unaided | (is_interior(form, point) & self.init_is_start)
        partition = None if self.smoothed else solution_partition(form, scales, point.z, point.u)
        return Opening(point, jnp.zeros(1, jnp.int32), iterates, partition, init.is_usable)

    def _result(self, task: Task, outcome: Outcome) -> Result:
        return reported(task, outcome, self.sign, self.result_dtype, self.vertex)
