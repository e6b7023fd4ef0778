"""Checks from scratch the rays that prove that there is no solution."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form
from jaxlp._core.scaling import Scales
from jaxlp._core.verify import Precision
from jaxlp._lanes.ops import join, positive_or, total
from jaxlp._lanes.reductions import norm, sums_and_peaks

# A ray may be off by the rounding error of a sum to this power. It must then rule out solutions of
# up to the inverse of that to the second power, in their own units.
_ERROR_POWER, _REACH_POWER = 0.75, 0.6
# Rounding error in a multiplier is not multiplied by a bound of more than so many units.
_HUGE_BOUND = 1e3
# A direction leaves a side if it does so by this share of its length.
_LEAVES = 1e-3


def _allowed_error(precision: Precision) -> float:
    return precision.rounding**_ERROR_POWER


def _proves(
    precision: Precision, violation: Array, size: Array, margin: Array, terms: Array, reach: Array
) -> Array:
    """Whether a ray holds to rounding, and wins by more than rounding could explain.

    Its violation, times any solution up to a large multiple of `reach`, must not cancel the margin.
    """
    error = _allowed_error(precision)
    return (
        (violation <= error * size)
        & (violation * reach <= error**_REACH_POWER * margin)
        & (margin > max(error, precision.disagreement) * terms)
    )


def _normalised(ray: Array) -> Array:
    return ray / positive_or(norm(ray), 1)


def farkas_ray(
    form: Form, scales: Scales, precision: Precision, u: Array, b_shift: Array
) -> tuple[Array, Array]:
    """u as a proof of infeasibility, bᵀy > max (Āᵀy)ᵀz over the bounds, and whether it is one.

    It must hold with and without `b_shift`.
    """
    slack_costs = join(jnp.zeros((form.A.plan.columns, 1), u.dtype), -u[form.A.plan.equalities :])
    # A multiplier whose sign needs an absent limit is dropped.
    barred = form.A.on_rows(jnp.isinf(form.bound_facing(slack_costs)))
    y = _normalised(jnp.where(barred, 0, u))
    w, size = form.A.rmatvec(y), norm(y / scales.row)
    bound = form.bound_facing(-w)
    is_noise = jnp.abs(w) * scales.column <= _allowed_error(precision) * size
    unbounded = jnp.isinf(bound) | (is_noise & (jnp.abs(bound) > _HUGE_BOUND * scales.z_unit()))
    reached = jnp.where(unbounded, 0, bound)
    forced, forced_terms, allowed, allowed_terms, violation = sums_and_peaks(
        [
            form.b * y - 2 * jnp.abs(b_shift * y),
            jnp.abs(form.b * y),
            w * reached,
            form.A.absolute().rmatvec(jnp.abs(y)) * jnp.abs(reached),
        ],
        [jnp.where(unbounded, jnp.abs(w) * scales.column, 0)],
    )
    margin, terms = forced - allowed, forced_terms + allowed_terms
    return y, _proves(precision, violation, size, margin, terms, scales.primal)


class Recession(NamedTuple):
    """A direction that keeps the constraints, if either flag is set."""

    x: Array
    improves: Array  # the cost falls along it
    is_flat: Array  # the cost stays, and some gap grows


def recession_ray(form: Form, scales: Scales, precision: Precision, z: Array) -> Recession:
    cone, error = form.variant(recession=True), _allowed_error(precision)
    x = _normalised(cone.clip(z)[: form.A.plan.columns])
    activity = form.A.A.matvec(x)
    ray = cone.clip(form.A.with_slacks(x, activity))
    lengths = jnp.abs(ray / scales.column)
    leaving = total(jnp.where(side.present, lengths, 0) for side in cone.sides)
    cost, terms, size, opening, violation = sums_and_peaks(
        [form.c * ray, jnp.abs(form.c * ray)],
        [lengths, leaving, jnp.abs(scales.row * (activity + form.A.on_rows(ray)))],
    )
    costless = jnp.abs(cost) <= error * (terms + scales.least_dual * size)
    is_flat = (violation <= error * size) & costless & (opening > _LEAVES * size)
    return Recession(x, _proves(precision, violation, size, -cost, terms, scales.dual), is_flat)
