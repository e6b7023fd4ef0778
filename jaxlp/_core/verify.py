"""Judges a candidate from scratch, on the user's own data: nothing here trusts the iteration."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._lanes import join, positive_or, total
from jaxlp._reductions import largest, norm, sums_and_peaks


class Precision(NamedTuple):
    tol: Array
    rounding: float  # relative error of a sum in the working precision
    data: float  # relative error of the data as given

    @property
    def ray(self) -> float:
        """The relative error allowed in a certificate."""
        return self.rounding**0.75


class Verdict(NamedTuple):
    """Each error is a multiple of what is allowed, so that at most 1 passes."""

    z: Array
    u: Array
    v: Array
    residuals: Array  # the three relative figures reported to the user
    primal_error: Array
    error: Array
    violations: Array  # the residuals of the rows that fail
    needs_feasibility: Array  # z is so large that rounding could hide an infeasibility


def _ratio(residual: Array, allowed: Array) -> Array:
    return jnp.where(residual == 0, 0, jnp.abs(residual) / allowed)


def _allowance(precision: Precision, unit: Array, terms: Array, data: Array) -> Array:
    """The residual allowed in each equation, before rounding in its own terms.

    The least of three measures: the equilibrated problem's, the user's, and, where the equation has
    data, its own terms'. So a part of the problem in tiny units is still solved.
    """
    own = jnp.where(data != 0, terms, jnp.inf)
    strictest = jnp.minimum(jnp.minimum(unit, own), 1 + norm(data))
    return (
        precision.tol * strictest
        + jnp.minimum(precision.tol, max(precision.rounding, 4 * precision.data)) * unit
    )


def _off_centre(form: Form, scales: Scales, point: Point, mu: Array) -> Array:
    """How far, relatively, the products are from μ and the gaps from the bounds' distances."""
    errors = (
        jnp.where(side.present, jnp.abs(gap * dual / mu - 1), 0)
        + jnp.abs(residual) / (gap + scales.z_unit())
        for side, gap, dual, residual in zip(
            form.sides, point.gaps, point.duals, form.bound_residuals(point), strict=True
        )
    )
    return largest(total(errors))


def judge(
    form: Form,
    scales: Scales,
    precision: Precision,
    offset: Array,
    z: Array,
    u: Array,
    b_shift: Array,
    central: tuple[Point, Array] | None,
) -> Verdict:
    """Tests optimality or, given an iterate and μ in `central`, that it is that central point.

    `b_shift` is the disagreement between dependent rows. It counts as a violation, but not in the
    gap, where its price would be the arbitrary part of u.
    """
    A, magnitudes, tol, n = form.A, form.A.absolute(), precision.tol, form.A.plan.columns
    x = form.clip(z)[:n]
    activity = A.A.matvec(x)
    z = form.clip(A.with_slacks(x, activity))
    violation = form.b - activity - A.on_rows(z)
    row_terms = jnp.abs(form.b) + magnitudes.matvec(jnp.abs(z))
    row_unit = jnp.maximum(scales.primal / scales.row, jnp.abs(A.on_rows(z)))
    row_allowed = _allowance(precision, row_unit, row_terms, form.b - A.on_rows(z))
    row_errors = _ratio(violation, row_allowed + precision.rounding * row_terms)
    mispricing, worst_violation, row_size, row_error, row_spread = sums_and_peaks(
        [u * (violation + b_shift)],
        [jnp.abs(violation), row_terms, row_errors, row_terms / row_unit],
    )

    v = form.c - A.rmatvec(u)
    column_terms = jnp.abs(form.c) + magnitudes.rmatvec(jnp.abs(u))
    if central is None:
        # A reduced cost that faces no bound, or only a remote one, is a dual residual.
        distance = jnp.abs(z - form.bound_facing(v))
        remote = distance > 1e3 * (jnp.abs(z) + scales.z_unit())
        unpriced = jnp.where(remote, v, 0)
        lever = jnp.where(remote, jnp.abs(z), distance)
        rounding = jnp.minimum(precision.rounding * column_terms, 100 * tol * scales.v_unit())
        sums = [
            jnp.abs(v) * lever,
            form.c * z,
            jnp.abs(form.c * z),
            rounding * (lever + jnp.abs(z)),
        ]
    else:
        unpriced = jnp.where(form.fixed, 0, v - form.net_dual(central[0].duals))
        rounding, sums = precision.rounding * column_terms + tol * total(central[0].duals), []
    column_allowed = _allowance(precision, scales.v_unit(), column_terms, form.c) + rounding
    *gap_parts, worst_unpriced, column_size, dual_error = sums_and_peaks(
        sums, [jnp.abs(unpriced), column_terms, _ratio(unpriced, column_allowed)]
    )

    if central is None:
        slackness, cost, cost_terms, gap_rounding = gap_parts
        gap, cost_unit = slackness + jnp.abs(mispricing), scales.primal * scales.dual
        objective = jnp.minimum(jnp.abs(cost), jnp.abs(cost + offset))
        gap_rounding = jnp.minimum(
            gap_rounding + precision.rounding * cost_unit, 10 * tol * (cost_unit + cost_terms)
        )
        gap_error = _ratio(gap, tol * (objective + jnp.minimum(1, 1e-2 * cost_unit)) + gap_rounding)
        gap = gap / (1 + objective + gap_rounding / tol)
    else:
        gap = _off_centre(form, scales, *central)
        gap_error = gap / tol

    primal, dual = worst_violation / (1 + row_size), worst_unpriced / (1 + column_size)
    primal_error = jnp.maximum(row_error, primal / tol)
    error = jnp.maximum(jnp.maximum(primal_error, dual_error), jnp.maximum(gap_error, dual / tol))
    usable = jnp.isfinite(error + row_size + column_size)
    return Verdict(
        z,
        u,
        v,
        jnp.stack(jnp.broadcast_arrays(primal, dual, gap)),
        jnp.where(usable, primal_error, jnp.inf),
        jnp.where(usable, error, jnp.inf),
        jnp.where(row_errors > 1, violation, 0),
        precision.rounding * row_spread > 100 * tol,
    )


