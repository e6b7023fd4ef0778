"""`solve_soft`: rows that may be broken at a price.

Each side of a soft row gets a column with one entry: low ≤ aᵀx − above + below ≤ high.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._batch.batch import solve_any, solve_batch
from jaxlp._batch.buckets import SolutionList
from jaxlp._core.basis import AT_LOWER, AT_UPPER, BASIC
from jaxlp._core.form import INFINITE_BOUND
from jaxlp._inputs import as_array, is_traced, known_value, on_host, with_own_constants
from jaxlp._modelling.arrays import (
    anywhere_in_batch,
    as_entries,
    joined,
    of_instances,
    times,
    with_library,
    with_more_entries,
)
from jaxlp._problem import LP, Data, require_lp
from jaxlp._solution import SoftSolution, Solution

# With any other option, an instance's result could tell which of the two problems was solved.
_FOR_HARD_FIRST = {"tol", "cores", "chunk_size", "share_basis", "memory_limit", "compute_dtype"}


def solve_soft(lp: LP | Sequence[LP], penalty: Any, **options: Any) -> Any:
    """As `solve_batch`, but a row may be broken, at `penalty` for each unit. Bounds stay hard.

    It is differentiable in the problem and in the penalty. A row whose penalty is above the size of
    its dual is broken only if the problem is infeasible.

    Args:
        lp: one problem, a batch or a list.
        penalty: a number, or `dict(eq=..., ub=...)` of arrays that broadcast against `b_eq` and
            `b_ub`. A row stays hard if its penalty is inf, or its key is missing.
        **options: as for `solve_batch`.

    Returns:
        A `SoftSolution` in the variables of `lp`, whose `fun` includes the penalties; or for a list
        a `SolutionList` of them.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[3], upper=1)
        >>> soft = jaxlp.solve_soft(lp, 10)
        >>> print(soft.x, soft.violation_eq, soft.fun)
        [1. 1.] [-1.] 13.0
    """
    return solve_at_penalty(lp, penalty, options, allows_nan=False)


@with_own_constants
def solve_at_penalty(
    lp: LP | Sequence[LP], penalty: Any, options: dict[str, Any], allows_nan: bool
) -> Any:
    is_smoothed = options.get("smoothing") is not None
    if isinstance(lp, Sequence):
        each = [_Softened(one, penalty, allows_nan, is_smoothed) for one in lp]
        found = solve_batch([soft.padded() for soft in each], **options)
        return SolutionList(map(_Softened.restored, each, found))
    soft = _Softened(lp, penalty, allows_nan, is_smoothed)
    if options.get("init") is not None:
        options = options | {"init": soft.padded_init(options["init"])}
    if not (is_traced((lp, penalty, options)) or options.keys() - _FOR_HARD_FIRST):
        return soft.hard_first(options)
    return soft.solved(options)


def _penalties(lp: LP, penalty: Any, allows_nan: bool) -> dict[str, Any]:
    """For each block, with an entry for each row."""
    by_block = isinstance(penalty, Mapping)
    given = penalty if by_block else {"eq": penalty, "ub": penalty}
    for key in given.keys() - {"eq", "ub"}:
        raise ValueError(f"penalty has the key {key!r}; expected 'eq', 'ub' or both")
    dtype, found, batch = lp._data.c.dtype, {}, lp.batch_shape
    for block, count in (("eq", lp._data.equalities), ("ub", lp._data.inequalities)):
        name = f"penalty[{block!r}]" if by_block else "penalty"
        prices = as_array(name, given.get(block, np.inf), dtype)
        known = known_value(prices)
        if known is not None and (bad := (known < 0) | (np.isnan(known) & (not allows_nan))).any():
            raise ValueError(f"{name} contains {known[bad][0]}; expected 0 or more, or inf")
        if prices.shape[-1:] not in ((), (1,), (count,)) and (count or by_block):
            raise ValueError(
                f"{name} has shape {prices.shape}, but A_{block} has {count} rows; expected a "
                "number, one for each row, or a last axis of 1 for one for each instance"
            )
        try:
            batch = np.broadcast_shapes(batch, prices.shape[:-1])
        except ValueError:
            raise ValueError(
                f"{name} has the batch axes {prices.shape[:-1]}, but the others are {batch}"
            ) from None
        if count:
            library, (prices,) = with_library(prices)
            prices = prices.astype(dtype if library is np else jax.dtypes.canonicalize_dtype(dtype))
            found[block] = library.broadcast_to(prices, (*prices.shape[:-1], count))
    return found


def _is_at_least(array: Any, least: float | None, sign: int = 1) -> Any:
    """In NumPy wherever the values are known, as they are under an eager `grad`."""
    if least is None:
        return np.zeros(array.shape[-1], bool)
    known = known_value(array)
    return sign * (array if known is None else known) >= least


def _may_be_false(mask: Any) -> np.ndarray:
    """For each row, in some instance."""
    return (
        anywhere_in_batch(~mask) if isinstance(mask, np.ndarray) else np.ones(mask.shape[-1], bool)
    )


class _Side(NamedTuple):
    """The new columns for one side of one block's rows."""

    block: str
    sign: int  # of the violation: 1 above the limit, and −1 below
    rows: np.ndarray
    columns: slice
    prices: Any
    is_held: Any  # at 0


