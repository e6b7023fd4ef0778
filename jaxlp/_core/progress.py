"""How near an iterate is to its goal, and whether it still gets nearer. This is only a guide."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import indicated_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.goals import Goal
from jaxlp._core.loop import State
from jaxlp._core.newton import Residuals, Step
from jaxlp._core.scaling import Scales
from jaxlp._lanes.ops import select, spread, total
from jaxlp._lanes.reductions import over_rows

# More idle iterations than anyone tolerates.
BROKEN = 10_000
# An error has fallen once it is below this share of its lowest value. Chosen by hand.
_FALLEN = 0.9
# The gap is relative to the cost, or near zero to this share of the cost's unit. It must match the
# verifier's `_LEAST_COST`.
_LEAST_GAP_UNIT = 1e-2
# A step has missed if it removes less than this share of its due from a residual that matters. The
# second figure is in negligible errors. Chosen by hand.
_LEAST_FALL, _NOTICED = 0.1, 100.0
# A step that aims to remove less of the residuals than this cannot be said to miss.
_TELLING_SHARE = 0.5
# The regularisation weakens by this factor while it is the worse trouble, and else returns by it.
# Chosen by hand.
_WEAKENING = 10.0
# A primal step below the first figure is short, and counts while the rows are off by the second.
# Chosen by hand.
_SHORT_STEP, _FAR_FROM_MET = 0.25, 1e-7


class Progress(NamedTuple):
    partition: Array  # as the last step indicated
    merit: Array  # the worst of the relative errors
    # The lowest value of each error so far. Stacked, they would cost a GPU another launch.
    lows: tuple[Array, ...]
    idle: Array  # iterations since one of them last fell
    short_steps: Array  # the number taken while the rows were still far from met
    is_regularised: Array  # since a step has missed its rows, which shows an inaccurate factor
    weakening: Array  # the factor by which that regularisation has been weakened since
    is_sure: Array  # the partition can be taken as it is
    size: Array  # of z or u, whichever is the larger in its units


def no_progress(point: Point) -> Progress:
    lanes, dtype = point.z.shape[-1], point.z.dtype
    unmet = jnp.full(lanes, jnp.inf, dtype)
    return Progress(
        partition=jnp.zeros(point.z.shape, jnp.int8),
        merit=unmet,
        lows=(unmet,) * 3,
        idle=jnp.zeros(lanes, jnp.int32),
        short_steps=jnp.zeros(lanes, jnp.int32),
        is_regularised=jnp.zeros(lanes, bool),
        weakening=jnp.ones(lanes, dtype),
        is_sure=jnp.ones(lanes, bool),
        size=jnp.ones(lanes, dtype),
    )


def residuals_at(point: Point, form: Form, scales: Scales, goal: Goal) -> Residuals:
    primal, dual = form.primal_residual(point.z), form.dual_residual(point)
    bounds = form.bound_residuals(point)

    def terms(
        own: Point, bounds: tuple[Array, ...], costs: Array, dual: Array, column: Array, size: Array
    ) -> tuple[list[Array], list[Array]]:
        products = total(gap * dual for gap, dual in zip(own.gaps, own.duals, strict=True))
        pairs = zip(bounds, own.gaps, strict=True)
        off_bounds = total(jnp.abs(r) / (jnp.abs(gap) + column * size) for r, gap in pairs)
        return [products, costs * own.z], [jnp.abs(column * dual), *[off_bounds] * form.two_sided]

    gap, cost, dual_size, *off_bounds = over_rows(
        terms, point.sides()._replace(z=point.z), bounds, form.c, dual, scales.column, scales.primal
    )
    (primal_size,) = over_rows(lambda row, r: ([], [jnp.abs(row * r)]), scales.row, primal)
    primal_size = jnp.maximum(primal_size / scales.primal, off_bounds[0] if off_bounds else 0)
    gap_unit = jnp.abs(cost) + _LEAST_GAP_UNIT * scales.trusted_cost()
    distance, unit = goal.distance(form, point, jnp.abs(gap), gap_unit)
    *errors, unit = spread([primal_size, dual_size / scales.dual, distance, unit], len(gap))
    return Residuals(primal, dual, bounds, gap, jnp.stack(errors), unit)


def noted(
    form: Form,
    before: State,
    after: State,
    negligible: Array | float,
    negligible_gap: Array | float,
) -> Progress:
    """The progress after a step. A fall below what is negligible no longer counts as any."""
    old, errors = before.progress, after.residuals.errors
    floors = (negligible, negligible, negligible_gap * after.residuals.distance_unit)
    fell = [
        (error < _FALLEN * low) & (low > floor)
        for error, low, floor in zip(errors, old.lows, floors, strict=True)
    ]
    merit = jnp.maximum(jnp.maximum(errors[0], errors[1]), after.residuals.distance)
    new = old._replace(
        partition=indicated_partition(form, before.point, after.point),
        merit=merit,
        lows=tuple(map(jnp.where, fell, errors, old.lows)),
        idle=jnp.where(
            jnp.isfinite(merit), jnp.where(fell[0] | fell[1] | fell[2], 0, old.idle + 1), BROKEN
        ),
    )
    return select(
        after.running, new, old._replace(idle=jnp.where(before.running, BROKEN, old.idle))
    )


def with_regularisation_adjusted(
    progress: Progress,
    before: State,
    step: Step,
    after: State,
    regularised: Array,
    negligible: Array | float,
) -> Progress:
    """Turns the regularisation on, and sets its strength.

    By (1.9) the residuals fall by 1 − τ and 1 − α. The primal one misses that if the factor has
    lost its accuracy, and the dual one if the regularisation holds z back.
    """
    was, errors = before.residuals.errors[:2], after.residuals.errors[:2]
    due = (1 - _LEAST_FALL * jnp.stack([step.tau, step.alpha])) * was
    tells = after.running & (step.share > _TELLING_SHARE)
    missed, dual_missed = tells & (errors > due) & (errors > _NOTICED * negligible)
    held_back = dual_missed & regularised & (errors[1] > errors[0])
    change = jnp.where(held_back, _WEAKENING, jnp.where(missed, 1 / _WEAKENING, 1))
    weakening = jnp.clip(change * progress.weakening, 1, 1 / jnp.finfo(errors.dtype).eps)
    return progress._replace(is_regularised=progress.is_regularised | missed, weakening=weakening)


def with_step_counted(progress: Progress, step: Step, after: State) -> Progress:
    is_short = (
        after.running & (step.tau < _SHORT_STEP) & (after.residuals.errors[0] > _FAR_FROM_MET)
    )
    return progress._replace(short_steps=progress.short_steps + is_short)
