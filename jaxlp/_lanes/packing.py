"""Control flow that keeps all of a state's per-lane scalars in one array.

Each array that leaves a loop or a branch costs a kernel, to compile and to launch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.ops import Tree, select


def _packer(example: Tree) -> tuple[Callable[[Tree], Any], Callable[[Any], Tree]]:
    """Flags and counts are exact in the state's own floating type."""
    leaves, tree = jax.tree.flatten(example)
    dtype = next(leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))
    scalars = [k for k, leaf in enumerate(leaves) if leaf.ndim == 1]

    def pack(state: Tree) -> Any:
        own = jax.tree.leaves(state)
        rows = jnp.stack([own[k].astype(dtype) for k in scalars])
        return rows, [None if k in scalars else leaf for k, leaf in enumerate(own)]

    def unpack(packed: Any) -> Tree:
        rows, others = packed
        own = {k: lax.index_in_dim(rows, row, keepdims=False) for row, k in enumerate(scalars)}
        return jax.tree.unflatten(
            tree,
            [
                own[k].astype(leaves[k].dtype) if leaf is None else leaf
                for k, leaf in enumerate(others)
            ],
        )

    return pack, unpack


def while_loop(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    pack, unpack = _packer(first)
    return unpack(
        lax.while_loop(lambda s: going(unpack(s)), lambda s: pack(step(unpack(s))), pack(first))
    )


def repeat(times: int, step: Callable[[Tree], Tree], first: Tree) -> Tree:
    pack, unpack = _packer(first)
    return unpack(lax.fori_loop(0, times, lambda _, s: pack(step(unpack(s))), pack(first)))


def update_if(wanted: Array, compute: Callable[[], Tree], old: Tree) -> Tree:
    pack, unpack = _packer(old)
    packed = pack(old)
    return unpack(lax.cond(wanted, lambda: pack(compute()), lambda: packed))


def update_where(chosen: Array, compute: Callable[[], Tree], old: Tree) -> Tree:
    """`compute()` in the chosen lanes. It does not run when there are none."""
    return update_if(chosen.any(), lambda: select(chosen, compute(), old), old)
