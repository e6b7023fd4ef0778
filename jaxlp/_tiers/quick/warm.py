"""The quick tier's starts, which need no factor."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.exact_step import Candidate
from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.start import centred_start
from jaxlp._core.task import Task
from jaxlp._lanes.ops import select, spread
from jaxlp._lanes.reductions import sums_and_peaks

# A typical reduced cost, as a share of the largest cost.
_TYPICAL_COST = 0.3
# An old solution that is off by less than this has the right basis; by more, it is of no help.
STILL_OPTIMAL, _TOO_FAR = 2e-5, 10.0
# A warm start's products: this share of how far the old solution is off, and at least so much.
_LEVEL_OF_ERROR, _LEAST_LEVEL = 0.2, 1e-4
# When c has changed it is x that must travel, and when b has, u. It gets so much more room.
_MOST_TILT = 2.5
# An exchange is worth trying on a basis with up to so many variables at fault.
_FEW_FAULTS = 2


def origin(task: Task) -> tuple[Array, Array]:
    """The barrier keeps XLA from folding constants as wide as the tile."""
    z, u = task.form.clip(jnp.zeros_like(task.form.c)), jnp.zeros_like(task.form.b)
    return lax.optimization_barrier(spread((z, u), task.lanes))


def _units(task: Task) -> tuple[Array, Array]:
    """Typical sizes of z and v. A row's terms add up much as independent ones would."""
    plan = task.form.A.plan
    terms = max(plan.entries / max(plan.rows, 1), 1)
    return task.scales.z_unit() / terms**0.5, _TYPICAL_COST * task.scales.v_unit()


def _least_level(task: Task, least: float) -> Any:
    """No product starts below the goal's."""
    z_unit, v_unit = _units(task)
    return jnp.maximum(task.goal.product / (z_unit[0] * v_unit[0]), least)


def cold_start(task: Task) -> Point:
    return centred_start(task.form, *origin(task), _units(task), _least_level(task, 1))


def is_nearly_optimal_basis(form: Form, scales: Scales, old: Candidate) -> Array:
    """Whether it is full and has a few faults. On a degenerate one, exchanges go nowhere."""
    outside = jnp.abs(old.z - form.clip(old.z)) > STILL_OPTIMAL * scales.z_unit()
    price = jnp.where(form.fixed, 0, -old.partition * form.reduced_costs(old.u))
    faulty = outside | (price > STILL_OPTIMAL * scales.v_unit())
    basic, faults = sums_and_peaks(
        [a.astype(old.z.dtype) for a in (old.partition == 0, faulty)], []
    )
    return (basic == form.A.plan.rows) & (faults > 0) & (faults <= _FEW_FAULTS)


def warm_start(task: Task, z: Array, u: Array) -> tuple[Point, Array]:
    """A start near (z, u), the more centred the farther that pair is from optimal; and how far."""
    form, (z_unit, v_unit) = task.form, _units(task)
    v, inside = form.reduced_costs(u), form.clip(z)
    distance = jnp.abs(inside - form.bound_facing(v)) / z_unit
    outside, dual, rows = sums_and_peaks([], [
        jnp.abs(inside - z) / z_unit,
        jnp.minimum(jnp.abs(v) / v_unit, distance),
        jnp.abs(task.scales.row * form.primal_residual(z)) / task.scales.primal,
    ])  # fmt: skip
    primal = jnp.maximum(outside, rows)
    error = jnp.maximum(primal, dual)
    tilt = jnp.clip((dual + STILL_OPTIMAL) / (primal + STILL_OPTIMAL), 1 / _MOST_TILT, _MOST_TILT)
    level = jnp.maximum(_LEVEL_OF_ERROR * error, _least_level(task, _LEAST_LEVEL))
    warm = centred_start(form, z, u, (z_unit * tilt, v_unit / tilt), level)
    return select(error < _TOO_FAR, warm, cold_start(task)), error
