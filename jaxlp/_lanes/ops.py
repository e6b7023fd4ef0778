"""Small operations on arrays whose last axis holds the instances."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxlp._lanes.target import current

try:  # it only makes the code faster
    from jax.experimental.layout import Layout, with_layout_constraint
except ImportError:
    with_layout_constraint = None  # type: ignore[assignment]

Tree = TypeVar("Tree")

# XLA vectorises across the lanes from this many on. It unrolls a shorter loop into scalar code.
VECTOR_LANES = 16

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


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


def unfolded(tree: Tree) -> Tree:
    """The same arrays, which XLA does not take for constants.

    It would otherwise evaluate whatever follows from them while it compiles, slowly and as wide as
    the tile. This can go once a jitted solve with a concrete `init` compiles as soon without it.
    """
    return lax.optimization_barrier(tree)


def take(array: Array, index: Any) -> Array:
    return jnp.asarray(array).at[index].get(**UNCHECKED)


def stored(a: Array) -> Array:
    """`a`, computed once and kept in memory.

    XLA's CPU back end otherwise computes it afresh inside each of its uses, and may then fail to
    vectorise them. A layout constraint stops that, but is not among the operations that may be
    exported. This can go once `benchmarks.speed` loses nothing with `return a` in its place.
    """
    target = current()
    if target.is_accelerator or target.is_exported or with_layout_constraint is None:
        return a
    return _stored_p.bind(a)


def _lower_stored(context: Any, a: Any) -> Any:
    layout = Layout(tuple(range(context.avals_in[0].ndim)))
    return mlir.lower_fun(lambda a: with_layout_constraint(a, layout), multiple_results=False)(
        context, a
    )


_stored_p = Primitive("jaxlp_stored")
_stored_p.def_abstract_eval(lambda a: a)
mlir.register_lowering(_stored_p, _lower_stored)


def select(chosen: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(chosen, a, b), new, old)


def update_where(chosen: Array, compute: Callable[[], Tree], old: Tree) -> Tree:
    """`compute()` in the chosen lanes. It does not run when there are none."""
    return lax.cond(chosen.any(), lambda: select(chosen, compute(), old), lambda: old)
