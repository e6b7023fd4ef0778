"""The solver as a kernel for `run_tiled`: problem in, solution in the user's terms out."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._core.exact_step import solution_partition
from jaxlp._core.form import Bounds, constraints, faults, working_form
from jaxlp._core.goals import Centre, Goal, Linearisation, Optimum
from jaxlp._core.methods import BarrierNewton
from jaxlp._core.record import Record, record_shapes
from jaxlp._core.scaling import measure
from jaxlp._core.start import centred_start, completed, given_start
from jaxlp._core.task import PENDING, RESUMABLE, Outcome, Task
from jaxlp._core.verify import Precision
from jaxlp._core.w_system import is_interior
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import join, spread
from jaxlp._lanes.tiers import StandIn, Tiling
from jaxlp._solution import Certificate, Solution, Status
from jaxlp._tiers.careful import attempts
from jaxlp._tiers.careful.tier import CarefulTier, Opening
from jaxlp._tiers.quick.tier import find_centre, find_vertex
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
            *(x, real, count, count, u_eq, u_ub, x, real, real, real),
            Certificate(u_eq, u_ub, x),
            shaped(dtype=bool),
        )
        gaps = (z,) * (1 + self.bounds.two_sided) * self.smoothed
        linearisation = Linearisation(shaped(*z.shape, dtype=np.int8), z, gaps)
        return Result(solution, self._record_shapes(self.result_dtype), linearisation)

    def tilings(self, varies: Operands, wide: bool) -> tuple[Tiling, Tiling]:
        shared = not any(jax.tree.leaves((varies[0].A_eq, varies[0].A_ub)))
        quick, careful = self.plan.tilings(wide, shared)
        return quick, careful if self.has_quick_tier else quick._replace(seconds=careful.seconds)

    def stand_in(self, operands: Operands) -> StandIn | None:
        small = self.has_quick_tier and restated(operands, self.plan, self.sign, self.result_dtype)
        if not small:
            return None
        general = dataclasses.replace(
            self, plan=small.plan, bounds=STANDARD_BOUNDS, sign=1, init_is_start=False
        )
        return StandIn(general, small.operands, lambda found: small.restore(found, self.bounds))

    def lighter(self) -> SolveKernel | None:
        if self.plan.can_pivot and not self.plan.pivoting_is_trivial:
            return dataclasses.replace(self, defers=True)
        return None

    def handed(self, results: Result) -> Any:
        found = results.solution
        return found.status, (
            found.x,
            found.u_eq,
            found.u_ub,
            found.gap,
            found.nit,
        ) * self.has_quick_tier

    def pending(self, results: Result) -> Any:
        return results.solution.status < 0

    def quick(self, operands: Operands, wide: bool) -> Result:
        if not self.has_quick_tier:
            return jax.tree.map(
                lambda s: jnp.full((*s.shape, 1), PENDING, s.dtype), self.result_shapes()
            )
        task = self._task(operands, 1, wide, thorough=False)
        return self._result(task, (find_centre if self.smoothed else find_vertex)(task))

    def careful(self, operands: Operands, results: Result, wide: bool) -> Result:
        task = self._task(operands, len(results.solution.status), wide, thorough=True)
        method = task.controls.method
        unaided = self.init_is_start and isinstance(method, BarrierNewton)
        if self.smoothed:
            course = attempts.course_to_centre(self.plan)
        elif unaided:
            course = attempts.course_unaided(method.finish)
        else:
            course = attempts.course_to_optimum(self.plan, method.finish)
        opening = (
            self._resumed(task, results.solution)
            if self.has_quick_tier
            else self._given(task, unaided)
        )
        record = jax.tree.map(
            lambda s: jnp.zeros((*s.shape, task.lanes), s.dtype), self._record_shapes(self.dtype)
        )
        return self._result(
            task, CarefulTier(task, course, self.anywhere, unaided).solve(opening, record)
        )

    def _task(self, operands: Operands, lanes: int, wide: bool, thorough: bool) -> Task:
        lanes = max(lanes, *(leaf.shape[-1] for leaf in jax.tree.leaves(operands)))
        data, smoothing, controls = operands
        data, smoothing, tol, init = jax.tree.map(
            lambda a: a.astype(self.dtype), (data, smoothing, controls.tol, controls.init)
        )
        data = data._replace(c=self.sign * data.c, offset=self.sign * data.offset)
        controls = controls._replace(init=init and (init[0], self.sign * init[1]))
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
            lanes,
            data,
            self.bounds,
            form,
            measure(form, thorough),
            precision,
            goal,
            controls,
            self.plan.can_pivot and not self.defers,
            status,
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
        if task.controls.init is None:
            return None
        form, scales = task.form, task.scales
        point = given_start(form, scales, *task.controls.init)
        iterates = unaided | (is_interior(form, point) & self.init_is_start)
        partition = None if self.smoothed else solution_partition(form, scales, point.z, point.u)
        return Opening(point, jnp.zeros(1, jnp.int32), iterates, partition)

    def _result(self, task: Task, outcome: Outcome) -> Result:
        status, answer, (partition, root_weights, gaps) = (
            outcome.status,
            outcome.answer,
            outcome.linearisation,
        )
        n, m_eq, sign = self.plan.columns, self.plan.equalities, self.sign

        def ended(*statuses: Status) -> Array:
            return sum(status == s.value for s in statuses) > 0  # type: ignore[return-value]

        optimal = ended(Status.OPTIMAL)
        no_duals = ended(Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT)
        top = min(float(jnp.finfo(dtype).max) for dtype in (self.dtype, self.result_dtype))
        u = jnp.where(no_duals, 0, sign * answer.u)
        v = jnp.where(no_duals | (answer.exact & (partition == 0) & ~task.form.fixed), 0, answer.v)
        fun = answer.cost + task.data.offset
        for code, value in (
            (Status.INFEASIBLE, jnp.inf),
            (Status.UNBOUNDED, -jnp.inf),
            (Status.INVALID_INPUT, jnp.nan),
        ):
            fun = jnp.where(ended(code), value, fun)
        farkas = jnp.where(ended(Status.INFEASIBLE), outcome.farkas, jnp.zeros_like(u))
        has_ray = ended(Status.UNBOUNDED, Status.NO_CENTRAL_POINT)
        ray = jnp.where(has_ray, outcome.ray, jnp.zeros_like(v[:n]))
        primal_residual, dual_residual, gap = answer.residuals
        solution = Solution(
            x=jnp.clip(answer.z[:n], -top, top),
            fun=sign * fun,
            status=status,
            nit=outcome.nit,
            u_eq=u[:m_eq],
            u_ub=u[m_eq:],
            v=sign * v[:n],
            primal_residual=primal_residual,
            dual_residual=dual_residual,
            gap=gap,
            certificate=Certificate(farkas[:m_eq], farkas[m_eq:], ray),
            vertex=answer.vertex & optimal,
        )
        # A fixed variable follows whichever bound its reduced cost presses on.
        partition = jnp.where(task.form.fixed, jnp.where(v >= 0, 1, -1), partition)
        linearisation = jax.tree.map(
            lambda a: jnp.where(optimal, a, 0), Linearisation(partition, root_weights, gaps)
        )
        record = outcome.record and outcome.record._replace(
            objective=sign * (outcome.record.objective + task.data.offset),
            **jax.tree.map(lambda a: sign * a, {"u": outcome.record.u, "v": outcome.record.v}),
        )
        return Result(solution, record, linearisation)
