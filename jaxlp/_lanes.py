"""Small operations on arrays whose last axis holds the instances."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


# XLA's CPU back end fuses and vectorises a reduction of up to this length; a longer one it splits
# into several slow kernels.
_FUSED_LENGTH = 32


def _fold(a: Array, mirrored: Callable[[Array, Array], Array], axis: int) -> Array:
    """Reduces from 0 by −mirrored(−p, −q), in stages that XLA fuses.

    The negations cost nothing. They keep XLA from handing the reduction to a threaded library,
    which is several times slower at the size of a tile.
    """
    length = a.shape[axis]
    if length <= _FUSED_LENGTH:
        return lax.reduce(a, a.dtype.type(0), lambda p, q: -mirrored(-p, -q), (axis,))
    fewest = min(-(-length // _FUSED_LENGTH), _FUSED_LENGTH // 2)
    groups = min(range(_FUSED_LENGTH, max(fewest, 4) - 1, -1), key=lambda k: length % k)
    body, rest = jnp.split(a, [length - length % groups], axis)
    stacked = body.reshape(*a.shape[:axis], groups, length // groups, *a.shape[axis + 1 :])
    folded = _fold(_fold(stacked, mirrored, axis), mirrored, axis)
    return -mirrored(-folded, -_fold(rest, mirrored, axis)) if rest.shape[axis] else folded


def add_up(a: Array, axis: int = 0) -> Array:
    return _fold(a, lax.add, axis)


def dot(a: Array, b: Array) -> Array:
    return add_up(a * b)


def anywhere(mask: Array) -> Array:
    return largest(mask.astype(jnp.float32)) > 0


def largest(a: Array) -> Array:
    """The largest entry of each lane, and at least 0."""
    return _fold(a, lax.min, 0)


def norm(a: Array) -> Array:
    return largest(jnp.abs(a))


def total(arrays: Iterable[Array]) -> Array:
    first, *rest = arrays
    return sum(rest, first)


def positive_or(a: Array, fallback: Any) -> Array:
    return jnp.where(a > 0, a, fallback)


def join(*parts: Array) -> Array:
    """Concatenates rows, broadcasting the lanes."""
    present = [part for part in parts if len(part)] or [parts[0]]
    lanes = max(part.shape[-1] for part in present)
    return jnp.concatenate([spread(part, lanes) for part in present])


def spread(tree: Tree, lanes: int) -> Tree:
    """Gives every array all the lanes, as a loop's state needs."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], lanes)), tree)


def select(chosen: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(chosen, a, b), new, old)


def update_where(chosen: Array, compute: Callable[[], Tree], old: Tree) -> Tree:
    """`compute()` in the chosen lanes. It does not run when there are none."""
    return lax.cond(chosen.any(), lambda: select(chosen, compute(), old), lambda: old)
