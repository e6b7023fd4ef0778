"""The dual and then the primal simplex method for one instance, on either kind of tableau.

All quantities are scaled. Each phase steers by a perturbed copy of the vector that it keeps
feasible, so that ties in its ratio test go to large pivots and it does not cycle. The dual phase's
copy also has its wrong signs shifted away, so no phase 1 is needed.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._lanes.loops import entry_at, with_entry_at
from jaxlp._lanes.ops import stored, take
from jaxlp._lanes.target import on_accelerator
from jaxlp._solution import Status
from jaxlp._tiers.basis.tableau import Pivot, Tableau

# The size of the perturbations in units, as a power of eps. Chosen by hand.
_PERTURBATION = 0.65


class Variables(NamedTuple):
    """The basic ones or the others, in the tableau's order."""

    z: Array
    lower: Array
    upper: Array
    names: Array


class Basis(NamedTuple):
    basic: Variables
    others: Variables
    v: Array  # the reduced costs of the others
    places: Array  # of each variable, among the basic ones and then the others
    tableau: Any  # its state
    steps: Array

    def by_name(self, on_basic: Array, on_others: Array) -> Array:
        return take(stored(jnp.concatenate([on_basic, on_others])), self.places)


class Ending(NamedTuple):
    basis: Basis
    status: Array  # only a claim, for the verifier
    ray: tuple[
        Array, Array
    ]  # a row's coefficients or a direction, on the basic variables and the others


class Tolerances(NamedTuple):
    primal: Array
    fixed: Array  # for a basic variable that is fixed, which may stand for a dependent row
    dual: Array
    primal_unit: Array
    dual_unit: Array


def peak(score: Array) -> tuple[Array, Array]:
    """Where nonnegative scores are largest, and whether that one is positive."""
    if on_accelerator() or score.dtype != np.float64:
        index = lax.argmax(score, 0, np.uint32)
        return index, entry_at(score, index) > 0
    # Such floats are ordered as their bits are, and an integer maximum vectorises.
    bits, low = lax.bitcast_convert_type(score, np.int64), 2 ** len(score).bit_length() - 1
    keys, zeros = (bits & ~low) | lax.iota(np.int64, len(score)), (np.int64(0), np.int64(0))
    # With a second result, XLA does not split the reduction into stages.
    key, top = lax.reduce((keys, bits), zeros, lambda p, q: tuple(map(lax.max, p, q)), (0,))
    return (key & low).astype(np.uint32), top > 0


def exchanged(tableau: Tableau, old: Basis, pivot: Pivot, step: Array, resting: Array) -> Basis:
    """The entering variable moves by `step`. Whichever of the two ends nonbasic is `resting`."""
    r, e, happens = pivot.leaving, pivot.entering, pivot.happens
    basic = old.basic._replace(z=old.basic.z - step * pivot.column)
    leaver, entrant = (
        Variables(*(stored(entry_at(a, k)[None])[0] for a in part))
        for part, k in ((basic, r), (old.others, e))
    )
    inside, outside = jax.tree.map(
        lambda a, b: jnp.where(happens, a, b),
        (entrant._replace(z=entrant.z + step), leaver),
        (leaver, entrant),
    )
    places = with_entry_at(
        with_entry_at(old.places, inside.names, r), outside.names, len(basic.z) + e
    )
    return Basis(
        basic=Variables(*(with_entry_at(a, r, new) for a, new in zip(basic, inside, strict=True))),
        others=Variables(
            *(
                with_entry_at(a, e, new)
                for a, new in zip(old.others, outside._replace(z=resting), strict=True)
            )
        ),
        v=_repriced(old.v, pivot),
        places=places,
        tableau=tableau.pivoted(old.tableau, pivot),
        steps=old.steps + 1,
    )


def _repriced(v: Array, pivot: Pivot) -> Array:
    own = stored(entry_at(v, pivot.entering)[None])[0]
    rate = own * pivot.inverse
    return with_entry_at(v - rate * pivot.row, pivot.entering, jnp.where(pivot.happens, -rate, own))


