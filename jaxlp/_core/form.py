"""The working form: min cᵀz, Āz = b, lower ≤ z ≤ upper, with z = (x, s) and Ā = [A_eq 0; A_ub I].

Bounds stay bounds. The data is never rescaled or shifted, so iterates are in the user's units.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlp._factor.costs import Machine
from jaxlp._factor.interface import Gram
from jaxlp._factor.plan import Plan, plan_for
from jaxlp._factor.structure import Structure
from jaxlp._lanes.ops import join, stored, total
from jaxlp._lanes.reductions import add_up, anywhere, dot
from jaxlp._problem import Data
from jaxlp._sparse import Sparse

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

    def augmented(self, lanes: int) -> Structure | None:
        """That of the paper's W, if it is cheaper to factor than the Gram matrix."""
        return self.plan.augmented(Machine.of(lanes))

    def map_entries(self, function: Callable[[Array], Array]) -> Constraints:
        """The function must keep 0 and 1 as they are."""
        return dataclasses.replace(self, A=self.A.map_entries(function))

    def absolute(self) -> Constraints:
        return self.map_entries(jnp.abs)


def plan_of(data: Data) -> Plan:
    layouts = (
        None if block is None else block.pattern if isinstance(block, Sparse) else block.shape[-2]
        for block in (data.A_eq, data.A_ub)
    )
    return plan_for(data.c.shape[-1], *layouts)


def constraints(plan: Plan, blocks: tuple[Any, Any], dtype: DTypeLike) -> Constraints:
    """Ā from A_eq and A_ub, whose values carry lanes."""
    parts: list[tuple[Any, Any]] = [
        (b.values.astype(dtype), b.pattern) if isinstance(b, Sparse) else (b.astype(dtype), None)
        for b in blocks
        if b is not None
    ]
    no_rows: list[tuple[Any, Any]] = [(jnp.zeros((0, plan.columns, 1), dtype), None)]
    return Constraints(plan.gram(parts or no_rows), plan)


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
    kappa: Array | None = None  # on the self-dual embedding, the slack of the duality gap

    def complementarity(self) -> Array:
        return total(dot(gap, dual) for gap, dual in zip(self.gaps, self.duals, strict=True))

    def sides(self) -> Point:
        """The gaps and duals alone."""
        return self._replace(z=None, u=None, kappa=None)  # type: ignore[arg-type]

    def moved(self, direction: Point, alpha: Array, tau: Array) -> Point:
        return Point(
            self.z + tau * direction.z,
            self.u + alpha * direction.u,
            tuple(a + tau * da for a, da in zip(self.gaps, direction.gaps, strict=True)),
            tuple(a + alpha * da for a, da in zip(self.duals, direction.duals, strict=True)),
            jax.tree.map(lambda a, da: a + alpha * da, self.kappa, direction.kappa),
        )


class Bounds(NamedTuple):
    """What is known of the bounds at trace time."""

    two_sided: bool  # some variable or slack may have an upper side
    nonnegative: bool  # the lower bound of x is 0
    all_present: bool  # every side is finite and nothing is fixed, so the loop needs no masks


