"""Runs a kernel over a batch: in cache-sized tiles on CPU, as one wide tile elsewhere.

A kernel sees every array with the instances on a last axis, the lanes, so that its elementwise
work vectorises across instances and it can skip a branch that no lane needs. An array that the
batch shares has one lane. The call is a primitive whose batching rule only records a new axis:
however `vmap`s nest, the kernel is traced once, when the platform and the whole batch are known.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxlp._gram.plan import Plan


class Kernel(Protocol):
    """A hashable computation on lanes."""

    @property
    def plan(self) -> Plan:
        """The linear algebra that it does, which sets the tile size."""

    @property
    def dtype(self) -> Any:
        """The precision that it computes in."""

    def result_shapes(self) -> Any:
        """A pytree of `ShapeDtypeStruct`, for one instance."""

    def __call__(self, operands: Any, wide: bool) -> Any:
        """The results for one tile. `wide` asks for the accelerator's routines."""


class _Call(NamedTuple):
    kernel: Kernel
    tree: Any
    depth: int  # leading batch axes of every operand; a shared one has length 1


def run_tiled(kernel: Kernel, operands: Any) -> Any:
    leaves, tree = jax.tree.flatten(operands)
    results = _tiled_p.bind(*leaves, call=_Call(kernel, tree, 0))
    return jax.tree.unflatten(jax.tree.structure(kernel.result_shapes()), results)


def _batch_shape(arrays: Any, depth: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape[:depth] for array in arrays))


def _abstract_results(*arrays: Any, call: _Call) -> list[Any]:
    """The results are sharded as the batch is, and under `shard_map` vary as any operand does."""
    batch = _batch_shape(arrays, call.depth)
    mesh = next((a.sharding for a in arrays if not a.sharding.mesh.empty), arrays[0].sharding).mesh
    spec = [
        next(filter(None, (a.sharding.spec[k] for a in arrays)), None) for k in range(len(batch))
    ]
    varying = frozenset().union(*(a.manual_axis_type.varying for a in arrays))
    return [
        jax.core.ShapedArray(
            (*batch, *s.shape),
            s.dtype,
            sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * s.ndim)),
            manual_axis_type=arrays[0].manual_axis_type.update(varying=varying),
        )
        for s in jax.tree.leaves(call.kernel.result_shapes())
    ]


def _add_batch_axis(arrays: Any, axes: Any, *, call: _Call) -> tuple[Any, list[int]]:
    leading = [
        lax.expand_dims(array, [0]) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    results = _tiled_p.bind(*leading, call=call._replace(depth=call.depth + 1))
    return results, [0] * len(results)


def _tile_of(array: jax.Array, batch: tuple[int, ...], start: Any, lanes: int) -> jax.Array:
    own = array.shape[: len(batch)]
    flat = array.reshape(math.prod(own), *array.shape[len(batch) :])
    if len(flat) == 1:
        tile = flat
    elif own == batch:
        tile = lax.dynamic_slice_in_dim(flat, start, lanes)
    else:
        position = jnp.unravel_index(start + jnp.arange(lanes, dtype=jnp.int32), batch)
        tile = flat[jnp.ravel_multi_index(position, own, mode="clip")]
    return jnp.moveaxis(tile, 0, -1)


def _evaluate(*arrays: jax.Array, call: _Call, wide: bool) -> list[jax.Array]:
    kernel, tree, depth = call
    batch = _batch_shape(arrays, depth)
    total = math.prod(batch)
    shapes = jax.tree.leaves(kernel.result_shapes())
    lanes = total if wide else kernel.plan.lanes(total)

    def store_tile(index: Any, results: list[jax.Array]) -> list[jax.Array]:
        start = jnp.minimum(index * lanes, total - lanes)  # the last tile overlaps, not pads
        operands = tree.unflatten([_tile_of(array, batch, start, lanes) for array in arrays])
        tiles = [
            jnp.moveaxis(jnp.broadcast_to(tile, (*s.shape, lanes)), -1, 0).astype(s.dtype)
            for tile, s in zip(jax.tree.leaves(kernel(operands, wide)), shapes, strict=True)
        ]
        return [
            lax.dynamic_update_slice_in_dim(result, tile, start, 0)
            for result, tile in zip(results, tiles, strict=True)
        ]

    results = [jnp.zeros((total, *s.shape), s.dtype) for s in shapes]
    if total > lanes:
        results = lax.fori_loop(jnp.int32(0), jnp.int32(-(-total // lanes)), store_tile, results)
    elif total:
        results = store_tile(0, results)
    return [r.reshape(*batch, *r.shape[1:]) if batch else r[0] for r in results]


def _lower(context: Any, *arrays: Any, call: _Call, wide: bool) -> Any:
    """The kernel is traced and lowered under its own settings, whatever the caller's are."""
    inputs, outputs = (
        [jax.core.ShapedArray(a.shape, a.dtype) for a in avals]  # the kernel knows of no mesh
        for avals in (context.avals_in, context.avals_out)
    )
    context = context.replace(avals_in=inputs, avals_out=outputs)
    dtypes = [call.kernel.dtype, *(a.dtype for a in (*inputs, *outputs))]
    with (
        jax.enable_x64(any(dtype.itemsize == 8 for dtype in dtypes)),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        evaluate = functools.partial(_evaluate, call=call, wide=wide)
        return mlir.lower_fun(evaluate, multiple_results=True)(context, *arrays)


@functools.partial(jax.jit, static_argnames="call")
def _compiled(*arrays: jax.Array, call: _Call) -> Any:
    return _tiled_p.bind(*arrays, call=call)


def _run_now(*arrays: jax.Array, call: _Call) -> Any:
    with jax.disable_jit(False):
        return _compiled(*arrays, call=call)


_tiled_p = Primitive("jaxlp_tiled")
_tiled_p.multiple_results = True
_tiled_p.def_abstract_eval(_abstract_results)
_tiled_p.def_impl(_run_now)
batching.primitive_batchers[_tiled_p] = _add_batch_axis
mlir.register_lowering(_tiled_p, functools.partial(_lower, wide=True))
mlir.register_lowering(_tiled_p, functools.partial(_lower, wide=False), platform="cpu")
