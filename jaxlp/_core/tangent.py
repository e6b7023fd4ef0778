"""The linear solve behind every derivative, as a kernel for `run_tiled`."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._core.form import Constraints
from jaxlp._core.system import factor_system
from jaxlp._gram.plan import Plan


class TangentSystem(NamedTuple):
    """Āᵀdu − curvature·dz = dual and Ā·dz = primal, over the variables of nonzero weight."""

    blocks: tuple[Any, Any]
    weights: Any
    curvature: Any  # None at a vertex, where it is zero
    dual: Any
    primal: Any


@dataclasses.dataclass(frozen=True)
class TangentKernel:
    plan: Plan
    dtype: np.dtype
    result_dtype: np.dtype

    def result_shapes(self) -> tuple[Any, ...]:
        sizes = (self.plan.columns + self.plan.inequalities, self.plan.rows)
        return tuple(jax.ShapeDtypeStruct((size,), self.result_dtype) for size in sizes)

    def __call__(self, operands: TangentSystem, wide: bool) -> tuple[Array, Array]:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(operands))
        blocks, d, curvature, dual, primal = jax.tree.map(lambda a: a.astype(self.dtype), operands)
        A = Constraints(self.plan.gram(blocks, self.dtype, wide), self.plan)
        system = factor_system(A, d, drop=True)

        def improve(_: Any, solution: tuple[Array, Array]) -> tuple[Array, Array]:
            dz, du = solution
            primal_left, dual_left = primal - A.matvec(dz), dual - A.rmatvec(du)
            if curvature is None:
                # Two projections: the solution if B is a basis, else a least-squares one.
                return dz + system(primal_left, None)[0], du + system(
                    jnp.zeros_like(du), dual_left
                )[1]
            z_step, u_step = system(primal_left, dual_left + curvature * dz)
            return dz + z_step, du + u_step

        zeros = tuple(jnp.zeros((len(a), lanes), self.dtype) for a in (dual, primal))
        dz, du = lax.fori_loop(0, 2, improve, zeros)
        # A failed instance has no weights, and perhaps NaN in its matrix.
        return jnp.where(d > 0, dz, 0), jnp.where((d > 0).any(axis=0), du, 0)
