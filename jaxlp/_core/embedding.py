"""Newton's method on the homogeneous self-dual embedding (Ye, Todd and Mizuno, 1994).

The embedding multiplies b, c and the bounds by one more unknown, t ≥ 0. It asks that the primal
objective plus a slack κ ≥ 0 equal the dual one, and that t·κ vanish with the other products. It
always has a solution: with t > 0 if the LP has one, and otherwise with t = 0 and a ray.

Each iterate is divided by its t, so that it stays a point p of the LP itself. Where t would fall,
that point grows, until it has the solution's size or runs off along a ray. The embedding's
direction is then d + Δt·(E + p). Here d is the LP's own direction, E is the one for changes of
−2·gap·dual, and the equation of the objectives gives Δt. After the division, a full step is

    (d + Δt·E) / (1 + Δt).
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Form, Point
from jaxlp._core.methods import step_lengths
from jaxlp._core.newton import Newton, Step
from jaxlp._lanes.ops import total
from jaxlp._lanes.reductions import add_up, dot
from jaxlp.steps import StepRule

_LEAST_T = 0.01  # after a step from t = 1; chosen by hand


def embedded(form: Form, point: Point) -> Point:
    """With t·κ at the mean of the other products."""
    return point._replace(kappa=point.complementarity() / form.side_count)


def _excess(form: Form, point: Point) -> Array:
    """The primal objective plus κ, less the dual one. It is linear, so it takes directions too."""
    assert point.kappa is not None
    b = form.primal_residual(jnp.where(form.fixed, form.sides[0].bound, 0))
    bounds = total(s.sign * s.bound * dual for s, dual in zip(form.sides, point.duals, strict=True))
    costs = jnp.where(form.fixed, 0, form.c * point.z)
    return add_up(costs - bounds) - dot(b, point.u) + point.kappa


def embedded_step(newton: Newton, rule: StepRule, *, final: Array | float) -> Step:
    """The predictor and Mehrotra's corrector, for products that should end at `final`."""
    form, point, kappa = newton.form, newton.point, newton.point.kappa
    assert kappa is not None
    count = form.side_count + 1
    both = lax.map(newton.move, tuple(jnp.stack([-2 * p, final - p]) for p in newton.products))
    outward = jax.tree.map(lambda a: a[0], both)._replace(kappa=-2 * kappa)
    predictor = jax.tree.map(lambda a: a[1], both)._replace(kappa=final - kappa)
    excess = _excess(form, point) - count * final

    def change_of_t(move: Point, share: Array | float) -> Array:
        return -(share * excess + _excess(form, move)) / (excess + _excess(form, outward))

    dt = change_of_t(predictor, 1)
    affine = jax.tree.map(lambda d, E, p: d + dt * (E + p), predictor, outward, point)
    info = newton.described(affine).info
    rates = jnp.stack([1 / info.alpha_max, 1 / info.tau_max, -dt, -affine.kappa / kappa])
    centring = (1 - 1 / jnp.maximum(rates.max(axis=0), 1)) ** 3
    target = final + centring * jnp.maximum((info.gap + kappa) / count - final, 0)
    changes = tuple(
        target - product - dgap * ddual
        for product, dgap, ddual in zip(newton.products, affine.gaps, affine.duals, strict=True)
    )
    # The residuals fall only as fast as the products, or else t could not tell a ray from them.
    share = 1 - centring
    move = newton.move(changes, share, share)._replace(kappa=target - kappa - dt * affine.kappa)
    dt = change_of_t(move, share)
    scale = 1 / jnp.maximum(1 + dt, -dt * _LEAST_T / (1 - _LEAST_T))
    move = jax.tree.map(lambda d, E: scale * (d + dt * E), move, outward)
    info = newton.described(move).info
    longest = jnp.minimum(info.alpha_max, jnp.where(move.kappa < 0, -kappa / move.kappa, jnp.inf))
    alpha, tau = step_lengths(rule, dataclasses.replace(info, alpha_max=longest))
    is_finite = jnp.isfinite(info.next_gap(alpha, tau))
    return Step(move, alpha, tau, is_finite, predictor, scale * (share + dt))
