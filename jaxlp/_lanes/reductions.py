"""Sums and maxima down each lane, in the forms that XLA's CPU back end runs fastest.

It vectorises a reduction across the lanes only if it can unroll it, which needs a short one. So
long ones go in stages. A stage with several results is one kernel, and one pass over its inputs.
A narrow tile gains little from that, and takes a single stage.

All this works round XLA's CPU back end. It can go once `benchmarks.speed` loses nothing with the
accelerator's plain `sum` and `max` in its place.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._lanes.loops import fused_count, rows_at
from jaxlp._lanes.ops import spread, stored
from jaxlp._lanes.target import current, on_accelerator

_Operation = Callable[[Array, Array], Array]

# The longest stage that unrolls: for one plain array, and for several expressions. Inside a region
# a stage of 30 does not, which slows the chebyshev workload by half. So where two stages of the
# last figure will do, they are kept to that.
_LONGEST_ALONE, _LONGEST_TOGETHER, _SHORT_STAGE = 26, 8, 16
_FEWEST_STAGED_LANES = 16
# The size of a block of `over_rows`, and the fewest blocks and rows that repay its loop.
_BLOCK_BYTES, _FEWEST_BLOCKS, _FEWEST_ROWS = 1024, 16, 64
# XLA sets up a buffer for each operation in a reducer, at every call of a program. For one small LP
# that outweighs the reductions themselves: see the rollout in `benchmarks.linked`.
_MOST_BARE_ENTRIES = 512


# The negations cost nothing. They keep XLA from handing the reduction to a threaded library, which
# is several times slower at the size of a tile.
def _plus(p: Array, q: Array) -> Array:
    return -(-p + -q)


def _larger(p: Array, q: Array) -> Array:
    return -lax.min(-p, -q)


def _not_smaller(p: Array, q: Array) -> Array:
    """One instruction, where `_larger` takes several to pass on a NaN."""
    return lax.select(p > q, p, q)


def _bare(arrays: list[Array], operations: Sequence[_Operation], axis: int) -> list[Array]:
    pairs = zip(arrays, operations, strict=True)
    return [a.sum(axis) if op is _plus else a.max(axis, initial=0) for a, op in pairs]


def _unrolled(arrays: list[Array], operations: Sequence[_Operation], axis: int) -> list[Array]:
    return [
        functools.reduce(
            lax.add if op is _plus else lax.max,
            jnp.unstack(stored(a), axis=axis),
            jnp.zeros(a.shape[:axis] + a.shape[axis + 1 :], a.dtype),
        )
        for a, op in zip(arrays, operations, strict=True)
    ]


def _stage(arrays: list[Array], operations: Sequence[_Operation], axis: int) -> list[Array]:
    if len(arrays) == 1:  # a second result stops XLA from merging this stage with the next
        return _stage([*arrays, jnp.zeros_like(arrays[0])], [*operations] * 2, axis)[:1]

    def combine(ps: list[Array], qs: list[Array]) -> list[Array]:
        return [operation(p, q) for operation, p, q in zip(operations, ps, qs, strict=True)]

    return lax.reduce(arrays, [a.dtype.type(0) for a in arrays], combine, (axis,))


def _fold(
    arrays: list[Array], operations: list[_Operation], axis: int, longest: int
) -> list[Array]:
    """Reduces arrays of one shape, from 0."""
    shape = arrays[0].shape
    length = shape[axis]
    if on_accelerator():  # one kernel with many results could overrun its shared memory
        return _bare(arrays, operations, axis)
    if shape[-1] == 1 and length <= _LONGEST_ALONE and math.prod(shape) <= _MOST_BARE_ENTRIES:
        return (_unrolled if current().unrolls else _bare)(arrays, operations, axis)
    if shape[-1] < _FEWEST_STAGED_LANES and length:
        return _stage(arrays, operations, axis)
    if length <= longest:
        pairs = zip(arrays, operations, strict=True)
        return [lax.reduce(a, a.dtype.type(0), operation, (axis,)) for a, operation in pairs]
    most = _LONGEST_ALONE if len(arrays) == 1 else _LONGEST_TOGETHER
    most = min(most, _SHORT_STAGE) if length <= _SHORT_STAGE**2 else most
    groups = min(range(min(most, length // 2), 2, -1), key=lambda k: length % k)
    bodies, rests = zip(
        *(jnp.split(a, [length - length % groups], axis) for a in arrays), strict=True
    )
    stacked = [
        a.reshape(*shape[:axis], groups, length // groups, *shape[axis + 1 :]) for a in bodies
    ]
    folded = _fold(
        [*map(stored, _stage(stacked, operations, axis))], operations, axis, _LONGEST_ALONE
    )
    if length % groups == 0:
        return folded
    rest = _fold(list(rests), operations, axis, _LONGEST_ALONE)
    return [operation(p, q) for operation, p, q in zip(operations, folded, rest, strict=True)]


def _kept_if_staged(a: Array) -> Array:
    """A long expression vectorises only outside its reduction. A staged one repays that."""
    return stored(a) if len(a) > _LONGEST_ALONE else a


def sums_and_peaks(
    sums: Sequence[Array], peaks: Sequence[Array], *, rough: bool = False
) -> list[Array]:
    """`add_up` of each of `sums`, then `largest` of each of `peaks`, in one pass per length.

    A `rough` peak may miss a NaN.
    """
    arrays, peak = [*sums, *map(_kept_if_staged, peaks)], _not_smaller if rough else _larger
    results: dict[int, Array] = {}
    for length in dict.fromkeys(map(len, arrays)):
        chosen = [k for k, a in enumerate(arrays) if len(a) == length]
        operations: list[_Operation] = [_plus if k < len(sums) else peak for k in chosen]
        alike = list(jnp.broadcast_arrays(*(arrays[k] for k in chosen)))
        longest = _LONGEST_TOGETHER if len(chosen) > 1 else _LONGEST_ALONE
        results |= zip(chosen, _fold(alike, operations, 0, longest), strict=True)
    return [results[k] for k in range(len(arrays))]


def add_up(a: Array, axis: int = 0) -> Array:
    return _fold([a], [_plus], axis, _LONGEST_ALONE)[0]


def dot(a: Array, b: Array) -> Array:
    return add_up(a * b)


def largest(a: Array) -> Array:
    """The largest entry of each lane, and at least 0."""
    return _fold([_kept_if_staged(a)], [_larger], 0, _LONGEST_ALONE)[0]


def norm(a: Array) -> Array:
    return largest(jnp.abs(a))


def anywhere(mask: Array) -> Array:
    return largest(mask.astype(jnp.float32)) > 0


def over_rows(
    terms: Callable[..., tuple[Sequence[Array], Sequence[Array]]], *operands: Any
) -> list[Array]:
    """The rough `sums_and_peaks` of `terms(*operands)`, which must work entry by entry.

    Long arrays go through one loop, in flat blocks that vectorise however many lanes there are.
    """
    leaves, tree = jax.tree.flatten(operands)
    length, lanes = jnp.broadcast_shapes(*(leaf.shape for leaf in leaves))
    height = max(_BLOCK_BYTES // (lanes * max(leaf.dtype.itemsize for leaf in leaves)), 1)
    if on_accelerator() or length < max(_FEWEST_BLOCKS * height, _FEWEST_ROWS):
        return sums_and_peaks(*terms(*operands), rough=True)
    sums, peaks = jax.eval_shape(terms, *operands)
    rows = np.repeat(np.arange(height, dtype=np.uint32), lanes)

    def reader(leaf: Array) -> Callable[[Array], Array]:
        if leaf.shape == (length, lanes):
            whole = leaf.reshape(-1)
            return lambda start: rows_at(whole, start * lanes, height * lanes)
        if leaf.shape == (length, 1):
            return lambda start: stored(spread(rows_at(leaf, start, height), lanes)).reshape(-1)
        block = jnp.broadcast_to(leaf, (height, lanes)).reshape(-1)
        return lambda start: block

    readers = list(map(reader, leaves))

    def add_block(k: Array, found: list[Array]) -> list[Array]:
        start = jnp.minimum(k * height, length - height)  # the last block overlaps
        new_sums, new_peaks = terms(*jax.tree.unflatten(tree, [read(start) for read in readers]))
        is_new = length % height == 0 or rows >= k * height - start
        return [
            *(old + jnp.where(is_new, new, 0) for old, new in zip(found, new_sums, strict=False)),
            *map(_not_smaller, new_peaks, found[len(sums) :]),
        ]

    found = fused_count(
        -(-length // height),
        add_block,
        [jnp.zeros(height * lanes, s.dtype) for s in (*sums, *peaks)],
    )
    found = [a.reshape(height, lanes) for a in found]
    return _stage(found, [_plus] * len(sums) + [_not_smaller] * len(peaks), 0)
