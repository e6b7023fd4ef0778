"""From the working form to the simplex method's variables, and from its answers to the verifier.

Its variables are y = (x, s)/unit, with a slack for every row, so that A x + s = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.basis import encoded, with_equalities, without_equalities
from jaxlp._core.exact_step import LOOSELY, Candidate
from jaxlp._core.task import Answer, Outcome, Task
from jaxlp._core.verify import Precision, Verdict
from jaxlp._lanes.ops import positive_or, stored
from jaxlp._lanes.reductions import anywhere, norm
from jaxlp._solution import Status
from jaxlp._tiers.basis.simplex import Ending, Tolerances

# This many roundings of a unit are no fault. It must match `Precision.sharp`.
_ROUNDINGS = 512


def scaled_data(task: Task, unit: Array) -> tuple[Array, Array, Array]:
    """The costs, and the lower and upper bounds."""
    form, one = task.form, jnp.ones((1, 1), unit.dtype)
    on_equalities = -form.b[: form.A.plan.equalities]
    lower, upper = (
        with_equalities(form, form.bound_facing(sign * one), on_equalities) / unit
        for sign in (1, -1)
    )
    return with_equalities(form, form.c, 0 * one) * unit, lower, upper


def tolerances(precision: Precision, z: Array, costs: Array, basic_costs: Array) -> Tolerances:
    """The basic costs set the size of the duals; another may be huge, and never matter."""
    primal, dual = (
        positive_or(norm(z), 1),
        positive_or(norm(basic_costs), positive_or(norm(costs), 1)),
    )
    rounding = _ROUNDINGS * precision.eps if precision.eps < 1e-10 else precision.rounding
    return Tolerances(
        primal=rounding * primal,
        fixed=max(rounding, 4 * precision.disagreement) * primal,
        dual=rounding * dual,
        primal_unit=primal,
        dual_unit=dual,
    )


class Found(NamedTuple):
    """What a walk ends with, by the variables' names."""

    y: Array
    v: Array  # or the ray, if the status has one
    places: Array
    status: Array
    steps: Array


def found_by(ending: Ending, noise: Array) -> Found:
    """A basic variable within `noise` of a bound is put on it."""
    basis, (z, lower, upper, _) = ending.basis, ending.basis.basic
    z = jnp.where(z - lower <= noise, lower, jnp.where(upper - z <= noise, upper, z))
    has_ray = (ending.status == Status.INFEASIBLE.value) | (ending.status == Status.UNBOUNDED.value)
    v = basis.by_name(
        jnp.where(has_ray, ending.ray[0], 0), jnp.where(has_ray, ending.ray[1], basis.v)
    )
    return Found(basis.by_name(z, basis.others.z), v, basis.places, ending.status, basis.steps)


def judged(
    task: Task, found: Found, unit: Array, lower: Array, upper: Array
) -> tuple[Outcome, Verdict]:
    """`found` has lanes. A degenerate basic variable rests, as it does after the exact step."""
    form, plan = task.form, task.form.A.plan
    is_basic = found.places < plan.rows
    on_lower, on_upper = found.y == lower, found.y == upper
    rests_low = on_lower & (~on_upper | (found.v >= 0))
    side = stored(jnp.where(rests_low, 1, jnp.where(on_upper, -1, 0)).astype(jnp.int8))
    z, u = without_equalities(form, found.y * unit), (0 - found.v / unit)[plan.columns :]
    partition, no = without_equalities(form, side), jnp.zeros(len(found.status), bool)
    verdict = task.goal.judge(task.standard, Candidate(z, u, partition, no, no), None)
    answer = Answer(
        z=verdict.rows.z,
        u=u,
        v=verdict.v,
        cost=verdict.cost,
        residuals=verdict.residuals,
        vertex=~anywhere(stored(~is_basic & (side == 0))),
    )
    is_member = without_equalities(form, is_basic)
    is_basis = answer.vertex & ~anywhere(stored(is_member & form.fixed))
    marked = partition * jnp.where(is_member, LOOSELY, 1).astype(jnp.int8)
    partition = jnp.where(is_basis, marked, verdict.partition)
    linearisation = task.goal.linearisation(form, task.scales, partition, None)
    outcome = Outcome(
        status=found.status,
        nit=found.steps.astype(jnp.int32) + 1,
        answer=answer,
        linearisation=linearisation._replace(is_basis=is_basis),
        basis=encoded(form, is_basic, side),
    )
    return outcome, verdict
