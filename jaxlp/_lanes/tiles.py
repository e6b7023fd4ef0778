"""The primitive that runs a kernel over a batch.

Its batching rule only records a new axis. However `vmap`s nest, the kernel is traced once, when
the platform and the whole batch are known.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxlp._lanes.axes import SYMBOLIC_SHAPE, Axes, batch_shape, own_settings, with_new_axis
from jaxlp._lanes.chunks import Schedule
from jaxlp._lanes.eager import all_tiers_eagerly
from jaxlp._lanes.hooks import bind, register_batching, register_dead_results
from jaxlp._lanes.placement import placement_of
from jaxlp._lanes.program import jitted, running
from jaxlp._lanes.route import Call, Kernel, route_of
from jaxlp._lanes.target import made_for, target_of_lowering
from jaxlp._lanes.tiers import all_tiers
from jaxlp._warnings import warn


def run_tiled(
    kernel: Kernel,
    operands: Any,
    axes: tuple[Axes, ...] | None = None,
    schedule: Schedule | None = None,
) -> Any:
    """`axes` are those of each leaf of `operands`, which by default is one instance."""
    leaves, tree = jax.tree.flatten(operands)
    call = Call(kernel, tree, ((),) * len(leaves) if axes is None else axes)
    return call.results(bind(_tiled_p, *leaves, call=call, schedule=schedule or Schedule()))


def _abstract_results(*arrays: Any, call: Call, **_: Any) -> list[Any]:
    """The results are sharded as the batch is, and under `shard_map` vary as any operand does."""
    batch = batch_shape(arrays, call.axes)
    if not all(isinstance(size, int) for array in arrays for size in array.shape):
        raise NotImplementedError(SYMBOLIC_SHAPE)
    mesh = next((a.sharding for a in arrays if not a.sharding.mesh.empty), arrays[0].sharding).mesh
    placed = {
        axis: name
        for array, own in zip(arrays, call.axes, strict=True)
        for axis, name in zip(own, array.sharding.spec, strict=False)
        if name
    }
    spec = [placed.get(axis) for axis in range(len(batch))]
    varying = frozenset().union(*(a.manual_axis_type.varying for a in arrays))
    return [
        jax.core.ShapedArray(
            (*batch, *s.shape),
            s.dtype,
            sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * s.ndim)),
            manual_axis_type=arrays[0].manual_axis_type.update(varying=varying),
        )
        for s in call.shapes
    ]


def _add_batch_axis(arrays: Any, mapped: Any, *, call: Call, **others: Any) -> Any:
    arrays, axes = with_new_axis(arrays, call.axes, mapped)
    results = _tiled_p.bind(*arrays, call=call._replace(axes=axes), **others)
    return results, [0] * len(results)


def _note_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """XLA cannot see through the tiers' loops that a result is never read."""
    equation = others[-1]  # later versions of JAX pass the live operands before it
    unused = frozenset(k for k, read in enumerate(used) if not read)
    kept = equation.replace(params=equation.params | {"unused": unused})
    return [any(used)] * len(equation.invars), kept if any(used) else None


def _lower(
    context: Any,
    *arrays: Any,
    call: Call,
    schedule: Schedule,
    is_cpu: bool,
    unused: frozenset[int] = frozenset(),
) -> Any:
    inputs, outputs = (
        [jax.core.ShapedArray(a.shape, a.dtype) for a in avals]  # the kernel knows of no mesh
        for avals in (context.avals_in, context.avals_out)
    )
    context = context.replace(avals_in=inputs, avals_out=outputs)
    if schedule.cores:
        warn("cores has no effect under jit, or on several devices; see devices")
    target = target_of_lowering(is_cpu, context.module_context.lowering_parameters.for_export)
    route = route_of(call, target, eager=False)
    with own_settings(call.kernel.dtype, *(a.dtype for a in (*inputs, *outputs))), made_for(target):
        run = functools.partial(
            all_tiers, route=route, most_lanes=schedule.chunk_size, unused=unused
        )
        return mlir.lower_fun(run, multiple_results=True)(context, *arrays)


def _bound(*arrays: jax.Array, call: Call, schedule: Schedule) -> Any:
    return _tiled_p.bind(*arrays, call=call, schedule=schedule)


def _run_now(*arrays: jax.Array, call: Call, schedule: Schedule, **_: Any) -> Any:
    with running():
        if (placement := placement_of(arrays, call.axes)) is None:
            return jitted(_bound, arrays, call=call, schedule=schedule.silent())
        return all_tiers_eagerly(arrays, call, schedule, placement)


_tiled_p = Primitive("jaxlp_tiled")
_tiled_p.multiple_results = True
_tiled_p.def_abstract_eval(_abstract_results)
_tiled_p.def_impl(_run_now)
register_dead_results(_tiled_p, _note_unused)
register_batching(_tiled_p, _add_batch_axis)
mlir.register_lowering(_tiled_p, functools.partial(_lower, is_cpu=False))
mlir.register_lowering(_tiled_p, functools.partial(_lower, is_cpu=True), platform="cpu")
