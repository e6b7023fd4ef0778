"""The weights d of Newton's system, which are the paper's x/v, and the safeguards that cap them."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._lanes.ops import positive_or, total

# With a cap, a step moves a free variable by about √reach times its size. A gap that does not
# vanish leaves the proximal term in place to the end, so it needs a weaker one. Chosen by hand.
_REACH, _LASTING_REACH = 10.0, 1e5
# W and the Gram matrix by columns hold 1/d, which may vanish. There a free variable's cap only
# keeps the pivots apart from zero. Chosen by hand.
_INVERTED_REACH = 1e3
# The same for the multiplier of an equality, when the Gram matrix is taken by columns. It widens
# the range of the weights by this factor. With 1e3 in float32, four in five of the stance workload
# name a wrong basis; with 1 in float64, the census leaves twice as many undecided.
_ROW_REACH = {"float32": 1.0, "float64": 1e3}
# The same for `with_damping`, which must not slow a healthy run, and `with_stiffening`, which must.
# Chosen by hand.
_DAMPED_REACH, _STIFF_REACH = 1e8, 1e-4
# The regularisation's cap on d, in units of z/v. W, which does not square the weights, bears the
# second. Chosen by hand.
_MOST_WEIGHT, _MOST_AUGMENTED_WEIGHT = 1e5, 1e7
# The gap that stands in, as a share of the cost's unit, where there are no sides to have one. It
# only sets the cap on free variables, and was chosen by hand.
_NOMINAL_GAP = 1e-6


class Weights(NamedTuple):
    curvature: Array  # 1/d
    capped: Array | bool
    mean_gap: Array

    def d(self, form: Form) -> Array:
        return jnp.where(form.fixed, 0, 1 / self.curvature)


def plain_weights(form: Form, scales: Scales, point: Point, gap: Array) -> Weights:
    curvature = total(dual * (1 / gap) for gap, dual in zip(point.gaps, point.duals, strict=True))
    mean_gap = positive_or(gap / form.side_count, _NOMINAL_GAP * scales.trusted_cost())
    return Weights(curvature, False, mean_gap)


def with_proximal_cap(
    weights: Weights,
    form: Form,
    unit: Array,
    point: Point,
    lasting: Array | bool,
    inverted: bool = False,
) -> Weights:
    """The true weight of a free variable is infinite, and with only remote bounds it is vast.

    Capping it adds a proximal term, which vanishes with the gap unless that is `lasting`.
    """
    passing = jnp.where(form.free, _INVERTED_REACH, _REACH) if inverted else _REACH
    reach = jnp.where(lasting, _LASTING_REACH, passing).astype(unit.dtype) * (point.z**2 + unit**2)
    near = [side.present & (g**2 < reach) for side, g in zip(form.sides, point.gaps, strict=True)]
    capped = ~(near[0] | near[-1])
    floor = jnp.where(capped, weights.mean_gap / reach, 0)
    return weights._replace(curvature=jnp.maximum(weights.curvature, floor), capped=capped)


def proximal_rows(form: Form, scales: Scales, point: Point, gap: Array) -> Array:
    """The same for u. By columns an equality has an infinite weight, and so an elasticity."""
    reach = _ROW_REACH[point.u.dtype.name] * (point.u**2 + (scales.dual * scales.row) ** 2)
    return positive_or(gap / form.side_count, _NOMINAL_GAP * scales.trusted_cost()) / reach


def with_damping(weights: Weights, scales: Scales, chosen: Array) -> Weights:
    """A far weaker cap on every variable, against a drift along an unbounded optimal face."""
    floor = jnp.where(chosen, weights.mean_gap / _DAMPED_REACH, 0) * (1 / scales.z_unit() ** 2)
    return weights._replace(curvature=jnp.maximum(weights.curvature, floor))


def with_stiffening(weights: Weights, unit: Array, point: Point, strength: Array) -> Weights:
    """A strong cap on every variable. It keeps a Gram factor accurate while the gap is large."""
    floor = strength * weights.mean_gap / (_STIFF_REACH * (point.z**2 + unit**2))
    return weights._replace(curvature=jnp.maximum(weights.curvature, floor))


def with_regularisation(
    weights: Weights, scales: Scales, point: Point, strength: Array, augmented: bool = False
) -> Weights:
    """A fixed cap, under which the range of d grows as 1/gap and not as its square.

    It keeps a Gram factor accurate where the feasible set has no interior, and slows large moves.
    """
    most = _MOST_AUGMENTED_WEIGHT if augmented else _MOST_WEIGHT
    floor = strength * scales.v_unit() / (most * (scales.z_unit() + jnp.abs(point.z)))
    return weights._replace(curvature=jnp.maximum(weights.curvature, floor))


def with_rounded_costs(
    weights: Weights, form: Form, scales: Scales, point: Point, rounding: Array | float
) -> Weights:
    """A cap that keeps z from running off along a direction whose cost is only `rounding`.

    A reduced cost of that size, beside its terms, moves its variable by about its own size a step.
    """
    terms = jnp.abs(form.c) + form.A.absolute().rmatvec(jnp.abs(point.u))
    floor = rounding * terms / (scales.z_unit() + jnp.abs(point.z))
    return weights._replace(curvature=jnp.maximum(weights.curvature, floor))


def rounded_rows(form: Form, scales: Scales, point: Point, rounding: Array | float) -> Array:
    """The same for u: an elasticity, under which rows that are dependent but for `rounding` act so.

    Taken exactly, such rows hold one more constraint, made of rounding errors, with a dual near
    1/`rounding`. Here a residual of that size moves a dual by only about its own size a step.
    """
    return rounding * form.row_terms(point.z) / (scales.dual * scales.row + jnp.abs(point.u))