class Form:
    """One LP for each lane.

    Args:
        limits: the lower bounds, and the upper ones unless no lane has any.
        finite: where each of those is finite. Lanes can often share these masks.
    """

    def __init__(
        self,
        A: Constraints,
        c: Array,
        b: Array,
        limits: tuple[Array, ...],
        finite: tuple[Array, ...],
        fixed: Array,
    ) -> None:
        self.A, self.c, self.b, self.fixed = A, c, b, fixed
        self._limits, self._finite = limits, finite
        self.two_sided = len(limits) == 2
        self.sides = tuple(
            Side(sign, jnp.where(mask, limit, 0), mask & ~fixed)
            for sign, limit, mask in zip((1, -1), limits, finite, strict=False)
        )
        present = total(side.present.astype(c.dtype) for side in self.sides)
        self.free = (present == 0) & ~fixed
        self.boxed = present == 2 if self.two_sided else np.zeros((len(c), 1), bool)
        self.side_count = jnp.maximum(add_up(present), 1)

    @property
    def may_have_dependent_rows(self) -> bool:
        """A row with a slack that can move depends on no other."""
        plan = self.A.plan
        return plan.equalities + self.two_sided * plan.inequalities > 1

    def clip(self, z: Array) -> Array:
        return jnp.clip(z, *self._limits)

    def bound_facing(self, v: Array) -> Array:
        """The bound that a reduced cost v pushes each variable towards."""
        return jnp.where(v > 0, self._limits[0], self._limits[1] if self.two_sided else jnp.inf)

    def net_dual(self, duals: tuple[Array, ...]) -> Array:
        return total(side.sign * dual for side, dual in zip(self.sides, duals, strict=True))

    def primal_residual(self, z: Array) -> Array:
        return self.b - self.A.matvec(z)

    def reduced_costs(self, u: Array) -> Array:
        return self.c - self.A.rmatvec(u)

    def dual_residual(self, point: Point) -> Array:
        return jnp.where(self.fixed, 0, self.reduced_costs(point.u) - self.net_dual(point.duals))

    def bound_residuals(self, point: Point) -> tuple[Array, ...]:
        if not self.two_sided:  # only a variable with two sides starts away from its gaps
            return (jnp.zeros((1, 1), point.z.dtype),)
        return tuple(
            jnp.where(side.present, side.distance(point.z) - gap, 0)
            for side, gap in zip(self.sides, point.gaps, strict=True)
        )

    def row_terms(self, z: Array) -> Array:
        """The sum of the sizes of each row's terms."""
        return jnp.abs(self.b) + self.A.absolute().matvec(jnp.abs(z))

    def shifted(self, b_shift: Array | float) -> Form:
        return Form(self.A, self.c, self.b + b_shift, self._limits, self._finite, self.fixed)

    def with_costs_below(self, most: Array) -> Form:
        """A cost that presses a variable against a bound is cut down to `most`."""
        c = jnp.where(
            jnp.isfinite(self.bound_facing(self.c)), jnp.clip(self.c, -most, most), self.c
        )
        return Form(self.A, c, self.b, self._limits, self._finite, self.fixed)

    def variant(self, *, no_cost: Array | bool = False, recession: Array | bool = False) -> Form:
        """In the chosen lanes, the problem without its cost, or on its cone of directions."""
        c, b = jnp.where(no_cost, 0, self.c), jnp.where(recession, 0, self.b)
        if recession is False:
            return Form(self.A, c, self.b, self._limits, self._finite, self.fixed)
        pairs = zip(self._limits, self._finite, strict=True)
        limits = tuple(jnp.where(recession & finite, 0, limit) for limit, finite in pairs)
        fixed = self.fixed | (recession & self.boxed) if self.two_sided else self.fixed
        return Form(self.A, c, b, limits, self._finite, fixed)

    def seeking_point(self, chosen: Array, unit: Array) -> Form:
        """In the chosen lanes each gap costs one `unit`, so any feasible problem has an optimum."""
        c = jnp.where(chosen, total(side.sign * side.present * unit for side in self.sides), self.c)
        return Form(self.A, c, self.b, self._limits, self._finite, self.fixed)

    def pinned(self, pins: Array | None) -> Form:
        """With variables fixed: on their lower bound where `pins` is 1, their upper where −1."""
        if pins is None:
            return self
        limits = self._limits
        if self.two_sided:
            limits = tuple(jnp.where(pins != 0, self.bound_facing(pins), limit) for limit in limits)
        return Form(self.A, self.c, self.b, limits, self._finite, self.fixed | (pins != 0))


def _vectors(data: Data, plan: Plan, bounds: Bounds) -> tuple[Array, Array, Array, Array]:
    """c, b, lower and upper."""
    empty, slack_zeros = (jnp.zeros((size, 1), data.c.dtype) for size in (0, plan.inequalities))
    x_lower = jnp.zeros((plan.columns, 1), data.c.dtype) if bounds.nonnegative else data.lower
    return (
        join(data.c, slack_zeros),
        join(empty if data.b_eq is None else data.b_eq, slack_zeros),
        join(x_lower, empty if data.b_ub is None else -data.b_ub),
        join(data.upper, slack_zeros + jnp.inf if data.b_lb is None else -data.b_lb),
    )


def working_form(data: Data, A: Constraints, bounds: Bounds) -> Form:
    c, b, lower, upper = (
        stored(a) if a.shape[-1] > 1 else a for a in _vectors(data, A.plan, bounds)
    )
    nowhere: Any = np.zeros((len(c), 1), bool)
    if bounds.all_present:
        limits = (lower, upper)[: 1 + bounds.two_sided]
        return Form(A, c, b, limits, (~nowhere,) * len(limits), nowhere)
    if not bounds.two_sided:
        lower = jnp.where(lower <= -INFINITE_BOUND, -jnp.inf, lower)
        return Form(A, c, b, (lower,), (jnp.isfinite(lower),), nowhere)
    limits = (
        jnp.where((lower <= -INFINITE_BOUND) & (lower < upper), -jnp.inf, lower),
        jnp.where((upper >= INFINITE_BOUND) & (lower < upper), jnp.inf, upper),
    )
    return Form(A, c, b, limits, tuple(map(jnp.isfinite, limits)), lower == upper)


def faults(data: Data, A: Constraints, bounds: Bounds) -> tuple[Array, Array]:
    """The lanes with invalid data, and those whose limits alone are contradictory."""
    c, b, lower, upper = _vectors(data, A.plan, bounds)
    row_sums = A.absolute().A.matvec(jnp.ones((A.plan.columns, 1), c.dtype))
    invalid = (
        anywhere(~jnp.isfinite(c) | jnp.isnan(lower) | jnp.isnan(upper))
        | anywhere(~jnp.isfinite(row_sums) | jnp.isnan(b))
        | ~jnp.isfinite(data.offset)
    )
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    return invalid, anywhere(crossed) | anywhere(jnp.isinf(b))
