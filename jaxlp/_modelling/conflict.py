"""`conflict`: an irreducible set of rows and bounds that cannot all hold.

Such sets are the supports of the vertices of the Farkas polyhedron (Gleeson and Ryan, 1990). The
duals of an optimal basis of

    min t  subject to  low − t·w ≤ A x ≤ high + t·w,  lower ≤ x ≤ upper

are such a vertex. That problem has the user's own sparsity, and shares what the user's shares.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._batch.batch import solve_batch
from jaxlp._core.basis import BASIC
from jaxlp._core.form import INFINITE_BOUND
from jaxlp._inputs import batch_indexer, is_traced, on_host
from jaxlp._modelling.arrays import (
    anywhere_in_batch,
    as_entries,
    joined,
    of_instances,
    times,
    with_more_entries,
)
from jaxlp._problem import LP, Data, require_lp
from jaxlp._solution import Status
from jaxlp._sparse import Pattern, Sparse

# A sum below this share of its terms' sizes counts as zero. It was chosen by hand.
_CANCELLED = 1e-9
# Multipliers below each of these shares of the largest are in turn taken for rounding errors. The
# first set that still proves infeasibility is kept.
_NEGLIGIBLE = 10.0 ** -np.arange(9, 20)
# Without a member whose multiplier is below this share, the rest hold only so far out that a solver
# calls them infeasible, as HiGHS does on Netlib's qual and gran.
_LEAST_NEEDED = 1e-10
_OPTIONS = ("tol", "max_iters", "memory_limit", "devices", "chunk_size", "cores", "share_basis")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conflict:
    """What `conflict` returns: a pytree of NumPy arrays, with the batch's leading axes.

    Attributes:
        eq, ub, lower, upper: whether each row of `A_eq` and of `A_ub`, and each bound, is in the
            set. All are False unless the status is INFEASIBLE.
        irreducible: whether the set is proved to be feasible without any one of its members. If
            not, it is infeasible all the same, but may be larger than it need be.
        status: that of solving the problem.
    """

    eq: np.ndarray
    ub: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    irreducible: np.ndarray
    status: np.ndarray

    def __getitem__(self, index: Any) -> Conflict:
        """The chosen instances of a batch, by any NumPy index into its axes."""
        return jax.tree.map(batch_indexer("Conflict", self.status.shape, index), self)


def conflict(lp: LP, **options: Any) -> Conflict:
    """For each infeasible instance, rows and bounds that cannot all hold, with none to spare.

    A problem may have several conflicts, and this finds one. It runs outside `jit`.

    Args:
        lp: one problem or a batch.
        **options: `tol`, `max_iters`, `memory_limit`, `devices`, `chunk_size`, `cores` and
            `share_basis`, as for `solve_batch`.

    Returns:
        The `Conflict`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_ub=[[1, 1], [1, 0], [-1, -1]], b_ub=[1, 5, -2])
        >>> print(jaxlp.conflict(lp).ub)
        [ True False  True]
    """
    require_lp(lp)
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(f"conflict got the option {name!r}; it takes {', '.join(_OPTIONS)}")
    if is_traced(lp):
        raise ValueError("lp is traced; call conflict outside jit, vmap and grad")
    solution = jax.tree.map(on_host, solve_batch(lp, **options))
    status, data = solution.status, jax.tree.map(on_host, lp._data)
    m_eq, m, n = data.equalities, data.equalities + data.inequalities, data.c.shape[-1]
    members, irreducible = np.zeros((*status.shape, m + 2 * n), bool), np.zeros(status.shape, bool)
    if (chosen := np.asarray(status == Status.INFEASIBLE)).any():
        rays = joined([solution.certificate.u_eq, solution.certificate.u_ub])[chosen]
        members[chosen], irreducible[chosen] = _conflicts(_stacked(data, chosen), rays, options)
    eq, ub, lower, upper = np.split(members, [m_eq, m, m + n], axis=-1)
    return Conflict(eq, ub, lower, upper, irreducible, status)


class _System(NamedTuple):
    """low ≤ A x ≤ high and lower ≤ x ≤ upper, in float64, with one batch axis or none."""

    A: Sparse
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def instances(self, chosen: np.ndarray) -> _System:
        return jax.tree.map(lambda a: of_instances(chosen, a), self)


def _stacked(data: Data, chosen: np.ndarray) -> _System:
    n, none = data.c.shape[-1], np.zeros(0)
    eq, ub = (as_entries(np.zeros((0, n)) if A is None else A) for A in (data.A_eq, data.A_ub))
    b_eq, b_ub = (none if b is None else b for b in (data.b_eq, data.b_ub))
    b_lb = np.full(data.inequalities, -np.inf) if data.b_lb is None else data.b_lb

    def opened(limit: np.ndarray, sign: int) -> np.ndarray:
        return np.where(sign * limit >= INFINITE_BOUND, sign * np.inf, limit)

    whole = _System(
        Sparse(joined([eq.values, ub.values]), eq.pattern.above(ub.pattern)),
        joined([b_eq, opened(b_lb, -1)]),
        joined([b_eq, opened(b_ub, 1)]),
        opened(data.lower, -1),
        opened(data.upper, 1),
    )

    return jax.tree.map(lambda a: a.astype(np.float64), whole.instances(chosen))


def _conflicts(
    system: _System, rays: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The members, over the rows, the lower bounds and the upper; and which sets are proved."""
    members = _self_contradictory(system, len(rays))
    irreducible = np.count_nonzero(members, axis=1) > 0
    if not len(left := np.flatnonzero(~irreducible)):
        return members, irreducible
    system = system.instances(~irreducible)
    lengths = _row_lengths(system.A)
    members[left] = (
        _multipliers(system, rays[left].astype(float))[0] > 0
    )  # in case nothing is proved
    duals, is_active = _vertex(system, lengths, len(left), options)
    sizes, is_open = np.abs(duals) * lengths, np.ones(len(left), bool)
    units = joined([lengths, np.ones(2 * system.lower.shape[-1])])
    for share in _NEGLIGIBLE:
        kept = np.where(sizes > share * sizes.max(axis=1, keepdims=True), duals, 0)
        weights, proves = _multipliers(system, kept)
        # The constraints that are active on a basis are independent, and so have but one ray.
        support, weights = weights > 0, weights * units
        proves &= ~(support & ~is_active).any(axis=1) & is_open
        is_slight = support & (weights < _LEAST_NEEDED * weights.max(axis=1, keepdims=True))
        members[left[proves]] = support[proves]
        irreducible[left[proves]] = ~is_slight[proves].any(axis=1)
        if not (is_open := is_open & ~proves).any():
            break
    return members, irreducible


