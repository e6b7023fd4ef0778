"""The solver as a kernel for `run_tiled`: problem in, solution in the user's terms out."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._core.finish import basis_weights
from jaxlp._core.form import Constraints, working_form
from jaxlp._core.newton import weights
from jaxlp._core.record import Record, record_shapes
from jaxlp._core.rounds import Run
from jaxlp._core.scaling import measure
from jaxlp._core.stages import RUNNING, Outcome
from jaxlp._core.verify import Precision
from jaxlp._gram.plan import Plan
from jaxlp._lanes import spread
from jaxlp._methods import Context, Method
from jaxlp._problem import Data
from jaxlp._reductions import dot
from jaxlp._solution import Certificate, Solution, Status


class Controls(NamedTuple):
    """The options that are traced, and that the solution has no derivative in."""

    method: Method
    tol: Any
    max_iters: Any
    init: tuple[Any, Any] | None


class Result(NamedTuple):
    """A solution, with what its derivative needs. The last three are over z = (x, s)."""

    solution: Solution
    record: Record | None
    partition: Any
    weights: Any
    gaps: tuple[Any, ...]  # of a smoothed solution; 0 where a side is absent


@dataclasses.dataclass(frozen=True)
class SolveKernel:
    """The static part of a solve: equal kernels share one compilation."""

    plan: Plan
    two_sided: bool
    dtype: np.dtype
    result_dtype: np.dtype
    data_epsilon: float
    smoothed: bool
    init_is_start: bool
    use_w: bool
    record_length: int
    record_vectors: bool

    def _record_shapes(self, dtype: np.dtype) -> Record | None:
        if not self.record_length:
            return None
        return record_shapes(
            self.record_length, self.plan.columns, self.plan.rows, self.record_vectors, dtype
        )

    def result_shapes(self) -> Result:
        def real(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, self.result_dtype)

        plan = self.plan
        count: Any = jax.ShapeDtypeStruct((), np.int32)
        x, u_eq, u_ub, scalar = (
            real(plan.columns),
            real(plan.equalities),
            real(plan.inequalities),
            real(),
        )
        z = real(plan.columns + plan.inequalities)
        return Result(
            Solution(
                x,
                scalar,
                count,
                count,
                u_eq,
                u_ub,
                x,
                scalar,
                scalar,
                scalar,
                Certificate(u_eq, u_ub, x),
            ),
            self._record_shapes(self.result_dtype),
            jax.ShapeDtypeStruct(z.shape, np.int8),
            z,
            (z,) * (1 + self.two_sided) if self.smoothed else (),
        )

    def __call__(self, operands: tuple[Data, Array | None, Controls], wide: bool) -> Result:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(operands))
        data, smoothing, controls = operands
        data, smoothing, tol, init = jax.tree.map(
            lambda a: a.astype(self.dtype), (data, smoothing, controls.tol, controls.init)
        )
        A = Constraints(self.plan.gram((data.A_eq, data.A_ub), self.dtype, wide), self.plan)
        form, invalid, contradictory = working_form(data, A, self.two_sided)
        if smoothing is not None:
            invalid |= ~((smoothing > 0) & jnp.isfinite(smoothing))
        status = jnp.where(
            invalid,
            Status.INVALID_INPUT.value,
            jnp.where(contradictory, Status.INFEASIBLE.value, RUNNING),
        )

        limits, unset = jnp.finfo(self.dtype), jnp.zeros(lanes, jnp.int32)
        precision = Precision(
            jnp.maximum(tol, limits.eps**2), 16 * float(limits.eps), self.data_epsilon
        )
        context = Context(unset, smoothing, None, unset > 0, unset > 0, self.use_w, wide)
        run = Run(
            form,
            measure(form),
            precision,
            data.offset,
            controls.method,
            context,
            controls.max_iters,
            init,
            self.init_is_start,
        )
        record = jax.tree.map(
            lambda s: jnp.zeros((*s.shape, lanes), s.dtype), self._record_shapes(self.dtype)
        )
        return self._result(run, run.solve(spread(status.astype(jnp.int32), lanes), record))

    def _result(self, run: Run, outcome: Outcome) -> Result:
        form, status = run.form.pinned(outcome.pins), outcome.status
        n, m_eq = self.plan.columns, self.plan.equalities
        verdict, partition, exact = outcome.best
        optimal, infeasible, unbounded, invalid = (
            status == s.value
            for s in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT)
        )
        no_duals = infeasible | unbounded | invalid
        top = jnp.finfo(self.result_dtype).max
        x = jnp.clip(
            verdict.z[:n], -min(top, jnp.finfo(self.dtype).max), min(top, jnp.finfo(self.dtype).max)
        )
        u = jnp.where(no_duals, 0, verdict.u)
        v = jnp.where(no_duals | (exact & (partition == 0)), 0, verdict.v)
        fun = jnp.select(
            [infeasible, unbounded, invalid],
            [jnp.inf, -jnp.inf, jnp.nan],
            dot(form.c, verdict.z) + run.offset,
        )
        farkas = jnp.where(infeasible, outcome.farkas, 0)
        certificate = Certificate(
            farkas[:m_eq], farkas[m_eq:], jnp.where(unbounded, outcome.ray, 0)
        )
        primal, dual, gap = verdict.residuals
        solution = Solution(
            x,
            fun,
            status,
            outcome.progress.nit,
            u[:m_eq],
            u[m_eq:],
            v[:n],
            primal,
            dual,
            gap,
            certificate,
        )

        gaps: tuple[Array, ...] = ()
        if outcome.pins is not None:  # smoothed
            point = outcome.progress.point
            d, partition = weights(form, run.scales, point, stiff=True, damped=False), outcome.pins
            gaps = tuple(
                jnp.where(optimal & side.present, gap, 0)
                for side, gap in zip(form.sides, point.gaps, strict=True)
            )
        else:
            d = basis_weights(run.scales, partition)
        # A fixed variable follows whichever bound its reduced cost presses on.
        partition = jnp.where(run.form.fixed, jnp.where(v >= 0, 1, -1), partition)
        return Result(
            solution,
            outcome.progress.record,
            jnp.where(optimal, partition, 0),
            jnp.where(optimal, d, 0),
            gaps,
        )
