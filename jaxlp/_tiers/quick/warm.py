"""The quick tier's starts: cold, near an earlier solution, or on that solution's basis."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.basis import partition_of
from jaxlp._core.exact_step import Candidate, project, solution_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.start import centred_start, completed
from jaxlp._core.system import Solve, System
from jaxlp._core.task import Task
from jaxlp._lanes.ops import positive_or, select, spread, stored, total, unfolded, update_where
from jaxlp._lanes.reductions import largest, over_rows, sums_and_peaks
from jaxlp._tiers.quick.exchange import exchange_for, exchanged, worst_fault

# A typical reduced cost, as a share of the largest cost. It sets the first duals, so a poor figure
# costs iterations and nothing else.
_TYPICAL_COST = 0.3
# A row's limit of more units than this stands for none. Chosen by hand.
_NEVER_BINDS = 1e6
# An old solution that is off by less than this has the right basis; by more, it is of no help.
_STILL_OPTIMAL, _TOO_FAR = 2e-5, 10.0
# A warm start's products: this share of how far the old solution is off, and at least the second
# figure. Chosen by hand.
_LEVEL_OF_ERROR, _LEAST_LEVEL = 0.35, 1e-4
# When c has changed it is x that must travel, and when b has, u. The one that must gets up to this
# factor more room. Chosen by hand.
_MOST_TILT = 2.5
# One exchange can mend a basis with up to this many variables at fault. Chosen by hand.
_FEW_FAULTS = 2
# A basis is worth its factor with this share of its variables, or with prices so little off. Chosen
# by hand.
_NEARLY_FULL, _SLIGHT = 0.7, 1e-2


def origin(task: Task) -> tuple[Array, Array]:
    z, u = task.form.clip(jnp.zeros_like(task.form.c)), jnp.zeros_like(task.form.b)
    return unfolded(spread((z, u), task.lanes))


def sized_by_limits(task: Task) -> Task:
    """The same task for the iteration, whose unit of z is at least a typical row's limit.

    The verifier's unit is how far the origin is from feasible, or else the least bound. Where the
    origin is feasible, or nearly, that can be far below the solution, and the steps would crawl.
    The mean here is of inverse roots, so that neither one tiny limit nor a few huge ones set it.
    """
    form, scales, n = task.form, task.scales, task.form.A.plan.columns
    if not form.A.plan.inequalities:
        return task
    limits = [(jnp.abs(side.bound) / scales.column)[n:] for side in form.sides]
    counted = [(limit > 0) & (limit < _NEVER_BINDS * scales.primal) for limit in limits]
    count, closeness = sums_and_peaks([
        total(mask.astype(form.c.dtype) for mask in counted),
        total(jnp.where(mask, lax.rsqrt(a), 0) for mask, a in zip(counted, limits, strict=True)),
    ], [])  # fmt: skip
    primal = jnp.maximum(scales.primal, (count / positive_or(closeness, 1)) ** 2)
    return dataclasses.replace(task, scales=scales._replace(primal=primal))


def _units(task: Task) -> tuple[Array, Array]:
    """Typical sizes of z and v. A row's terms add up much as independent ones would."""
    plan = task.form.A.plan
    terms = max(plan.entries / max(plan.rows, 1), 1)
    return task.scales.z_unit() / terms**0.5, _TYPICAL_COST * task.scales.v_unit()


def _least_level(task: Task, least: float) -> Array:
    """No product starts below the goal's."""
    z_unit, v_unit = _units(task)
    return jnp.maximum(task.goal.product / (z_unit[0] * v_unit[0]), least)


def cold_start(task: Task) -> Point:
    return centred_start(task.form, *origin(task), _units(task), _least_level(task, 1))


def _count(mask: Array) -> Array:
    return over_rows(lambda marks: ([marks], []), stored(mask.astype(jnp.float32)))[0]


