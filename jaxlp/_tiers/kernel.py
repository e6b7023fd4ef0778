"""The solver as a kernel for `run_tiled`: problem in, solution in the user's terms out."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlp._core.basis import NO_BASIS, UNSOUGHT
from jaxlp._core.exact_step import solution_partition
from jaxlp._core.form import Bounds, constraints, faults, working_form
from jaxlp._core.goals import Centre, Goal, Linearisation, Optimum
from jaxlp._core.methods import BarrierNewton
from jaxlp._core.record import Record, record_shapes
from jaxlp._core.scaling import measure
from jaxlp._core.start import centred_start, completed, given_start
from jaxlp._core.task import (
    ASTRAY,
    DEFAULT_MAX_ITERS,
    PENDING,
    RESUMABLE,
    UNTRIED,
    Choices,
    Outcome,
    Pivoting,
    Task,
)
from jaxlp._core.verify import Precision
from jaxlp._core.w_system import is_interior
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import join, select, spread
from jaxlp._lanes.target import Target, current
from jaxlp._runtime.route import Kernel, Leg, StandIn, Tiling
from jaxlp._solution import Certificate, Solution, Status, Tier
from jaxlp._tiers import routing
from jaxlp._tiers.basis.crossover import crossover
from jaxlp._tiers.basis.shared import from_shared_basis
from jaxlp._tiers.bounds import Facts, facts_of
from jaxlp._tiers.careful import attempts
from jaxlp._tiers.careful.tier import CarefulTier, Opening
from jaxlp._tiers.quick.tier import find_centre, find_vertex
from jaxlp._tiers.report import reported, reported_record, unproved_if_pending
from jaxlp._tiers.signature import Operands, Result
from jaxlp._tiers.stand_in import STANDARD_BOUNDS, restated

# A float32 iterate is centred again at its own gap, but no lower than float32 resolves. Chosen by
# hand.
_LEAST_RESUMED_LEVEL = 1e-10
# An instance that needs a large pivoted factor takes about this long, in optimised code.
_PIVOTED_SECONDS = 5.0


@dataclasses.dataclass(frozen=True)
class SolveKernel(Kernel[Operands, Result]):
    """The static part of a solve: equal kernels share one compilation."""

    plan: Plan
    choices: Choices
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
    defers: bool = False  # the careful tier stops short of its pivoted attempts

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, field.name) for field in dataclasses.fields(self)))

    def __hash__(self) -> int:
        """An eager call looks a kernel up a dozen times."""
        return self._hash

    def _record_shapes(self, dtype: np.dtype) -> Record | None:
        if not self.record_length:
            return None
        plan = self.plan
        return record_shapes(
            self.record_length, plan.columns, plan.rows, self.record_vectors, dtype
        )

    def result_shapes(self) -> Result:
        def shaped(*shape: int, dtype: DTypeLike = self.result_dtype) -> Any:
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
            tier=shaped(dtype=np.int8),
        )
        gaps = (z,) * (1 + self.bounds.two_sided) * self.smoothed
        linearisation = Linearisation(shaped(*z.shape, dtype=np.int8), z, gaps, shaped(dtype=bool))
        record = self._record_shapes(self.result_dtype)
        records = () if record is None else (record,) * (1 + self.has_quick_tier)
        return Result(solution, records, linearisation)

    def legs(self, varies: Operands, target: Target, from_host: bool) -> list[Leg]:
        plan, legs = self.plan, []
        shares_matrix = not any(jax.tree.leaves((varies.data.A_eq, varies.data.A_ub)))
        quick = routing.quick_tiling(plan, target, from_host, shares_matrix)
        careful = routing.careful_tiling(plan, target, from_host)
        if varies.controls.shared is not None:
            legs.append(Leg(self, "basis", routing.basis_tiling(plan, target, from_host)))
        if self.has_quick_tier:
            legs.append(Leg(self, "quick", quick))
            if from_host:  # inline, every program would pay to compile it
                kernel = dataclasses.replace(self, choices=routing.on_embedding(self.choices))
                tiling = routing.embedding_tiling(plan, target, from_host, shares_matrix)
                legs.append(Leg(kernel, "embedded", tiling, is_rare=True))
        else:  # every instance comes to the careful tier
            careful = quick._replace(seconds=careful.seconds)
        if self.has_careful_tier or not self.has_quick_tier:
            leg = Leg(self, "careful", careful, resumes=self.has_quick_tier, is_rare=True)
            pivots_slowly = Pivoting.NONE < self.choices.pivoting < Pivoting.TRIVIAL
            if from_host and pivots_slowly and not target.is_accelerator:
                # The pivoted attempts are too slow to run unoptimised, and seldom needed.
                legs.append(leg._replace(kernel=dataclasses.replace(self, defers=True)))
                leg = leg._replace(tiling=Tiling(1, 1, _PIVOTED_SECONDS))
            legs.append(leg)
        if from_host and self._may_finish_by_simplex():
            tiling = routing.crossover_tiling(plan, target, from_host)
            legs.append(Leg(self, "simplex", tiling, resumes=True, is_rare=True))
        if self.vertex:
            tiling = routing.crossover_tiling(plan, target, from_host)
            legs.append(Leg(self, "crossover", tiling, resumes=True))
        return legs

    def _may_finish_by_simplex(self) -> bool:
        """It stands in for the pivoted factor. Inline, every batch would hold its tableau."""
        is_exact_solve = self.has_quick_tier and self.has_careful_tier and not self.smoothed
        return is_exact_solve and self.choices.finishes_by_simplex

    def stand_in(self, operands: Operands) -> StandIn | None:
        wanted = self.has_quick_tier and operands.controls.shared is None
        small = wanted and restated(operands, self.plan, self.sign, self.result_dtype)
        if not small:
            return None
        general = dataclasses.replace(
            self,
            plan=small.plan,
            choices=routing.choices_for(small.plan, self.dtype, self.smoothed),
            bounds=STANDARD_BOUNDS,
            sign=1,
            init_is_start=False,
        )
        return StandIn(general, small.operands, lambda found: small.restore(found, self.bounds))

    def survey(self, operands: Operands) -> Facts:
        """Under `vmap` an instance must not follow its neighbours, so only shared bounds decide."""
        return facts_of(operands.data, lambda a: a, lambda a: a if a.size == a.shape[-1] else None)

    def knowing(self, facts: Sequence[bool]) -> SolveKernel:
        found, known = Facts(*facts), self.bounds
        # A central point has a gap for each side, so it keeps the sides that it was traced with.
        is_one_sided = not known.two_sided or (found.is_one_sided and not self.smoothed)
        is_nonnegative = known.nonnegative or found.is_nonnegative
        bounds = found._replace(is_one_sided=is_one_sided, is_nonnegative=is_nonnegative).bounds()
        return dataclasses.replace(self, bounds=bounds)

    def handed(self, results: Result) -> object:
        found = results.solution
        if self.vertex or self.record_length:  # a later tier passes some of these on
            return results
        resumed = self.has_quick_tier and self.has_careful_tier
        return found.status, (found.x, found.u_eq, found.u_ub, found.gap, found.nit) * resumed

    def pending(self, leg: str, results: Result) -> Array:
        status, basis = results.solution.status, results.solution.basis
        if basis is not None and leg == "crossover":
            return (status == Status.OPTIMAL.value) & (basis[..., 0] == UNSOUGHT)
        if leg == "simplex":  # with a lower limit, the run was cut short on purpose
            is_long = results.solution.nit >= DEFAULT_MAX_ITERS
            is_spent = (status == Status.ITERATION_LIMIT.value) & is_long
            return (status == Status.NUMERICAL_ERROR.value) | is_spent
        if leg == "embedded" and not self.has_careful_tier:
            return status == Status.UNPROVED.value
        if leg == "embedded":  # it gains nothing where a run in the same precision came near
            return (status == ASTRAY) | ((status == RESUMABLE) & self.choices.iterates_in_float32)
        return status == UNTRIED if leg == "quick" else status < 0

    def basis(self, operands: Operands, _: None) -> Result:
        task, shared = self.task(operands, 1, thorough=False), operands.controls.shared
        assert shared is not None
        outcome = from_shared_basis(task, shared, routing.most_exchanges(self.plan, current()))
        return self._result(task, outcome, Tier.BASIS, (task.record,) * 2)

    def quick(self, operands: Operands, _: None) -> Result:
        task = self.task(operands, 1, thorough=False)
        outcome = (find_centre if self.smoothed else find_vertex)(task)
        outcome = outcome if self.has_careful_tier else unproved_if_pending(task, outcome)
        return self._result(task, outcome, Tier.QUICK, (outcome.record, task.record))

    embedded = quick

    def careful(self, operands: Operands, results: Result | None) -> Result:
        lanes = 1 if results is None else len(results.solution.status)
        task = self.task(operands, lanes, thorough=True)
        method, pivoting = task.controls.method, self.choices.pivoting
        unaided = self.init_is_start and isinstance(method, BarrierNewton)
        if self.smoothed:
            strategy = attempts.strategy_to_centre(pivoting)
        elif unaided:
            strategy = attempts.strategy_unaided(method.finish)
        else:
            loosens = task.precision.coarse and self.plan.inequalities > 0
            strategy = attempts.strategy_to_optimum(pivoting, method.finish, loosens)
        opening = (
            self._given(task, unaided) if results is None else self._resumed(task, results.solution)
        )
        outcome = CarefulTier(task, strategy, self.anywhere, unaided).solve(opening)
        new = self._result(task, outcome, Tier.CAREFUL, (outcome.record,))
        return new if results is None else new._replace(records=results.records[:1] + new.records)

    def _to_vertex(
        self, operands: Operands, found: Solution, partition: Array | None
    ) -> tuple[Result, Array]:
        task = self.task(operands, len(found.status), thorough=True)
        x, u = (a.astype(self.dtype) for a in (found.x, self.sign * join(found.u_eq, found.u_ub)))
        outcome, accepted = crossover(task, completed(task.form, x), u, partition)
        assert found.tier is not None
        return self._result(task, outcome._replace(nit=found.nit), found.tier, ()), accepted

    def simplex(self, operands: Operands, results: Result) -> Result:
        """From the best iterate of an instance that the careful tier left undecided."""
        new, accepted = self._to_vertex(operands, results.solution, None)
        return select(accepted, new._replace(records=results.records), results)

    def crossover(self, operands: Operands, results: Result) -> Result:
        """Where it fails, it gives back what it was given."""
        found = results.solution
        new, accepted = self._to_vertex(operands, found, results.linearisation.partition)
        assert found.basis is not None
        old = dataclasses.replace(found, basis=jnp.full_like(found.basis, NO_BASIS))
        return select(
            accepted, new._replace(records=results.records), results._replace(solution=old)
        )

    def task(self, operands: Operands, lanes: int, thorough: bool) -> Task:
        lanes = max(lanes, *(leaf.shape[-1] for leaf in jax.tree.leaves(operands)))
        data, smoothing, controls = operands
        data, smoothing, tol = jax.tree.map(
            lambda a: a.astype(self.dtype), (data, smoothing, controls.tol)
        )
        data = data._replace(c=self.sign * data.c, offset=self.sign * data.offset)
        if (init := controls.init) is not None:
            x, u = init.x.astype(self.dtype), self.sign * init.u.astype(self.dtype)
            controls = controls._replace(init=init._replace(x=x, u=u))
        A = constraints(self.plan, (data.A_eq, data.A_ub), self.dtype)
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
            choices=self.choices,
            pivots=self.choices.pivoting > Pivoting.NONE and not self.defers,
            record=jax.tree.map(
                lambda s: jnp.zeros((*s.shape, lanes), s.dtype), self._record_shapes(self.dtype)
            ),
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

    def _result(
        self,
        task: Task,
        outcome: Outcome,
        tier: Tier | Array,
        records: tuple[Record | None, ...],
    ) -> Result:
        solution, linearisation = reported(
            task, outcome, tier, self.sign, self.result_dtype, self.vertex
        )
        kept = (reported_record(task, r, self.sign) for r in records if r is not None)
        return Result(solution, tuple(kept), linearisation)
