"""Checks from scratch the rays that prove that there is no solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.exact_step import row_data
from jaxlp._core.form import Form
from jaxlp._core.scaling import Scales
from jaxlp._core.verify import Precision
from jaxlp._lanes.ops import Tree, join, positive_or, select, stored, total
from jaxlp._lanes.reductions import norm, sums_and_peaks

# A ray may be off by the rounding error of a sum to this power. It must then rule out solutions of
# up to the inverse of that to the second power, in their own units. Chosen by hand.
_ERROR_POWER, _REACH_POWER = 0.75, 0.6
# Each entry must cancel, to that error to this power. Chosen by hand.
_CANCELLATION_POWER = 0.5
# The share of a ray below which entries are noise is raised by this factor, up to the second.
# Chosen by hand.
_NOISE_GROWTH, _MOST_DROPPED = 30.0, 1e-4
# Rounding error in a multiplier is not multiplied by a bound of more than this many units. Chosen
# by hand.
_HUGE_BOUND = 1e3
# In tolerances of each row. Chosen by hand.
_WIDE_MARGIN = 100.0
# A direction leaves a side if it does so by this share of its length. Chosen by hand.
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


def _uncancelled(precision: Precision, violation: Array, terms: Array) -> Array:
    """How far each violation exceeds what cancellation among its own terms could leave.

    Where growth compounds, a violation can be tiny beside the ray and still be no rounding error.
    """
    return jnp.abs(violation) - precision.rounding**_CANCELLATION_POWER * terms


def _without_noise(
    precision: Precision,
    ray: Array,
    unit: Array,
    judge: Callable[[Array], tuple[Array, Array, Tree]],
) -> tuple[Array, Array, Tree]:
    """The ray, whether it holds entry by entry, and the rest of the judge's verdict.

    Nothing cancels in an entry that should be zero either. So while a ray holds as a whole, but not
    in each entry, ever larger entries are taken for noise and dropped.
    """
    sizes = jnp.abs(ray / unit)
    sizes, noise = sizes / positive_or(norm(sizes), 1), precision.eps

    def drop(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        old, wanted, level = state
        cleaned = stored(jnp.where(sizes > level, ray, 0))
        as_a_whole, in_each, rest = judge(cleaned)
        found = select(
            (level == 0) | (wanted & as_a_whole & in_each), (cleaned, in_each, rest), old
        )
        return found, wanted & as_a_whole & ~in_each, jnp.maximum(_NOISE_GROWTH * level, noise)

    lanes = sizes.shape[-1]
    _, *verdict = jax.eval_shape(judge, sizes)
    unset = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), (sizes, *verdict))
    first = (unset, jnp.ones(lanes, bool), jnp.zeros((), ray.dtype))
    return lax.while_loop(lambda s: s[1].any() & (s[2] < _MOST_DROPPED), drop, first)[0]


def _normalised(ray: Array) -> Array:
    return ray / positive_or(norm(ray), 1)


def farkas_ray(
    form: Form, scales: Scales, precision: Precision, u: Array, b_shift: Array | float
) -> tuple[Array, Array]:
    """u as a proof of infeasibility, bᵀy > max (Āᵀy)ᵀz over the bounds, and whether it is one.

    It must hold with and without `b_shift`.
    """
    slack_costs = join(jnp.zeros((form.A.plan.columns, 1), u.dtype), -u[form.A.plan.equalities :])
    # A multiplier whose sign needs an absent limit is dropped.
    barred = form.A.on_rows(jnp.isinf(form.bound_facing(slack_costs)))

    def judge(y: Array) -> tuple[Array, Array, Array]:
        w, w_terms, size = (
            form.A.rmatvec(y),
            form.A.absolute().rmatvec(jnp.abs(y)),
            norm(y / scales.row),
        )
        bound = form.bound_facing(-w)
        is_noise = jnp.abs(w) * scales.column <= _allowed_error(precision) * size
        uncancelled = _uncancelled(precision, w, w_terms)
        is_huge = jnp.abs(bound) > _HUGE_BOUND * scales.z_unit()
        unbounded = jnp.isinf(bound) | (is_noise & is_huge)
        reached = jnp.where(unbounded, 0, bound)
        forced, forced_terms, allowed, allowed_terms, violation, worst = sums_and_peaks(
            [
                form.b * y - 2 * jnp.abs(b_shift * y),
                jnp.abs(form.b * y),
                w * reached,
                w_terms * jnp.abs(reached),
            ],
            [
                jnp.where(unbounded, jnp.abs(w) * scales.column, 0),
                jnp.where(unbounded, uncancelled, 0),
            ],
        )
        margin, terms = forced - allowed, forced_terms + allowed_terms
        proves = _proves(precision, violation, size, margin, terms, scales.primal)
        return proves, worst <= 0, proves

    y, in_each, proves = _without_noise(
        precision, _normalised(jnp.where(barred, 0, u)), scales.row, judge
    )
    return y, proves & in_each


def plain_farkas_ray(
    form: Form, scales: Scales, precision: Precision, u: Array
) -> tuple[Array, Array]:
    """With a wide margin. Rows that disagree by less may only have been rounded."""
    sizes = row_data(form, form.fixed) + scales.trusted_z(1 / scales.row)
    return farkas_ray(form, scales, precision, u, _WIDE_MARGIN * precision.tol * sizes)


class Recession(NamedTuple):
    """A direction that keeps the constraints, if either flag is set."""

    x: Array
    improves: Array  # the cost falls along it
    is_flat: Array  # the cost stays, and some gap grows


def recession_ray(form: Form, scales: Scales, precision: Precision, z: Array) -> Recession:
    cone, error = form.variant(recession=True), _allowed_error(precision)
    n = form.A.plan.columns

    def judge(x: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        activity = form.A.A.matvec(x)
        ray = cone.clip(form.A.with_slacks(x, activity))
        lengths, left = jnp.abs(ray / scales.column), activity + form.A.on_rows(ray)
        leaving = total(jnp.where(side.present, lengths, 0) for side in cone.sides)
        uncancelled = _uncancelled(precision, left, form.A.absolute().A.matvec(jnp.abs(x)))
        cost, terms, size, opening, violation, worst = sums_and_peaks(
            [form.c * ray, jnp.abs(form.c * ray)],
            [lengths, leaving, jnp.abs(scales.row * left), uncancelled],
        )
        # A ray is one whatever the variables that it leaves alone cost, so a penalty sets no scale.
        reach = jnp.clip(terms / positive_or(size, 1), scales.trusted_v(1.0), scales.dual)
        costless = jnp.abs(cost) <= error * (terms + scales.least_dual * size)
        is_flat = (violation <= error * size) & costless & (opening > _LEAVES * size)
        improves = _proves(precision, violation, size, -cost, terms, reach)
        return improves | is_flat, worst <= 0, (improves, is_flat)

    x, in_each, flags = _without_noise(
        precision, _normalised(cone.clip(z)[:n]), scales.column[:n], judge
    )
    return Recession(x, *(flag & in_each for flag in flags))
