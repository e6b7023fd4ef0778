"""Mends a partition that is wrong by one variable, with the factor that the exact step has made.

Near a tie, float32 cannot tell whether a variable is basic. A ratio test, as in the simplex method,
can. A primal fault sends u along a direction until a variable enters, and a dual fault sends z
along one until a variable comes to rest.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import Candidate, is_independent, on_bounds
from jaxlp._core.form import Form
from jaxlp._core.scaling import Scales
from jaxlp._core.system import Solve
from jaxlp._core.verify import Precision
from jaxlp._lanes.ops import stored
from jaxlp._lanes.reductions import dot, largest, sums_and_peaks

# Less than eps to this power, in units, is rounding error. Chosen by hand.
_NOISE_POWER = 0.7
# Near ties differ by less than that, and by more than the verifier allows. So a price counts from
# the verifier's bound on, if it is this many times the error that the solve left on a basis. Chosen
# by hand.
_ABOVE_ERROR = 10
# A row of several terms may be off by this many times the disagreement of its data, without lacking
# a basic variable. Chosen by hand.
_DISAGREEMENTS = 4
# A solve that leaves this share of the verifier's bound is refined. The verifier measures each row
# against its own terms, so it can refuse what is within its bound in units.
_BLUNT = 0.25


class Fault(NamedTuple):
    """The worst that is wrong with a candidate."""

    exists: Array
    is_primal: Array
    miscounted: Array  # a basic variable is lacking, or there is one too many
    culprit: Array  # otherwise, the variable that is outside its bounds or wrongly priced
    v: Array
    residual: Array
    is_blunt: Array  # the solve has left more than the verifier may accept


def worst_fault(
    form: Form, scales: Scales, precision: Precision, candidate: Candidate, is_accurate: bool
) -> Fault:
    """Only if the solve `is_accurate` can the closest ties be told from its errors."""
    z, partition = candidate.z, candidate.partition
    v, residual = stored(form.reduced_costs(candidate.u)), stored(form.primal_residual(z))
    price = jnp.where(form.fixed, 0, v * (1 / scales.v_unit()))
    outside, mispriced = jnp.abs(z - form.clip(z)) * (1 / scales.z_unit()), -partition * price
    lacking, surplus, most_outside, most_mispriced = sums_and_peaks([], [
        jnp.abs(scales.row * residual) * (1 / scales.primal),
        jnp.where(partition == 0, jnp.abs(price), 0), outside, mispriced,
    ], rough=True)  # fmt: skip
    noise = max(precision.eps**_NOISE_POWER, precision.sharp)
    least_primal = max(noise, _DISAGREEMENTS * precision.disagreement)
    # On independent columns, a reduced cost is that error. On others it may be a tie's difference.
    error = jnp.where(candidate.independent, _ABOVE_ERROR * surplus, 0)
    least_dual = jnp.clip(error, precision.sharp, noise) if is_accurate else noise
    miscounted = (lacking > least_primal) | (surplus > least_dual)
    primal = jnp.where(miscounted, lacking, most_outside)
    dual = jnp.where(miscounted, surplus, most_mispriced)
    is_primal = (primal > least_primal) & (primal > dual)
    # The sizes may be rounded differently here than where their peaks were taken.
    culprit = jnp.where(is_primal, outside, mispriced) >= (1 - 4 * precision.eps) * jnp.where(
        is_primal, primal, dual
    )
    exists = is_primal | (dual > least_dual)
    is_blunt = jnp.maximum(lacking - precision.disagreement, surplus) > _BLUNT * precision.sharp
    return Fault(exists, is_primal, miscounted, culprit & ~miscounted, v, residual, is_blunt)


class Exchange(NamedTuple):
    """A move along (dz, du), until the variable that `blocks` changes sides in the partition."""

    partition: Array
    blocks: Array
    dz: Array
    du: Array
    pivot: Array
    length: Array


def exchange_for(
    form: Form, scales: Scales, precision: Precision, solve: Solve, old: Candidate, fault: Fault
) -> Exchange:
    """`solve` is the exact step's, for the old partition."""
    z, v, basic, is_primal = old.z, fault.v, old.partition == 0, fault.is_primal
    leaving_side = jnp.sign(form.clip(z) - z)
    entry = jnp.where(fault.culprit & ~is_primal, old.partition, 0).astype(z.dtype)
    dz, du = solve(
        jnp.where(is_primal & fault.miscounted, fault.residual, -form.A.matvec(entry)),
        jnp.where(
            is_primal, -leaving_side * fault.culprit, jnp.where(basic & fault.miscounted, v, 0)
        ),
    )
    dz, dv = stored(dz + entry), stored(-form.A.rmatvec(du))

    # The ratio test, as a largest inverse.
    floor = precision.eps**_NOISE_POWER
    entering = jnp.where(form.fixed, 0, -old.partition * dv) / (
        jnp.abs(v) + floor * scales.v_unit()
    )
    resting = jnp.abs(dz) / (jnp.abs(z - form.bound_facing(-dz)) + floor * scales.z_unit())
    urgency = stored(jnp.where(is_primal, entering, resting))
    blocks = (urgency == largest(urgency)) & (urgency > 0)
    partition = jnp.where(fault.culprit, jnp.where(is_primal, leaving_side, 0), old.partition)
    partition = jnp.where(blocks, jnp.where(is_primal, 0, -jnp.sign(dz)), partition)
    partition = stored(partition.astype(jnp.int8))

    pivot, way = sums_and_peaks([
        jnp.where(blocks, jnp.where(is_primal, -dv, dz), 0),
        jnp.where(blocks, jnp.where(is_primal, v, on_bounds(form, z, partition) - z), 0),
    ], [])  # fmt: skip
    # At a degenerate vertex nothing may block. The culprit then changes sides where it stands.
    pivot = jnp.where(pivot == 0, jnp.inf, pivot)
    return Exchange(partition, blocks, dz, du, pivot, way / pivot)


def moved(old: Candidate, fault: Fault, exchange: Exchange) -> Candidate:
    """A start for the exact step on the new partition."""
    tau, alpha = (jnp.where(own, exchange.length, 0) for own in (~fault.is_primal, fault.is_primal))
    return old._replace(
        z=old.z + tau * exchange.dz, u=old.u + alpha * exchange.du, partition=exchange.partition
    )


def exchanged(
    form: Form, scales: Scales, solve: Solve, old: Candidate, fault: Fault, exchange: Exchange
) -> Candidate:
    """The exact step on the new partition, by the factor of the old one."""
    partition, blocks, dz, du, pivot, length = exchange
    z, v, basic, is_primal = old.z, fault.v, old.partition == 0, fault.is_primal
    # The blocking variable takes whatever value leaves the rest solvable with the old factor.
    settled = stored(on_bounds(form, z, partition))
    residual = form.primal_residual(settled)
    slope, probed = sums_and_peaks([dz * v, jnp.where(blocks, old.leftover, 0)], [])
    value = jnp.where(blocks, jnp.where(is_primal, dot(du, residual), slope) / pivot, 0)
    z_change, u_change = solve(
        jnp.where(is_primal, residual - form.A.matvec(value), 0),
        jnp.where(basic & ~is_primal, v - value, 0),
    )
    z = jnp.where(is_primal, settled + value + z_change, z + length * dz)
    leftover = old.leftover - jnp.where(is_primal, 0, probed / pivot) * dz
    return old._replace(
        z=on_bounds(form, z, partition),
        u=old.u + jnp.where(is_primal, length * du, u_change),
        partition=partition,
        independent=is_independent(scales, leftover),
        leftover=leftover,
    )
