"""The iteration: one `lax.while_loop` over the (x, u) state, whichever method runs."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.finish import indicated_partition
from jaxlp._core.form import Form, Point
from jaxlp._core.newton import Newton, Residuals, weights
from jaxlp._core.record import Record, indicator, write, write_point
from jaxlp._core.scaling import Scales
from jaxlp._lanes import select, total
from jaxlp._methods import Context, Method
from jaxlp._reductions import anywhere, largest, sums_and_peaks

# More idle iterations than any stage tolerates.
BROKEN = 10_000


class Progress(NamedTuple):
    """An iterate, and how the run that produced it is going."""

    point: Point
    partition: Array
    nit: Array
    merit: Array  # the worst of the relative residuals and gap: cheap, and only a guide
    lows: Array  # the lowest primal residual, dual residual and gap so far
    idle: Array  # iterations since one of them last fell
    record: Record | None


class _State(NamedTuple):
    progress: Progress
    primal: Array
    dual: Array
    errors: Array
    running: Array


def _errors(
    form: Form, scales: Scales, point: Point, residuals: Residuals, mu: Array | None
) -> tuple[Array, Array]:
    """The scaled primal residual, dual residual and gap, and what to divide the gap by."""
    products = [gap * dual for gap, dual in zip(point.gaps, point.duals, strict=True)]
    peaks = [jnp.abs(scales.row * residuals.primal), jnp.abs(scales.column * residuals.dual)]
    if form.upper is not None:
        pairs = zip(residuals.bounds, point.gaps, strict=True)
        peaks.append(total(jnp.abs(r) / (jnp.abs(gap) + scales.z_unit()) for r, gap in pairs))
    if mu is not None:
        peaks.append(total(
            jnp.where(side.present, jnp.abs(product - mu) / jnp.minimum(product, mu), 0)
            for side, product in zip(form.sides, products, strict=True)
        ))  # fmt: skip
    sums = [total(map(jnp.abs, products)), form.c * point.z]
    gap, cost, primal, dual, *others = sums_and_peaks(sums, peaks)
    primal, dual = primal / scales.primal, dual / scales.dual
    gap_unit = jnp.abs(cost) + 1e-2 * scales.primal * scales.dual
    if form.upper is not None:
        primal = jnp.maximum(primal, others[0])
    if mu is not None:
        gap, gap_unit = jnp.where(mu > 0, others[-1], gap), jnp.where(mu > 0, 1, gap_unit)
    ones = jnp.ones_like(gap_unit)
    return jnp.stack([primal, dual, gap]), jnp.stack([ones, ones, gap_unit])


def _lacks_interior(form: Form, scales: Scales, point: Point, mu: Array) -> Array:
    """Whether a gap seems forced shut: it is far below what μ and any ordinary dual would give."""
    ordinary = scales.v_unit() + mu / scales.z_unit()
    collapsed = [
        side.present & (gap * jnp.minimum(dual, ordinary) < 1e-5 * mu)
        for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True)
    ]
    return anywhere(collapsed[0] | collapsed[-1])


def iterate(
    form: Form,
    scales: Scales,
    method: Method,
    context: Context,
    progress: Progress,
    running: Array,
    target: Array,
    tol: Array,
    max_iters: Array,
) -> Progress:
    """Steps the running lanes until each meets `target`, idles or runs out of iterations."""
    mu = context.smoothing
    negligible = jnp.maximum(1e-3 * tol, 10 * jnp.finfo(tol.dtype).eps)

    def step(state: _State) -> _State:
        old, running = state.progress, state.running
        residuals = Residuals(state.primal, state.dual, form.bound_residuals(old.point))
        if mu is not None:
            # An unbounded optimal face has no centre; leaving a tiny dual residual makes one.
            remove = (state.errors[1] > 0.1 * tol) | (mu == 0)
            residuals = residuals._replace(dual=remove * state.dual)
        goal = scales.primal * jnp.maximum(
            jnp.maximum(0.1 * state.errors[0], 1e-3 * jnp.minimum(old.merit, 1e-2)), negligible
        )
        if form.A.plan.by_columns and context.auxiliary is not None:
            # By columns, refining inconsistent rows spoils the dual equation, and with it the ray.
            goal = jnp.where(context.auxiliary & (state.errors[0] > 1e-4), jnp.inf, goal)
        # While the dual is far from feasible, a growing z may be the ray that is looked for.
        damped = context.damped & (state.errors[1] < 1e-3)
        d = weights(form, scales, old.point, stiff=mu is not None and mu > 0, damped=damped)
        newton = Newton(form, scales, old.point, residuals, d, jnp.where(running, goal, jnp.inf))
        direction, alpha, tau, row_change, predictor = method._step(
            newton, context._replace(iteration=old.nit)
        )

        point = old.point.moved(direction, alpha, tau)
        primal, dual = state.primal - tau * row_change, form.dual_residual(point)
        errors, units = _errors(
            form, scales, point, Residuals(primal, dual, form.bound_residuals(point)), mu
        )
        merit = largest(errors / units)
        taken = running & jnp.isfinite(merit)
        lower = (errors < 0.9 * old.lows) & (old.lows > negligible * units)
        idle = jnp.where(lower.any(axis=0), 0, old.idle + 1)
        if mu is not None:
            shut = _lacks_interior(form, scales, point, mu) & ~context.cautious
            idle = jnp.where(shut, BROKEN, idle)

        record = old.record
        if record is not None:
            record = write(
                record,
                old.nit,
                taken,
                alpha=alpha,
                tau=tau,
                eta=indicator(form, old.point, predictor),
            )
            record = write_point(record, old.nit + 1, taken, form, point)
        partition = indicated_partition(form, old.point, point)
        new = Progress(
            point, partition, old.nit + 1, merit, jnp.where(lower, errors, old.lows), idle, None
        )
        new = select(
            taken, new, old._replace(idle=jnp.where(running, BROKEN, old.idle), record=None)
        )
        running = taken & (merit > target) & (idle < 2) & (new.nit < max_iters)
        return _State(new._replace(record=record), primal, dual, errors, running)

    point = progress.point
    primal, dual = form.primal_residual(point.z), form.dual_residual(point)
    errors, _ = _errors(
        form, scales, point, Residuals(primal, dual, form.bound_residuals(point)), mu
    )
    return lax.while_loop(
        lambda s: s.running.any(), step, _State(progress, primal, dual, errors, running)
    ).progress
