"""The verifier of the tangent system at a central point.

A solution must meet each equation of the true system, in which a free variable has no curvature,
beside that equation's own terms. Its error in dz must be small too, since the system can be so
ill-conditioned that a small residual proves little.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlp._derivatives.refinement import TRUSTED, Estimate, Refinement, with_reach
from jaxlp._lanes.ops import positive_or
from jaxlp._lanes.reductions import anywhere, sums_and_peaks

# The relative error of dz that counts as much as a residual that is just trusted. Chosen by hand.
_FORWARD_ERROR = {"float64": 1e-5, "float32": 1e-3}
# The slacks' motion counts for this share beside that of x. Chosen by hand.
_SLACK_SHARE = 1e-6


def _ratio(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, jnp.abs(error) / size)


@dataclasses.dataclass(frozen=True)
class AtCentre(Refinement):
    # The solver is known to skip only equations that depend on others. A residual in those means
    # that the direction has no derivative, and they are left out as they are at an optimum.
    knows_rank: bool

    def _column_terms(self, du: Array, dual: Array) -> Array:
        return jnp.abs(dual) + self.A.absolute().rmatvec(jnp.abs(du))

    def is_still(self, dz: Array, du: Array, primal: Array, dual: Array) -> Array:
        """Whether dz = 0 meets every equation to rounding, as it does if the rows alone fix z."""
        least = 16 * float(jnp.finfo(dz.dtype).eps) * self._column_terms(du, dual)
        return ~anywhere(primal != 0) & ~anywhere(self.curvature * jnp.abs(dz) > least)

    def error(self, new: Estimate, step: Array, primal: Array, dual: Array) -> Array:
        root, n, sizes = jnp.sqrt(self.d), self.A.plan.columns, jnp.abs(new.dz)
        row_terms = jnp.abs(primal) + self.A.absolute().matvec(with_reach(sizes, root))
        column_terms = self._column_terms(new.du, dual) + self.curvature * sizes
        column_terms = with_reach(column_terms, 1 / positive_or(root, jnp.inf))
        in_rows, in_columns, x_size, size, x_step, z_step, heaviest, pull = sums_and_peaks([], [
            _ratio(new.primal_left, row_terms), _ratio(new.dual_left, column_terms),
            sizes[:n], sizes, jnp.abs(step[:n]), jnp.abs(step), root, jnp.abs(root * new.dual_left),
        ])  # fmt: skip
        # The last step estimates the error before it. A projection of the dual residual bounds it.
        size, moved = x_size + _SLACK_SHARE * size, x_step + _SLACK_SHARE * z_step
        rate = float(jnp.finfo(dual.dtype).eps) ** TRUSTED / _FORWARD_ERROR[dual.dtype.name]
        error = jnp.maximum(
            jnp.maximum(in_rows, in_columns),
            rate * _ratio(jnp.minimum(moved, heaviest * pull), size),
        )
        error = jnp.minimum(error, rate * _ratio(moved, size)) if self.knows_rank else error
        still = self.is_still(new.dz, new.du, primal, dual)
        return jnp.where(still, jnp.minimum(error, in_columns), error)
