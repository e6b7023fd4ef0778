"""Judges a candidate from scratch, on the user's own data: nothing here trusts the iteration.

Every OPTIMAL rests on the inequalities below. A candidate *passes* if it meets the tolerance. It is
*sharp* if each row and column also holds to the rounding error of its own terms, so that no scale,
however wild, can have hidden a fault. The basis and quick tiers accept only what is sharp. Each
`error` is a multiple of what is allowed, so that at most 1 passes.

Write ρ for `Precision.rounding`, σ for `.sharp` and δ for `.disagreement`. First x is clipped to
its bounds, and each slack is made from A x and clipped too. So z = (x, s) meets its bounds exactly,
and

    r = b − Āz,        t = |b| + |Ā||z|        are the rows' residuals and their terms,
    v = c − Āᵀu,       w = |c| + |Ā|ᵀ|u|       the reduced costs and their terms.

An equation with terms t is allowed a(t) = tol·min(unit, own, 1 + ‖data‖∞) + min(tol, max(ρ,
δ))·trusted.
`unit` is its size in the equilibrated problem, and `trusted` that size without outliers. `own` is
t, plus `trusted` if the equation has no data of its own. The least of the three is taken, so that
neither a tiny part of the model nor one huge entry loosens the test.

An optimum passes if all of these hold:

1. Rows. |rᵢ| ≤ a(tᵢ) + ρtᵢ, and ‖r‖∞ ≤ tol·(1 + ‖t‖∞).
2. Columns. Let dⱼ be the distance from zⱼ to the bound that vⱼ pushes it towards. Where that bound
   is absent or remote, vⱼ is a dual residual: |vⱼ| ≤ a(wⱼ) + ρwⱼ, and |vⱼ| ≤ tol·(1 + ‖w‖∞).
3. Gap. By weak duality the objective is within G = Σ|vⱼ|dⱼ + |uᵀr| of the optimum, where |zⱼ|
   stands for a remote dⱼ, and ρwⱼ is taken off each |vⱼ|. With S = |objective| + min(1, a share of
   the cost's unit), G ≤ tol·S, up to the rounding of Σ|cⱼzⱼ| and of Σ|uᵢ|tᵢ.
4. Noise. That last rounding is itself small, or G means nothing: eps·Σ|uᵢ|tᵢ ≤ max(10·tol, 1e-6)·S.
5. No chain of rows has divided a real dual residual down to pass 2: see `chains.py`.

Where b was shifted to make its rows agree, what the duals make of that shift counts as noise. The
exception is float32 data that no attempt could solve as it stands. Its inequalities are moved out
by their rounding, and the answer to that problem passes if the shift is worth little of the cost.

It is sharp if, besides, |rᵢ| ≤ σ·own + δtᵢ, and so is the distance of a resting slack from its
limit; |vⱼ| ≤ σ·own wherever dⱼ > 0; with float32 data, its rounding times Σ|uᵢ|tᵢ is small beside
the cost; and the rows are conclusive. They are *inconclusive* if ρtᵢ > 100·tol·unit, since rounding
in so huge a z could hide an infeasibility. Such a point passes only once another has shown the
problem to be feasible.

A central point passes if 1 holds, c − Āᵀu matches the sides' duals as in 2, every product gap·dual
is within tol·μ of μ, and each residual, times the variable that it acts on, is far below μ.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.chains import hides_residual
from jaxlp._core.exact_step import LOOSELY, Candidate
from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales, inverse_size
from jaxlp._lanes.ops import stored, total
from jaxlp._lanes.reductions import largest, norm, sums_and_peaks

# Beyond this many tolerances of a row's unit, rounding in a huge z could hide a violation. Chosen
# by hand.
_MOST_ROUNDING = 100.0
# A bound this many times farther away than z is large cannot account for a reduced cost. Chosen by
# hand.
_REMOTE = 1e3
# Near zero, the gap is relative to this share of the cost's unit, or to 1 if that is less. Chosen
# by hand.
_LEAST_COST = 1e-2
# Rounding may leave the objective uncertain by this many tolerances, or by this relative error.
# Chosen by hand.
_MOST_NOISE, _NOISE_ALWAYS_ALLOWED = 10.0, 1e-6
# Rounding float32 data may leave a sharp answer's objective uncertain by this share of its terms.
# Duals that price only rounding error reach about 1, and those of real models stay far below.
_MOST_DOUBT = 1e-2
# At a central point, a residual times the variable that it acts on must be below this share of μ,
# and so must its rounding error. Chosen by hand.
_LOCAL_RESIDUAL, _LOCAL_NOISE = 1e-4, 1e-2


class Precision(NamedTuple):
    tol: Array
    eps: float  # of the working precision
    data: float  # the relative error of the data as given

    @property
    def rounding(self) -> float:
        """The relative error of a sum."""
        return 16 * self.eps

    @property
    def sharp(self) -> float:
        """The relative error that one solve with a fair basis leaves."""
        return max(512 * self.eps, self.data / 100)

    @property
    def disagreement(self) -> float:
        """By how much rounding the data can set dependent rows apart."""
        return 4 * self.data

    @property
    def least_pivot(self) -> float:
        """A smaller entry of a scaled tableau may be only rounding error, of the sums or the data.

        Rows that are dependent but for their rounding leave such entries, and a pivot on one would
        impose a constraint that the user never meant.
        """
        return max(self.eps**0.55, 100 * self.data)

    @property
    def coarse(self) -> bool:
        return self.data > self.rounding


class Rows(NamedTuple):
    """The primal half of a verdict."""

    z: Array  # within its bounds, with the slacks that x implies
    violation: Array
    terms: Array
    binding: Array  # the distance from its limit within which a row counts as on it
    failing: Array  # the violations of the rows that do not pass
    relative: Array
    error: Array
    sharp: Array
    inconclusive: Array  # z is so large that rounding could hide an infeasibility


class Verdict(NamedTuple):
    rows: Rows
    v: Array  # c − Āᵀu, with exact zeros where that is only rounding error
    partition: Array  # the candidate's, as the reduced costs bear it out
    cost: Array
    residuals: Array  # the three relative figures reported to the user
    error: Array
    sharp: Array


def _ratio(residual: Array, allowed: Array) -> Array:
    return jnp.where(residual == 0, 0, jnp.abs(residual) / allowed)


def _worst(*errors: Array) -> Array:
    worst = functools.reduce(jnp.maximum, errors)
    return jnp.where(jnp.isfinite(worst), worst, jnp.inf)


def _allowances(
    precision: Precision, unit: Array, trusted: Array, terms: Array, data: Array
) -> tuple[Array, Array]:
    """The residual allowed in each equation, apart from rounding in its terms; and its own size.

    It is the least of three measures: the equilibrated problem's, the equation's own, and the
    user's. So a part of the problem in tiny units is still solved.
    """
    own = terms + jnp.where(data == 0, trusted, 0)
    strictest = jnp.minimum(jnp.minimum(unit, own), stored(1 + norm(data)))
    floor = jnp.minimum(precision.tol, max(precision.rounding, precision.disagreement))
    return precision.tol * strictest + floor * trusted, own


def _least_terms(product: Callable[[Array], Array], values: Array, data: Array) -> Array:
    """About the least nonzero term of each equation. `product` is by the inverse of each entry.

    Where growth compounds, all the terms of an equation are huge, and rounding swamps none of them.
    """
    return inverse_size(product(inverse_size(values)) + inverse_size(data))


def judge_rows(
    form: Form,
    scales: Scales,
    precision: Precision,
    z: Array,
    b_shift: Array | float,
    graded: bool = False,
) -> Rows:
    """`b_shift` is the disagreement between dependent rows. It counts in the reported residual."""
    A, claimed = form.A, form.clip(z)
    x = claimed[: A.plan.columns]
    activity = A.A.matvec(x)
    z = stored(form.clip(A.with_slacks(x, activity)))
    violation = stored(form.b + b_shift - activity - A.on_rows(z))
    terms, slack = stored(form.row_terms(z)), jnp.abs(A.on_rows(z))
    unit = jnp.maximum(scales.primal / scales.row, slack)
    # A resting slack claims that its row binds. Its limit is then the row's data.
    rests = total(side.present & (claimed == side.bound) for side in form.sides)
    data = jnp.abs(form.b) + jnp.abs(A.on_rows(jnp.where(rests, claimed, z)))
    allowed, own = _allowances(precision, unit, scales.trusted_z(1 / scales.row), terms, data)
    allowed = stored(allowed + precision.rounding * terms)
    off_claim = jnp.abs(violation) + A.on_rows(stored(jnp.where(rests, jnp.abs(z - claimed), 0)))
    binding = precision.sharp * own + precision.disagreement * terms
    sharply = jnp.minimum(binding, allowed)
    if graded:
        unit = jnp.maximum(unit, _least_terms(A.map_entries(inverse_size).matvec, z, form.b))
    excess = stored(
        jnp.where(
            precision.rounding * terms > _MOST_ROUNDING * precision.tol * unit,
            jnp.inf,
            off_claim - sharply,
        )
    )
    worst, size, worst_excess = sums_and_peaks([], [jnp.abs(violation - b_shift), terms, excess])
    relative, errors = worst / (1 + size), stored(_ratio(violation, allowed))
    return Rows(
        z,
        violation,
        terms,
        binding,
        jnp.where(errors > 1, violation, 0),
        relative,
        _worst(largest(errors), relative / precision.tol, 0 * size),
        (worst_excess <= 0) & (relative <= precision.tol),
        jnp.isposinf(worst_excess),
    )


class _Columns(NamedTuple):
    v: Array
    terms: Array
    allowed: Array
    own: Array


def _columns(form: Form, scales: Scales, precision: Precision, u: Array) -> _Columns:
    terms = stored(jnp.abs(form.c) + form.A.absolute().rmatvec(jnp.abs(u)))
    allowances = _allowances(precision, scales.v_unit(), scales.trusted_v(), terms, form.c)
    return _Columns(stored(form.reduced_costs(u)), terms, *allowances)


def judge_optimum(
    form: Form,
    scales: Scales,
    precision: Precision,
    rows: Rows,
    candidate: Candidate,
    b_shift: Array | float,
    offset: Array,
    graded: bool,
    loosened: Array | bool,
) -> Verdict:
    u = candidate.u
    (v, terms, allowed, own), z, tol = _columns(form, scales, precision, u), rows.z, precision.tol
    # A huge u earns no more allowance for its rounding than the costs themselves can justify.
    most_rounding = _MOST_ROUNDING * tol * scales.trusted_v() + precision.rounding * jnp.abs(form.c)
    if graded:
        most_rounding += (
            _MOST_ROUNDING * tol * _least_terms(form.A.map_entries(inverse_size).rmatvec, u, form.c)
        )
    rounding = jnp.minimum(precision.rounding * terms, most_rounding)
    # A reduced cost that faces no bound, or only a remote one, is a dual residual.
    distance = jnp.abs(z - form.bound_facing(v))
    remote = distance > _REMOTE * (jnp.abs(z) + scales.trusted_z())
    unpriced = jnp.where(remote, v, 0)
    slackness = jnp.maximum(jnp.abs(v) - rounding, 0) * jnp.where(remote, jnp.abs(z), distance)
    # A slack that `judge_rows` found to bind may be a rounding error away from its limit.
    plan = form.A.plan
    away = distance > jnp.pad(rows.binding[plan.equalities :], ((plan.columns, 0), (0, 0)))
    wrong = jnp.where(away, jnp.abs(v), -jnp.abs(v)) + precision.eps * terms
    sharply = jnp.minimum(precision.sharp * own, allowed + rounding)
    excess = jnp.where(form.fixed, 0, wrong - sharply)
    slackness, unpriced, excess = map(stored, (slackness, unpriced, excess))
    gap, cost, cost_terms, mispricing, dual_terms, shifted, worst, size, worst_excess = (
        sums_and_peaks(
            [
                slackness,
                form.c * z,
                jnp.abs(form.c * z),
                u * rows.violation,
                jnp.abs(u) * rows.terms,
                jnp.abs(u * b_shift),
            ],
            [jnp.abs(unpriced), terms, excess],
        )
    )

    size_of_cost = cost_terms + scales.primal * scales.dual
    if precision.coarse:
        shifted = jnp.where(loosened & (shifted <= _MOST_DOUBT * size_of_cost), 0, shifted)
    noise = precision.eps * dual_terms + shifted
    objective = jnp.minimum(jnp.abs(cost), jnp.abs(cost + offset))
    least = scales.least_primal * scales.least_dual
    scale = objective + jnp.minimum(1, _LEAST_COST * scales.primal * scales.dual)
    inherent = (
        precision.rounding * cost_terms + jnp.minimum(tol, precision.eps**0.5) * _LEAST_COST * least
    )
    # The gap is only known to within `noise`, so too much of that fails, whatever the gap seems.
    most_noise = jnp.maximum(_MOST_NOISE * tol, _NOISE_ALWAYS_ALLOWED) * scale + inherent
    excused = inherent + jnp.minimum(precision.rounding / precision.eps * noise, most_noise)
    gap = gap + jnp.abs(mispricing)
    dual, relative_gap = worst / (1 + size), gap / (1 + objective + excused / tol)
    overall = _worst(dual / tol, _ratio(gap, tol * scale + excused), _ratio(noise, most_noise))
    overall = jnp.where(hides_residual(form, scales, tol, u), jnp.maximum(overall, 2), overall)
    error = _worst(overall, rows.error, largest(_ratio(unpriced, allowed + rounding)))
    residuals = jnp.stack(jnp.broadcast_arrays(rows.relative, dual, relative_gap))
    if precision.coarse:
        # If rounding the data could move the objective this much, the duals may price a row that
        # is nothing but rounding error. Such an answer may pass, but only for want of a better.
        worst_excess = jnp.where(
            precision.data * dual_terms > _MOST_DOUBT * size_of_cost, 1, worst_excess
        )
    return Verdict(
        rows=rows,
        v=jnp.where(jnp.abs(v) <= sharply, 0, v),
        partition=_borne_out(candidate.partition, v, jnp.abs(v) > allowed + rounding, away),
        cost=cost,
        residuals=residuals,
        error=error,
        sharp=(overall <= 1) & rows.sharp & (worst_excess <= 0),
    )


def _borne_out(claimed: Array, v: Array, is_priced: Array, away: Array) -> Array:
    """A variable that its price holds on a bound rests there, though it was named basic."""
    held = jnp.where(away, 0, jnp.sign(v)).astype(jnp.int8)
    return jnp.where(is_priced, jnp.where(claimed == 0, held, claimed), LOOSELY * claimed)


def judge_centre(
    form: Form, scales: Scales, precision: Precision, rows: Rows, point: Point, mu: Array
) -> Verdict:
    """Whether `point` is the central point for μ.

    Its residuals must also be small beside μ itself. Otherwise they, and not the problem, would
    be what holds it off the boundary or from infinity, and its derivative would be theirs.
    """
    (v, terms, allowed, _), tol = _columns(form, scales, precision, point.u), precision.tol
    unpriced = form.dual_residual(point)
    allowed += precision.rounding * terms + tol * total(point.duals)
    pairs = list(zip(form.sides, point.gaps, point.duals, form.bound_residuals(point), strict=True))
    off_centre = total(
        jnp.where(side.present, jnp.abs(gap * dual / mu - 1), 0)
        + jnp.abs(r) / (gap + scales.z_unit())
        for side, gap, dual, r in pairs
    )

    def local(residual: Array, terms: Array, lever: Array) -> Array:
        real = jnp.maximum(jnp.abs(residual) - precision.rounding * terms, 0)
        return (
            jnp.maximum(real / _LOCAL_RESIDUAL, precision.eps * terms / _LOCAL_NOISE) * lever / mu
        )

    gaps = (jnp.where(side.present, gap, jnp.inf) for side, gap, _, _ in pairs)
    room = functools.reduce(jnp.minimum, gaps, jnp.abs(rows.z) + scales.trusted_z())
    # A row's price is at least a typical one, unless its slack has room to spare.
    price = jnp.abs(point.u) + jnp.minimum(
        scales.trusted_v(1 / scales.row), mu / form.A.on_rows(room)
    )
    cost, worst, size, error, gap, local_dual, local_primal = sums_and_peaks(
        [form.c * rows.z],
        [
            jnp.abs(unpriced),
            terms,
            _ratio(unpriced, allowed),
            off_centre,
            jnp.where(form.fixed, 0, local(unpriced, terms, room)),
            local(rows.violation, rows.terms, price),
        ],
    )
    dual = worst / (1 + size)
    error = _worst(rows.error, error, dual / tol, gap / tol, local_dual, local_primal)
    residuals = jnp.stack(jnp.broadcast_arrays(rows.relative, dual, gap))
    pinned = form.fixed.astype(jnp.int8)
    return Verdict(rows, v, pinned, cost, residuals, error, (error <= 1) & ~rows.inconclusive)
