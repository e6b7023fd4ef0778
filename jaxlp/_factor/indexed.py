"""Sums of products of rows that tables pick: out[target] += Σ a[i]·b[j]·…

On CPU one loop takes a few terms of one target at a time, so a term costs only its loads.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._lanes.loops import entry_at, fused_count, rows_at, traced_once, with_rows_at
from jaxlp._lanes.ops import UNCHECKED, take, total
from jaxlp._lanes.target import on_accelerator

_WIDTHS = (1, 2, 4, 8)
# A step costs as much as this many terms, and a term that only fills it this share of one.
_STEP_COST, _FILLER_COST = 1.5, 0.5


class Steps(NamedTuple):
    """Terms in steps of one width. A step's terms share their target."""

    group: np.ndarray  # that each step belongs to
    is_last: np.ndarray  # of its group
    terms: np.ndarray  # (steps, width): the index of each term, or −1


def in_steps(groups: np.ndarray, count: int, least: int = 0) -> Steps:
    """`groups` holds each term's, from 0 to `count`. Each group gets at `least` this many steps."""
    sizes = np.bincount(groups, minlength=count)

    def steps_of(width: int) -> np.ndarray:
        return np.maximum(-(-sizes // width), least)

    width = min(_WIDTHS, key=lambda w: steps_of(w).sum() * (_STEP_COST + _FILLER_COST * w))
    steps = steps_of(width)
    ends, by_group = np.cumsum(steps), np.argsort(groups, kind="stable")
    terms = np.full(steps.sum() * width, -1)
    gaps = (ends - steps) * width - (np.cumsum(sizes) - sizes)
    terms[np.arange(len(groups)) + np.repeat(gaps, sizes)] = by_group
    group = np.repeat(np.arange(count), steps)
    return Steps(group, np.arange(len(group)) + 1 == ends[group], terms.reshape(-1, width))


def picked(steps: Steps, index: np.ndarray, filler: np.ndarray | int) -> np.ndarray:
    """Each term's `index`, of shape (steps, width)."""
    return np.where(steps.terms < 0, filler, np.append(index, 0)[steps.terms])


def sum_of_products(table: np.ndarray, step: Array, start: int, arrays: Sequence[Array]) -> Array:
    """From column `start` on, the table has the rows of each term in each of the arrays in turn."""
    width = (table.shape[1] - start) // len(arrays)

    def term(k: int) -> Array:
        rows = (
            rows_at(a, entry_at(table, step, start + j * width + k)) for j, a in enumerate(arrays)
        )
        return functools.reduce(operator.mul, rows)

    return total(map(term, range(width)))


class Products:
    """For each of `length` targets, the sum of its terms. A term has an index for each factor."""

    def __init__(self, length: int, targets: np.ndarray, *indices: np.ndarray) -> None:
        self.length, self.targets, self.indices = length, targets, indices

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """A filler takes a zero from the first factor, and the rest from the step's first term."""
        steps, (first, *others) = in_steps(self.targets, self.length), self.indices
        columns = [picked(steps, index, index[steps.terms[:, :1]]) for index in others]
        return np.column_stack([steps.group, picked(steps, first + 1, 0), *columns]).astype(
            np.uint32
        )

    def __call__(self, *factors: Array) -> Array:
        lanes = max(factor.shape[-1] for factor in factors)
        zeros = jnp.zeros((self.length, lanes), factors[0].dtype)
        if not len(self.targets):
            return zeros
        if on_accelerator():
            terms = functools.reduce(operator.mul, map(take, factors, self.indices))
            return zeros.at[self.targets].add(terms, **UNCHECKED)
        return self._in_a_loop(zeros, *factors)

    @traced_once
    def _in_a_loop(self, zeros: Array, *factors: Array) -> Array:
        table, rows = self._table, (jnp.pad(factors[0], ((1, 0), (0, 0))), *factors[1:])

        def add(step: Array, sums: Array) -> Array:
            target = entry_at(table, step, 0)
            return with_rows_at(
                sums, target, rows_at(sums, target) + sum_of_products(table, step, 1, rows)
            )

        return fused_count(len(table), add, zeros)
