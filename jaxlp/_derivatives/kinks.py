"""An optimal basis for a degenerate vertex, whose derivative is then a limit of true ones.

Fewer variables lie between their bounds than there are rows, so many duals are optimal, and the
iteration ends amid them. Each row that those variables leave open is a direction in which the duals
can move. They go along it until some reduced cost is zero, and that variable takes the row. No
other reduced cost changes its sign on the way, so the basis is optimal (Megiddo, 1991).
"""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._core.exact_step import LOOSELY, probe_vector
from jaxlp._core.form import Constraints, constraints
from jaxlp._factor.interface import Pivots
from jaxlp._factor.plan import Plan
from jaxlp._lanes.loops import as_one_kernel, count_up, entry_at, with_entry_at
from jaxlp._lanes.ops import join, positive_or, spread, stored, take
from jaxlp._lanes.reductions import add_up
from jaxlp._lanes.target import Target, on_accelerator
from jaxlp._primitives.tiled import run_tiled
from jaxlp._runtime.route import Kernel, Leg
from jaxlp._runtime.schedule import Schedule
from jaxlp._sparse import Sparse
from jaxlp._tiers import routing
from jaxlp._tiers.basis.crash import NOISE_ENTRY, Offers, crashed
from jaxlp._tiers.basis.simplex import peak
from jaxlp._tiers.basis.tableau import OwnTableau, Pivot

# A reduced cost within this power of eps of its first size counts as zero, so that among those
# that tie the largest pivot wins.
_TIED = 0.6


Blocks = tuple[Array | Sparse | None, Array | Sparse | None]  # A_eq and A_ub


class Vertex(NamedTuple):
    blocks: Blocks
    unit: Array  # of each of z; 0 if it is fixed
    partition: Array
    prices: Array  # the reduced costs of z, or all of them negated
    is_kink: Array


class Completed(NamedTuple):
    partition: Array  # LOOSELY now marks the resting members of the basis
    is_left: Array


class _Push(NamedTuple):
    tableau: Array
    names: Array
    prices: Array  # in the order of `names`, as is the next
    ties: Array  # infinite for a variable that cannot move


def _pushed(first: _Push, is_open: Array, least_pivot: float) -> Array:
    """The basic variables, once every open row has had its turn."""
    m, dtype = len(is_open), first.tableau.dtype
    tableau = OwnTableau(float(jnp.finfo(dtype).eps) ** NOISE_ENTRY)

    def turn(r: Array, old: _Push) -> _Push:
        row = tableau.row(old.tableau, r)
        sizes, room = jnp.abs(row), jnp.abs(old.prices) + old.ties
        least = least_pivot * jnp.maximum(entry_at(sizes, peak(sizes)[0]), 1)
        speeds = stored(jnp.where(sizes > least, sizes / room[m:], 0))
        e, _ = peak(speeds)
        enters = entry_at(speeds, e) > 1 / entry_at(room, r)
        stays = jnp.where(jnp.isinf(entry_at(old.ties, r)), 0, entry_at(old.prices, r))
        step = jnp.where(enters, entry_at(old.prices, m + e) / entry_at(row, e), stays)
        own = (jnp.arange(m, dtype=jnp.uint32) == r).astype(dtype)
        prices = stored(old.prices - step * jnp.concatenate([own, row]))

        def swapped(a: Array) -> Array:
            other = jnp.where(enters, m + e, r)
            pair = stored(jnp.stack([entry_at(a, r), entry_at(a, other)]))
            return with_entry_at(with_entry_at(a, r, pair[1]), other, pair[0])

        # Only the rows that are yet to have their turn are kept up to date.
        is_read = is_open & (jnp.arange(m, dtype=jnp.uint32) >= r)
        pivot = Pivot(r, e, row, jnp.where(is_read, tableau.column(old.tableau, e), 0), enters)
        return _Push(
            tableau.pivoted(old.tableau, pivot), *map(swapped, (old.names, prices, old.ties))
        )

    def turn_if_open(r: Array, old: _Push) -> _Push:
        return count_up(r, r + entry_at(is_open, r), turn, old)

    return count_up(0, m, turn_if_open, first).names[:m]


