"""`ranging`: the sensitivity analysis of a solution with a basis."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlp._batch.devices import laid_out
from jaxlp._derivatives.rule import without_tangent
from jaxlp._lanes.target import Target
from jaxlp._primitives.tiled import run_tiled
from jaxlp._problem import LP, require_lp
from jaxlp._runtime.route import Kernel, Leg
from jaxlp._solution import Ranges, Solution
from jaxlp._solve.options import Job, Options, prepare
from jaxlp._solve.solve import in_precision
from jaxlp._tiers import routing
from jaxlp._tiers.basis.ranges import ranges_of
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.signature import Operands


def ranging(
    lp: LP, solution: Solution, *, memory_limit: float | None = None, inline: bool = False
) -> Ranges:
    """How far each cost, limit and bound may move, alone, before the solution's basis changes.

    Within those ranges the exact derivatives hold. It takes batch axes, works under `jit` and
    `vmap`, and has no derivative itself.

    Args:
        lp: the problem, or a batch.
        solution: of that problem, from a solve with `vertex=True`.
        memory_limit: as for `solve`. The dense tableau of one instance must fit in it.
        inline: as for `solve`.

    Returns:
        The `Ranges`. They are NaN for an instance that failed, that has no basis, or whose basis is
        not optimal for `lp`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.ranging(lp, jaxlp.solve(lp, vertex=True)).c.tolist())
        [[-inf, 2.0], [1.0, inf]]
    """
    require_lp(lp)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jaxlp.Solution, but is {type(solution).__name__}")
    if solution.basis is None:
        raise ValueError("solution has no basis; solve with vertex=True to get one")
    data = lp._data
    sizes = data.c.shape[-1], data.equalities, data.inequalities
    if (given := tuple(a.shape[-1] for a in (solution.x, solution.u_eq, solution.u_ub))) != sizes:
        raise ValueError(
            f"solution has {given} variables, equalities and inequalities; expected lp's {sizes}"
        )
    try:
        np.broadcast_shapes(lp.batch_shape, solution.status.shape)
    except ValueError:
        raise ValueError(
            f"solution has the batch axes {solution.status.shape}; expected lp's {lp.batch_shape}"
        ) from None
    # The basis travels as that of an `init`. A failed instance has none, which tells it apart.
    optimal: Any = np.zeros(solution.status.shape, np.int32)
    init = dataclasses.replace(solution, status=optimal)
    options = Options(
        init=init, vertex=True, memory_limit=memory_limit, inline=inline, share_basis=False
    )
    return in_precision(_ranged, prepare(lp, options, batched=True))


def _ranged(job: Job) -> Ranges:
    job, _ = laid_out(jax.tree.map(without_tangent, job))
    return run_tiled(RangingKernel(job.kernel), job.operands, job.axes, job.schedule)


@dataclasses.dataclass(frozen=True)
class RangingKernel(Kernel):
    solve: SolveKernel

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.solve.dtype

    def result_shapes(self) -> Ranges:
        plan = self.solve.plan
        sizes = (plan.columns, plan.equalities, *[plan.inequalities] * 2, *[plan.columns] * 2)
        shapes: list[Any] = [jax.ShapeDtypeStruct((k, 2), self.solve.result_dtype) for k in sizes]
        return Ranges(*shapes)

    def legs(self, varies: Operands, target: Target, from_host: bool) -> list[Leg]:
        return [Leg(self, "ranges", routing.crossover_tiling(self.solve.plan, target, from_host))]

    def ranges(self, operands: Operands, _: None) -> Ranges:
        init = operands.controls.init
        assert init is not None and init.basis is not None
        return ranges_of(self.solve.task(operands, 1, thorough=True), init.basis, self.solve.sign)
