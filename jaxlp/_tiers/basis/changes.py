"""The shared basis of an instance whose matrix differs from the shared one in a few lines.

Such a difference Δ has a low rank, and random probes find it as a sum of terms p·qᵀ. By Sherman and
Morrison's formula, each changes the tableau T = B⁻¹N by one term of rank one:

    T + w·gᵀ / (1 + q_B·w),    where w = B⁻¹p and g = q_N − Tᵀq_B.

If the rank is too high, or the basis singular for this instance, the verifier rejects what follows.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._core.form import constraints
from jaxlp._core.task import SharedBasis, Task
from jaxlp._lanes.loops import count_up, rows_at, with_rows_at
from jaxlp._lanes.ops import stored, take
from jaxlp._lanes.reductions import dot
from jaxlp._tiers.basis.costs import MOST_CHANGED_LINES
from jaxlp._tiers.basis.tableau import SharedTableau

# Powers of eps, chosen by hand. A probe that leaves less than the first of itself has found no
# further term. Below the second, the formula's denominator shows a singular basis.
_NO_TERM, _SINGULAR = 0.8, 0.55


class Changes(NamedTuple):
    """Each lane's tableau is the shared one less Σ columns[k]·rows[k]ᵀ, over the first `used`."""

    columns: Array
    rows: Array
    used: Array

    def times(self, on_others: Array) -> Array:
        return _combined(self.columns, self.rows, on_others, self.used)

    def transposed_times(self, on_basic: Array) -> Array:
        return _combined(self.rows, self.columns, on_basic, self.used)


def _combined(left: Array, right: Array, vector: Array, count: Array) -> Array:
    def add(k: Array, found: Array) -> Array:
        return found + rows_at(left, k)[0] * dot(stored(rows_at(right, k)[0]), vector)

    return count_up(0, count, add, jnp.zeros_like(left[0]))


def changes_of(task: Task, shared: SharedBasis, tableau: SharedTableau) -> Changes:
    (m, n), dtype = tableau.by_rows.shape, task.form.c.dtype
    blocks = jax.tree.map(jnp.subtract, (task.data.A_eq, task.data.A_ub), shared.matrix)
    difference, eps = constraints(task.form.A.plan, blocks, dtype).A, task.precision.eps
    x_unit, slack_unit = jnp.split(shared.units.astype(dtype), [n])
    basic, others = jnp.split(shared.names[:, 0], [m])
    probes = np.random.default_rng(0).normal(size=(MOST_CHANGED_LINES + 1, n, 1)).astype(dtype)

    def next_direction(found: Array, k: Array) -> Array:
        """A unit vector in Δ's range that is orthogonal to those found, or 0 if there is none."""
        image = difference.matvec(rows_at(jnp.asarray(probes), k)[0] * x_unit) / slack_unit
        p = lax.fori_loop(0, 2, lambda _, p: p - _combined(found, found, p, k), image)
        length = jnp.sqrt(dot(p, p))
        return jnp.where(length > eps**_NO_TERM * jnp.sqrt(dot(image, image)), p / length, 0)

    def with_term(state: tuple[Changes, Array, Array]) -> tuple[Changes, Array, Array]:
        old, found, p = state
        q = stored(jnp.pad(difference.rmatvec(p / slack_unit) * x_unit, ((0, m), (0, 0))))
        # p is a sum of slacks' columns, each of which is basic or has a column of the tableau.
        as_slacks = stored(jnp.pad(p, ((n, 0), (0, 0))))
        p_others, q_basic = take(as_slacks, others), take(q, basic)
        w = take(as_slacks, basic) + tableau.by_rows @ p_others - old.times(p_others)
        g = take(q, others) - tableau.by_columns @ q_basic + old.transposed_times(q_basic)
        denominator = 1 + dot(q_basic, w)
        column = -w / jnp.where(jnp.abs(denominator) > eps**_SINGULAR, denominator, jnp.nan)
        columns, rows, found = (
            with_rows_at(terms, old.used, stored(term)[None])
            for terms, term in ((old.columns, column), (old.rows, g), (found, p))
        )
        return Changes(columns, rows, old.used + 1), found, next_direction(found, old.used + 1)

    columns, rows = (jnp.zeros((MOST_CHANGED_LINES, size, task.lanes), dtype) for size in (m, n))
    none = Changes(columns, rows, jnp.uint32(0))
    return lax.while_loop(
        lambda s: (s[2] != 0).any() & (s[0].used < MOST_CHANGED_LINES),
        with_term,
        (none, columns, next_direction(columns, none.used)),
    )[0]