@dataclasses.dataclass(frozen=True)
class KinkKernel(Kernel[Vertex, Completed]):
    plan: Plan
    dtype: np.dtype
    least_pivot: float

    def result_shapes(self) -> Completed:
        partition = jax.ShapeDtypeStruct((self.plan.columns + self.plan.inequalities,), np.int8)
        return Completed._make([partition, jax.ShapeDtypeStruct((), bool)])

    def legs(self, varies: Vertex, target: Target, from_host: bool) -> list[Leg]:
        every = routing.quick_tiling(self.plan, target, from_host, True)._replace(most=2**30)
        few = routing.crossover_tiling(self.plan, target, from_host)
        return [Leg(self, "unchanged", every), Leg(self, "completed", few._replace(seconds=1))]

    def pending(self, leg: str, results: Completed) -> Array:
        return results.is_left

    def handed(self, results: Completed) -> Array:
        return results.is_left

    def unchanged(self, vertex: Vertex, _: None) -> Completed:
        return Completed(vertex.partition, vertex.is_kink)

    def completed(self, vertex: Vertex, _: None) -> Completed:
        plan, n, lanes = self.plan, self.plan.columns, len(vertex.is_kink)
        A, limits = constraints(plan, vertex.blocks, self.dtype), jnp.finfo(self.dtype)

        def with_every_row(z: Array) -> Array:
            return spread(join(z[:n], A.on_rows(z)), lanes)

        row_unit = positive_or(A.absolute().A.matvec(vertex.unit[:n]), 1)
        scaled = A.A.stacked() * vertex.unit[:n].T[:, None] / row_unit.T[..., None]
        moves = with_every_row(vertex.unit) > 0
        is_inside = moves & (with_every_row(vertex.partition) == 0)
        is_priced = moves & (with_every_row(jnp.abs(vertex.partition)) == 1)
        prices = jnp.where(is_priced, with_every_row(vertex.prices), 0)
        prices *= join(vertex.unit[:n], row_unit)
        least = jnp.where(prices != 0, jnp.abs(prices), limits.max**0.5).min(axis=0)
        ties = float(limits.eps) ** _TIED * jnp.maximum(jnp.abs(prices), least)
        # Slacks keep their own rows, and short columns go first, which keeps the tableau sparse.
        ones = jnp.ones((plan.rows, 1), self.dtype)
        lengths = join(A.absolute().A.map_entries(jnp.sign).rmatvec(ones), 0 * ones)
        offers = Offers(
            order=jnp.argsort(jnp.where(is_inside, lengths, jnp.inf), axis=0).astype(jnp.uint32),
            length=is_inside.sum(axis=0, dtype=jnp.uint32),
            least_pivots=jnp.full(moves.shape, self.least_pivot, self.dtype),
            openness=spread(ones, lanes),
        )

        def members(A: Array, offers: Offers, prices: Array, ties: Array, inside: Array) -> Array:
            tableau, names, _ = crashed(A, offers, float(limits.eps) ** NOISE_ENTRY)
            first = _Push(tableau, names, take(prices, names), take(ties, names))
            is_open = ~take(inside, names[: plan.rows])
            basic = as_one_kernel(partial(_pushed, least_pivot=self.least_pivot), first, is_open)
            return jnp.zeros(len(names), bool).at[basic].set(True)

        scaled = jnp.broadcast_to(scaled, (lanes, *scaled.shape[1:]))
        vectors = (offers, prices, jnp.where(moves, ties, jnp.inf), is_inside)
        if on_accelerator():
            is_member = jax.vmap(members, (0, -1, -1, -1, -1), -1)(scaled, *vectors)
        else:
            is_member = members(scaled[0], *jax.tree.map(lambda a: a[..., 0], vectors))[:, None]
        is_member = join(is_member[:n], is_member[n + plan.equalities :]) & (vertex.unit > 0)
        partition = jnp.sign(vertex.partition) * jnp.where(is_member, LOOSELY, 1)
        return Completed(partition, jnp.zeros(1, bool))


def with_optimal_basis(kernel: KinkKernel, vertex: Vertex) -> Array:
    """The partition. The operands have lanes, and so has it."""
    lanes = len(vertex.is_kink)
    leaves, tree = jax.tree.flatten(vertex)
    axes = tuple((0,) * (a.shape[-1] == lanes) for a in leaves)
    tiles = [
        jnp.moveaxis(a, -1, 0) if own else a[..., 0] for a, own in zip(leaves, axes, strict=True)
    ]
    operands = jax.tree.unflatten(tree, tiles)
    return run_tiled(kernel, operands, axes, Schedule(inline=True)).partition.T


def count_inside(partition: Array) -> Array:
    return add_up((partition == 0).astype(jnp.float32))


def rank(A: Constraints, unit: Array) -> Array | int:
    """Of the columns that can move, as the rows that a factor keeps.

    It is overstated where no cheap factor is sure of it, and lanes with one matrix pool their
    columns so as to share one factor.
    """
    plan, n = A.plan, A.plan.columns
    if plan.equalities < 2 or plan.by_columns or A.augmented(1) or unit.dtype != np.float64:
        return plan.rows
    if jax.eval_shape(A.matvec, unit[:, :1]).shape[-1] == 1:
        unit = unit.max(axis=-1, keepdims=True)
    solve = A.A.factor(unit[:n] ** 2, A.on_rows(unit**2), Pivots.DROP)
    sides = A.absolute().matvec(unit) * probe_vector(plan.rows, unit.dtype)
    return add_up((solve(sides) != 0).astype(jnp.float32))
