"""Implicit derivatives: one `custom_jvp`, from the optimality conditions of a single instance.

Differentiating Āz = b and c − Āᵀu = v, with v = Σ ±μ/gap over the sides, gives

    Ā·dz = db − dĀ·z,        Āᵀdu − θ·dz = dc − dĀᵀu − Σ (±dμ/gap + (μ/gap²)·dbound),

where θ = Σ μ/gap². In the limit μ → 0, a resting variable moves with its bound and a basic one has
θ = 0. The system is symmetric, so reverse mode solves the same one.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlp._core.kernel import Controls, Result, SolveKernel
from jaxlp._core.tangent import TangentKernel, TangentSystem
from jaxlp._problem import Data
from jaxlp._sparse import product
from jaxlp._tiles import run_tiled


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_solve(kernel: SolveKernel, data: Data, mu: Any, controls: Controls) -> Result:
    return run_tiled(kernel, (data, mu, controls))


class _Rows:
    """Products with the two blocks of rows, or with their tangents. A None block is zero."""

    def __init__(self, blocks: tuple[Any, Any], kernel: SolveKernel) -> None:
        self.blocks, self.plan, self.dtype = blocks, kernel.plan, kernel.result_dtype

    def _apply(self, block: Any, vector: Array, length: int, transpose: bool) -> Array:
        if not jax.tree.leaves(block):
            return jnp.zeros(length, self.dtype)
        return product(block, vector, transpose=transpose)

    def matvec(self, x: Array) -> Array:
        heights = (self.plan.equalities, self.plan.inequalities)
        return jnp.concatenate(
            [self._apply(b, x, h, False) for b, h in zip(self.blocks, heights, strict=True)]
        )

    def rmatvec(self, u: Array) -> Array:
        top, bottom = (
            self._apply(block, part, self.plan.columns, True)
            for block, part in zip(self.blocks, jnp.split(u, [self.plan.equalities]), strict=True)
        )
        return top + bottom

    def with_slacks(self, z: Array) -> Array:
        n = self.plan.columns
        return self.matvec(z[:n]) + jnp.pad(z[n:], (self.plan.equalities, 0))


def _tangent_rule(kernel: SolveKernel, primals: Any, tangents: Any) -> tuple[Result, Result]:
    result = differentiable_solve(kernel, *primals)
    plan, dtype, solution = kernel.plan, kernel.result_dtype, result.solution
    n, ok = plan.columns, solution.success
    # NaN in a failed instance must not reach a gradient that the batch shares.
    data, mu = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0).astype(dtype), primals[:2])
    d, dmu = jax.tree.map(
        lambda t: None if isinstance(t, SymbolicZero) else t.astype(dtype),
        tangents[:2],
        is_leaf=lambda t: isinstance(t, SymbolicZero),
    )
    A, dA = _Rows((data.A_eq, data.A_ub), kernel), _Rows((d.A_eq, d.A_ub), kernel)

    def filled(tangent: Array | None, *shape: int) -> Array:
        return jnp.zeros(shape, dtype) if tangent is None else tangent

    x, u, v = (
        jnp.where(ok, a, 0)
        for a in (solution.x, jnp.concatenate([solution.u_eq, solution.u_ub]), solution.v)
    )
    dc, db = filled(d.c, n), jnp.pad(filled(d.b_eq, plan.equalities), (0, plan.inequalities))
    dlower = jnp.concatenate([filled(d.lower, n), -filled(d.b_ub, plan.inequalities)])
    dupper = jnp.concatenate([filled(d.upper, n), -filled(d.b_lb, plan.inequalities)])
    moving = result.partition == 0
    carried = jnp.where(result.partition > 0, dlower, jnp.where(result.partition < 0, dupper, 0))
    row_change, cost_change = db - dA.matvec(x), dc - dA.rmatvec(u)
    dual = jnp.pad(cost_change, (0, plan.inequalities))

    curvature = None
    sides = list(zip((1, -1), result.gaps, (dlower, dupper), strict=False))
    for sign, gap, dbound in sides:
        inverse = jnp.where(gap > 0, 1 / jnp.where(gap > 0, gap, 1), 0)
        curvature = filled(curvature, len(gap)) + mu * inverse**2
        dual = dual - sign * filled(dmu) * inverse - mu * inverse**2 * dbound

    def masked(dz: Array) -> Array:
        return jnp.where(moving, dz, 0)

    # One vector for both halves: JAX cannot transpose a solve that has a constant part.
    def halves(vector: Array) -> list[Array]:
        return jnp.split(vector, [len(moving)])

    def optimality(unknown: Array) -> Array:
        dz, du = halves(unknown)
        pull = jnp.concatenate([A.rmatvec(du), du[plan.equalities :]])
        pull = pull if curvature is None else pull - curvature * dz
        return jnp.concatenate([masked(pull), A.with_slacks(masked(dz))])

    def solve(_: Any, right: Array) -> Array:
        blocks = (primals[0].A_eq, primals[0].A_ub)
        system = TangentSystem(blocks, result.weights, curvature, *halves(right))
        return jnp.concatenate(run_tiled(TangentKernel(plan, kernel.dtype, dtype), system))

    right = jnp.concatenate([masked(dual), row_change - A.with_slacks(carried)])
    dz, du = halves(lax.custom_linear_solve(optimality, right, solve, symmetric=True))
    dz, dv = dz + carried, cost_change - A.rmatvec(du)
    if kernel.smoothed:
        dfun = jnp.sum(dc * x + data.c * dz[:n])
    else:
        if not jax.tree.leaves(d._replace(c=None, offset=None)):
            dz = jnp.zeros(dz.shape, dtype)  # dx/dc = 0, so a gradient in c needs no solve
        dv = jnp.where(moving[:n], 0, dv)
        # The envelope theorem. It holds at a degenerate solution too, as a subgradient.
        prices = jnp.concatenate([v, -u[plan.equalities :]])
        dfun = jnp.sum(dc * x) + jnp.sum(u * row_change) + jnp.sum(prices * carried)

    changes = {
        "x": dz[:n],
        "fun": dfun + filled(d.offset),
        "u_eq": du[: plan.equalities],
        "u_ub": du[plan.equalities :],
        "v": dv,
    }
    zeros = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)
    return result, zeros._replace(
        solution=dataclasses.replace(
            zeros.solution, **{name: jnp.where(ok, t, 0) for name, t in changes.items()}
        ),
        gaps=tuple(jnp.where(gap > 0, sign * (dz - dbound), 0) for sign, gap, dbound in sides),
    )


differentiable_solve.defjvp(_tangent_rule, symbolic_zeros=True)


@jax.custom_jvp
def with_tangent_of(value: Array, donor: Array) -> Array:
    """`value`, differentiated as if it were `donor`."""
    return value


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[1]))
