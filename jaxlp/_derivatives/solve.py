"""The linear solve behind every derivative, as a kernel for `run_tiled`.

At a central point it is Newton's system. At an optimum it falls apart into dz = P·primal and
du = Pᵀ·dual, where P is a right inverse of Ā: B⁻¹ for a basis B. At a degenerate optimum, P moves
the resting variables only as far as the rows force it to, which is the central path's limit.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._core.accuracy import pivoted_where, refined
from jaxlp._core.form import Constraints, constraints
from jaxlp._core.system import Solve, gram_solver
from jaxlp._factor.interface import Pivots
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import positive_or, select, spread, update_where
from jaxlp._lanes.reductions import add_up, anywhere, dot, norm, sums_and_peaks
from jaxlp._lanes.tiers import Tier

# Powers of eps: a resting variable's weight beside a basic one's, in a Gram factor and in a pivoted
# one; and the relative residual at which a solution is done, and at which it is still trusted.
_RESTING, _PIVOTED_RESTING, _DONE, _TRUSTED = 0.5, 1.5, 0.8, 0.7
_MOST_PASSES = 5
# Passes go on while each leaves less than this share of the residual.
_CONVERGING = 0.1
# A row with no terms of its own is judged by this share of what its variables could contribute.
_EMPTY_ROW = 1e-3


class TangentSystem(NamedTuple):
    """Āᵀdu − curvature·dz = dual and Ā·dz = primal, over the variables of nonzero spread."""

    blocks: tuple[Any, Any]
    spread: Any
    curvature: Any  # at a central point; otherwise None
    optimum: tuple[Any, Any, Any] | None  # which variables are basic, z, and whether it is a vertex
    dual: Any
    primal: Any


class Tangents(NamedTuple):
    dz: Any
    du: Any
    doubtful: Any


@dataclasses.dataclass(frozen=True)
class _Refinement:
    """Solves the system of one curvature, given a solver for weights that may be capped."""

    A: Constraints
    d: Array
    curvature: Array
    solve: Solve
    independent: Any = False  # the basic columns are, so every dual equation on them can hold

    def error(self, dz: Array, primal: Array, dual: Array, left: tuple[Array, Array]) -> Array:
        """The worst residual of the normal equations, each relative to its own terms."""
        A, root, size = self.A, jnp.sqrt(self.d), self.A.absolute().matvec
        residual = left[0] + A.matvec(self.d * left[1])
        motion = jnp.abs(dz) + jnp.where(self.curvature > 0, 0, jnp.abs(self.d * dual))
        most, most_scaled = sums_and_peaks([], [motion, motion / positive_or(root, 1)])
        reach = jnp.where(root > 0, jnp.minimum(most, root * most_scaled), 0)
        terms = jnp.abs(primal) + size(motion + _EMPTY_ROW * reach)
        # The normal equations would hide a dual residual along a weak direction of the basis.
        on_basis = jnp.where(self.independent & (self.curvature == 0), root * left[1], 0)
        missed, given = sums_and_peaks([], [jnp.abs(on_basis), jnp.abs(root * dual)])
        return jnp.maximum(
            norm(jnp.where(terms > 0, residual / terms, 0)), missed / positive_or(given, jnp.inf)
        )

    def __call__(self, primal: Array, dual: Array) -> tuple[Array, Array, Array]:
        """dz, du and their error."""
        A, done = self.A, float(jnp.finfo(dual.dtype).eps) ** _DONE

        def improve(state: tuple[Any, Array, int]) -> tuple[Any, Array, int]:
            old, unfinished, passes = state
            z_step, u_step = self.solve(*old[2])
            dz, du = old[0] + z_step, old[1] + u_step
            pull = jnp.where(self.d > 0, dual - A.rmatvec(du) + self.curvature * dz, 0)
            left = (primal - A.matvec(dz), pull)
            error = self.error(dz, primal, dual, left)
            converging = (error > done) & ((error < _CONVERGING * old[3]) | (passes == 0))
            return (
                select(unfinished, (dz, du, left, error), old),
                unfinished & converging,
                passes + 1,
            )

        wanted = anywhere(primal != 0) | anywhere((dual != 0) & (self.d > 0))
        zeros = (jnp.zeros_like(dual), jnp.zeros_like(primal))
        first = (
            *zeros,
            (primal, jnp.where(self.d > 0, dual, 0)),
            jnp.zeros(len(wanted), dual.dtype),
        )
        (dz, du, _, error), _, _ = lax.while_loop(
            lambda s: s[1].any() & (s[2] < _MOST_PASSES), improve, (first, wanted, 0)
        )
        return dz, du, error


@dataclasses.dataclass(frozen=True)
class TangentKernel:
    plan: Plan
    dtype: np.dtype
    result_dtype: np.dtype
    data_epsilon: float

    def result_shapes(self) -> Tangents:
        sizes = (self.plan.columns + self.plan.inequalities, self.plan.rows)
        dz, du = (jax.ShapeDtypeStruct((size,), self.result_dtype) for size in sizes)
        return Tangents(dz, du, jax.ShapeDtypeStruct((), bool))

    def tiers(self, varies: TangentSystem, wide: bool, eager: bool) -> list[Tier]:
        quick, careful = self.plan.tilings(wide, not any(jax.tree.leaves(varies.blocks)))
        accurate = Tier(
            self, "careful", careful if wide else careful._replace(most=1), is_rare=True
        )
        return [Tier(self, "quick", quick), accurate]

    def stand_in(self, operands: TangentSystem) -> None:
        return None

    def pending(self, tier: str, results: Tangents) -> Any:
        return results.doubtful

    def handed(self, results: Tangents) -> Any:
        return results.doubtful

    def quick(self, operands: TangentSystem, _: None, wide: bool) -> Tangents:
        return self._solved(operands, 1, wide, careful=False)

    def careful(self, operands: TangentSystem, _: None, wide: bool) -> Tangents:
        return self._solved(operands, 1, wide, careful=True)

    def _solver(self, A: Constraints, d: Array, primal: Array, careful: bool) -> Solve:
        lanes, eps = primal.shape[-1], float(jnp.finfo(self.dtype).eps)
        if not careful:
            return gram_solver(A, d, Pivots.DROP)
        size = positive_or(A.absolute().matvec(jnp.sqrt(d)), 1)
        if self.plan.can_pivot:
            return pivoted_where(
                jnp.ones(lanes, bool), A, d, jnp.zeros((len(d), 1), bool), eps**2 * size, None
            )
        solve = gram_solver(A, d, Pivots.DROP)
        return refined(A, solve, 1 / size, jnp.zeros(lanes, self.dtype))

    def _solved(self, operands: TangentSystem, lanes: int, wide: bool, careful: bool) -> Tangents:
        lanes = max(lanes, *(leaf.shape[-1] for leaf in jax.tree.leaves(operands)))
        A, eps = (
            constraints(self.plan, operands.blocks, self.dtype, wide),
            float(jnp.finfo(self.dtype).eps),
        )
        d, dual, primal = spread(
            [a.astype(self.dtype) for a in (operands.spread, operands.dual, operands.primal)], lanes
        )
        d = d**2
        if operands.optimum is None:
            solve = self._solver(A, d, primal, careful)
            dz, du, error = _Refinement(A, d, operands.curvature.astype(self.dtype), solve)(
                primal, dual
            )
        else:
            basic, z, vertex = operands.optimum
            square = vertex & (add_up(basic.astype(self.dtype)) == self.plan.rows)
            resting = eps ** (_PIVOTED_RESTING if careful and self.plan.can_pivot else _RESTING)
            d = jnp.where(basic, d, jnp.where(square, 0, resting * d))
            curvature = jnp.where(basic | (d == 0), 0, 1 / d)
            refinement = _Refinement(A, d, curvature, self._solver(A, d, primal, careful), vertex)
            dz, du, error = _at_optimum(
                refinement, primal, dual, jnp.where(basic & ~vertex, z.astype(self.dtype), 0)
            )
            # What the refinement leaves on a resting variable is rounding error.
            scaled = jnp.abs(dz) / positive_or(operands.spread.astype(self.dtype), 1)
            dz = jnp.where(basic | (scaled > eps**_DONE * norm(scaled)), dz, 0)
        # A failed instance has no weights, and perhaps NaN in its matrix.
        solved = anywhere(d > 0)
        doubtful = solved & ~(error <= max(eps**_TRUSTED, 16 * self.data_epsilon)) & (not careful)
        return Tangents(jnp.where(d > 0, dz, 0), jnp.where(solved, du, 0), doubtful)


def _at_optimum(
    refinement: _Refinement, primal: Array, dual: Array, tied: Array
) -> tuple[Array, Array, Array]:
    """P·primal and Pᵀ·dual. Where optima tie, `tied` is the basic part of z; elsewhere it is 0.

    Scaling b and the bounds scales z, so P must map Ā·tied back to `tied`. A rank-one term along
    the optimal face sees to that.
    """
    A, no_primal, no_dual = refinement.A, jnp.zeros_like(primal), jnp.zeros_like(dual)
    image = spread(A.matvec(tied), primal.shape[-1])
    sides = (jnp.stack([primal, no_primal, image]), jnp.stack([no_dual, dual, no_dual]))

    def solve_side(k: Any, solutions: tuple[Array, ...]) -> tuple[Array, ...]:
        found = refinement(sides[0][k], sides[1][k])
        return tuple(whole.at[k].set(part) for whole, part in zip(solutions, found, strict=True))

    has_ties, unset = anywhere(tied != 0), jnp.zeros((3, primal.shape[-1]), primal.dtype)
    (dz, _, back), (_, du, _), errors = lax.fori_loop(
        0,
        2 + has_ties.any().astype(jnp.int32),
        solve_side,
        (*map(jnp.zeros_like, sides[::-1]), unset),
    )

    def with_rank_one_term() -> tuple[Array, Array]:
        terms = positive_or(A.absolute().matvec(jnp.abs(tied)), jnp.inf)
        real = norm(image / terms) > float(jnp.finfo(dual.dtype).eps) ** _RESTING
        unit = positive_or(A.absolute().matvec(jnp.sqrt(refinement.d)), jnp.inf)
        weighed = image / unit**2
        w, along = jnp.where(real, weighed / dot(weighed, image), 0), tied - back
        return dz + along * dot(w, primal), du + w * dot(along, dual)

    return *update_where(has_ties, with_rank_one_term, (dz, du)), errors.max(axis=0)
