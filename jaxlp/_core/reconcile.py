"""Rows that disagree within the tolerance, as rounded marginals do, are made to agree."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import row_data
from jaxlp._core.form import Form, Side
from jaxlp._core.scaling import Scales
from jaxlp._core.verify import Precision
from jaxlp._lanes.ops import total
from jaxlp._lanes.reductions import sums_and_peaks

# The heaviest row's elasticity. It must dwarf the factor's shift, which is even across the rows.
# Chosen by hand.
RELAXATION = 1e-9
# The same in an exact step, which has one pass to outgrow the error that it brings. Chosen by hand.
EXACT_RELAXATION = 1e-12
# A row's own data may move by this many tolerances. Chosen by hand.
_MOST_MOVE = 10.0
# Rows without data get a trace of the disagreement too, of up to this many tolerances. Chosen by
# hand.
_TRACE = 1e-3


def reconciling_shift(form: Form, scales: Scales, precision: Precision, z: Array) -> Array:
    """The change of b that makes the rows agree, from the least-squares z; 0 if it is too large."""
    left, data, tol = form.primal_residual(z), row_data(form, form.fixed), precision.tol
    room = _MOST_MOVE * tol * data
    excess = jnp.abs(left) - room - _TRACE * tol * scales.trusted_z(1 / scales.row)
    worst, size, most_excess = sums_and_peaks([], [jnp.abs(left), data, excess])
    slight = (most_excess <= 0) & (worst <= tol * (1 + size))
    return jnp.where(slight, jnp.clip(-left, -room, room), 0)


def loosening(form: Form, precision: Precision, z: Array) -> Array:
    """The change of b that moves out each inequality which binds at z, by its data's rounding.

    Rows that passed through one point before they were rounded may have no point in common. The
    duals then grow without limit, though the problem is feasible far within the tolerance.
    """
    terms = form.row_terms(z)

    def binds(side: Side) -> Array:
        gap = form.A.on_rows(side.distance(z))
        return form.A.on_rows(side.present) & (gap <= precision.tol**0.5 * terms)

    return precision.data * terms * total(side.sign * binds(side) for side in form.sides)


def least_loosening(form: Form, precision: Precision) -> Array:
    """The same with no z to go by: each one-sided limit moves out by its own rounding."""
    moves = total(side.sign * jnp.abs(side.bound) for side in form.sides)
    return precision.data * form.A.on_rows(jnp.where(form.boxed | form.fixed, 0, moves))
