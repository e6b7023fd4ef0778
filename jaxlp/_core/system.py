"""The reduced Newton system Ā·dz = primal, dz = D(d)·(Āᵀdu − dual), through one Gram factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Constraints
from jaxlp._lanes import join, positive_or, select
from jaxlp._reductions import dot, norm

# (primal, dual) ↦ (dz, du). None is a zero dual side.
System = Callable[[Array, Array | None], tuple[Array, Array]]

_MOST_REFINEMENTS = 12


def factor_system(A: Constraints, d: Array, *, drop: bool = False, soft: bool = False) -> System:
    """A weight of zero holds its variable still.

    `drop` is the Gram factor's. `soft` is for weights that already span many orders of magnitude:
    it keeps the factor better conditioned, and leaves more for `refine` to do.
    """
    if not A.plan.by_columns:
        return _by_rows(A, d, drop)
    return _by_columns(A, d, drop, float(jnp.finfo(d.dtype).eps) ** (0.2 if soft else 0.5))


def _by_rows(A: Constraints, d: Array, drop: bool) -> System:
    solve_gram = A.A.factor(d[: A.plan.columns], A.on_rows(d), drop)

    def solve(primal: Array, dual: Array | None) -> tuple[Array, Array]:
        du = solve_gram(primal if dual is None else primal + A.matvec(d * dual))
        return d * (A.rmatvec(du) if dual is None else A.rmatvec(du) - dual), du

    return solve


def _by_columns(A: Constraints, d: Array, drop: bool, give: float) -> System:
    """Eliminates du instead: (D(1/d) + Aᵀ·D(1/e)·A)·dx = …, with e the slacks' weights."""
    n, limits = A.plan.columns, jnp.finfo(d.dtype)
    e, moving = A.on_rows(d), d[:n] > 0
    squares = A.A.map_entries(jnp.square)
    curvature = 1 / positive_or(d[:n], float(limits.tiny) ** 0.5)
    # A row with no slack to move is held by a penalty that outweighs the rest; callers refine.
    others = curvature + squares.rmatvec(1 / positive_or(e, jnp.inf))
    penalty = give * squares.matvec(jnp.where(moving, 1 / others, 0))
    stiffness = 1 / positive_or(e, positive_or(penalty, jnp.inf))
    solve_gram = A.A.transpose().factor(stiffness, curvature, drop)

    def solve(primal: Array, dual: Array | None) -> tuple[Array, Array]:
        dual = jnp.zeros_like(d) if dual is None else dual
        du = stiffness * primal + jnp.where(e > 0, A.on_rows(dual), 0)
        dx, left = jnp.zeros_like(curvature), primal
        for _ in range(2):  # the first pass loses du to cancellation in the stiff rows
            force = jnp.where(moving, A.A.rmatvec(du) - dual[:n] - curvature * dx, 0)
            move = jnp.where(moving, solve_gram(force), 0)
            activity = A.A.matvec(move)
            dx, left, du = dx + move, left - activity, du - stiffness * activity
        return join(dx, jnp.where(e > 0, left, 0)[A.plan.equalities :]), du

    return solve


class _Search(NamedTuple):
    """The state of conjugate gradients; `step` and `best` are pairs (dz, du)."""

    current: tuple[Array, Array]
    defect: Array
    step: tuple[Array, Array]
    energy: Array
    best: tuple[Array, Array, Array]  # and its defect
    error: Array


def refine(
    A: Constraints, system: System, primal: Array, dz: Array, du: Array, row: Array, goal: Array
) -> tuple[Array, Array, Array]:
    """Improves (dz, du) until ‖row·(primal − Ā·dz)‖∞ ≤ goal, and returns that defect too.

    Conjugate gradients, preconditioned by the factor, recover the few directions that its diagonal
    shift has damped.
    """
    defect = primal - A.matvec(dz)
    error = norm(row * defect)

    def iterate(state: tuple[_Search, int]) -> tuple[_Search, int]:
        search, count = state
        gradient = system(search.defect, None)
        energy = dot(search.defect, gradient[1])
        z_step, u_step = (
            g + energy / search.energy * s for g, s in zip(gradient, search.step, strict=True)
        )
        response = A.matvec(z_step)
        length = energy / dot(u_step, response)
        current = (search.current[0] + length * z_step, search.current[1] + length * u_step)
        defect = search.defect - length * response
        error = norm(row * defect)
        better = (search.error > goal) & (error < 0.9 * search.error)
        best, error = select(better, ((*current, defect), error), (search.best, search.error))
        return _Search(current, defect, (z_step, u_step), energy, best, error), count + 1

    def unfinished(state: tuple[_Search, int]) -> Array:
        return (state[0].error > goal).any() & (state[1] < _MOST_REFINEMENTS)

    def search() -> tuple[Array, Array, Array]:
        no_step = (jnp.zeros_like(dz), jnp.zeros_like(du))
        first = _Search((dz, du), defect, no_step, jnp.ones_like(error), (dz, du, defect), error)
        return lax.while_loop(unfinished, iterate, (first, 0))[0].best

    return lax.cond((error > goal).any(), search, lambda: (dz, du, defect))
