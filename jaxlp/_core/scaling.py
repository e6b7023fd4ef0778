"""The natural size of each row and column, and of the primal and dual solutions.

Newton's direction does not depend on scaling, and neither does a Cholesky factor's accuracy. Only
starting points and norms do, so the scales are kept as weights and A is never copied.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._core.form import Form
from jaxlp._factor.interface import Gram
from jaxlp._lanes.ops import join, positive_or, select, total
from jaxlp._lanes.reductions import largest, sums_and_peaks

# Equilibration converges slowly along a long chain of rows, where it is cut off here. Chosen by
# hand.
_MOST_SWEEPS = 30
# Equilibration ends once no column's scale changes by more than this factor. Chosen by hand.
_SETTLED = 1.3
# The largest entry of b or c may be an outlier, so a unit is trusted only up to this multiple of
# the least. Chosen by hand.
_TRUSTED_RANGE = 1e3


class Scales(NamedTuple):
    """D(row)·Ā·D(column) has entries near 1. The sizes refer to that scaled problem."""

    row: Array
    column: Array
    primal: Array  # by the largest entry
    dual: Array
    least_primal: Array  # by the least nonzero one
    least_dual: Array

    def z_unit(self) -> Array:
        return self.column * self.primal

    def v_unit(self) -> Array:
        return self.dual / self.column

    def trusted_z(self, column: Array | None = None) -> Array:
        """The unit of z, or with `column` = 1/row that of b, as far as no outlier inflates it."""
        column = self.column if column is None else column
        return _trusted(column * self.primal, column * self.least_primal)

    def trusted_v(self, column: Array | float | None = None) -> Array:
        """The same for v, or for u."""
        inverse = 1 / (self.column if column is None else column)
        return _trusted(inverse * self.dual, inverse * self.least_dual)

    def trusted_cost(self) -> Array:
        return _trusted(self.primal * self.dual, self.least_primal * self.least_dual)


def _trusted(largest: Array, least: Array) -> Array:
    """The least entry may be an outlier too, so the user's own unit, 1, is always trusted."""
    return jnp.minimum(largest, jnp.maximum(_TRUSTED_RANGE * least, 1))


def balanced(
    magnitudes: Gram, counts: tuple[Any, Any], column: Any, library: Any = jnp
) -> tuple[Any, Any]:
    """A sweep of Sinkhorn's iteration, towards a mean magnitude of 1 in each row and column.

    Unlike scaling by the largest entries, its limit is the same whatever units the user chose.
    `counts` are those of the nonzeros in each row and column. It serves NumPy too, on the host.
    """

    def balance(counts: Any, sums: Any) -> Any:
        return library.where(sums > 0, counts, 1) / library.where(sums > 0, sums, 1)

    row = balance(counts[0], magnitudes.matvec(column))
    return row, balance(counts[1], magnitudes.rmatvec(row))


def exact_units(row: Any, column: Any, library: Any = jnp) -> Any:
    """Those of x and of a slack for every row, as powers of two, which scale without rounding.

    Each is rounded down by clearing its mantissa. `ldexp` is a power, which a GPU may round.
    """
    units = library.concatenate([column, 1 / row])
    limits, word = np.finfo(units.dtype), np.dtype(f"u{units.dtype.itemsize}")
    exponent = word.type((2**limits.nexp - 1) << limits.nmant)
    powers = (units.view(word) & exponent).view(units.dtype)
    return library.where((powers > 0) & (powers < np.inf), powers, 1)


def _equilibrate(form: Form, thorough: bool) -> tuple[Array, Array]:
    """One sweep serves the quick tiers, since what it leaves wild goes on to the careful one."""
    plan, dtype = form.A.plan, form.c.dtype
    magnitudes = form.A.absolute().A
    by_row, by_column = (jnp.ones((size, 1), dtype) for size in (plan.rows, plan.columns))
    in_row, in_column = plan.columns * by_row, plan.rows * by_column
    if thorough or plan.pattern is not None or len(magnitudes.stacked()) == 1:
        pattern = magnitudes.map_entries(jnp.sign)
        in_row, in_column = pattern.matvec(by_column), pattern.rmatvec(by_row)

    def sweep(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        row, column, unsettled, passes = state
        new_row, new_column = balanced(magnitudes, (in_row, in_column), column)
        change = largest(jnp.maximum(new_column / column, column / new_column))
        row, column = select(unsettled, (new_row, new_column), (row, column))
        return row, column, unsettled & (change > _SETTLED), passes + 1

    ones = (jnp.ones_like(in_row), jnp.ones_like(in_column), jnp.ones(in_row.shape[-1], bool))
    if thorough:
        row, column, _, _ = lax.while_loop(
            lambda s: s[2].any() & (s[3] < _MOST_SWEEPS), sweep, (*ones, 0)
        )
    else:
        row, column, _, _ = sweep((by_row, by_column, jnp.ones(1, bool), 0))
    return row, join(column, 1 / row[plan.equalities :])


def inverse_size(a: Array) -> Array:
    """1/|a|, and 0 for 0."""
    return jnp.where(a != 0, 1 / jnp.abs(a), 0)


def measure(form: Form, thorough: bool) -> Scales:
    row, column = _equilibrate(form, thorough)

    b, c = jnp.abs(row * form.b), jnp.abs(jnp.where(form.fixed, 0, column * form.c))
    nearest = jnp.abs(form.clip(jnp.zeros((len(c), 1), c.dtype))) / column
    closeness = total(column * inverse_size(side.bound) for side in form.sides)
    most_b, most_nearest, dual, b_closeness, bound_closeness, c_closeness = sums_and_peaks(
        [], [b, nearest, c, inverse_size(b), closeness, inverse_size(c)]
    )
    least_primal = 1 / positive_or(jnp.maximum(b_closeness, bound_closeness), 1)
    # Bounds that the origin meets may be huge and never bind, so they do not set the size.
    primal = positive_or(jnp.maximum(most_b, most_nearest), least_primal)
    return Scales(
        row, column, primal, positive_or(dual, 1), least_primal, 1 / positive_or(c_closeness, 1)
    )
