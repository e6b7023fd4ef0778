"""The basis tier: each instance makes a bounded number of exchanges from the batch's basis."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._core.rays import plain_farkas_ray, recession_ray
from jaxlp._core.task import PENDING, UNTRIED, Outcome, SharedBasis, Task
from jaxlp._lanes.loops import count_up, fused_count, rows_at, with_rows_at
from jaxlp._lanes.ops import join, stored, take, update_where
from jaxlp._lanes.reductions import anywhere, norm
from jaxlp._lanes.target import on_accelerator
from jaxlp._solution import Status
from jaxlp._tiers.basis.changes import Changes, changes_of
from jaxlp._tiers.basis.simplex import Basis, Simplex, Variables
from jaxlp._tiers.basis.tableau import SharedTableau, Updates
from jaxlp._tiers.basis.vertices import Found, found_by, judged, scaled_data, tolerances

# This many updates lose too little to need refinement. Chosen by hand.
_EXACT_UPDATES = 2
# The opening may use this share of the verifier's allowance. No equation's terms count for less
# than the second share of the largest. Chosen by hand.
_SHARE_OF_SHARP, _LEAST_TERMS = 0.1, 1e-3


def _unpacked(array: Array, dtype: Any) -> Array:
    array = array[..., 0]
    return (
        lax.bitcast_convert_type(array, dtype) if array.dtype == jnp.uint32 else array.astype(dtype)
    )


def _opening(
    task: Task,
    shared: SharedBasis,
    tableau: SharedTableau,
    changes: Changes | None,
    resting: Array,
    costs: Array,
) -> tuple[Array, Array]:
    """The basic values and the reduced costs on the shared basis.

    Each is one product with the tableau, and one more if its residual on the user's own matrix is
    not well within what the verifier allows.
    """
    A, (m, n) = task.form.A.A, tableau.by_rows.shape
    basic, others, places = shared.names[:m, 0], shared.names[m:, 0], shared.places[:, 0]
    unit, magnitudes = shared.units.astype(costs.dtype), task.form.A.absolute().A

    def is_rough(residual: Array, terms: Array) -> Array:
        allowed = (
            _SHARE_OF_SHARP * task.precision.sharp * (terms + stored(_LEAST_TERMS * norm(terms)))
        )
        return anywhere(stored(jnp.abs(residual) > allowed)).any()

    def with_activity(first: Array) -> tuple[Array, Array]:
        """y, given the first basic values; and A x. Any other basic variable is a slack."""
        y = stored(
            take(stored(join(first, jnp.zeros((m - len(first), 1), first.dtype), resting)), places)
        )
        return y, A.matvec(stored(y[:n] * unit[:n])) / unit[n:]

    def completed(y: Array, activity: Array) -> Array:
        return take(stored(join(y[:n], -activity)), basic)

    leading = _unpacked(shared.leading, costs.dtype)

    def first_values(on_others: Array) -> Array:
        first = -(leading @ on_others)
        return first if changes is None else first + changes.times(on_others)[: len(first)]

    def reduced(on_others: Array, on_basic: Array) -> Array:
        v = tableau.priced(on_others, on_basic)
        return v if changes is None else v + changes.transposed_times(on_basic)

    first = first_values(resting)
    y, activity = with_activity(first)
    residual = jnp.where(shared.places[n:] < m, 0, activity + y[n:])

    def refined() -> Array:
        left = take(stored(jnp.pad(residual, ((n, 0), (0, 0)))), others)
        return completed(*with_activity(first + first_values(left)))

    terms = magnitudes.matvec(jnp.abs(y[:n]) * unit[:n]) / unit[n:]
    z = lax.cond(is_rough(residual, terms), refined, lambda: completed(y, activity))

    v = reduced(take(costs, others), take(costs, basic))
    u = stored(-take(jnp.pad(v, ((m, 0), (0, 0))), places[n:]) / unit[n:])
    priced, terms = (
        stored(costs - join(A.rmatvec(u), u) * unit),
        join(magnitudes.rmatvec(jnp.abs(u)), u * 0) * unit,
    )
    unpriced = take(priced, basic)
    return z, lax.cond(
        is_rough(unpriced, take(stored(terms), basic)),
        lambda: reduced(take(priced, others), unpriced),
        lambda: v,
    )


def _refined(tableau: SharedTableau, start: Basis, end: Basis, changes: Array | None) -> Basis:
    def refine(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        z, v = (
            stored(end.by_name(old[0], end.others.z)),
            stored(end.by_name(jnp.zeros_like(old[0]), old[1])),
        )
        moves = tuple(take(z, part.names) - part.z for part in (start.basic, start.others))
        prices = take(v, start.basic.names), take(v, start.others.names) - start.v
        dz, dv = tableau.corrections(end.tableau, moves, prices, changes)  # type: ignore[arg-type]
        return old[0] + dz, old[1] + dv

    z, v = count_up(
        0, end.tableau.used > start.tableau.used + _EXACT_UPDATES, refine, (end.basic.z, end.v)
    )
    return end._replace(basic=end.basic._replace(z=z), v=v)


def _walked(task: Task, shared: SharedBasis, room: int, data: tuple[Array, Array, Array]) -> Found:
    (costs, lower, upper), m, dtype = data, task.form.A.plan.rows, task.form.c.dtype
    tableau = SharedTableau(*(_unpacked(a, dtype) for a in (shared.by_rows, shared.by_columns)))
    names, places = (a[:, 0].astype(jnp.uint32) for a in (shared.names, shared.places))
    basic, others = names[:m], names[m:]

    low, high = take(lower, others), take(upper, others)
    first, second = jnp.where(shared.at_upper, high, low), jnp.where(shared.at_upper, low, high)
    resting = stored(
        jnp.where(jnp.isfinite(first), first, jnp.where(jnp.isfinite(second), second, 0))
    )
    changes = None if shared.matrix is None else changes_of(task, shared, tableau)
    z, v = _opening(task, shared, tableau, changes, resting, costs)
    allowed = tolerances(task.precision, join(z, resting), costs, take(costs, basic))
    starts = jax.tree.map(
        lambda a: stored(jnp.moveaxis(a, -1, 0)),
        (
            (z, take(lower, basic), take(upper, basic)),
            (resting, low, high),
            v,
            allowed,
            changes and changes[:2],
        ),
    )
    weights = tuple(jnp.split(shared.weights[:, 0].astype(dtype), [m]))
    most = jnp.clip(task.controls.max_iters.min() - 1, 0, room).astype(jnp.uint32)

    changed = None if changes is None else changes.used

    def walk(k: Array, updates: Updates) -> tuple[Found, Updates]:
        inside, outside, v, allowed, terms = jax.tree.map(
            lambda a: a[0] if len(a) == 1 else rows_at(a, k)[0], starts
        )
        updates = updates._replace(used=jnp.uint32(0))
        if changed is not None:
            columns, rows = map(with_rows_at, updates[:2], [np.uint32(0)] * 2, terms)
            updates = updates._replace(columns=columns, rows=rows, used=changed)
        start = Basis(
            basic=Variables._make([*inside, basic]),
            others=Variables._make([*outside, others]),
            v=v,
            places=places,
            tableau=updates,
            steps=jnp.uint32(0),
        )
        ending = Simplex(tableau, allowed, weights, most, task.precision.least_pivot).walk(start)  # type: ignore[arg-type]
        ending = ending._replace(basis=_refined(tableau, start, ending.basis, changed))
        return found_by(ending, allowed.primal), ending.basis.tableau

    def walk_and_store(k: Array, state: tuple[Found, Updates]) -> tuple[Found, Updates]:
        found, updates = walk(k, state[1])
        every = jax.tree.map(lambda whole, own: with_rows_at(whole, k, own[None]), state[0], found)
        return every, updates

    updates = tableau.no_updates(room + (0 if changes is None else len(changes.rows)))
    if on_accelerator():
        found = jax.vmap(lambda k: walk(k, updates)[0])(jnp.arange(task.lanes, dtype=jnp.uint32))
    else:
        real, count = jnp.zeros((task.lanes, len(names)), dtype), jnp.zeros(task.lanes, jnp.uint32)
        unset = Found(
            y=real,
            v=real,
            places=real.astype(jnp.uint32),
            status=count.astype(jnp.int32),
            steps=count,
        )
        found, _ = fused_count(task.lanes, walk_and_store, (unset, updates))
    return jax.tree.map(lambda a: stored(jnp.moveaxis(a, 0, -1)), found)


def from_shared_basis(task: Task, shared: SharedBasis, room: int) -> Outcome:
    """What the verifier does not accept, or takes more than `room` exchanges, is left UNTRIED."""
    form, scales, precision, n = task.form, task.scales, task.precision, task.form.A.plan.columns
    unit = shared.units.astype(form.c.dtype)
    data = scaled_data(task, unit)
    found = _walked(task, shared, room, data)
    outcome, verdict = judged(task, found, unit, *data[1:])

    def claims(status: Status) -> Array:
        return (
            (found.status == status.value)
            & (task.status == PENDING)
            & (task.controls.max_iters > 0)
        )

    no, feasible = (
        jnp.zeros(task.lanes, bool),
        (verdict.rows.error <= 1) & ~verdict.rows.inconclusive,
    )
    farkas, is_infeasible = update_where(
        claims(Status.INFEASIBLE),
        lambda: plain_farkas_ray(form, scales, precision, -outcome.answer.u),
        (outcome.answer.u, no),
    )
    ray, is_unbounded = update_where(
        claims(Status.UNBOUNDED) & feasible,
        lambda: recession_ray(form, scales, precision, (found.v * unit)[: len(form.c)])[:2],
        (found.v[:n], no),
    )
    status = jnp.where(claims(Status.OPTIMAL) & verdict.sharp, Status.OPTIMAL.value, UNTRIED)
    status = jnp.where(
        is_infeasible,
        Status.INFEASIBLE.value,
        jnp.where(is_unbounded, Status.UNBOUNDED.value, status),
    )
    return outcome._replace(status=status, farkas=farkas, ray=ray)
