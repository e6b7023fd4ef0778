"""Proves that there is no optimum, from an iterate that has run off along a ray."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Point
from jaxlp._core.goals import Optimum
from jaxlp._core.loop import State
from jaxlp._core.rays import plain_farkas_ray, recession_ray
from jaxlp._core.scaling import Scales
from jaxlp._core.task import PENDING, Outcome, Task
from jaxlp._lanes.ops import update_where
from jaxlp._lanes.reductions import norm
from jaxlp._solution import Status

# An iterate has diverged at this many units, if a residual is still above the last figure. Beyond
# these, the factor loses the ray in rounding. A smoothed solve has no exact step to project on the
# ray, so it goes on until the costs are lost in rounding too.
_DIVERGED, _DIVERGED_UNPROJECTED = {"float32": 1e3, "float64": 1e6}, 1e13
_STILL_INFEASIBLE = 1e-5
# A run that ends for another reason is offered as a ray from this size on. It was chosen by hand.
_SUSPECT = 1e2


def size_of(scales: Scales, point: Point) -> Array:
    z, u = norm(point.z * (1 / scales.column)), norm(point.u * (1 / scales.row))
    return jnp.maximum(z / scales.primal, u / scales.dual)


def _is_beyond(state: State, size: float) -> Array:
    is_infeasible = state.residuals.errors[:2].max(axis=0) > _STILL_INFEASIBLE
    return (state.progress.size > size) & is_infeasible


def has_diverged(task: Task, state: State) -> Array:
    is_projected = isinstance(task.goal, Optimum)
    return _is_beyond(
        state, _DIVERGED[state.point.z.dtype.name] if is_projected else _DIVERGED_UNPROJECTED
    )


def may_be_ray(task: Task, state: State) -> Array:
    return (task.status == PENDING) & _is_beyond(state, _SUSPECT)


def with_farkas_ray(task: Task, outcome: Outcome, u: Array, diverged: Array) -> Outcome:
    def ray_and_status() -> tuple[Array, Array]:
        ray, proves = plain_farkas_ray(task.form, task.scales, task.precision, u)
        return ray, jnp.where(proves, Status.INFEASIBLE.value, outcome.status)

    wanted = diverged & (outcome.status < 0)
    ray, status = update_where(wanted, ray_and_status, (jnp.zeros_like(u), outcome.status))
    return outcome._replace(status=status, farkas=ray)


def improving_ray(task: Task, z: Array, wanted: Array) -> tuple[Array, Array]:
    """The part of z that is x, as a direction; and whether the cost falls along it for ever."""
    none = jnp.zeros_like(z[: task.form.A.plan.columns]), jnp.zeros_like(wanted)
    return update_where(
        wanted, lambda: recession_ray(task.form, task.scales, task.precision, z)[:2], none
    )
