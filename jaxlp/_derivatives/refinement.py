"""Iterative refinement of Āᵀdu − curvature·dz = dual and Ā·dz = primal, on the true residuals."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._core.form import Constraints
from jaxlp._core.system import Solve
from jaxlp._lanes.ops import positive_or, select
from jaxlp._lanes.reductions import anywhere, sums_and_peaks

# Powers of eps: the error at which a solution is done, and at which it is still trusted. Chosen by
# hand.
DONE, TRUSTED = 0.8, 0.7
# There are up to so many passes, while each leaves less than this share of the error. What
# converges more slowly is better left to the careful tier. Chosen by hand.
_MOST_PASSES, _CONVERGING = 6, 0.1
# A correction of dz leaves its own error in du, for the next pass to remove. So this many passes
# need not lower the error.
_SURE_PASSES = 3
# An equation with no terms of its own is judged by this share of what they could be. Chosen by
# hand.
_EMPTY = 1e-3


def reach(sizes: Array, unit: Array) -> Array:
    """The largest size, for each entry: in the user's units or in these, if that is less."""
    most, most_scaled = sums_and_peaks([], [sizes, sizes / positive_or(unit, jnp.inf)])
    return jnp.where(unit > 0, jnp.minimum(most, unit * most_scaled), 0)


def with_reach(sizes: Array, unit: Array) -> Array:
    return sizes + _EMPTY * reach(sizes, unit)


class Estimate(NamedTuple):
    dz: Array
    du: Array
    primal_left: Array
    dual_left: Array
    error: Array
    aside: Array  # a part of `dual_left` that no du can remove, which is kept out of the steps


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Solves the system of one curvature, given a solver for weights that may be capped."""

    A: Constraints
    d: Array
    curvature: Array
    solve: Solve

    def steps(self, old: Estimate, primal: Array, dual: Array) -> tuple[Array, Array]:
        return self.solve(old.primal_left, old.dual_left)

    def aside(self, z_step: Array, dual: Array) -> Array:
        """What to set aside, given the step of a pass that has gained nothing."""
        return jnp.zeros_like(z_step[:1])

    def error(self, new: Estimate, step: Array, primal: Array, dual: Array) -> Array:
        """Of an estimate whose dz has just moved by `step`."""
        raise NotImplementedError

    def __call__(self, primal: Array, dual: Array) -> tuple[Array, Array, Array]:
        """dz, du and their error."""
        A, done = self.A, float(jnp.finfo(dual.dtype).eps) ** DONE

        def improve(state: tuple[Estimate, Array, Array]) -> tuple[Estimate, Array, Array]:
            old, unfinished, passes = state
            z_step, u_step = self.steps(old, primal, dual)
            dz, du = old.dz + z_step, old.du + u_step
            pull = jnp.where(self.d > 0, dual - A.rmatvec(du) + self.curvature * dz, 0)
            new = Estimate(dz, du, primal - A.matvec(dz), pull, old.error, old.aside)
            error = self.error(new, z_step, primal, dual)
            falls = error < _CONVERGING * old.error
            aside = select(
                (passes == _SURE_PASSES - 1) & ~falls, self.aside(z_step, dual), old.aside
            )
            converging = (error > done) & (falls | (passes < _SURE_PASSES))
            return (
                select(unfinished, new._replace(error=error, aside=aside), old),
                unfinished & converging,
                passes + 1,
            )

        wanted = anywhere(self.d > 0) & (
            anywhere(primal != 0) | anywhere((dual != 0) & (self.d > 0))
        )
        first = Estimate(
            dz=jnp.zeros_like(dual),
            du=jnp.zeros_like(primal),
            primal_left=primal,
            dual_left=jnp.where(self.d > 0, dual, 0),
            error=jnp.zeros(len(wanted), dual.dtype),
            aside=self.aside(jnp.zeros_like(dual), dual),
        )
        found, _, _ = lax.while_loop(
            lambda s: s[1].any() & (s[2] < _MOST_PASSES), improve, (first, wanted, jnp.int32(0))
        )
        return found.dz, found.du, found.error
