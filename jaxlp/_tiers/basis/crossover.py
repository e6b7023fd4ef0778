"""The crossover: from an optimal point to an optimal basis, on an instance's own dense tableau.

The variables between their bounds enter first, and those with the least reduced costs complete the
basis. The simplex method then pushes the rest to their bounds, and mends the prices.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.basis import with_equalities
from jaxlp._core.exact_step import on_bounds
from jaxlp._core.scaling import exact_units
from jaxlp._core.task import Outcome, Task
from jaxlp._core.verify import Verdict
from jaxlp._lanes.loops import as_one_kernel
from jaxlp._lanes.ops import join, positive_or, spread, take
from jaxlp._lanes.reductions import add_up, anywhere, dot, norm
from jaxlp._lanes.target import on_accelerator
from jaxlp._solution import Status
from jaxlp._tiers.basis.crash import NOISE_ENTRY, Offers, crashed, needed_pivot
from jaxlp._tiers.basis.simplex import Basis, Ending, Simplex, Tolerances, Variables
from jaxlp._tiers.basis.tableau import OwnTableau
from jaxlp._tiers.basis.vertices import Found, found_by, judged, scaled_data, tolerances

# A variable that need not enter takes a pivot only of this share of its column's largest entry, or
# it would make the basis ill-conditioned for no gain.
_OPTIONAL_PIVOT = 1e-2
# A slack that should stay basic makes its row so much less attractive. Chosen by hand.
_RELUCTANCE = 1e-3
# Each round computes the basic solution afresh, and walks on if that shows a fault. The limits, of
# rounds and of steps for each variable, only stop a cycle. Chosen by hand.
_MOST_ROUNDS, _STEPS_FOR_VARIABLE = 5, 10
# A bound is remote at this many times the size of the solution. Its variable then enters first, as
# a free one does. Chosen by hand.
_NEARLY_FREE = 1e3
# A vertex's sums may have terms this many times those of the point that it came from, or this many
# units whatever the tolerance. Chosen by hand.
_GROWTH, _LEAST_REACH = 16.0, 1e3
# Rounding x to a float32 result may move a sum by this share of its unit. Chosen by hand.
_MOST_ROUNDED = 1e-2


class _Instance(NamedTuple):
    A: Array
    costs: Array
    y: Array
    lower: Array
    upper: Array
    offers: Offers
    tolerances: Tolerances


def _first_basis(own: _Instance, noise: float) -> Basis:
    tableau, names, places = crashed(own.A, own.offers, noise)
    basic, others = (
        Variables(take(own.y, part), take(own.lower, part), take(own.upper, part), part)
        for part in jnp.split(names, [len(tableau)])
    )
    # A free variable that found no row lies along a line of optima. It rests at 0, as in HiGHS,
    # and the first refinement moves the basic variables with it.
    is_free = jnp.isinf(others.lower) & jnp.isinf(others.upper)
    return Basis(
        basic=basic,
        others=others._replace(z=jnp.where(is_free, 0, others.z)),
        v=take(own.costs, others.names) - take(own.costs, basic.names) @ tableau,
        places=places,
        tableau=tableau,
        steps=jnp.uint32(0),
    )


def _refined(own: _Instance, basis: Basis) -> Basis:
    """One pass of refinement on the basic values and the duals, with the tableau as an inverse."""
    (m, n), T, basic, others = own.A.shape, basis.tableau, basis.basic.names, basis.others.names
    # With whole numbers the tableau's own values are exact, and the walk's are a digit off.
    direct, z = -(T @ basis.others.z), basis.basic.z
    z = jnp.where(jnp.abs(direct - z) <= 16 * jnp.finfo(T.dtype).eps * jnp.abs(z).max(), direct, z)
    y, u = (
        basis.by_name(z, basis.others.z),
        -basis.by_name(jnp.zeros(m, T.dtype), basis.v)[n:],
    )
    residual = jnp.pad(own.A @ y[:n] + y[n:], (n, 0))
    z = z - take(residual, basic) - T @ take(residual, others)
    v = own.costs - jnp.concatenate([u @ own.A, u])
    return basis._replace(basic=basis.basic._replace(z=z), v=take(v, others) - take(v, basic) @ T)


def _crossed(own: _Instance, least_pivot: float) -> Found:
    (m, n), dtype = own.A.shape, own.A.dtype
    if not m:  # with no rows, each variable goes to its nearer bound
        y = jnp.where(own.y - own.lower <= own.upper - own.y, own.lower, own.upper)
        y, places = jnp.where(jnp.isfinite(y), y, 0), jnp.arange(n, dtype=jnp.uint32)
        return Found(y=y, v=own.costs, places=places, status=jnp.int32(0), steps=jnp.uint32(0))
    tableau = OwnTableau(float(jnp.finfo(dtype).eps) ** NOISE_ENTRY)
    weights = (jnp.ones(m, dtype), jnp.ones(n, dtype))
    simplex = Simplex(
        tableau, own.tolerances, weights, _STEPS_FOR_VARIABLE * (m + n), least_pivot, pushes=True
    )

    def another_round(state: tuple[Ending, Array]) -> tuple[Ending, Array]:
        ending, rounds = state
        refined = _refined(own, ending.basis)._replace(steps=jnp.uint32(0))
        return as_one_kernel(simplex.walk, refined), rounds + 1

    basis = _first_basis(own, tableau.noise)
    first = Ending(basis, jnp.int32(Status.ITERATION_LIMIT), (basis.basic.z, basis.others.z))
    ending, _ = lax.while_loop(
        lambda s: (s[1] < 2) | ((s[0].basis.steps > 0) & (s[1] < _MOST_ROUNDS)),
        another_round,
        (first, jnp.int32(0)),
    )
    # The problem has an optimum, so a ray is rounding error: let the verifier judge the point.
    return found_by(ending._replace(status=jnp.int32(Status.OPTIMAL)), own.tolerances.primal)


def crossover(task: Task, z: Array, u: Array, partition: Array | None) -> tuple[Outcome, Array]:
    """From the optimum (z, u), in which `partition` says what rests; and the lanes that succeed.

    Without a partition, the pair is only an iterate. On CPU there is one lane.
    """
    form, scales, plan = task.form, task.scales, task.form.A.plan
    is_optimum = partition is not None
    if partition is None:
        v = form.reduced_costs(u)
        rests = jnp.abs(z - form.bound_facing(v)) * scales.v_unit() < jnp.abs(v) * scales.z_unit()
        partition = jnp.where(rests, jnp.sign(v), 0)
    unit = exact_units(scales.row, scales.column[: plan.columns])
    costs, lower, upper = scaled_data(task, unit)
    y = jnp.clip(
        with_equalities(form, on_bounds(form, z, partition), jnp.zeros((1, 1), z.dtype)) / unit,
        lower,
        upper,
    )
    wanted, prices = (
        (lower < y) & (y < upper),
        jnp.abs(join(form.reduced_costs(u)[: plan.columns], u) * unit),
    )
    # Free variables come first and fixed ones last. Short columns and rows keep the tableau sparse.
    pattern, ones = form.A.absolute().A.map_entries(jnp.sign), jnp.ones((len(y), 1), y.dtype)
    lengths = join(pattern.rmatvec(ones[plan.columns :]), ones[plan.columns :])
    room = jnp.minimum(y - lower, upper - y)  # a variable with only remote bounds is next to free
    urgency = 1 / (1 + lengths) + jnp.isinf(room) + (room > _NEARLY_FREE * positive_or(norm(y), 1))
    # Of dependent rows, the last one open takes up their disagreement. It had best be a large one.
    size = jnp.abs(y[plan.columns :]) / positive_or(norm(y[plan.columns :]), 1)
    openness = jnp.where(wanted[plan.columns :], _RELUCTANCE, 1 - size / 2) / jnp.sqrt(
        1 + pattern.matvec(ones[: plan.columns])
    )
    order = jnp.argsort(
        jnp.where(wanted, -urgency, jnp.where(lower < upper, prices, jnp.inf)), axis=0
    ).astype(jnp.uint32)
    needed = needed_pivot(task.precision)
    offers = Offers(
        order=order,
        length=(lower < upper).sum(axis=0, dtype=jnp.uint32),  # a fixed one gains nothing
        least_pivots=jnp.where(wanted, needed, _OPTIONAL_PIVOT).astype(y.dtype),
        openness=openness,
    )
    allowed = tolerances(task.precision, y, costs, jnp.where(wanted, costs, 0))
    vectors = spread((costs, y, lower, upper, offers, allowed), task.lanes)
    A = form.A.A.stacked() * unit[: plan.columns].T[:, None] / unit[plan.columns :].T[..., None]
    own = _Instance(
        jnp.broadcast_to(A, (task.lanes, *A.shape[1:])),
        *jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), vectors),
    )
    crossed = functools.partial(_crossed, least_pivot=task.precision.least_pivot)
    if on_accelerator():
        found = jax.vmap(crossed, out_axes=-1)(own)
    else:
        found = jax.tree.map(
            lambda a: a[..., None], crossed(jax.tree.map(lambda a: a.squeeze(0), own))
        )
    outcome, verdict = judged(task, found, unit, lower, upper)
    passes = (verdict.error <= 1) & (is_optimum | ~verdict.rows.inconclusive)
    return outcome, passes & _loses_no_digits(task, z, verdict)


def _loses_no_digits(task: Task, given: Array, verdict: Verdict) -> Array:
    """Whether the vertex is as good an answer as the point that it came from.

    The verifier excuses the rounding error of each sum. Where the optimal face reaches out to a
    huge bound, that error at its corner can swamp the rows and the objective. So the terms of each
    sum must not have grown much, or else be small enough for their rounding to meet the tolerance.
    """
    form, scales, precision, vertex = task.form, task.scales, task.precision, verdict.rows.z
    reach = jnp.minimum(precision.tol / precision.rounding, _MOST_ROUNDED / precision.data)
    reach = jnp.maximum(reach, _LEAST_REACH)
    in_rows = jnp.maximum(_GROWTH * form.row_terms(given), reach * scales.primal / scales.row)
    old_terms, new_terms = (add_up(jnp.abs(form.c * z)) for z in (given, vertex))
    cost_unit = jnp.abs(dot(form.c, given)) + jnp.minimum(1, scales.primal * scales.dual)
    in_cost = jnp.maximum(_GROWTH * old_terms, reach * cost_unit)
    return ~anywhere(verdict.rows.terms > in_rows) & (new_terms <= in_cost)