def _self_contradictory(system: _System, count: int) -> np.ndarray:
    """The first row, or variable, that no number can satisfy."""
    _, low, high, lower, upper = system
    m, n = low.shape[-1], lower.shape[-1]
    no_row = (low > high) | (low == np.inf) | (high == -np.inf)
    too_high, too_low = lower == np.inf, upper == -np.inf
    crossed = (lower > upper) & ~too_high & ~too_low
    faults = joined([no_row, too_high | crossed, too_low, np.zeros((count, 0), bool)])
    first = faults & (faults.cumsum(axis=1) == 1)
    first[:, m + n :] |= first[:, m : m + n] & crossed
    return first


def _row_lengths(A: Sparse) -> np.ndarray:
    lengths = times(Sparse(np.abs(A.values), A.pattern), np.ones(A.pattern.shape[1]))
    return np.where(lengths > 0, lengths, 1)


def _vertex(
    system: _System, lengths: np.ndarray, count: int, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' duals, and which constraints are active, on an optimal basis of the LP in t."""
    A, low, high, lower, upper = system
    rows, columns, (m, n) = A.pattern.arguments
    (tops,), (bottoms,) = (np.nonzero(anywhere_in_batch(np.isfinite(b))) for b in (high, low))
    sources, signs = np.r_[tops, bottoms], np.repeat([1.0, -1.0], [len(tops), len(bottoms)])
    # Each finite side is a row of its own, with ≤.
    upward, downward = (np.flatnonzero(np.isin(rows, own)) for own in (tops, bottoms))
    places = np.r_[
        tops.searchsorted(rows[upward]), len(tops) + bottoms.searchsorted(rows[downward])
    ]
    entries, size = np.r_[upward, downward], len(sources)
    sides = Sparse(
        signs[places] * A.values[..., entries], Pattern(places, columns[entries], (size, n))
    )
    relaxed = LP(
        np.eye(1, n + 1, n)[0],
        A_ub=with_more_entries(
            sides, -lengths[..., sources], np.arange(size), np.full(size, n), (size, n + 1)
        ),
        b_ub=joined([high[..., tops], -low[..., bottoms]]),
        lower=joined([lower, np.array([-np.inf])]),
        upper=joined([upper, np.array([np.inf])]),
    )
    found = jax.tree.map(on_host, solve_batch(relaxed, vertex=True, **options | {"tol": None}))
    to_rows = Sparse(signs, Pattern(sources, np.arange(size), (m, size)))
    is_active = (found.basis != BASIC) & (found.basis >= 0)
    is_row_active = times(Sparse(np.abs(signs), to_rows.pattern), 1.0 * is_active[..., n + 1 :]) > 0
    active = joined([is_row_active, *[is_active[..., :n]] * 2, np.zeros((count, 0), bool)])
    return np.broadcast_to(times(to_rows, found.u_ub), (count, m)), active


def _multipliers(system: _System, ray: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their sizes in a Farkas ray, over the rows and bounds; and whether the ray is a proof."""
    A, low, high, lower, upper = system
    pull = times(Sparse(A.values, A.pattern.transposed), ray)
    terms = times(Sparse(np.abs(A.values), A.pattern.transposed), np.abs(ray))
    pull = np.where(np.abs(pull) > _CANCELLED * terms, pull, 0)
    weights = joined([ray, -pull])
    limits = joined([np.where(ray > 0, low, high), np.where(pull > 0, upper, lower)])
    products = weights * np.where(weights != 0, limits, 0)
    proves = products.sum(axis=1) > np.finfo(float).eps * 16 * np.abs(products).sum(axis=1)
    bounds = (pull < 0) & np.isfinite(lower), (pull > 0) & np.isfinite(upper)
    return np.abs(joined([ray, *(pull * side for side in bounds)])), proves