def _errors(task: Task, z: Array, u: Array) -> tuple[Array, Array]:
    """How far (z, u) is from feasible, and from rightly priced."""
    form, (z_unit, v_unit) = task.form, _units(task)
    v, inside = stored(form.reduced_costs(u)), form.clip(z)
    distance = jnp.abs(inside - form.bound_facing(v)) * (1 / z_unit)
    outside, mispriced, missed = map(stored, (
        jnp.abs(inside - z) * (1 / z_unit),
        jnp.minimum(jnp.abs(v) * (1 / v_unit), distance),
        jnp.abs(task.scales.row * form.primal_residual(z)) * (1 / task.scales.primal),
    ))  # fmt: skip
    total, primal, dual = over_rows(lambda p, d: ([p + d], [p, d]), outside, mispriced)
    return jnp.maximum(primal + 0 * total, largest(missed)), dual  # the sum passes on a NaN


class Earlier(NamedTuple):
    """An earlier solution, and how far it is from being this problem's."""

    z: Array
    u: Array
    primal_error: Array
    dual_error: Array


def earlier_solution(task: Task) -> Earlier:
    """A failed one is infinitely far, however near its numbers seem."""
    init = task.controls.init
    assert init is not None
    x, u = (a.astype(task.form.c.dtype) for a in (init.x, init.u))
    z, u = unfolded(spread((completed(task.form, x), u), task.lanes))
    return Earlier(z, u, *(jnp.where(init.is_usable, e, jnp.inf) for e in _errors(task, z, u)))


def warm_start(task: Task, earlier: Earlier) -> Point:
    """A start near it, the more centred the farther it is from optimal; or else the cold one."""
    (z, u, primal, dual), (z_unit, v_unit) = earlier, _units(task)
    error = jnp.maximum(primal, dual)
    tilt = jnp.clip((dual + _STILL_OPTIMAL) / (primal + _STILL_OPTIMAL), 1 / _MOST_TILT, _MOST_TILT)
    level = jnp.maximum(_LEVEL_OF_ERROR * error, _least_level(task, _LEAST_LEVEL))
    warm = centred_start(task.form, z, u, (z_unit * tilt, v_unit / tilt), level)
    return update_where(~(error < _TOO_FAR), lambda: cold_start(task), warm)


class OldBasis(NamedTuple):
    z: Array
    u: Array
    partition: Array
    is_optimal: Array
    has_exchanged: Array


def _count_of_faults(form: Form, scales: Scales, old: Candidate) -> Array:
    outside = jnp.abs(old.z - form.clip(old.z)) > _STILL_OPTIMAL * scales.z_unit()
    price = jnp.where(form.fixed, 0, -old.partition * stored(form.reduced_costs(old.u)))
    return _count(outside | (price > _STILL_OPTIMAL * scales.v_unit()))


def old_basis(task: Task, earlier: Earlier, projector: Callable[[Array], Solve]) -> OldBasis:
    """The exact step on its basis, and one exchange if the basis is full and has few faults."""
    form, scales, precision, rows = task.form, task.scales, task.precision, task.form.A.plan.rows
    pair = earlier.z, earlier.u
    partition = solution_partition(form, scales, *pair)
    init = task.controls.init
    assert init is not None
    if (basis := init.basis) is not None:
        partition = jnp.where(basis[0] >= 0, partition_of(form, basis), partition)
    basic = _count(partition == 0)

    def tried() -> OldBasis:
        solve = projector(partition)
        old = project(form, scales, System(solve), pair, partition)
        faults = _count_of_faults(form, scales, old)
        wanted = (basic == rows) & (faults > 0) & (faults <= _FEW_FAULTS)
        wanted &= task.controls.max_iters > 1

        def mended() -> Candidate:
            fault = worst_fault(form, scales, precision, old, is_accurate=False)
            exchange = exchange_for(form, scales, precision, solve, old, fault)
            return select(fault.exists, exchanged(form, scales, solve, old, fault, exchange), old)

        new = update_where(wanted, mended, old)
        is_optimal = jnp.maximum(*_errors(task, new.z, new.u)) <= _STILL_OPTIMAL
        return OldBasis(new.z, new.u, new.partition, is_optimal, wanted)

    # Too few variables do not fix the duals, so they seldom survive a change of the costs.
    is_promising = (basic >= _NEARLY_FULL * rows) | (earlier.dual_error <= _SLIGHT)
    no = jnp.zeros(task.lanes, bool)
    return update_where(is_promising & init.is_usable, tried, OldBasis(*pair, partition, no, no))
