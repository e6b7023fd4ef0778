"""Finds a dual residual that is tiny only because a chain of rows has divided it down.

In a column whose terms do not cancel, the duals cannot be told from zero. Zeroing them may
leave the next column in the same state. Rounding error soon ends that cascade; a compounding chain
carries it up to duals that matter, and then the point is not optimal.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Form
from jaxlp._core.scaling import Scales
from jaxlp._lanes.reductions import anywhere

# In tolerances: a chain has a dual between the first two, and one above the last matters. Chosen by
# hand.
_ON_THE_WAY, _MATTERS = (0.1, 100.0), 1e3
# A tighter tolerance would move that window down into rounding error.
_LEAST_TOLERANCE = 1e-8
# A reduced cost above this share of its column's terms is no leftover of their cancellation. Chosen
# by hand.
_UNCANCELLED = 1 / 16


def hides_residual(form: Form, scales: Scales, tol: Array, u: Array) -> Array:
    magnitudes = form.A.absolute()
    size = jnp.abs(u) / (jnp.maximum(tol, _LEAST_TOLERANCE) * scales.trusted_v(1 / scales.row))

    def cascade(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, going, _ = state
        v, terms = form.reduced_costs(kept), magnitudes.rmatvec(jnp.abs(kept))
        unpriced = jnp.isinf(form.bound_facing(v)) & (jnp.abs(v) > _UNCANCELLED * terms)
        zeroed = going & (magnitudes.matvec(unpriced.astype(u.dtype)) > 0) & (kept != 0)
        reached = state[2] | anywhere(zeroed & (size > _MATTERS))
        return jnp.where(zeroed, 0, kept), anywhere(zeroed) & ~reached, reached

    suspect = anywhere((_ON_THE_WAY[0] < size) & (size < _ON_THE_WAY[1]))
    first = (jnp.broadcast_to(u, size.shape), suspect, jnp.zeros_like(suspect))
    return lax.while_loop(lambda state: state[1].any(), cascade, first)[2]
