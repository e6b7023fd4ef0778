"""Newton's equations for the optimality conditions at one iterate.

Quotients are written a·(1/b), so that the compiler shares each slow division among its uses.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.system import factor_system, refine
from jaxlp._lanes import positive_or, total
from jaxlp._reductions import dot, sums_and_peaks
from jaxlp.steps import StepInfo


class Residuals(NamedTuple):
    primal: Array
    dual: Array
    bounds: tuple[Array, ...]


def weights(
    form: Form, scales: Scales, point: Point, *, stiff: Array | bool, damped: Array | bool
) -> Array:
    """d, which is the paper's x/v in standard form.

    The true weight of a free variable is infinite, and with only remote bounds it is vast. Capping
    it adds a proximal term that vanishes with the gap; `stiff` is for a gap that does not vanish.
    `damped` lanes get a far weaker term on every variable, which stops a drift along an unbounded
    optimal face from ruining the factor.
    """
    curvature = total(dual * (1 / gap) for gap, dual in zip(point.gaps, point.duals, strict=True))
    mean_gap = jnp.abs(point.complementarity()) / jnp.maximum(form.side_count, 1)
    mean_gap = positive_or(mean_gap, 1e-6 * scales.primal * scales.dual)
    reach = jnp.where(stiff, 1e5, 10) * (point.z**2 + scales.z_unit() ** 2)
    near = [
        side.present & (gap**2 < reach) for side, gap in zip(form.sides, point.gaps, strict=True)
    ]
    curvature = jnp.where(near[0] | near[-1], curvature, jnp.maximum(curvature, mean_gap / reach))
    curvature = jnp.maximum(
        curvature, jnp.where(damped, 1e-8 * mean_gap / scales.primal**2, 0) * (1 / scales.column**2)
    )
    return jnp.where(form.fixed, 0, 1 / curvature)


class Newton:
    """Factors once, then gives a direction for any wanted change in the products gap·dual.

    Args:
        residuals: what a full step should remove.
        d: the iterate's `weights`.
        goal: the scaled defect in Ā·dz that `refined` accepts.
    """

    def __init__(
        self, form: Form, scales: Scales, point: Point, residuals: Residuals, d: Array, goal: Array
    ) -> None:
        self.form, self.scales, self.point, self.residuals, self.goal = (
            form,
            scales,
            point,
            residuals,
            goal,
        )
        self.products = tuple(gap * dual for gap, dual in zip(point.gaps, point.duals, strict=True))
        self._system = factor_system(form.A, d, soft=True)

    def direction(
        self,
        changes: tuple[Array, ...],
        primal_share: Array | float = 1.0,
        dual_share: Array | float = 1.0,
    ) -> Point:
        """The direction that removes the given shares of the residuals."""
        form, point, residuals = self.form, self.point, self.residuals
        bounds = tuple(primal_share * residual for residual in residuals.bounds)
        pulls = tuple(
            jnp.where(side.present, (change - dual * residual) * (1 / gap), 0)
            for side, change, gap, dual, residual in zip(
                form.sides, changes, point.gaps, point.duals, bounds, strict=True
            )
        )
        dz, du = self._system(
            primal_share * residuals.primal, dual_share * residuals.dual - form.net_dual(pulls)
        )
        return self._completed(dz, du, changes, bounds)

    def refined(self, changes: tuple[Array, ...]) -> tuple[Point, Array]:
        """`direction`, made accurate in the rows, and Ā·dz."""
        rough, primal = self.direction(changes), self.residuals.primal
        dz, du, defect = refine(
            self.form.A, self._system, primal, rough.z, rough.u, self.scales.row, self.goal
        )
        return self._completed(dz, du, changes, self.residuals.bounds), primal - defect

    def _completed(
        self, dz: Array, du: Array, changes: tuple[Array, ...], bounds: tuple[Array, ...]
    ) -> Point:
        gaps, duals = [], []
        for side, change, gap, dual, residual in zip(
            self.form.sides, changes, self.point.gaps, self.point.duals, bounds, strict=True
        ):
            gaps.append(jnp.where(side.present, side.sign * dz + residual, 0))
            duals.append(jnp.where(side.present, (change - dual * gaps[-1]) * (1 / gap), 0))
        return Point(dz, du, tuple(gaps), tuple(duals))


def step_info(point: Point, residuals: Residuals, direction: Point, iteration: Array) -> StepInfo:
    """(1.10) and (1.11), for any direction."""

    def shrinkage(values: tuple[Array, ...], changes: tuple[Array, ...]) -> Array:
        rates = [jnp.where(a > 0, -da * (1 / a), 0) for a, da in zip(values, changes, strict=True)]
        return rates[0] if len(rates) == 1 else jnp.maximum(*rates)

    def products(primal: Point, dual: Point) -> Array:
        return total(a * b for a, b in zip(primal.gaps, dual.duals, strict=True))

    gap_alpha, gap_tau, gap_alpha_tau, dual_rate, primal_rate = sums_and_peaks(
        [products(point, direction), products(direction, point), products(direction, direction)],
        [shrinkage(point.duals, direction.duals), shrinkage(point.gaps, direction.gaps)],
    )
    return StepInfo(
        iteration=iteration,
        alpha_max=1 / jnp.abs(dual_rate),
        tau_max=1 / jnp.abs(primal_rate),
        primal_residual=jnp.sqrt(total(dot(r, r) for r in (residuals.primal, *residuals.bounds))),
        dual_residual=jnp.sqrt(dot(residuals.dual, residuals.dual)),
        gap=point.complementarity(),
        gap_alpha=gap_alpha,
        gap_tau=gap_tau,
        gap_alpha_tau=gap_alpha_tau,
    )
