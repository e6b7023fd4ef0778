"""Solves a list of differently shaped problems as a few padded batches."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._core.form import plan_of
from jaxlp._inputs import is_traced
from jaxlp._problem import LP, thawed
from jaxlp._solution import Certificate, Solution, Status, count_statuses, summarise
from jaxlp._solve.options import Options
from jaxlp._sparse import to_dense

# Above this size a sparse problem gains more from its pattern than from sharing a compilation.
_LARGEST_DENSIFIED = 256


class SolutionList(list[Solution]):
    """What `solve_batch` returns for a list of problems: their solutions, in order."""

    def status_counts(self) -> dict[Status, int]:
        """How many problems ended in each status."""
        return count_statuses([solution.status for solution in self])

    def summary(self) -> str:
        """The statuses in one line."""
        return summarise(self.status_counts(), [s.tier for s in self if s.tier is not None])


jax.tree_util.register_pytree_node(
    SolutionList, lambda items: (list(items), None), lambda _, items: SolutionList(items)
)


def solve_in_buckets(
    lps: Sequence[LP], options: Options, solve_stacked: Callable[[LP, Options], Solution]
) -> SolutionList:
    if options.init is not None:
        raise ValueError("init is not supported with a list of problems; expected one batched LP")
    buckets = collections.defaultdict(list)
    for index, lp in enumerate(lps):
        if not isinstance(lp, LP) or lp.batch_shape:
            raise ValueError(f"lp[{index}] is {lp!r}; expected a jaxlp.LP without batch axes")
        buckets[_bucket(thawed(lp))].append(index)

    solutions: dict[int, Solution] = {}
    for indices in buckets.values():
        members = [thawed(lps[index]) for index in indices]
        if len({_layout(lp) for lp in members}) > 1:
            sizes = np.max([_sizes(lp) for lp in members], axis=0)
            members = [_padded(lp, *sizes, vertex=options.vertex) for lp in members]
        library = jnp if is_traced(members) else np
        stacked = solve_stacked(
            jax.tree.map(lambda *parts, stack=library.stack: stack(parts), *members), options
        )
        stacked = stacked if is_traced(stacked) else jax.device_get(stacked)
        solutions |= {index: _member(stacked, k, lps[index]) for k, index in enumerate(indices)}
    return SolutionList(solutions[index] for index in range(len(lps)))


def _sizes(lp: LP) -> tuple[int, int, int]:
    return len(lp.c), lp._data.equalities, lp._data.inequalities


def _layout(lp: LP) -> Hashable:
    return jax.tree.structure(lp), _sizes(lp)


def _bucket(lp: LP) -> Hashable:
    """Small problems share one bucket; above that, sizes within a factor of 2 or 4 do."""
    plan = plan_of(lp._data)
    precisions = frozenset(leaf.dtype for leaf in jax.tree.leaves(lp))
    if plan.pattern is not None and max(plan.rows, plan.columns) > _LARGEST_DENSIFIED:
        return _layout(lp), precisions
    rows, columns = max(plan.rows, 16), max(plan.columns, 64)
    return (rows - 1).bit_length(), ((columns - 1).bit_length() + 1) // 2, lp.maximize, precisions


def _padded(lp: LP, n: int, m_eq: int, m_ub: int, *, vertex: bool) -> LP:
    """Adds empty rows, and variables that appear nowhere: neither changes the solution.

    The variables are free, which needs no upper sides, unless there is to be a `vertex`.
    """
    data = lp._data
    library: Any = jnp if is_traced(lp) else np

    def grown(array: Any, shape: tuple[int, ...], fill: float) -> Any:
        if array is None:
            return np.full(shape, fill, data.c.dtype) if shape[0] else None
        array = to_dense(array)
        widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        return library.pad(array, widths, constant_values=fill) if shape[0] else None

    shapes = ((n,), (m_eq, n), (m_eq,), (m_ub, n), (m_ub,), (m_ub,), (n,), (n,))
    fills = (0, 0, 0, 0, np.inf, -np.inf, *((0, 0) if vertex else (-np.inf, np.inf)))
    return LP.tree_unflatten(lp.maximize, [*map(grown, data, shapes, fills), data.offset])


def _member(stacked: Solution, index: int, lp: LP) -> Solution:
    n, m_eq, m_ub = _sizes(lp)
    one = jax.tree.map(lambda a: a[index, ...], stacked)
    proof, columns, start = one.certificate, len(one.x), len(one.x) + len(one.u_eq)
    certificate = Certificate(proof.u_eq[:m_eq], proof.u_ub[:m_ub], proof.x[:n])
    return dataclasses.replace(
        one,
        x=one.x[:n],
        v=one.v[:n],
        u_eq=one.u_eq[:m_eq],
        u_ub=one.u_ub[:m_ub],
        certificate=certificate,
        basis=None
        if one.basis is None
        else one.basis[np.r_[:n, columns : columns + m_eq, start : start + m_ub]],
    )
