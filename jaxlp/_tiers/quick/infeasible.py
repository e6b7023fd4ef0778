"""Proves plain infeasibility, from duals that have grown along a Farkas ray."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import row_data
from jaxlp._core.form import Form
from jaxlp._core.loop import State
from jaxlp._core.rays import farkas_ray
from jaxlp._core.task import PENDING, Outcome, Task
from jaxlp._lanes.ops import update_where
from jaxlp._lanes.reductions import norm
from jaxlp._solution import Status

# Duals have diverged at so many units, if the rows are still off by the second figure.
_DIVERGED, _STILL_INFEASIBLE = 1e3, 1e-5
# An entry of Aᵀu below this share of its terms should be zero.
_CANCELLED = 1e-4
# The ray must hold though each row moved by so many tolerances. Rows that disagree by less may only
# have been rounded, which is for the careful tier to judge.
_WIDE_MARGIN = 100.0


def has_diverged(task: Task, state: State) -> Array:
    is_large = norm(state.point.u / task.scales.row) > _DIVERGED * task.scales.dual
    return is_large & (state.residuals.errors[0] > _STILL_INFEASIBLE)


def ray_partition(form: Form, u: Array) -> Array:
    """Basic are the variables in which Aᵀu must vanish, since no bound could offset it."""
    w, least = form.A.rmatvec(u), _CANCELLED * form.A.absolute().rmatvec(jnp.abs(u))
    basic = jnp.isinf(form.bound_facing(least - w)) | jnp.isinf(form.bound_facing(-least - w))
    return jnp.where(basic, 0, jnp.where(w < 0, 1, -1)).astype(jnp.int8)


def with_farkas_ray(task: Task, outcome: Outcome, u: Array, diverged: Array) -> Outcome:
    form, scales, precision = task.form, task.scales, task.precision

    def ray_and_status() -> tuple[Array, Array]:
        sizes = row_data(form, form.fixed) + scales.trusted_z(1 / scales.row)
        ray, proves = farkas_ray(form, scales, precision, u, _WIDE_MARGIN * precision.tol * sizes)
        return ray, jnp.where(proves, Status.INFEASIBLE.value, outcome.status)

    wanted = diverged & (outcome.status < 0) & (task.status == PENDING)
    ray, status = update_where(wanted, ray_and_status, (jnp.zeros_like(u), outcome.status))
    return outcome._replace(status=status, farkas=ray)
