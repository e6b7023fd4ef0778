"""The reduced Newton system Ā·dz = primal, dz = D(d)·(Āᵀdu − dual), through one factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Constraints
from jaxlp._factor.interface import Pivots
from jaxlp._factor.sparse import SparseGram
from jaxlp._lanes.ops import join, positive_or, spread, stored
from jaxlp._lanes.target import on_accelerator

# (primal, dual) ↦ (dz, du). One side may be None, for zero.
Solve = Callable[[Any, Any], tuple[Array, Array]]

# By columns, a row with no slack to move is held by a penalty. It is elastic by eps to one of
# these powers. The softer keeps the factor better conditioned, and leaves more to refinement.
STIFF, SOFT = 0.5, 0.2
# The dual regularisation of W, in roundings of the Gram matrix's diagonal. At 1 the factor can lose
# its accuracy. At 256 the last steps miss their rows on grids, whose free variables weigh so much.
_SHIFT = 8


class System(NamedTuple):
    solve: Solve
    compact: bool = False  # repeated solves are compiled once, in a loop, though that is slower

    def solve_each(self, sides: Sequence[tuple[Any, Any]]) -> list[tuple[Array, Array]]:
        if not (self.compact or on_accelerator()):
            return [self.solve(*pair) for pair in sides]
        lanes = max(side.shape[-1] for pair in sides for side in pair if side is not None)

        def stacked(arrays: Sequence[Array | None]) -> Array:
            zeros = jnp.zeros_like(next(a for a in arrays if a is not None))
            return jnp.stack([spread(zeros if a is None else a, lanes) for a in arrays])

        both = [*map(stacked, zip(*sides, strict=True))]
        # On an accelerator they share their launches.
        solutions = (
            jax.vmap(self.solve)(*both)
            if on_accelerator()
            else lax.map(lambda p: self.solve(*p), both)
        )
        return list(zip(*solutions, strict=True))


def gram_solver(
    A: Constraints,
    d: Array,
    pivots: Pivots,
    *,
    elasticity: Array | None = None,
    penalty: float | None = STIFF,
) -> Solve:
    """A weight of zero holds its variable still.

    Args:
        elasticity: the weight of a further slack, left out of dz, on a row with none to move.
        penalty: `STIFF` or `SOFT`, or None if every row is sure to have a slack or some elasticity.
    """
    slack = A.on_rows(d)
    e = slack if elasticity is None else positive_or(slack, elasticity)
    if A.plan.by_columns:
        return _by_columns(A, d, e, pivots, penalty)
    solve_gram = A.A.factor(d[: A.plan.columns], e, pivots)

    def solve(primal: Any, dual: Any) -> tuple[Array, Array]:
        if dual is None:
            du = solve_gram(primal)
            return d * A.rmatvec(du), du
        du = solve_gram(A.matvec(d * dual) + (0 if primal is None else primal))
        return d * (A.rmatvec(du) - dual), du

    return solve


def augmented_solver(A: Constraints, d: Array, elasticity: Array | None = None) -> Solve | None:
    """As `gram_solver`, by the paper's W; or None if that costs more.

    Each row is regularised as a shift of the Gram matrix would be. W is then quasi-definite, and
    has a factor in any order.
    """
    n, limits = A.plan.columns, jnp.finfo(d.dtype)
    structure = A.augmented(d.shape[-1])
    if structure is None:
        return None
    slack, squares = A.on_rows(d), A.A.map_entries(jnp.square)
    e = slack if elasticity is None else positive_or(slack, elasticity)
    e += _SHIFT * limits.eps * squares.matvec(d[:n])
    assert isinstance(A.A, SparseGram)
    solve_w = A.A.factor_augmented(structure, 1 / d[:n], e)

    def solve(primal: Any, dual: Any) -> tuple[Array, Array]:
        primal = jnp.zeros_like(e) if primal is None else primal
        dual = jnp.zeros_like(d) if dual is None else dual
        both = solve_w(join(dual[:n], primal + slack * A.on_rows(dual)))
        du = both[n:]
        return join(-both[:n], d[n:] * (du[A.plan.equalities :] - dual[n:])), du

    return solve


def _by_columns(A: Constraints, d: Array, e: Array, pivots: Pivots, penalty: float | None) -> Solve:
    """Eliminates du instead: (D(1/d) + Aᵀ·D(1/e)·A)·dx = …, with e the rows' weights."""
    n, limits = A.plan.columns, jnp.finfo(d.dtype)
    moving, has_slack = d[:n] > 0, A.on_rows(d) > 0
    curvature = 1 / positive_or(d[:n], float(limits.tiny) ** 0.5)
    if penalty is not None:
        squares = A.A.map_entries(jnp.square)
        others = curvature + squares.rmatvec(1 / positive_or(e, jnp.inf))
        softness = squares.matvec(jnp.where(moving & (others > 0), 1 / others, 0))
        e = positive_or(e, float(limits.eps) ** penalty * softness)
    stiffness = 1 / positive_or(e, jnp.inf)
    solve_gram = A.A.transpose().factor(stiffness, curvature, pivots)

    def solve(primal: Array | None, dual: Array | None) -> tuple[Array, Array]:
        primal = jnp.zeros_like(e) if primal is None else primal
        dual = jnp.zeros_like(d) if dual is None else dual
        du = stiffness * primal + jnp.where(has_slack, A.on_rows(dual), 0)
        force = stored(jnp.where(moving, A.A.rmatvec(du) - dual[:n], 0))
        dx = jnp.where(moving, solve_gram(force), 0)
        activity = A.A.matvec(dx)
        left, du = primal - activity, du - stiffness * activity
        return join(dx, jnp.where(has_slack, left, 0)[A.plan.equalities :]), du

    return solve
