"""The linear solve behind every derivative, as a kernel for `run_tiled`."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._core.accuracy import pivoted_where, refined
from jaxlp._core.exact_step import probe_vector
from jaxlp._core.form import Constraints, constraints
from jaxlp._core.system import Solve, augmented_solver, gram_solver
from jaxlp._core.verify import Precision
from jaxlp._derivatives.centre import AtCentre
from jaxlp._derivatives.kinks import (
    Blocks,
    KinkKernel,
    Vertex,
    count_inside,
    rank,
    with_optimal_basis,
)
from jaxlp._derivatives.optimum import OptimalPoint, at_optimum, trial_error
from jaxlp._derivatives.refinement import TRUSTED
from jaxlp._factor.interface import Pivots
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import join, positive_or, spread, total, unfolded, update_where
from jaxlp._lanes.reductions import anywhere
from jaxlp._lanes.target import Target, on_accelerator
from jaxlp._runtime.route import Kernel, Leg, Tiling
from jaxlp._tiers import routing
from jaxlp._tiers.basis.crash import needed_pivot

# With no better solve to turn to, a result is kept up to this many times the trusted error. Chosen
# by hand.
_LAST_RESORT = 30.0


class TangentSystem(NamedTuple):
    """Āᵀdu − curvature·dz = dual and Ā·dz = primal, over the variables of nonzero weight."""

    blocks: Blocks
    root_weights: Array
    centre: tuple[Array, tuple[Array, ...]] | None  # μ, and the gaps
    optimum: OptimalPoint | None
    sides: tuple[Array, ...] | None  # dual and primal; None to try the solve on typical ones


class Tangents(NamedTuple):
    dz: Array
    du: Array
    doubtful: Array


def stiffness(mu: Array, gap: Array) -> Array:
    """One side's share of the curvature, μ/gap². A gap of 0 stands for no side."""
    inverse = jnp.where(gap > 0, 1 / jnp.where(gap > 0, gap, 1), 0)
    return jnp.minimum(mu * inverse * inverse, jnp.finfo(gap.dtype).max)


