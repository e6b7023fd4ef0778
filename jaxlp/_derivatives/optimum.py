"""The tangent system at an optimum.

It falls apart into dz = P·primal and du = Pᵀ·dual, where P is a right inverse of Ā: B⁻¹ for a basis
B. At a degenerate optimum the basic variables cannot keep the rows alone. P then moves those that
rest with no reduced cost, as little as it can, and those that have one only if even that fails.

That order matters: c·dz = u·primal + v·dz, so moving a variable with v ≠ 0 needlessly would make x
disagree with the derivative of the objective.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlp._core.exact_step import LOOSELY, probe_vector
from jaxlp._core.form import Constraints
from jaxlp._core.system import Solve
from jaxlp._derivatives.refinement import DONE, TRUSTED, Estimate, Refinement, reach, with_reach
from jaxlp._lanes.ops import positive_or, select, spread, update_where
from jaxlp._lanes.reductions import add_up, anywhere, dot, norm, sums_and_peaks

# Powers of eps: a resting variable's weight beside a basic one's, in a Gram and a pivoted factor.
# With the first, the refinement crawls where basic columns nearly depend on each other, as in the
# nodes-dcmulti workload. The second cures that, but loses rows in rounding on knockout-iJO1366.
_RESTING, _LIGHTLY_RESTING, _PIVOTED_RESTING = 0.5, 0.66, 1.5
# A sum's rounding error is at most so many eps of its terms, and counts as such up to this power of
# eps of the right-hand side. Both were chosen by hand.
_ROUNDINGS, _MOST_EXCUSED = 8, 0.5


_Solved = tuple[Array, Array, Array]  # dz, du and their error


def _by_weights(
    solve: Callable[[Array, Array], _Solved],
    unit: Array,
    ranks: tuple[Array, Array],
    rows: int,
    pivoted: bool,
) -> _Solved:
    """`solve` takes the weights and the curvature, of the variables that move first and second."""
    (first, second), eps, lanes = ranks, float(jnp.finfo(unit.dtype).eps), unit.shape[-1]

    def with_resting(share: Array | float) -> _Solved:
        d = jnp.where(first, unit**2, jnp.where(second, share * unit**2, 0))
        return solve(d, jnp.where(first | (d == 0), 0, 1 / d))

    if pivoted:
        return with_resting(eps**_PIVOTED_RESTING)
    shares = jnp.array([eps**_RESTING, eps**_LIGHTLY_RESTING], unit.dtype)

    def another(state: tuple[_Solved, Array, Array]) -> tuple[_Solved, Array, Array]:
        old, wanted, k = state
        new = with_resting(shares[k])
        kept = select((k == 0) | (wanted & (new[2] < old[2])), new, old)
        return kept, (k == 0) & (kept[2] > eps**TRUSTED) & anywhere(second & ~first), k + 1

    blank = tuple(jnp.zeros((*size, lanes), unit.dtype) for size in ((len(unit),), (rows,), ()))
    start = (cast(_Solved, blank), jnp.ones(lanes, bool), jnp.int32(0))
    return lax.while_loop(lambda state: state[1].any(), another, start)[0]


@dataclasses.dataclass(frozen=True)
class AtOptimum(Refinement):
    independent: Array  # the basic columns are, so every dual equation on them can hold
    # The units of z, if no pivoted factor could be turned to. A Gram factor leaves a rounding of
    # the largest motion in every variable, so it is not blamed for that in a row of resting ones.
    noisy_unit: Array | None

    def steps(self, old: Estimate, primal: Array, dual: Array) -> tuple[Array, Array]:
        """On a basis, dz and du have an equation each, and one whose side is zero stays zero.

        The solver's weights would couple them, and pass the error of each to the other.
        """
        z_step, u_step = self.solve(old.primal_left, old.dual_left - old.aside)
        is_coupled = ~self.independent | anywhere(self.curvature > 0)
        return (
            jnp.where(is_coupled | anywhere(primal != 0), z_step, 0),
            jnp.where(is_coupled | anywhere(dual != 0), u_step, 0),
        )

    def aside(self, z_step: Array, dual: Array) -> Array:
        """Where optima tie, each pass moves along their face by the same step.

        That step's rounding, times the rows' stiffness, is an error in du, so it must stop.
        """
        on_face = ~self.independent & anywhere(dual != 0) & (self.curvature == 0)
        return jnp.where(on_face, -z_step / positive_or(self.d, jnp.inf), 0)

    def error(self, new: Estimate, step: Array, primal: Array, dual: Array) -> Array:
        """The worst residual of the normal equations, each relative to its own terms.

        Where Āᵀdu cancels, the dual residual cannot fall below the rounding of that sum. Within it,
        du is the exact answer for a matrix that differs in its last digits, and no factor does
        better. That excuse has a limit, or else any du would pass if it were large enough.
        """
        A, root, eps = self.A, jnp.sqrt(self.d), float(jnp.finfo(dual.dtype).eps)
        most = eps**_MOST_EXCUSED * norm(root * dual) / positive_or(root, jnp.inf)
        excused = jnp.minimum(_ROUNDINGS * eps * A.absolute().rmatvec(jnp.abs(new.du)), most)
        motion = jnp.abs(new.dz) + jnp.where(self.curvature > 0, 0, jnp.abs(self.d * dual))
        noise = self.d * excused
        if self.noisy_unit is not None:
            noise += jnp.where(
                self.curvature > 0, _ROUNDINGS * eps * reach(motion, self.noisy_unit), 0
            )
        residual = jnp.abs(new.primal_left + A.matvec(self.d * new.dual_left))
        residual = jnp.maximum(residual - A.absolute().matvec(noise), 0)
        dual_left = jnp.maximum(jnp.abs(new.dual_left) - excused, 0)
        terms = jnp.abs(primal) + A.absolute().matvec(with_reach(motion, root))
        # The normal equations would hide a dual residual along a weak direction of the basis.
        on_basis = jnp.where(self.independent & (self.curvature == 0), root * dual_left, 0)
        missed, given = sums_and_peaks([], [jnp.abs(on_basis), jnp.abs(root * dual)])
        return jnp.maximum(
            norm(jnp.where(terms > 0, residual / terms, 0)), missed / positive_or(given, jnp.inf)
        )


def _without_noise(dz: Array, basic: Array, unit: Array) -> Array:
    """What the refinement leaves on a resting variable is rounding error."""
    scaled = jnp.abs(dz) / positive_or(unit, 1)
    return jnp.where(
        basic | (scaled > float(jnp.finfo(dz.dtype).eps) ** DONE * norm(scaled)), dz, 0
    )


def _in_two_ranks(refinement: AtOptimum, primal: Array, dual: Array, tied: Array) -> _Solved:
    """P·primal and Pᵀ·dual, for two ranks of variable.

    Where optima tie, `tied` is the basic part of z; elsewhere it is 0. Scaling b and the bounds
    scales z, so P must map Ā·tied back to `tied`. A rank-one term along the face sees to that.
    """
    A, no_primal, no_dual = refinement.A, jnp.zeros_like(primal), jnp.zeros_like(dual)
    image = spread(A.matvec(tied), primal.shape[-1])
    sides = (jnp.stack([primal, no_primal, image]), jnp.stack([no_dual, dual, no_dual]))

    def solve_side(k: Array, solutions: tuple[Array, ...]) -> tuple[Array, ...]:
        found = refinement(sides[0][k], sides[1][k])
        return tuple(whole.at[k].set(part) for whole, part in zip(solutions, found, strict=True))

    has_ties, unset = anywhere(tied != 0), jnp.zeros((3, primal.shape[-1]), primal.dtype)
    (dz, _, back), (_, du, _), errors = lax.fori_loop(
        0,
        2 + has_ties.any().astype(jnp.int32),
        solve_side,
        (*map(jnp.zeros_like, sides[::-1]), unset),
    )

    def with_rank_one_term() -> tuple[Array, Array]:
        terms = positive_or(A.absolute().matvec(jnp.abs(tied)), jnp.inf)
        real = norm(image / terms) > float(jnp.finfo(dual.dtype).eps) ** _RESTING
        unit = positive_or(A.absolute().matvec(jnp.sqrt(refinement.d)), jnp.inf)
        weighed = image / unit**2
        w, along = jnp.where(real, weighed / dot(weighed, image), 0), tied - back
        return dz + along * dot(w, primal), du + w * dot(along, dual)

    return *update_where(has_ties, with_rank_one_term, (dz, du)), errors.max(axis=0)


class _Stages(NamedTuple):
    primal: Array  # the sides of the next stage
    dual: Array
    dz: Array
    du: Array
    error: Array


class OptimalPoint(NamedTuple):
    partition: Array
    x: Array
    v: Array
    u_ub: Array
    vertex: Array
    is_basis: Array  # as in a `Linearisation`

    @property
    def basic(self) -> Array:
        return (self.partition == 0) | (self.is_basis & (jnp.abs(self.partition) == LOOSELY))


def _is_square(A: Constraints, optimum: OptimalPoint, dtype: DTypeLike) -> Array:
    """Whether the basic columns are a basis, so that no other variable need move."""
    is_full = add_up((optimum.partition == 0).astype(dtype)) == A.plan.rows
    return optimum.is_basis | (optimum.vertex & is_full)


def trial_error(
    A: Constraints, solver: Callable[[Array], Solve], unit: Array, optimum: OptimalPoint
) -> Array:
    """That of a solve on typical sides. They move only basic variables, so two ranks will do."""
    basic, lanes = optimum.basic, unit.shape[-1]
    probe = spread(jnp.where(basic, probe_vector(len(unit), unit.dtype), 0), lanes)
    primal, dual = A.matvec(probe * unit), probe / positive_or(unit, 1)

    def solve(d: Array, curvature: Array) -> _Solved:
        refinement = AtOptimum(A, d, curvature, solver(d), optimum.vertex, unit)

        def error(is_primal: Array) -> Array:
            return refinement(jnp.where(is_primal, primal, 0), jnp.where(is_primal, 0, dual))[2]

        return dual, primal, lax.map(error, jnp.array([True, False])).max(axis=0)

    ranks = (basic, ~_is_square(A, optimum, unit.dtype)[None])
    return _by_weights(solve, unit, ranks, A.plan.rows, pivoted=False)[2]


def at_optimum(
    A: Constraints,
    solver: Callable[[Array], Solve],
    pivoted: bool,
    may_pivot: bool,
    unit: Array,
    optimum: OptimalPoint,
    primal: Array,
    dual: Array,
) -> _Solved:
    """P·primal, Pᵀ·dual, and their error. `solver` factors the system for given weights.

    One factor has the digits for two ranks of variable, and not for three. So where some rest with
    no reduced cost, P is a product. Let S pick all those with no reduced cost, let P₀ rank them
    before the rest, and let P₁ rank the basic ones before the others in S. Then

        P = (I − S)·P₀ + P₁·Ā·S·P₀,

    in three stages: P₀ on the primal side, P₁ on both, and P₀ on the dual side. A tile in which
    every resting variable has a price needs only the second.
    """
    partition, x, vertex = optimum.partition, optimum.x, optimum.vertex
    basic, lanes = optimum.basic, primal.shape[-1]
    is_square = _is_square(A, optimum, unit.dtype)
    loose = (jnp.abs(partition) == LOOSELY) & (unit > 0) & ~is_square
    costless, has_loose = basic | loose, spread(anywhere(loose), lanes)
    tied = jnp.where(basic & ~vertex, A.with_slacks(x, A.A.matvec(x)), 0)

    def stage(k: Array, old: _Stages) -> _Stages:
        is_middle = k == 1
        second = ~is_square & (loose | ~has_loose | ~is_middle)
        concerned, noisy_unit = is_middle | has_loose, None if may_pivot else unit

        def solve(d: Array, curvature: Array) -> _Solved:
            return _in_two_ranks(
                AtOptimum(A, d, curvature, solver(d), vertex & is_middle, noisy_unit),
                jnp.where(concerned & (k < 2), old.primal, 0),
                jnp.where(concerned & (k > 0), old.dual, 0),
                jnp.where(is_middle, tied, 0),
            )

        ranks = (jnp.where(is_middle, basic, costless), second)
        dz, du, error = _by_weights(solve, unit, ranks, A.plan.rows, pivoted)
        passed_on = costless & (k == 0)
        new = _Stages(
            primal=A.matvec(jnp.where(costless, dz, 0)),
            dual=jnp.where(costless & is_middle, A.rmatvec(du), old.dual),
            dz=old.dz + jnp.where(passed_on, 0, dz),
            du=du,
            error=jnp.maximum(old.error, error),
        )
        return select(concerned, new, old)

    first = 1 - (has_loose & anywhere(primal != 0)).any().astype(jnp.int32)
    last = 1 + (has_loose & anywhere(dual != 0)).any().astype(jnp.int32)
    dz, du, error = jnp.zeros_like(dual), jnp.zeros_like(primal), jnp.zeros(lanes, dual.dtype)
    start = _Stages(primal, dual, dz, du, error)
    found = lax.fori_loop(first, last + 1, stage, start)
    return _without_noise(found.dz, partition == 0, unit), found.du, found.error
