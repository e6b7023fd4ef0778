"""The tangent system at an optimum.

It falls apart into dz = P·primal and du = Pᵀ·dual, where P is a right inverse of Ā: B⁻¹ for a basis
B. At a degenerate optimum, P moves the resting variables only as far as the rows force it to, which
is the central path's limit.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._derivatives.refinement import DONE, Estimate, Refinement, with_reach
from jaxlp._lanes.ops import positive_or, spread, update_where
from jaxlp._lanes.reductions import add_up, anywhere, dot, norm, sums_and_peaks

# Powers of eps: a resting variable's weight beside a basic one's, in a Gram and a pivoted factor.
_RESTING, _PIVOTED_RESTING = 0.5, 1.5


def weights_at_optimum(
    d: Array, basic: Array, vertex: Array, rows: int, pivoted: bool
) -> tuple[Array, Array]:
    """The weights, and the curvature."""
    square = vertex & (add_up(basic.astype(d.dtype)) == rows)
    resting = float(jnp.finfo(d.dtype).eps) ** (_PIVOTED_RESTING if pivoted else _RESTING)
    d = jnp.where(basic, d, jnp.where(square, 0, resting * d))
    return d, jnp.where(basic | (d == 0), 0, 1 / d)


@dataclasses.dataclass(frozen=True)
class AtOptimum(Refinement):
    independent: Array  # the basic columns are, so every dual equation on them can hold

    def error(self, new: Estimate, step: Array, primal: Array, dual: Array) -> Array:
        """The worst residual of the normal equations, each relative to its own terms."""
        A, root = self.A, jnp.sqrt(self.d)
        residual = new.primal_left + A.matvec(self.d * new.dual_left)
        motion = jnp.abs(new.dz) + jnp.where(self.curvature > 0, 0, jnp.abs(self.d * dual))
        terms = jnp.abs(primal) + A.absolute().matvec(with_reach(motion, root))
        # The normal equations would hide a dual residual along a weak direction of the basis.
        on_basis = jnp.where(self.independent & (self.curvature == 0), root * new.dual_left, 0)
        missed, given = sums_and_peaks([], [jnp.abs(on_basis), jnp.abs(root * dual)])
        return jnp.maximum(
            norm(jnp.where(terms > 0, residual / terms, 0)), missed / positive_or(given, jnp.inf)
        )


def without_noise(dz: Array, basic: Array, unit: Array) -> Array:
    """What the refinement leaves on a resting variable is rounding error."""
    scaled = jnp.abs(dz) / positive_or(unit, 1)
    return jnp.where(
        basic | (scaled > float(jnp.finfo(dz.dtype).eps) ** DONE * norm(scaled)), dz, 0
    )


def at_optimum(
    refinement: AtOptimum, primal: Array, dual: Array, tied: Array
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
