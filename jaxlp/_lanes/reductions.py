"""Sums and maxima down each lane, in the forms that XLA's CPU back end runs fastest.

It vectorises a reduction across the lanes only if it can unroll it, which needs a short one. So
long ones go in stages. A stage with several results is one kernel, and one pass over its inputs.
A narrow tile gains little from that, and takes a single stage.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.ops import tracing_wide

_Operation = Callable[[Array, Array], Array]

# The longest stage that unrolls: for one plain array, and for several expressions.
_LONGEST_ALONE, _LONGEST_TOGETHER = 32, 8
_FEWEST_STAGED_LANES = 33


# The negations cost nothing. They keep XLA from handing the reduction to a threaded library, which
# is several times slower at the size of a tile.
def _plus(p: Array, q: Array) -> Array:
    return -(-p + -q)


def _larger(p: Array, q: Array) -> Array:
    return -lax.min(-p, -q)


def _not_smaller(p: Array, q: Array) -> Array:
    """One instruction, where `_larger` takes several to pass on a NaN."""
    return lax.select(p > q, p, q)


def _stage(arrays: list[Array], operations: list[_Operation], axis: int) -> list[Array]:
    if len(arrays) == 1:  # a second result stops XLA from merging this stage with the next
        return _stage([*arrays, jnp.zeros_like(arrays[0])], operations * 2, axis)[:1]

    def combine(ps: list[Array], qs: list[Array]) -> list[Array]:
        return [operation(p, q) for operation, p, q in zip(operations, ps, qs, strict=True)]

    return lax.reduce(arrays, [a.dtype.type(0) for a in arrays], combine, (axis,))


def _fold(
    arrays: list[Array], operations: list[_Operation], axis: int, longest: int
) -> list[Array]:
    """Reduces arrays of one shape, from 0."""
    shape = arrays[0].shape
    length = shape[axis]
    if tracing_wide.get():  # one kernel with many results could overrun its shared memory
        pairs = zip(arrays, operations, strict=True)
        return [a.sum(axis) if op is _plus else a.max(axis, initial=0) for a, op in pairs]
    if shape[-1] < _FEWEST_STAGED_LANES and length:
        return _stage(arrays, operations, axis)
    if length <= longest:
        pairs = zip(arrays, operations, strict=True)
        return [lax.reduce(a, a.dtype.type(0), operation, (axis,)) for a, operation in pairs]
    most = _LONGEST_ALONE if len(arrays) == 1 else _LONGEST_TOGETHER
    groups = min(range(min(most, length // 2), 2, -1), key=lambda k: length % k)
    bodies, rests = zip(
        *(jnp.split(a, [length - length % groups], axis) for a in arrays), strict=True
    )
    stacked = [
        a.reshape(*shape[:axis], groups, length // groups, *shape[axis + 1 :]) for a in bodies
    ]
    folded = _fold(_stage(stacked, operations, axis), operations, axis, _LONGEST_ALONE)
    if length % groups == 0:
        return folded
    rest = _fold(list(rests), operations, axis, _LONGEST_ALONE)
    return [operation(p, q) for operation, p, q in zip(operations, folded, rest, strict=True)]


def sums_and_peaks(
    sums: Sequence[Array], peaks: Sequence[Array], *, rough: bool = False
) -> list[Array]:
    """`add_up` of each of `sums`, then `largest` of each of `peaks`, in one pass per length.

    A `rough` peak may miss a NaN.
    """
    arrays, peak = [*sums, *peaks], _not_smaller if rough else _larger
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
    return _fold([a], [_larger], 0, _LONGEST_ALONE)[0]


def norm(a: Array) -> Array:
    return largest(jnp.abs(a))


def anywhere(mask: Array) -> Array:
    return largest(mask.astype(jnp.float32)) > 0
