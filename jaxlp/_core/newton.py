"""Newton's equations for the optimality conditions at one iterate.

Quotients are written a·(1/b), so that the compiler shares each slow division among its uses.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.system import System
from jaxlp._lanes import packing
from jaxlp._lanes.ops import stored, total
from jaxlp._lanes.reductions import dot, over_rows
from jaxlp.steps import StepInfo

# For each side, the wanted change in the products gap·dual.
Changes = tuple[Array, ...]


class Residuals(NamedTuple):
    """What a full step should remove, and how large that is."""

    primal: Array
    dual: Array
    bounds: tuple[Array, ...]
    gap: Array  # Φ
    errors: Array  # the scaled primal residual, dual residual and distance from the goal
    distance_unit: Array

    @property
    def distance(self) -> Array:
        """The relative gap, or how far the products are from μ."""
        return self.errors[2] / self.distance_unit


class Direction(NamedTuple):
    move: Point
    info: StepInfo


class Step(NamedTuple):
    direction: Point
    alpha: Array
    tau: Array
    is_finite: Array
    predictor: Point  # the paper's direction, which holds the indicator
    share: Array | float = 1.0  # of the residuals, that full steps would remove


@dataclasses.dataclass(frozen=True)
class Newton:
    """One factor, which gives a direction for any wanted change in the products."""

    form: Form
    point: Point
    residuals: Residuals
    iteration: Array
    system: System

    @property
    def products(self) -> Changes:
        return tuple(g * d for g, d in zip(self.point.gaps, self.point.duals, strict=True))

    def move(
        self, changes: Changes, primal_share: Array | float = 1.0, dual_share: Array | float = 1.0
    ) -> Point:
        """The move that removes the given shares of the residuals."""
        form, point, residuals = self.form, self.point, self.residuals
        bounds = [primal_share * residual for residual in residuals.bounds]
        sides = list(zip(form.sides, changes, point.gaps, point.duals, bounds, strict=True))

        def dual_move(present: Array, change: Array, gap: Array, dual: Array, dgap: Array) -> Array:
            return jnp.where(present, (change - dual * dgap) * (1 / gap), 0)

        pulls = tuple(dual_move(side.present, *rest) for side, *rest in sides)
        dz, du = self.system.solve(
            primal_share * residuals.primal, dual_share * residuals.dual - form.net_dual(pulls)
        )
        dz = dz if self.system.compact else stored(dz)
        dgaps = tuple(jnp.where(s.present, s.sign * dz + residual, 0) for s, *_, residual in sides)
        dduals = tuple(
            dual_move(side.present, change, gap, dual, dgap)
            for (side, change, gap, dual, _), dgap in zip(sides, dgaps, strict=True)
        )
        if form.two_sided and not self.system.compact:
            dgaps, dduals = (tuple(map(stored, a)) for a in (dgaps, dduals))
        return Point(dz, du, dgaps, dduals)

    def described(self, move: Point) -> Direction:
        """With (1.10) and (1.11), which hold for any direction."""
        point, residuals = self.point, self.residuals

        def shrinkage(values: tuple[Array, ...], changes: tuple[Array, ...]) -> Array:
            pairs = zip(values, changes, strict=True)
            rates = [jnp.where(a > 0, -da * (1 / a), 0) for a, da in pairs]
            return (
                rates[0] if len(rates) == 1 else jnp.where(rates[0] > rates[1], rates[0], rates[1])
            )

        def products(primal: Point, dual: Point) -> Array:
            return total(a * b for a, b in zip(primal.gaps, dual.duals, strict=True))

        def terms(point: Point, move: Point) -> tuple[list[Array], list[Array]]:
            return (
                [products(point, move), products(move, point), products(move, move)],
                [shrinkage(point.duals, move.duals), shrinkage(point.gaps, move.gaps)],
            )

        gap_alpha, gap_tau, gap_alpha_tau, dual_rate, primal_rate = over_rows(
            terms, point.sides(), move.sides()
        )
        info = StepInfo(
            iteration=self.iteration,
            alpha_max=1 / jnp.abs(dual_rate),
            tau_max=1 / jnp.abs(primal_rate),
            primal_residual=jnp.sqrt(
                total(dot(r, r) for r in (residuals.primal, *residuals.bounds))
            ),
            dual_residual=jnp.sqrt(dot(residuals.dual, residuals.dual)),
            gap=residuals.gap,
            gap_alpha=gap_alpha,
            gap_tau=gap_tau,
            gap_alpha_tau=gap_alpha_tau,
        )
        return Direction(move, info)

    def twice(
        self, changes: Changes, correct: Callable[[Direction], Changes]
    ) -> tuple[Point, Direction]:
        """The move for `changes`, and the direction for what `correct` makes of that one."""
        if not self.system.compact:
            first = self.described(self.move(changes))
            return first.move, self.described(self.move(correct(first)))

        def solve(state: tuple[Changes, Point, Direction]) -> tuple[Changes, Point, Direction]:
            direction = self.described(self.move(state[0]))
            return correct(direction), state[2].move, direction

        unset = jnp.zeros_like(self.residuals.gap)
        info = StepInfo(self.iteration, *[unset] * (len(dataclasses.fields(StepInfo)) - 1))
        return packing.repeat(2, solve, (changes, self.point, Direction(self.point, info)))[1:]
