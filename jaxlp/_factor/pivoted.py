"""Solves A·dx + ds = r with (dx, ds) = D(d)·([A I]ᵀdu − g), however wide the range of d.

The Gram matrix squares the condition number, and loses any weight below eps of its neighbours'.
Here exchanges first bring the heaviest columns of [A I] into a basis B, with the tableau T = B⁻¹N.
Scaled by the weights, T then has no large entry, so I + T·Tᵀ is well conditioned. All of this is
for one instance, and costs several Gram factors.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._factor.cholesky import substitute, upper_factor

# An exchange must multiply the weighted volume of the basis by this much, so exchanges end. Chosen
# by hand.
_LEAST_GAIN = 3.0
# A result within this many roundings of the terms that made it is taken for an exact zero. Chosen
# by hand.
_CANCELLED_ROUNDINGS = 256


class Dictionary(NamedTuple):
    """The equations y[basic] + entries·y[others] = B⁻¹r, over the variables y = (dx, ds)."""

    entries: Array
    basic: Array
    others: Array


class PivotedFactor(NamedTuple):
    tableau: Dictionary
    row_scale: Array  # 1/√d of the basic variables; 0 for a dependent row
    column_scale: Array  # √d of the others
    moves: Array  # the basic variables that are not held still
    solvable: Array  # the rows whose right-hand side is more than rounding error
    factor: Array


def _heaviest_basis(A: Array, entering: Array, leaving: Array, rounding: Array) -> Dictionary:
    """Greedy exchanges, from the basis I. The last two weigh each variable in either role."""
    (m, n), eps = A.shape, float(jnp.finfo(A.dtype).eps)
    rows, columns = jnp.arange(m, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def best_row(tableau: Dictionary) -> tuple[Array, Array]:
        # The negations keep XLA from handing the reduction to a slower, threaded library.
        weighed = jnp.abs(tableau.entries) * entering[tableau.others]
        peaks = lax.reduce(weighed, A.dtype.type(0), lambda p, q: -lax.min(-p, -q), (1,))
        gains = peaks / leaving[tableau.basic]
        return lax.argmax(gains, 0, jnp.int32), gains.max()

    def exchange(state: tuple[Dictionary, Array, Array, Array, Array]) -> tuple:
        (T, basic, others), terms, i, _, count = state
        j = lax.argmax(jnp.abs(T[i]) * entering[others], 0, jnp.int32)
        row, row_terms = (jnp.where(columns == j, 1, a[i]) / T[i, j] for a in (T, terms))
        column, column_terms = (jnp.where(rows == i, -1, a[:, j]) for a in (T, terms))
        kept = (rows != i)[:, None] & (columns != j)
        added = jnp.maximum(
            jnp.abs(column_terms[:, None] * row), jnp.abs(column[:, None] * row_terms)
        )
        terms = jnp.maximum(jnp.where(kept, terms, 0), added)
        T = jnp.where(kept, T, 0) - column[:, None] * row
        tableau = Dictionary(
            jnp.where(jnp.abs(T) > (_CANCELLED_ROUNDINGS * eps + rounding) * terms, T, 0),
            jnp.where(rows == i, others[j], basic),
            jnp.where(columns == j, basic[i], others),
        )
        return tableau, terms, *best_row(tableau), count + 1

    first = Dictionary(A, n + rows, columns)
    state = (first, jnp.abs(A), *best_row(first), jnp.int32(0))
    most = 4 * min(m, n) + 16  # about one for each pivot is usual
    return lax.while_loop(lambda s: (s[3] > _LEAST_GAIN) & (s[4] < most), exchange, state)[0]


def _scaled(factor: PivotedFactor) -> Array:
    return factor.tableau.entries * factor.column_scale * factor.row_scale[:, None]


def factor_pivoted(
    A: Array, spread: Array, unlimited: Array, noise: Array, rounding: Array, holds_lines: bool
) -> PivotedFactor:
    """Factors one system.

    Args:
        spread: √d, for the columns and then for the rows. Zero holds a variable still.
        unlimited: the variables whose weight, once they are basic, is infinite.
        noise: the rounding error in each entry of r, in the units of `spread`.
        rounding: the relative error of A's entries. Rows that differ by no more are dependent.
        holds_lines: an unlimited variable that the basis has no room for is held still.
    """
    (m, n), limits = A.shape, jnp.finfo(A.dtype)
    noise = jnp.concatenate([jnp.zeros(n, A.dtype), noise])
    priority = jnp.where(unlimited, spread / limits.eps, spread)
    # Rows with little noise get their pivots first, so a dependent row is a noisy one.
    held = jnp.maximum(limits.eps * noise, limits.tiny)
    tableau = _heaviest_basis(A, priority, jnp.where(spread > 0, priority, held), rounding)
    T, basic, others = tableau
    moves = spread[basic] > 0
    factor = PivotedFactor(
        tableau,
        row_scale=jnp.where(moves & ~unlimited[basic], 1 / spread[basic], 0),
        column_scale=jnp.where(unlimited[others] & holds_lines, 0, spread[others]),
        moves=moves,
        solvable=priority[basic] > noise[basic] + jnp.abs(T) @ noise[others],
        factor=T,
    )
    G = _scaled(factor)
    gram = G @ G.T if m <= n else G.T @ G
    return factor._replace(factor=upper_factor(gram + jnp.eye(len(gram), dtype=A.dtype)))


def solve_pivoted(factor: PivotedFactor, r: Array, g: Array) -> tuple[Array, Array]:
    """(dx, ds), and du."""
    (T, basic, others), G = factor.tableau, _scaled(factor)
    m, n = T.shape
    r = jnp.concatenate([jnp.zeros(n, r.dtype), r])
    r_basic = jnp.where(factor.solvable, r[basic] + T @ r[others], 0)
    g_basic = jnp.where(factor.moves, g[basic], 0)
    reduced = factor.column_scale * (g[others] - g_basic @ T)

    right = factor.row_scale * r_basic + G @ reduced
    if m <= n:
        w = substitute(factor.factor, right)
    else:  # Woodbury's identity
        w = right - G @ substitute(factor.factor, right @ G)
    y_others = factor.column_scale * (w @ G - reduced)
    y_basic = jnp.where(factor.moves, r_basic - T @ y_others, 0)
    prices = g_basic + factor.row_scale * w
    values = jnp.stack(
        [jnp.concatenate([y_basic, y_others]), jnp.concatenate([prices, prices @ T])], 1
    )
    y, prices = jnp.zeros_like(values).at[jnp.concatenate([basic, others])].set(values).T
    return y, prices[n:]
