"""The natural size of each row and column, and of the primal and dual solutions.

Newton's direction does not depend on scaling, and neither does a Cholesky factor's accuracy. Only
starting points and norms do, so the scales are kept as weights and A is never copied.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Form
from jaxlp._lanes import join, positive_or, select, total
from jaxlp._reductions import largest, norm

_MOST_PASSES = 30


class Scales(NamedTuple):
    """D(row)·Ā·D(column) has entries near 1. The sizes refer to that scaled problem."""

    row: Array
    column: Array
    primal: Array
    dual: Array

    def z_unit(self) -> Array:
        return self.column * self.primal

    def v_unit(self) -> Array:
        return self.dual / self.column


def _equilibrate(form: Form) -> tuple[Array, Array]:
    """Sinkhorn's iteration towards a mean magnitude of 1 among each row's and column's nonzeros.

    Unlike scaling by the largest entries, its limit is the same whatever units the user chose.
    """
    plan, dtype = form.A.plan, form.c.dtype
    magnitudes = form.A.absolute().A
    pattern = magnitudes.map_entries(jnp.sign)
    in_row = pattern.matvec(jnp.ones((plan.columns, 1), dtype))
    in_column = pattern.rmatvec(jnp.ones((plan.rows, 1), dtype))

    def balance(counts: Array, sums: Array) -> Array:
        return jnp.where(sums > 0, counts / sums, 1)

    def sweep(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        row, column, unsettled, passes = state
        new_row = balance(in_row, magnitudes.matvec(column))
        new_column = balance(in_column, magnitudes.rmatvec(new_row))
        change = largest(jnp.maximum(new_column / column, column / new_column))
        row, column = select(unsettled, (new_row, new_column), (row, column))
        return row, column, unsettled & (change > 1.3), passes + 1

    ones = (jnp.ones_like(in_row), jnp.ones_like(in_column), jnp.ones(in_row.shape[-1], bool))
    row, column, _, _ = lax.while_loop(
        lambda s: s[2].any() & (s[3] < _MOST_PASSES), sweep, (*ones, 0)
    )
    return row, join(column, 1 / row[plan.equalities :])


def measure(form: Form) -> Scales:
    row, column = _equilibrate(form)
    # Bounds that the origin meets may be huge and never bind, so they do not set the size.
    nearest = form.clip(jnp.zeros_like(form.c))
    forced = jnp.maximum(norm(nearest / column), norm(row * form.b))
    closest = total(
        largest(jnp.where(side.present & (side.bound != 0), column / jnp.abs(side.bound), 0))
        for side in form.sides
    )
    primal = positive_or(forced, 1 / positive_or(closest, 1))
    dual = positive_or(norm(jnp.where(form.fixed, 0, column * form.c)), 1)
    return Scales(row, column, primal, dual)
