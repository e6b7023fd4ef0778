"""The primitive that runs a kernel over a batch.

Its batching rule only records a new axis. However `vmap`s nest, the kernel is traced once, when
the platform and the whole batch are known. It has three ways to go on: an eager call enters the
runtime, a jitted one on CPU does so through the link, and any other is compiled inline.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxlp._lanes.target import Target, made_for, target_of_lowering
from jaxlp._primitives.hooks import Batched, bind, jitted, register_batching, register_dead_results
from jaxlp._primitives.inline import all_legs
from jaxlp._primitives.link import linked, obstacle_to_link, shards_of
from jaxlp._runtime.axes import SYMBOLIC_SHAPE, Axes, batch_shape, own_settings, with_new_axis
from jaxlp._runtime.batch import run_eagerly
from jaxlp._runtime.placement import placement_of
from jaxlp._runtime.program import running
from jaxlp._runtime.route import Call, Kernel, Operands, Results
from jaxlp._runtime.schedule import Schedule
from jaxlp._warnings import warn


def run_tiled(
    kernel: Kernel[Operands, Results],
    operands: Operands,
    axes: tuple[Axes, ...] | None = None,
    schedule: Schedule | None = None,
) -> Results:
    """`axes` are those of each leaf of `operands`, which by default is one instance."""
    leaves, tree = jax.tree.flatten(operands)
    call = Call(kernel, tree, ((),) * len(leaves) if axes is None else axes)
    schedule = schedule or Schedule()
    if schedule.opening and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        # Such a batch is a constant of any program that is being traced, and is solved only once.
        return call.results(_run_now(*leaves, call=call, schedule=schedule))
    return call.results(bind(_tiled_p, *leaves, call=call, schedule=schedule))


def _abstract_results(*arrays: ShapedArray, call: Call, **_: object) -> list[ShapedArray]:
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
        ShapedArray(
            (*batch, *s.shape),
            s.dtype,
            sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * s.ndim)),
            manual_axis_type=arrays[0].manual_axis_type.update(varying=varying),
        )
        for s in call.shapes
    ]


def _add_batch_axis(
    arrays: Sequence[jax.Array],
    mapped: Sequence[int | None],
    *,
    call: Call,
    schedule: Schedule,
    **others: object,
) -> Batched:
    if schedule.opening:
        schedule.opening.decline("under vmap an instance must not depend on its neighbours")
    arrays, axes = with_new_axis(arrays, call.axes, mapped)
    call, schedule = call._replace(axes=axes), schedule._replace(opening=None)
    results = _tiled_p.bind(*arrays, call=call, schedule=schedule, **others)
    return results, [0] * len(results)


def _note_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """XLA cannot see through the legs' loops that a result is never read."""
    equation = others[-1]  # later versions of JAX pass the live operands before it
    unused = frozenset(k for k, read in enumerate(used) if not read)
    kept = equation.replace(params=equation.params | {"unused": unused})
    return [any(used)] * len(equation.invars), kept if any(used) else None


def _shaped(avals: Sequence[object]) -> Sequence[ShapedArray]:
    return cast(Sequence[ShapedArray], avals)


def lowered(
    context: mlir.LoweringRuleContext,
    arrays: Sequence[Any],
    dtype: DTypeLike,
    function: Callable[..., Sequence[jax.Array]],
) -> Any:
    """For a function that computes in `dtype`, and knows of no mesh."""
    inputs, outputs = (
        [ShapedArray(a.shape, a.dtype) for a in avals]
        for avals in map(_shaped, (context.avals_in, context.avals_out))
    )
    context = context.replace(avals_in=inputs, avals_out=outputs)
    with own_settings(dtype, *(a.dtype for a in (*inputs, *outputs))):
        return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


def way_of(
    context: mlir.LoweringRuleContext, is_cpu: bool, call: Any, schedule: Schedule
) -> tuple[Target, int, str | None]:
    """The target, the shards that each make the call, and what keeps it from being linked."""
    target = target_of_lowering(is_cpu, context.module_context.lowering_parameters.for_export)
    if (shards := shards_of(context)) is None:
        return target, 0, "XLA divides the batch among devices"
    if 0 in batch_shape(_shaped(context.avals_in), call.axes):
        return target, shards, "the batch is empty"
    return target, shards, obstacle_to_link(call, schedule, target)


def _lower(
    context: mlir.LoweringRuleContext,
    *arrays: Any,
    call: Call,
    schedule: Schedule,
    is_cpu: bool,
    unused: frozenset[int] = frozenset(),
) -> Any:
    target, shards, obstacle = way_of(context, is_cpu, call, schedule)
    if obstacle is None:
        run = functools.partial(linked, call=call, schedule=schedule, shards=shards)
        return lowered(context, arrays, np.float64, run)
    reason = f"the solver is compiled into the jitted program ({obstacle})"
    if schedule.cores:
        warn(f"cores has no effect, since {reason}")
    if schedule.opening:
        schedule.opening.decline(reason)
    run = functools.partial(
        all_legs, call=call, target=target, most_lanes=schedule.chunk_size, unused=unused
    )
    with made_for(target):
        return lowered(context, arrays, call.kernel.dtype, run)


def _bound(*arrays: jax.Array, call: Call, schedule: Schedule) -> list[jax.Array]:
    return _tiled_p.bind(*arrays, call=call, schedule=schedule)


def _run_now(*arrays: jax.Array, call: Call, schedule: Schedule, **_: object) -> list[jax.Array]:
    if (placement := placement_of(arrays, call.axes)) is not None:
        return run_eagerly(arrays, call, schedule, placement)
    with running():
        return jitted(_bound, arrays, call=call, schedule=schedule.silent())


_tiled_p = Primitive("jaxlp_tiled")
_tiled_p.multiple_results = True
_tiled_p.def_abstract_eval(_abstract_results)
_tiled_p.def_impl(_run_now)
register_dead_results(_tiled_p, _note_unused)
register_batching(_tiled_p, _add_batch_axis)
mlir.register_lowering(_tiled_p, functools.partial(_lower, is_cpu=False))
mlir.register_lowering(_tiled_p, functools.partial(_lower, is_cpu=True), platform="cpu")
