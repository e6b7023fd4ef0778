"""Two ways to solve the Newton system better than one Gram factor can."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Constraints
from jaxlp._core.system import Solve
from jaxlp._factor.cholesky import each_lane
from jaxlp._factor.pivoted import Dictionary, PivotedFactor, factor_pivoted, solve_pivoted
from jaxlp._lanes import packing
from jaxlp._lanes.ops import join, select, spread
from jaxlp._lanes.reductions import dot, norm

# Each pass recovers about one direction that the factor has damped. Chosen by hand.
_MOST_REFINEMENTS = 12
# A refinement is kept if it leaves less than this share of the defect. Chosen by hand.
_IMPROVED = 0.9


class _Search(NamedTuple):
    """The state of conjugate gradients. Solutions and steps are dz stacked on du."""

    current: Array
    defect: Array
    step: Array
    best: Array
    energy: Array
    error: Array
    passes: Array


def refined(A: Constraints, solve: Solve, row: Array, goal: Array) -> Solve:
    """Improves each solution until ‖row·(primal − Ā·dz)‖∞ ≤ goal.

    Conjugate gradients, preconditioned by the factor, recover the few directions that its diagonal
    shift has damped. Their first pass is the plain solve.
    """

    def solve_well(primal: Array, dual: Array) -> tuple[Array, Array]:
        size = len(dual)

        def improve(search: _Search) -> _Search:
            first = search.passes == 0
            gradient = jnp.concatenate(solve(search.defect, jnp.where(first, dual, 0)))
            energy = dot(search.defect, gradient[size:])
            step = gradient + jnp.where(search.passes > 1, energy / search.energy, 0) * search.step
            response = A.matvec(step[:size])
            length = jnp.where(first, 1, energy / dot(step[size:], response))
            current, defect = search.current + length * step, search.defect - length * response
            error = norm(row * defect)
            better = first | ((search.error > goal) & (error < _IMPROVED * search.error))
            best, error = select(better, (current, error), (search.best, search.error))
            return _Search(current, defect, step, best, energy, error, search.passes + 1)

        def unfinished(search: _Search) -> Array:
            wanting = (search.error > goal) & (search.passes <= _MOST_REFINEMENTS)
            return ((search.passes == 0) | wanting).any()

        zeros, unset = jnp.zeros_like(join(dual, primal)), jnp.zeros_like(goal)
        first = _Search(zeros, primal, zeros, zeros, unset, unset, unset)
        best = packing.while_loop(unfinished, improve, first).best
        return best[:size], best[size:]

    return solve_well


def _in_chosen_lanes(chosen: Array, function: Callable[..., Any], operands: Any, blank: Any) -> Any:
    """Applies a function of one instance along first axes. Other lanes get zeros like `blank`."""
    leaves, tree = jax.tree.flatten(operands)

    def zeros(*lanes: int) -> Any:
        return jax.tree.map(lambda s: jnp.zeros((*lanes, *s.shape), s.dtype), blank)

    def apply(wanted: Array, *own: Array) -> Any:
        return lax.cond(wanted, lambda: function(*jax.tree.unflatten(tree, own)), zeros)

    if len(chosen) == 1:
        return each_lane(apply, chosen, *leaves)
    return lax.cond(
        chosen.any(),
        lambda: each_lane(apply, chosen, *leaves),
        lambda: zeros(len(chosen)),
    )


def pivoted_where(
    chosen: Array,
    A: Constraints,
    d: Array,
    unlimited: Array,
    noise: Array,
    otherwise: Solve | None,
    rounding: Array | float = 0.0,
    holds_lines: bool = False,
) -> Solve:
    """Solves by the pivoted factor in the chosen lanes.

    Args:
        unlimited: the variables whose true weight is far above d.
        noise: the rounding error in each row, in the units of √d.
        rounding: the relative error of A's entries.
        holds_lines: an unlimited variable that depends on other such ones does not move.
    """
    (m, n), equalities, lanes = (A.plan.rows, A.plan.columns), A.plan.equalities, len(chosen)

    def with_every_row(z: Array) -> Array:
        """Each equality gets a slack too, which cannot move."""
        return spread(join(z[:n], A.on_rows(z)), lanes).T

    def shaped(*shape: int, dtype: Any = d.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    tableau = Dictionary(shaped(m, n), shaped(m, dtype=jnp.int32), shaped(n, dtype=jnp.int32))
    mask, order = shaped(m, dtype=bool), min(m, n)
    factor = _in_chosen_lanes(
        chosen,
        functools.partial(factor_pivoted, holds_lines=holds_lines),
        (
            A.A.stacked(),
            with_every_row(jnp.sqrt(d)),
            with_every_row(unlimited),
            noise.T,
            jnp.asarray(rounding, d.dtype).reshape(-1),
        ),
        PivotedFactor(tableau, shaped(m), shaped(n), mask, mask, shaped(order, order)),
    )

    def solve(primal: Array, dual: Array) -> tuple[Array, Array]:
        operands = (factor, primal.T, with_every_row(dual))
        y, du = _in_chosen_lanes(chosen, solve_pivoted, operands, (shaped(n + m), shaped(m)))
        dz = join(y.T[:n], y.T[n + equalities :])
        return select(chosen, (dz, du.T), otherwise(primal, dual)) if otherwise else (dz, du.T)

    return solve