def _proves(
    precision: Precision, violation: Array, size: Array, margin: Array, terms: Array, reach: Array
) -> Array:
    """Whether a ray holds to rounding, and wins by more than rounding could explain.

    Its violation, times any solution up to a large multiple of `reach`, must not cancel the margin.
    """
    return (
        (violation <= precision.ray * size)
        & (violation * reach <= precision.ray**0.6 * margin)
        & (margin > max(precision.ray, 4 * precision.data) * terms)
    )


def _normalised(ray: Array) -> Array:
    return ray / positive_or(norm(ray), 1)


def farkas_ray(form: Form, scales: Scales, precision: Precision, u: Array) -> tuple[Array, Array]:
    """u as a proof of infeasibility, bᵀy > max (Āᵀy)ᵀz over the bounds, and whether it is one."""
    slack_costs = join(jnp.zeros((form.A.plan.columns, 1), u.dtype), -u[form.A.plan.equalities :])
    # A multiplier whose sign needs an absent limit is dropped.
    barred = form.A.on_rows(jnp.isinf(form.bound_facing(slack_costs)))
    y = _normalised(jnp.where(barred, 0, u))
    w = form.A.rmatvec(y)
    size = norm(y / scales.row)
    bound = form.bound_facing(-w)
    # Rounding error in w must not be multiplied by a huge bound.
    noise = (jnp.abs(w) * scales.column <= precision.ray * size) & (
        jnp.abs(bound) > 1e3 * scales.z_unit()
    )
    unbounded = jnp.isinf(bound) | noise
    reached = jnp.where(unbounded, 0, bound)
    forced, forced_terms, allowed, allowed_terms, violation = sums_and_peaks(
        [
            form.b * y,
            jnp.abs(form.b * y),
            w * reached,
            form.A.absolute().rmatvec(jnp.abs(y)) * jnp.abs(reached),
        ],
        [jnp.where(unbounded, jnp.abs(w) * scales.column, 0)],
    )
    margin, terms = forced - allowed, forced_terms + allowed_terms
    return y, _proves(precision, violation, size, margin, terms, scales.primal)


def improving_ray(
    form: Form, scales: Scales, precision: Precision, z: Array
) -> tuple[Array, Array]:
    """z as a direction that keeps the constraints and lowers the cost, and whether it is one."""
    cone, n = form.variant(recession=True), form.A.plan.columns
    x = _normalised(cone.clip(z)[:n])
    activity = form.A.A.matvec(x)
    ray = cone.clip(form.A.with_slacks(x, activity))
    violation = norm(scales.row * (activity + form.A.on_rows(ray)))
    cost, terms, size = sums_and_peaks(
        [form.c * ray, jnp.abs(form.c * ray)], [jnp.abs(ray / scales.column)]
    )
    return x, _proves(precision, violation, size, -cost, terms, scales.dual)
