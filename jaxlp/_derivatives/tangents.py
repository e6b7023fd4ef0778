"""The tangents of a solution, from the optimality conditions of a single instance.

Differentiating Āz = b and c − Āᵀu = v, with v = Σ ±μ/gap over the sides, gives

    Ā·dz = db − dĀ·z,        Āᵀdu − θ·dz = dc − dĀᵀu − Σ (±dμ/gap + (μ/gap²)·dbound),

where θ = Σ μ/gap². In the limit μ → 0, a resting variable moves with its bound and a basic one has
θ = 0. The system is symmetric, so reverse mode solves the same one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxlp._core.goals import Linearisation
from jaxlp._core.task import Pivoting
from jaxlp._derivatives.kinks import Blocks
from jaxlp._derivatives.optimum import OptimalPoint
from jaxlp._derivatives.solve import TangentKernel, TangentSystem, stiffness
from jaxlp._factor.plan import Plan
from jaxlp._lanes.target import Target
from jaxlp._primitives.tiled import run_tiled
from jaxlp._problem import Data
from jaxlp._runtime.route import Tiling
from jaxlp._runtime.schedule import Schedule
from jaxlp._sparse import Sparse, product
from jaxlp._tiers import routing
from jaxlp._tiers.kernel import SolveKernel

# A derivative costs about this share of a solve.
_COST = 0.4
# Of the `Values`: `fun` alone, which needs no solve; that and x; and all the public ones.
COTANGENT_GROUPS = ((1,), (0, 1), (0, 1, 2, 3, 4))


class Values(NamedTuple):
    """What has derivatives in a solution."""

    x: Array
    fun: Array
    u_eq: Array
    u_ub: Array
    v: Array
    gaps: tuple[Array, ...]


class Solved(NamedTuple):
    """The point at which the derivative is taken."""

    data: Data
    mu: Array | None
    values: Values
    linearisation: Linearisation
    status: Array
    vertex: Array


class _Rows:
    """Products with the two blocks of rows, or with their tangents. A None block is zero."""

    def __init__(self, blocks: Blocks, plan: Plan, dtype: np.dtype) -> None:
        self.blocks, self.plan, self.dtype = blocks, plan, dtype

    def _apply(
        self, block: Array | Sparse | None, vector: Array, length: int, transpose: bool
    ) -> Array:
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


@dataclasses.dataclass(frozen=True)
class TangentMap:
    """The linear map from the nonzero tangents of (data, μ) to those of the `Values`."""

    kernel: TangentKernel
    sign: int
    solved_tree: PyTreeDef
    tangent_tree: PyTreeDef  # with None for the zeros
    shares_matrix: bool

    @property
    def dtype(self) -> np.dtype:
        return self.kernel.dtype

    def tilings(self, target: Target) -> dict[str, Tiling]:
        tilings = self.kernel.tilings(target, True, self.shares_matrix).items()
        return {name: tiling._replace(seconds=_COST * tiling.seconds) for name, tiling in tilings}

    def rounded_up(self, used: Sequence[int]) -> Sequence[int]:
        return next((group for group in COTANGENT_GROUPS if {*used} <= {*group}), used)

    def __call__(
        self, fixed: Sequence[Array], linear: Sequence[Array], schedule: Schedule, leg: str | None
    ) -> list[Array]:
        given = self.kernel.result_dtype
        dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(self.dtype, given))
        kernel = dataclasses.replace(self.kernel, result_dtype=dtype, only=leg)
        tangents = self.tangent_tree.unflatten([t.astype(dtype) for t in linear])
        solved = self.solved_tree.unflatten(fixed)
        changes = _changes(kernel, schedule, self.sign, solved, *tangents)
        return [change.astype(given) for change in jax.tree.leaves(changes)]


def tangent_kernel(kernel: SolveKernel) -> TangentKernel:
    return TangentKernel(
        kernel.plan,
        kernel.dtype,
        kernel.result_dtype,
        kernel.data_epsilon,
        kernel.has_careful_tier,
        kernel.choices.pivoting > Pivoting.NONE,
        mends_kinks=not kernel.smoothed and routing.affords_tableau(kernel.plan),
    )


def tangent_system(solved: Solved) -> TangentSystem:
    data, mu, values, (partition, root_weights, _, is_basis), _, vertex = solved
    optimum = OptimalPoint(
        partition, values.x, values.v, values.u_ub, vertex, cast(Array, is_basis)
    )
    return TangentSystem(
        blocks=(data.A_eq, data.A_ub),
        root_weights=root_weights,
        centre=None if mu is None else (mu, values.gaps),
        optimum=optimum if mu is None else None,
        sides=None,
    )


def _changes(
    kernel: TangentKernel, schedule: Schedule, sign: int, solved: Solved, d: Data, dmu: Array | None
) -> Values:
    plan, dtype, ok = kernel.plan, kernel.result_dtype, solved.status == 0
    is_smoothed = solved.mu is not None
    n, partition = plan.columns, solved.linearisation.partition
    # NaN in a failed instance must not reach a gradient that the batch shares.
    data, mu = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0).astype(dtype), solved[:2])
    values = jax.tree.map(lambda a: jnp.where(ok, a, 0).astype(dtype), solved.values)
    x, _, u_eq, u_ub, v, gaps = values
    u, v = sign * jnp.concatenate([u_eq, u_ub]), sign * v
    A, dA = _Rows((data.A_eq, data.A_ub), plan, dtype), _Rows((d.A_eq, d.A_ub), plan, dtype)

    def filled(tangent: Array | None, *shape: int) -> Array:
        return jnp.zeros(shape, dtype) if tangent is None else tangent

    dc = sign * filled(d.c, n)
    db = jnp.pad(filled(d.b_eq, plan.equalities), (0, plan.inequalities))
    dlower = jnp.concatenate([filled(d.lower, n), -filled(d.b_ub, plan.inequalities)])
    dupper = jnp.concatenate([filled(d.upper, n), -filled(d.b_lb, plan.inequalities)])
    # A variable that leans on a side moves with it, up to a correction that is solved for.
    moving = jnp.abs(partition) != 1 if is_smoothed else partition == 0
    carried = jnp.where(partition > 0, dlower, jnp.where(partition < 0, dupper, 0))
    row_change, cost_change = db - dA.matvec(x), dc - dA.rmatvec(u)
    dual = jnp.pad(cost_change, (0, plan.inequalities))

    curvature = None
    sides = list(zip((1, -1), gaps, (dlower, dupper), strict=False))
    for side, gap, dbound in sides:
        inverse = jnp.where(gap > 0, 1 / jnp.where(gap > 0, gap, 1), 0)
        own = stiffness(mu, gap)
        curvature = filled(curvature, len(gap)) + own
        dual = dual - side * filled(dmu) * inverse - own * (dbound - carried)

    # One vector for both halves: JAX cannot transpose a solve that has a constant part.
    def halves(vector: Array) -> list[Array]:
        return jnp.split(vector, [len(moving)])

    def optimality(unknown: Array) -> Array:
        dz, du = halves(unknown)
        pull = jnp.concatenate([A.rmatvec(du), du[plan.equalities :]])
        pull = pull if curvature is None else pull - curvature * dz
        return jnp.concatenate(
            [jnp.where(moving, pull, 0), A.with_slacks(jnp.where(moving, dz, 0))]
        )

    def solve(_: object, right: Array) -> Array:
        system = tangent_system(solved._replace(mu=mu, values=values))
        found = run_tiled(kernel, system._replace(sides=tuple(halves(right))), None, schedule)
        return jnp.concatenate(found[:2])

    right = jnp.concatenate([dual, row_change - A.with_slacks(carried)])
    dz, du = halves(lax.custom_linear_solve(optimality, right, solve, symmetric=True))
    dz, dv = dz + carried, cost_change - A.rmatvec(du)
    if is_smoothed:
        dfun = jnp.sum(dc * x + sign * data.c * dz[:n])
    else:
        if not jax.tree.leaves(d._replace(c=None, offset=None)):
            dz = jnp.zeros(dz.shape, dtype)  # dx/dc = 0, so a gradient in c needs no solve
        dv = jnp.where(moving[:n], 0, dv)
        # The envelope theorem. It holds at a degenerate solution too, as a subgradient.
        prices = jnp.concatenate([v, -u[plan.equalities :]])
        dfun = jnp.sum(dc * x) + jnp.sum(u * row_change) + jnp.sum(prices * carried)

    dgaps = tuple(jnp.where(gap > 0, side * (dz - dbound), 0) for side, gap, dbound in sides)
    du_eq, du_ub = jnp.split(sign * du, [plan.equalities])
    changes = Values(dz[:n], sign * dfun + filled(d.offset), du_eq, du_ub, sign * dv, dgaps)
    return jax.tree.map(lambda change: jnp.where(ok, change, 0), changes)
