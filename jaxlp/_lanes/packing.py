"""A state with its per-lane scalars kept together, in as few arrays as can be.

Each array that enters or leaves a loop or a branch costs a kernel, to compile and to launch. This
can go once `benchmarks.whole_runs` loses nothing with the plain `lax.while_loop` and `lax.cond`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.ops import Tree, total

# XLA's CPU back end makes one kernel of a stack of up to this many rows, and one for each of more.
_MOST_ROWS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """The flags are the bits of a last row. Counts are exact in the state's own floating type."""

    stacks: list[Array]
    others: list[Array | None]
    tree: Any = dataclasses.field(metadata={"static": True})
    flags: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    numbers: tuple[tuple[int, Any], ...] = dataclasses.field(metadata={"static": True})

    def opened(self) -> Tree:
        rows = [lax.index_in_dim(s, k, keepdims=False) for s in self.stacks for k in range(len(s))]
        pairs = zip(self.numbers, rows, strict=False)
        own = {k: row.astype(dtype) for (k, dtype), row in pairs}
        own |= {k: (rows[-1].astype(jnp.int32) & 2**bit) > 0 for bit, k in enumerate(self.flags)}
        return jax.tree.unflatten(self.tree, [own.get(k, a) for k, a in enumerate(self.others)])


def packed(state: Tree) -> Packed[Tree]:
    leaves, tree = jax.tree.flatten(state)
    dtype = next(leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))
    scalars = {k: leaf.dtype for k, leaf in enumerate(leaves) if leaf.ndim == 1}
    flags = tuple(k for k, own in scalars.items() if own.kind == "b")
    numbers = tuple((k, own) for k, own in scalars.items() if k not in flags)
    assert len(flags) <= jnp.finfo(dtype).nmant
    rows = [leaves[k].astype(dtype) for k, _ in numbers]
    if flags:
        rows.append(total(leaves[k].astype(dtype) * 2**bit for bit, k in enumerate(flags)))
    stacks = [jnp.stack(rows[k : k + _MOST_ROWS]) for k in range(0, len(rows), _MOST_ROWS)]
    others = [None if k in scalars else leaf for k, leaf in enumerate(leaves)]
    return Packed(stacks, others, tree, flags, numbers)


def while_loop(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.while_loop(
        lambda s: going(s.opened()), lambda s: packed(step(s.opened())), packed(first)
    ).opened()


def repeat(times: int, step: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.fori_loop(0, times, lambda _, s: packed(step(s.opened())), packed(first)).opened()


def computed_if(
    wanted: Array, compute: Callable[..., Tree], *states: Packed[Any], otherwise: Packed[Tree]
) -> Packed[Tree]:
    """The states are opened inside the branch, where that fuses into their uses."""
    return lax.cond(
        wanted, lambda: packed(compute(*(state.opened() for state in states))), lambda: otherwise
    )