@dataclasses.dataclass(frozen=True)
class TangentKernel(Kernel[TangentSystem, Tangents]):
    plan: Plan
    dtype: np.dtype
    result_dtype: np.dtype
    data_epsilon: float
    has_careful_tier: bool
    can_pivot: bool
    mends_kinks: bool
    # The one leg to take, if not both. The quick one alone gives NaN for what it leaves.
    only: str | None = None

    def result_shapes(self) -> Tangents:
        sizes = (self.plan.columns + self.plan.inequalities, self.plan.rows)
        shapes = [jax.ShapeDtypeStruct((size,), self.result_dtype) for size in sizes]
        return Tangents._make([*shapes, jax.ShapeDtypeStruct((), bool)])

    def tilings(self, target: Target, from_host: bool, shares_matrix: bool) -> dict[str, Tiling]:
        quick = routing.quick_tiling(self.plan, target, from_host, shares_matrix, in_float64=True)
        careful = routing.careful_tiling(self.plan, target, from_host)
        careful = careful if target.is_accelerator else careful._replace(most=1)
        return {"quick": quick} | ({"careful": careful} if self.has_careful_tier else {})

    def legs(self, varies: TangentSystem, target: Target, from_host: bool) -> list[Leg]:
        tilings = self.tilings(target, from_host, not any(jax.tree.leaves(varies.blocks)))
        return [
            Leg(self, name, tiling, is_rare=name == "careful")
            for name, tiling in tilings.items()
            if self.only in (None, name)
        ]

    def pending(self, leg: str, results: Tangents) -> Array:
        return results.doubtful

    def handed(self, results: Tangents) -> Array:
        return results.doubtful

    def quick(self, operands: TangentSystem, _: None) -> Tangents:
        return self._solved(operands, careful=False)

    def careful(self, operands: TangentSystem, _: None) -> Tangents:
        return self._solved(operands, careful=True)

    def _solver(
        self, A: Constraints, d: Array, free: Array, careful: bool, pivots: Pivots
    ) -> Solve:
        lanes, eps = d.shape[-1], float(jnp.finfo(self.dtype).eps)
        if not careful:
            return augmented_solver(A, d) or gram_solver(A, d, pivots)
        size = positive_or(A.absolute().matvec(jnp.sqrt(d)), 1)
        if self.can_pivot:
            rounding = 4 * (self.data_epsilon - eps)
            return pivoted_where(
                jnp.ones(lanes, bool), A, d, free, eps**2 * size, None, rounding, holds_lines=True
            )
        return refined(A, gram_solver(A, d, Pivots.DROP), 1 / size, jnp.zeros(lanes, self.dtype))

    def _at_centre(
        self, A: Constraints, d: Array, system: TangentSystem, careful: bool
    ) -> tuple[Array, Array, Array]:
        assert system.centre is not None
        mu, gaps = system.centre
        curvature = total(stiffness(mu, gap) for gap in gaps)
        free = (curvature == 0) & (d > 0)
        typical = (
            jnp.where(free, 0, probe_vector(len(d), d.dtype)),
            jnp.zeros((self.plan.rows, 1), d.dtype),
        )
        dual, primal = spread(system.sides or typical, d.shape[-1])
        knows_rank = self.can_pivot if careful else bool(system.sides) and not self.has_careful_tier
        if careful and not knows_rank:  # even weights tell which rows depend on others
            primal = A.matvec(gram_solver(A, jnp.sign(d), Pivots.DROP)(primal, None)[0])
        # The pivoted factor can do without any cap on a weight.
        uncapped = jnp.where(
            curvature > 0, jnp.minimum(1 / curvature, jnp.finfo(d.dtype).max ** 0.25), d
        )
        d = jnp.where(d > 0, uncapped, 0) if careful and knows_rank else d
        # A dropped row collects the rounding of all that it depends on, which a shift spreads out.
        pivots = Pivots.SHIFT if self.plan.is_network and not knows_rank else Pivots.DROP
        solve = self._solver(A, d, free, careful, pivots)
        refinement = AtCentre(A, d, curvature, solve, knows_rank)
        dz, du, error = refinement(primal, dual)
        return jnp.where(refinement.is_still(dz, du, primal, dual), 0, dz), du, error

    def _with_basis(
        self, A: Constraints, blocks: Blocks, unit: Array, optimum: OptimalPoint, careful: bool
    ) -> OptimalPoint:
        if not self.mends_kinks:
            return optimum
        partition, inside = optimum.partition, count_inside(optimum.partition)
        is_short = is_kink = optimum.vertex & ~optimum.is_basis & (inside < self.plan.rows)
        if not careful:  # a basis that lacks only redundant rows is whole
            is_kink = update_where(is_short, lambda: inside != rank(A, unit), is_short)
            partition = jnp.where(is_short & ~is_kink, jnp.sign(partition), partition)
        precision = Precision(jnp.zeros(()), float(jnp.finfo(self.dtype).eps), self.data_epsilon)
        partition = with_optimal_basis(
            KinkKernel(self.plan, self.dtype, needed_pivot(precision)),
            Vertex(blocks, unit, partition, join(optimum.v, -optimum.u_ub), is_kink),
        )
        return optimum._replace(partition=partition, is_basis=optimum.is_basis | is_short)

    def _at_optimum(
        self, A: Constraints, unit: Array, system: TangentSystem, careful: bool
    ) -> tuple[Array, Array, Array]:
        assert system.optimum is not None
        optimum = spread(system.optimum, unit.shape[-1])
        optimum = self._with_basis(A, system.blocks, unit, optimum, careful)

        def solver(d: Array) -> Solve:
            return self._solver(A, d, jnp.zeros((len(d), 1), bool), careful, Pivots.DROP)

        if system.sides is None:
            no_change = jnp.zeros((self.plan.rows, 1), unit.dtype)
            return 0 * unit, no_change, trial_error(A, solver, unit, optimum)
        dual, primal = spread(system.sides, unit.shape[-1])
        if on_accelerator():  # a side is often a constant zero, and a tile there is very wide
            dual, primal = unfolded((dual, primal))
        may_pivot = self.can_pivot and self.has_careful_tier
        return at_optimum(A, solver, careful and may_pivot, may_pivot, unit, optimum, primal, dual)

    def _solved(self, system: TangentSystem, careful: bool) -> Tangents:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(system))
        system = jax.tree.map(lambda a: a.astype(self.dtype) if a.dtype.kind == "f" else a, system)
        A, root = (
            constraints(self.plan, system.blocks, self.dtype),
            spread(system.root_weights, lanes),
        )
        if system.centre is None:
            dz, du, error = self._at_optimum(A, root, system, careful)
        else:
            dz, du, error = self._at_centre(A, root**2, system, careful)
        trusted = float(jnp.finfo(self.dtype).eps) ** TRUSTED
        if system.centre is None:  # rounded data leaves dependent rows that far apart
            trusted = max(trusted, 16 * self.data_epsilon)
        # A failed instance has no weights, and perhaps NaN in its matrix.
        solved = anywhere(root > 0)
        dz, du = jnp.where(root > 0, dz, 0), jnp.where(solved, du, 0)
        is_last = careful or not self.has_careful_tier
        # At a centre, a trial leaves a margin for the real sides, since a miss there gives NaN.
        is_lenient = is_last and (system.sides is not None or system.centre is None)
        lost = solved & ~(error <= (_LAST_RESORT if is_lenient else 1) * trusted)
        if system.sides is None or not (is_last or self.only):
            return Tangents(dz, du, lost)
        lost &= not is_last or system.centre is not None
        return Tangents(
            jnp.where(lost, jnp.nan, dz), jnp.where(lost, jnp.nan, du), jnp.zeros_like(lost)
        )
