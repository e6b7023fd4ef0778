"""The working form: min cᵀz, Āz = b, lower ≤ z ≤ upper, with z = (x, s) and Ā = [A_eq 0; A_ub I].

Bounds stay bounds. The data is never rescaled or shifted, so iterates are in the user's units.
"""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._gram.interface import Gram
from jaxlp._gram.plan import Plan
from jaxlp._lanes import join, total
from jaxlp._problem import Data
from jaxlp._reductions import add_up, anywhere, dot

# Modelling tools write "no bound" as 1e20 or 1e30.
INFINITE_BOUND = 1e20


@dataclasses.dataclass(frozen=True)
class Constraints:
    """Ā, without its identity block stored."""

    A: Gram
    plan: Plan

    def matvec(self, z: Array) -> Array:
        return self.A.matvec(z[: self.plan.columns]) + self.on_rows(z)

    def rmatvec(self, u: Array) -> Array:
        return join(self.A.rmatvec(u), u[self.plan.equalities :])

    def on_rows(self, z: Array) -> Array:
        """The slack part of z, placed on its rows; zero on the equalities."""
        return join(jnp.zeros((self.plan.equalities, 1), z.dtype), z[self.plan.columns :])

    def with_slacks(self, x: Array, activity: Array) -> Array:
        """The z that meets the inequality rows, given A x."""
        return join(x, -activity[self.plan.equalities :])

    def absolute(self) -> Constraints:
        return Constraints(self.A.map_entries(jnp.abs), self.plan)


class Side(NamedTuple):
    """One kind of bound: sign·(z − bound) ≥ 0 wherever it is present."""

    sign: int
    bound: Array
    present: Array

    def distance(self, z: Array) -> Array:
        return self.sign * (z - self.bound)


class Point(NamedTuple):
    """An iterate. Where a side is absent, its gap is 1 and its dual 0."""

    z: Array
    u: Array
    gaps: tuple[Array, ...]  # per side; they reach sign·(z − bound) as the iterate turns feasible
    duals: tuple[Array, ...]

    def complementarity(self) -> Array:
        return total(dot(gap, dual) for gap, dual in zip(self.gaps, self.duals, strict=True))

    def moved(self, direction: Point, alpha: Array, tau: Array) -> Point:
        return Point(
            self.z + tau * direction.z,
            self.u + alpha * direction.u,
            tuple(a + tau * da for a, da in zip(self.gaps, direction.gaps, strict=True)),
            tuple(a + alpha * da for a, da in zip(self.duals, direction.duals, strict=True)),
        )


class Form:
    """One LP for each lane. `upper` is None when no lane has an upper side."""

    def __init__(
        self, A: Constraints, c: Array, b: Array, lower: Array, upper: Array | None, fixed: Array
    ) -> None:
        self.A, self.c, self.b, self.lower, self.upper, self.fixed = A, c, b, lower, upper, fixed
        self.sides = tuple(
            Side(sign, jnp.where(jnp.isfinite(bound), bound, 0), jnp.isfinite(bound) & ~fixed)
            for sign, bound in ((1, lower), (-1, upper))
            if bound is not None
        )
        present = total(side.present.astype(c.dtype) for side in self.sides)
        self.free = (present == 0) & ~fixed
        self.boxed = present == 2
        self.side_count = add_up(present)

    def clip(self, z: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def bound_facing(self, v: Array) -> Array:
        """The bound that a reduced cost v pushes each variable towards."""
        return jnp.where(v > 0, self.lower, jnp.inf if self.upper is None else self.upper)

    def net_dual(self, duals: tuple[Array, ...]) -> Array:
        return total(side.sign * dual for side, dual in zip(self.sides, duals, strict=True))

    def primal_residual(self, z: Array) -> Array:
        return self.b - self.A.matvec(z)

    def dual_residual(self, point: Point) -> Array:
        residual = self.c - self.A.rmatvec(point.u) - self.net_dual(point.duals)
        return jnp.where(self.fixed, 0, residual)

    def bound_residuals(self, point: Point) -> tuple[Array, ...]:
        if self.upper is None:  # only a variable with two sides starts away from its gaps
            return (jnp.zeros((1, 1), point.z.dtype),)
        return tuple(
            jnp.where(side.present, side.distance(point.z) - gap, 0)
            for side, gap in zip(self.sides, point.gaps, strict=True)
        )

    def with_b(self, b: Array) -> Form:
        changed = copy.copy(self)
        changed.b = b
        return changed

    def variant(self, *, no_cost: Any = False, recession: Any = False, b_shift: Any = 0) -> Form:
        """In the chosen lanes, the problem without its cost, or on its cone of directions."""

        def moved(bound: Array) -> Array:
            return jnp.where(recession & jnp.isfinite(bound), 0, bound)

        c, b = jnp.where(no_cost, 0, self.c), jnp.where(recession, 0, self.b + b_shift)
        lower = moved(self.lower)
        if self.upper is not None:
            upper = moved(self.upper)
            return Form(self.A, c, b, lower, upper, self.fixed | (lower == upper))
        variant = copy.copy(self)  # the masks are unchanged, so the lanes can still share them
        variant.c, variant.b, variant.lower = c, b, lower
        variant.sides = (self.sides[0]._replace(bound=moved(self.sides[0].bound)),)
        return variant

    def pinned(self, pins: Array | None) -> Form:
        """With variables fixed: on their lower bound where `pins` is 1, their upper where −1."""
        if pins is None:
            return self
        lower, upper = self.lower, self.upper
        if upper is not None:
            lower, upper = jnp.where(pins < 0, upper, lower), jnp.where(pins > 0, lower, upper)
        return Form(self.A, self.c, self.b, lower, upper, self.fixed | (pins != 0))


def working_form(data: Data, A: Constraints, two_sided: bool) -> tuple[Form, Array, Array]:
    """The form, the lanes with invalid data, and those whose limits alone are contradictory."""
    dtype = data.c.dtype
    empty, slack_zeros = jnp.zeros((0, 1), dtype), jnp.zeros((A.plan.inequalities, 1), dtype)
    c = join(data.c, slack_zeros)
    b = join(empty if data.b_eq is None else data.b_eq, slack_zeros)
    lower = join(data.lower, empty if data.b_ub is None else -data.b_ub)
    upper = join(data.upper, slack_zeros + jnp.inf if data.b_lb is None else -data.b_lb)

    row_sums = A.absolute().A.matvec(jnp.ones((A.plan.columns, 1), dtype))
    invalid = (
        anywhere(~jnp.isfinite(c) | jnp.isnan(lower) | jnp.isnan(upper))
        | anywhere(~jnp.isfinite(row_sums) | jnp.isnan(b))
        | ~jnp.isfinite(data.offset)
    )
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    contradictory = anywhere(crossed) | anywhere(jnp.isinf(b))
    lower, upper = (
        jnp.where((lower <= -INFINITE_BOUND) & (lower < upper), -jnp.inf, lower),
        jnp.where((upper >= INFINITE_BOUND) & (lower < upper), jnp.inf, upper),
    )
    fixed = lower == upper if two_sided else jnp.zeros((len(c), 1), bool)
    return Form(A, c, b, lower, upper if two_sided else None, fixed), invalid, contradictory