class _Softened:
    def __init__(self, lp: LP, penalty: Any, allows_nan: bool, is_smoothed: bool) -> None:
        require_lp(lp)
        self.lp = lp
        self.sides: list[_Side] = []
        self.n = self.width = self.data.c.shape[-1]
        limits = {"eq": (self.data.b_eq,) * 2, "ub": (self.data.b_ub, self.data.b_lb)}
        for block, prices in _penalties(lp, penalty, allows_nan).items():
            for sign, limit in zip((1, -1), limits[block], strict=True):
                if limit is None:
                    continue
                # The barrier would move a column whose side has no limit, so that is held at 0.
                # An exact solve has no use for one, and its bounds are simpler without that.
                is_hard = _is_at_least(prices, np.inf)
                is_open = _is_at_least(limit, INFINITE_BOUND if block == "ub" else None, sign)
                is_needed = [_may_be_false(mask) for mask in (is_hard, is_open)]
                if len(rows := np.flatnonzero(is_needed[0] & is_needed[1])):
                    columns = slice(self.width, self.width + len(rows))
                    is_held = (is_hard | is_open if is_smoothed else is_hard)[..., rows]
                    self.sides.append(_Side(block, sign, rows, columns, prices[..., rows], is_held))
                    self.width = columns.stop

    @property
    def data(self) -> Data:
        return self.lp._data

    def padded(self) -> LP:
        data, sense = self.data, -1 if self.lp.maximize else 1
        if not self.sides:
            return self.lp
        costs, uppers = [data.c], [data.upper]
        for side in self.sides:
            library, (prices,) = with_library(side.prices)
            costs.append(sense * library.where(prices == np.inf, 0, prices))
            library, (is_held,) = with_library(side.is_held)
            if library is np and not is_held.any():  # so that the bounds stay shared
                is_held = np.zeros(len(side.rows), bool)
            unlimited = np.full(len(side.rows), np.inf, data.upper.dtype)
            uppers.append(library.where(is_held, 0, unlimited))
        padded = data._replace(
            c=joined(costs),
            A_eq=self._widened("eq", data.A_eq),
            A_ub=self._widened("ub", data.A_ub),
            lower=joined([data.lower, np.zeros(self.width - self.n, data.lower.dtype)]),
            upper=joined(uppers),
        )
        return LP.tree_unflatten(self.lp.maximize, padded)

    def solved(self, options: dict[str, Any]) -> SoftSolution:
        return self.restored(solve_any(self.padded(), options))

    def hard_first(self, options: dict[str, Any]) -> SoftSolution:
        """An optimum whose duals are all within their penalties is the soft optimum too."""
        batch, sense = self.lp.batch_shape, -1 if self.lp.maximize else 1
        whole = np.broadcast_shapes(batch, *(side.prices.shape[:-1] for side in self.sides))
        if not batch or whole != batch or is_traced(hard := solve_batch(self.lp, **options)):
            return self.solved(options)  # an enclosing jit traces even a solve of constants
        found = jax.tree.map(on_host, hard)
        is_left = ~found.success
        for side in self.sides:
            duals = getattr(found, f"u_{side.block}")[..., side.rows]
            is_left |= ~(-sense * side.sign * duals <= side.prices).all(axis=-1)
        eq, ub = np.zeros_like(found.u_eq), np.zeros_like(found.u_ub)
        soft = SoftSolution(**vars(hard), violation_eq=eq, violation_ub=ub)
        if is_left.any():
            soft, again = jax.tree.map(np.array, soft), self._instances(is_left).solved(options)
            for every, part in zip(*map(jax.tree.leaves, (soft, again)), strict=True):
                every[is_left] = on_host(part)
        return soft if isinstance(hard.x, np.ndarray) else jax.device_put(soft, hard.x.sharding)

    def _instances(self, chosen: np.ndarray) -> _Softened:
        own = functools.partial(of_instances, chosen)
        part = copy.copy(self)
        part.lp = self.lp[chosen]
        part.sides = [s._replace(prices=own(s.prices), is_held=own(s.is_held)) for s in self.sides]
        return part

    def _widened(self, block: str, matrix: Any) -> Any:
        if matrix is None:
            return None
        entries, own = as_entries(matrix), [side for side in self.sides if side.block == block]
        signs, rows, columns = (
            np.concatenate([np.zeros(0, int), *parts])
            for parts in (
                [np.full(len(side.rows), -side.sign) for side in own],
                [side.rows for side in own],
                [np.r_[side.columns] for side in own],
            )
        )
        shape = (matrix.shape[-2], self.width)
        return with_more_entries(entries, signs.astype(entries.values.dtype), rows, columns, shape)

    def _in_basis(self, side: _Side) -> np.ndarray:
        return self.data.equalities * (side.block == "ub") + side.rows

    def padded_init(self, init: Any) -> Any:
        """What is not a start for the user's problem goes on as it is, for `solve` to refuse."""
        is_pair = isinstance(init, tuple | list) and len(init) == 2
        if not (is_pair or isinstance(init, Solution)):
            return init
        x = as_array("init", init[0] if is_pair else init.x, self.data.c.dtype)
        if x.shape[-1:] != (self.n,):
            raise ValueError(f"init's x has shape {x.shape}; expected ({self.n},)")
        if is_pair:  # strictly inside the new bounds
            return joined([x, np.ones(self.width - self.n, x.dtype)]), init[1]
        library, (x, v) = with_library(x, init.v)
        values, prices, codes = [x], [v], []
        rows = None if init.basis is None else library.asarray(init.basis)[..., self.n :]
        for side in self.sides:
            if isinstance(init, SoftSolution):
                violation = library.asarray(getattr(init, f"violation_{side.block}"))
                amount = library.maximum(side.sign * violation[..., side.rows], 0)
            else:
                amount = library.zeros(len(side.rows), x.dtype)
            values.append(amount)
            prices.append(
                library.where(amount > 0, 0, -1 if self.lp.maximize else 1).astype(v.dtype)
            )
            if rows is not None:
                codes.append(library.where(amount > 0, BASIC, AT_LOWER).astype(rows.dtype))
                is_broken = _spread(amount, self._in_basis(side), rows.shape[-1]) > 0
                is_upper = side.sign > 0 and side.block == "ub"
                rows = library.where(is_broken, AT_UPPER if is_upper else AT_LOWER, rows)
        basis = None if rows is None else joined([init.basis[..., : self.n], *codes, rows])
        return dataclasses.replace(init, x=joined(values), v=joined(prices), basis=basis)

    def restored(self, found: Solution) -> SoftSolution:
        data, n = self.data, self.n
        library, (z,) = with_library(found.x)
        x, basis = z[..., :n], found.basis
        violations = {
            block: library.zeros((*z.shape[:-1], count), z.dtype)
            for block, count in (("eq", data.equalities), ("ub", data.inequalities))
        }
        activity = times(data.A_ub, x) if any(s.block == "ub" for s in self.sides) else None
        if basis is not None:
            basis = library.asarray(basis)
            rows = basis[..., self.width :]
        for side in self.sides:
            amount = z[..., side.columns]
            if side.block == "ub":
                # A smoothed column is positive where its row holds, and an exact one is not.
                _, (limit, _) = with_library(data.b_ub if side.sign > 0 else data.b_lb, z)
                excess = side.sign * (activity - limit)[..., side.rows]
                counts = (amount > 0) & (excess > 0) & library.asarray(found.success)[..., None]
                amount = library.where(counts, excess, 0).astype(z.dtype)
            count = violations[side.block].shape[-1]
            violations[side.block] += side.sign * _spread(amount, side.rows, count)
            if basis is not None:  # such a column stands for its row's slack
                is_basic = (basis[..., side.columns] == BASIC).astype(basis.dtype)
                is_basic = _spread(is_basic, self._in_basis(side), rows.shape[-1])
                rows = library.where(is_basic > 0, BASIC, rows)
        own = {
            "x": x,
            "v": library.asarray(found.v)[..., :n],
            "certificate": dataclasses.replace(
                found.certificate, x=library.asarray(found.certificate.x)[..., :n]
            ),
            "basis": None if basis is None else joined([basis[..., :n], rows]),
            "violation_eq": violations["eq"],
            "violation_ub": violations["ub"],
        }
        if library is np and not isinstance(found.x, np.ndarray):
            own = jax.device_put(own, found.x.sharding)
        return SoftSolution(**vars(found) | own)


def _spread(values: Any, places: np.ndarray, length: int) -> Any:
    """Along a last axis of this length, with zeros elsewhere."""
    if len(places) == length:
        return values
    source = np.full(length, len(places))
    source[places] = np.arange(len(places))
    return joined([values, np.zeros(1, values.dtype)])[..., source]
