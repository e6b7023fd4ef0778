"""Proves plain infeasibility, from duals that have grown along a Farkas ray."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.form import Form
from jaxlp._core.loop import State
from jaxlp._core.rays import plain_farkas_ray
from jaxlp._core.task import PENDING, Outcome, Task
from jaxlp._lanes.ops import update_where
from jaxlp._lanes.reductions import norm
from jaxlp._solution import Status

# Duals have diverged at this many units, if the rows are still off by the second figure. Sooner, a
# feasible problem with large duals would lose its exact step; later, the iteration has already
# given up.
_DIVERGED, _STILL_INFEASIBLE = 1e3, 1e-5
# An entry of Aᵀu below this share of its terms should be zero in the ray. It is about what is left
# of the costs once u has diverged. With less such an entry spoils the ray, and with more the
# projection removes the ray itself.
_ZERO_IN_RAY = 1e-4


def has_diverged(task: Task, state: State) -> Array:
    is_large = norm(state.point.u / task.scales.row) > _DIVERGED * task.scales.dual
    return is_large & (state.residuals.errors[0] > _STILL_INFEASIBLE)


def ray_partition(form: Form, u: Array) -> Array:
    """Basic are the variables in which Aᵀu must vanish, since no bound could offset it."""
    w, least = form.A.rmatvec(u), _ZERO_IN_RAY * form.A.absolute().rmatvec(jnp.abs(u))
    basic = jnp.isinf(form.bound_facing(least - w)) | jnp.isinf(form.bound_facing(-least - w))
    return jnp.where(basic, 0, jnp.where(w < 0, 1, -1)).astype(jnp.int8)


def with_farkas_ray(task: Task, outcome: Outcome, u: Array, diverged: Array) -> Outcome:
    def ray_and_status() -> tuple[Array, Array]:
        ray, proves = plain_farkas_ray(task.form, task.scales, task.precision, u)
        return ray, jnp.where(proves, Status.INFEASIBLE.value, outcome.status)

    wanted = diverged & (outcome.status < 0) & (task.status == PENDING)
    ray, status = update_where(wanted, ray_and_status, (jnp.zeros_like(u), outcome.status))
    return outcome._replace(status=status, farkas=ray)