def _devex(weights: Array, line: Array, index: Array, pivot: Pivot) -> Array:
    own = stored(entry_at(weights, index)[None])[0]
    scaled = own * pivot.inverse**2
    return with_entry_at(
        jnp.maximum(weights, scaled * line**2),
        index,
        jnp.where(pivot.happens, jnp.maximum(scaled, 1), own),
    )


class _Phase(NamedTuple):
    basis: Basis
    steering: Array  # the perturbed copy
    weights: Array
    chosen: Array  # the worst fault
    has_fault: Array
    ray: Array
    has_ray: Array


@dataclasses.dataclass(frozen=True)
class Simplex:
    tableau: Tableau
    tolerances: Tolerances
    weights: tuple[Array, Array]  # the squared lengths of the first tableau's rows and columns
    most_steps: Any
    least_pivot: float
    pushes: bool = False  # nonbasic variables may start between their bounds

    def walk(self, start: Basis) -> Ending:
        dual = self._dual(start)
        primal = self._primal(dual.basis, ~dual.has_fault)
        basis, m, n = primal.basis, len(start.basic.z), len(start.v)
        status = jnp.where(
            dual.has_fault | primal.has_fault, Status.ITERATION_LIMIT.value, Status.OPTIMAL.value
        )
        status = jnp.where(primal.has_ray, Status.UNBOUNDED.value, status)
        status = jnp.where(dual.has_ray, Status.INFEASIBLE.value, status)
        above = jnp.sign(
            entry_at(basis.basic.z, dual.chosen) - entry_at(basis.basic.lower, dual.chosen)
        )
        way = -jnp.sign(entry_at(basis.v, primal.chosen))
        ray = (
            jnp.where(
                dual.has_ray,
                above * (jnp.arange(m, dtype=np.uint32) == dual.chosen),
                -way * primal.ray,
            ),
            jnp.where(
                dual.has_ray,
                above * dual.ray,
                way * (jnp.arange(n, dtype=np.uint32) == primal.chosen),
            ),
        )
        return Ending(basis, status.astype(jnp.int32), ray)

    def _run(self, step: Any, first: _Phase) -> _Phase:
        return lax.while_loop(
            lambda s: s.has_fault & ~s.has_ray & (s.basis.steps < self.most_steps), step, first
        )

    def _perturbation(self, like: Array, unit: Array) -> Array:
        sizes = np.random.default_rng(0).uniform(1, 2, len(like)).astype(like.dtype)
        return float(jnp.finfo(like.dtype).eps) ** _PERTURBATION * unit * sizes

    def _dual(self, start: Basis) -> _Phase:
        least, tolerances = self.least_pivot, self.tolerances

        def worst(basic: Variables, weights: Array) -> tuple[Array, Array]:
            outside = jnp.maximum(basic.lower - basic.z, basic.z - basic.upper)
            allowed = jnp.where(basic.lower < basic.upper, tolerances.primal, tolerances.fixed)
            return peak(jnp.where(outside > allowed, outside**2 / weights, 0))

        def step(old: _Phase) -> _Phase:
            basis, r, (z, lower, upper, _) = old.basis, old.chosen, old.basis.others
            value, low, high = (entry_at(a, r) for a in basis.basic[:3])
            target, row = jnp.clip(value, low, high), self.tableau.row(basis.tableau, r)
            a = jnp.sign(value - target) * row
            may_enter = ((a > least) & (z < upper)) | ((a < -least) & (z > lower))
            e, found = peak(
                jnp.where(may_enter, jnp.abs(a) / (jnp.abs(old.steering) + tolerances.dual), 0)
            )
            pivot = Pivot(r, e, row, self.tableau.column(basis.tableau, e), found)
            resting = jnp.where(found, target, entry_at(z, e))
            basis = exchanged(self.tableau, basis, pivot, (value - target) * pivot.inverse, resting)
            weights = _devex(old.weights, pivot.column, r, pivot)
            chosen, has_fault = worst(basis.basic, weights)
            return _Phase(
                basis,
                _repriced(old.steering, pivot),
                weights,
                jnp.where(found, chosen, r),
                has_fault,
                row,
                ~found,
            )

        z, lower, upper, _ = start.others
        side = (z < upper).astype(z.dtype) - (z > lower)
        steering = side * (
            jnp.maximum(side * start.v, 0) + self._perturbation(z, tolerances.dual_unit)
        )
        first = _Phase(
            start,
            steering,
            self.weights[0],
            *worst(start.basic, self.weights[0]),
            z,
            jnp.array(False),
        )
        return self._run(step, first)

    def _primal(self, start: Basis, wanted: Array) -> _Phase:
        least, tolerances = self.least_pivot, self.tolerances

        def is_superbasic(z: Array, lower: Array, upper: Array) -> Array:
            return (
                (lower < z)
                & (z < upper)
                & (jnp.isfinite(lower) | jnp.isfinite(upper))
                & self.pushes
            )

        def worst(basis: Basis, weights: Array) -> tuple[Array, Array]:
            (z, lower, upper, _), v = basis.others, basis.v
            gains = ((v < -tolerances.dual) & (z < upper)) | ((v > tolerances.dual) & (z > lower))
            return peak(
                jnp.where(
                    is_superbasic(z, lower, upper),
                    jnp.finfo(v.dtype).max,
                    jnp.where(gains, v**2 / weights, 0),
                )
            )

        def step(old: _Phase) -> _Phase:
            basis, e, (z, lower, upper, _) = old.basis, old.chosen, old.basis.basic
            value, low, high = (entry_at(a, e) for a in basis.others[:3])
            rises = jnp.where(
                is_superbasic(value, low, high),
                high - value < value - low,
                entry_at(basis.v, e) < 0,
            )
            far, column = jnp.where(rises, high, low), self.tableau.column(basis.tableau, e)
            a = jnp.where(rises, -column, column)
            room = jnp.maximum(jnp.where(a > 0, upper - old.steering, old.steering - lower), 0)
            r, found = peak(
                jnp.where(jnp.abs(a) > least, jnp.abs(a) / (room + tolerances.primal), 0)
            )
            entry = entry_at(column, r)
            target = jnp.where((entry < 0) == rises, entry_at(upper, r), entry_at(lower, r))
            own_step, steered_step = ((entry_at(a, r) - target) / entry for a in (z, old.steering))
            blocked = found & (jnp.abs(steered_step) < jnp.abs(far - value))
            has_ray = ~blocked & jnp.isinf(far)
            far = jnp.where(has_ray, value, far)
            own_step, steered_step = (
                jnp.where(blocked, a, far - value) for a in (own_step, steered_step)
            )
            pivot = Pivot(r, e, self.tableau.row(basis.tableau, r), column, blocked)
            basis = exchanged(self.tableau, basis, pivot, own_step, jnp.where(blocked, target, far))
            steering = stored(old.steering - steered_step * column)
            steering = with_entry_at(
                steering, r, jnp.where(blocked, value + steered_step, entry_at(steering, r))
            )
            weights = _devex(old.weights, pivot.row, e, pivot)
            chosen, has_fault = worst(basis, weights)
            return _Phase(
                basis, steering, weights, jnp.where(has_ray, e, chosen), has_fault, column, has_ray
            )

        z, lower, upper, _ = start.basic
        margin = jnp.minimum(self._perturbation(z, tolerances.primal_unit), (upper - lower) / 2)
        chosen, has_fault = worst(start, self.weights[1])
        steering = jnp.clip(z, lower + margin, upper - margin)
        return self._run(
            step,
            _Phase(
                start, steering, self.weights[1], chosen, has_fault & wanted, z, jnp.array(False)
            ),
        )
