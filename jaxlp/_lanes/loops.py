"""Loops over single rows, which XLA's CPU back end compiles as one kernel.

XLA's CPU runtime spends about a microsecond on each operation, which a loop of tiny steps cannot
afford. A call that carries the attribute `xla_cpu_small_call` is compiled as one function instead:
its rows stay in the first cache, and a pass costs nanoseconds. The attribute is not public, and XLA
aborts if such a call has an operand that it does not read. Where the `Target` does not allow it,
the same loop runs operation by operation, with the same results.

All this can go once the sparse families of `benchmarks.speed` are as fast without the attribute.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlp._lanes.ops import Tree
from jaxlp._lanes.target import current

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]


def _may_mark(operands: Any) -> bool:
    """The one gate for the attribute. An empty operand cannot be read."""
    readable = all(jax.typeof(array).size for array in jax.tree.leaves(operands))
    return current().marks_kernels and set_xla_metadata is not None and readable


def fused_while(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    """`while_loop` as one kernel. It must not scatter, sort, or call LAPACK or a matrix product."""
    leaves, tree = jax.tree.flatten(first)

    def loop(enabled: Array, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(
            lax.while_loop(lambda s: going(s) & enabled, step, jax.tree.unflatten(tree, leaves))
        )

    closed = jax.make_jaxpr(loop)(True, *leaves)
    operands = (closed.consts, True, leaves)
    if not _may_mark(operands):
        return jax.tree.unflatten(
            tree, jax.core.eval_jaxpr(closed.jaxpr, closed.consts, True, *leaves)
        )

    # The loop's test reads every operand.
    def kernel(constants: list[Array], enabled: Array, leaves: list[Array]) -> list[Array]:
        for array in (*constants, *leaves):
            enabled |= array.reshape(-1)[0] == 0
        return jax.core.eval_jaxpr(closed.jaxpr, constants, enabled, *leaves)

    return jax.tree.unflatten(tree, _marked_call(kernel, *operands))


def fused_count(stop: Any, step: Callable[[Any, Tree], Tree], first: Tree) -> Tree:
    """`count_up` from 0, as one kernel."""
    return fused_while(
        lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), (np.uint32(0), first)
    )[1]


def traced_once(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of a hashable and then of arrays, which is traced once for all its uses."""
    jitted = jax.jit(lambda _, fixed, *arrays: function(fixed, *arrays), static_argnums=(0, 1))
    return functools.wraps(function)(lambda *arguments: jitted(current(), *arguments))


def count_up(start: Any, stop: Any, step: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """`fori_loop` with an unsigned counter, which needs no test for a negative index."""
    return lax.fori_loop(jnp.uint32(start), jnp.uint32(stop), step, first)


def rows_at(array: Array, start: Any, count: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def with_rows_at(array: Array, start: Any, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def entry_at(array: Any, *index: Any) -> Array:
    starts = [jnp.uint32(k) if isinstance(k, int) else k for k in index]
    return lax.dynamic_slice(
        array, starts, (1,) * len(index), allow_negative_indices=False
    ).reshape(())


def with_entry_at(vector: Array, index: Array, value: Any) -> Array:
    return with_rows_at(vector, index, jnp.asarray(value, vector.dtype).reshape(1))


def as_one_kernel(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """The function is as limited as the step of a `fused_while`."""
    if not _may_mark(arguments):
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = (closed.consts, jax.tree.leaves(arguments))
    if not _may_mark(operands):
        return function(*arguments)

    # A spare result reads every operand, and the second barrier keeps JAX from pruning it.
    def kernel(constants: list[Array], leaves: list[Array]) -> tuple[list[Array], Array]:
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)
        return results, _first_entries([*constants, *leaves])

    results = lax.optimization_barrier(_marked_call(kernel, *operands))[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _marked_call(kernel: Callable[..., Tree], *operands: Any) -> Tree:
    """XLA aborts if the kernel has an operand that it does not read, so none may be folded in."""
    results = jax.jit(kernel)(*lax.optimization_barrier(operands))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _first_entries(arrays: Sequence[Array]) -> Array:
    """A number that depends on every array, by few operations."""
    alike: dict[Any, Array] = {}
    for array in arrays:
        first, kind = (
            lax.slice(array, (0,) * array.ndim, (1,) * array.ndim),
            (array.dtype, array.ndim),
        )
        alike[kind] = lax.max(alike[kind], first) if kind in alike else first
    firsts = (lax.convert_element_type(lax.reshape(a, ()), np.float32) for a in alike.values())
    return functools.reduce(lax.max, firsts)
