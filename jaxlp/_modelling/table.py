"""A solution as a pandas table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlp._extras import import_extra
from jaxlp._inputs import is_traced, on_host
from jaxlp._modelling.arrays import joined, times
from jaxlp._problem import LP, Data
from jaxlp._solution import Solution, Status


def table_of(
    lp: LP, solution: Solution, columns: Sequence[str], rows: Sequence[str], labels: Any
) -> Any:
    """`labels` is a pandas index, for a batch of one axis and of its length."""
    pandas = import_extra("pandas", "pandas")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jaxlp.Solution, but is {type(solution).__name__}")
    if is_traced((lp, solution)):
        raise ValueError("the model or solution is traced; call table outside jit, vmap and grad")
    found, data = jax.tree.map(on_host, (solution, lp._data))
    _require_match(lp, found)
    batch, count = found.status.shape, math.prod(found.status.shape)
    blocks = {
        "objective": ([""], found.fun[..., None]),
        "x": (columns, found.x),
        "reduced_cost": (columns, found.v),
        "dual": (rows, joined([found.u_eq, found.u_ub])),
        "slack": (rows, _slacks(data, found)),
    }
    numbers = joined([values for _, values in blocks.values()])
    numbers = np.where(found.success[..., None], numbers + 0.0, np.nan)  # which has no −0
    headings = [("status", ""), *((key, name) for key in blocks for name in blocks[key][0])]
    if len(batch) > 1:
        labels = pandas.MultiIndex.from_product([range(size) for size in batch])
    index = labels if labels is not None and len(labels) == count else pandas.RangeIndex(count)
    table = pandas.DataFrame(numbers.reshape(count, len(headings) - 1), index=index)
    table.insert(0, "status", [Status(code).name for code in found.status.ravel().tolist()])
    # With levels in the order of their codes, pandas takes the columns for sorted.
    codes, levels = zip(
        *(pandas.factorize(np.array(h)) for h in zip(*headings, strict=True)), strict=True
    )
    table.columns = pandas.MultiIndex(levels=levels, codes=codes)
    return table


def _require_match(lp: LP, found: Solution) -> None:
    data, batch, own = lp._data, found.status.shape, lp.batch_shape
    sizes = tuple(a.shape[-1] for a in (found.x, found.u_eq, found.u_ub))
    expected = data.c.shape[-1], data.equalities, data.inequalities
    if sizes != expected:
        raise ValueError(
            f"solution has {sizes} variables, equalities and inequalities, but the model has "
            f"{expected}"
        )
    if batch != own:
        raise ValueError(
            f"solution has the batch axes {batch}, but the model has {own}; call table on the "
            "model that vary returned"
        )


def _slacks(data: Data, found: Solution) -> np.ndarray:
    """Negative for a row that `solve_soft` has broken."""
    slacks = [-np.abs(getattr(found, "violation_eq", np.zeros_like(found.u_eq)))]
    if data.inequalities:
        activity = times(data.A_ub, found.x)
        below = np.inf if data.b_lb is None else activity - data.b_lb
        slacks.append(np.minimum(data.b_ub - activity, below))
    return joined(slacks)
