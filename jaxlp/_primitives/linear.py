"""The primitive that applies a linear map, such as a derivative, to each instance of a batch.

Inline it is a nest of `vmap`s. Otherwise the map and its transpose enter the runtime, as a solve
does.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxlp._primitives.hooks import Batched, bind, jitted, register_batching
from jaxlp._primitives.linear_kernel import LinearKernel, LinearMap, Transpose
from jaxlp._primitives.link import linked
from jaxlp._primitives.tiled import lowered, way_of
from jaxlp._runtime.axes import (
    Axes,
    Shaped,
    SomeArray,
    batch_shape,
    over_batch,
    own_settings,
    with_new_axis,
)
from jaxlp._runtime.batch import run_eagerly
from jaxlp._runtime.placement import placement_of
from jaxlp._runtime.program import running
from jaxlp._runtime.route import Call
from jaxlp._runtime.schedule import Schedule


class _MapCall(NamedTuple):
    map: LinearMap
    fixed: int  # the number of operands that it is not linear in
    axes: tuple[Axes, ...]
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of one instance's results
    result_axes: tuple[Axes, ...]  # each result is added up along the others

    def inline(self, *arrays: Array, schedule: Schedule) -> list[Array]:
        """The map's own solve is still linked, unless something keeps that inline too."""

        def on_instance(*own: Array) -> list[Array]:
            inner = Schedule(inline=schedule.inline)
            return list(self.map(own[: self.fixed], own[self.fixed :], inner, None))

        return self.added_up(over_batch(on_instance, self.axes)(*arrays))

    def added_up(self, results: Sequence[SomeArray]) -> list[SomeArray]:
        depths = [a.ndim - s.ndim for a, s in zip(results, self.shapes, strict=True)]
        return [
            a.sum(axis=tuple(set(range(depth)) - set(own))) if len(own) < depth else a
            for a, depth, own in zip(results, depths, self.result_axes, strict=True)
        ]

    def for_runtime(self, arrays: Sequence[Array], library: ModuleType) -> tuple[list[Array], Call]:
        """With zeros for the cotangents that its program takes beside those that there are."""
        function, fixed, axes = self.map, self.fixed, self.axes
        linear, batch = list(arrays[fixed:]), batch_shape(arrays, axes)
        if isinstance(function, Transpose):
            given = dict(zip(function.used, zip(linear, axes[fixed:], strict=True), strict=True))
            used, every_axis = function.forward.rounded_up(function.used), tuple(range(len(batch)))
            for k in set(used) - given.keys():
                like = function.outputs[k]
                given[k] = library.zeros((*batch, *like.shape), like.dtype), every_axis
            linear, axes = (
                [given[k][0] for k in used],
                (*axes[:fixed], *(given[k][1] for k in used)),
            )
            function = dataclasses.replace(function, used=tuple(used))
        sums = tuple(k for k, own in enumerate(self.result_axes) if batch and not own)
        leaves, tree = jax.tree.flatten((list(arrays[:fixed]), linear))
        return leaves, Call(LinearKernel(function, self.shapes, sums), tree, axes)


class BatchedMap(NamedTuple):
    """A linear map, at the fixed arrays of each instance of a batch."""

    map: LinearMap
    fixed: Sequence[Array]
    axes: tuple[Axes, ...]  # of the fixed arrays, and then of the linear ones
    shapes: Sequence[jax.ShapeDtypeStruct]  # of one instance's results
    schedule: Schedule

    def _settings(self, linear: Sequence[Shaped]) -> dict[str, Any]:
        every_axis = tuple(range(len(batch_shape((*self.fixed, *linear), self.axes))))
        result_axes = (every_axis,) * len(self.shapes)
        return {
            "call": _MapCall(self.map, len(self.fixed), self.axes, tuple(self.shapes), result_axes),
            "schedule": self.schedule,
        }

    def __call__(self, *linear: Array) -> list[Array]:
        arrays, settings = (*self.fixed, *linear), self._settings(linear)
        if any(not jax.typeof(array).sharding.mesh.empty for array in arrays):
            # JAX's own rules add up a cotangent across devices.
            return settings["call"].inline(*arrays, schedule=self.schedule)
        return _linear_p.bind(*arrays, **settings)

    def on_tangents_alone(self, *linear: Array) -> list[Array]:
        """The same, as a primitive that keeps its fixed arrays, which are concrete, to itself."""
        return _closed_p.bind(*linear, closure=_Closure(self))

    def transposed(self, cotangents: dict[int, Array], like: Sequence[Shaped]) -> list[Array]:
        """From cotangents of some of its results, to those of linear arrays `like` these."""
        return _transposed(self.fixed, cotangents, like, **self._settings(like))


def _abstract_results(*arrays: Shaped, call: _MapCall, schedule: Schedule) -> list[ShapedArray]:
    batch = batch_shape(arrays, call.axes)
    return [
        ShapedArray((*(batch[axis] for axis in own), *s.shape), s.dtype)
        for s, own in zip(call.shapes, call.result_axes, strict=True)
    ]


def _add_batch_axis(
    arrays: Sequence[Array], mapped: Sequence[int | None], *, call: _MapCall, schedule: Schedule
) -> Batched:
    arrays, axes = with_new_axis(arrays, call.axes, mapped)
    result_axes = tuple((0, *(axis + 1 for axis in own)) for own in call.result_axes)
    call = call._replace(axes=axes, result_axes=result_axes)
    return _linear_p.bind(*arrays, call=call, schedule=schedule), [0] * len(result_axes)


def _transposed(
    fixed: Sequence[Array],
    cotangents: dict[int, Array],
    like: Sequence[Shaped],
    call: _MapCall,
    schedule: Schedule,
) -> list[Array]:
    used, own_axes = tuple(cotangents), call.axes[call.fixed :]
    inputs = tuple(
        jax.ShapeDtypeStruct(array.shape[len(own) :], array.dtype)
        for array, own in zip(like, own_axes, strict=True)
    )
    axes = (*call.axes[: call.fixed], *(call.result_axes[k] for k in used))
    backward = _MapCall(
        Transpose(call.map, inputs, call.shapes, used), call.fixed, axes, inputs, own_axes
    )
    return bind(_linear_p, *fixed, *cotangents.values(), call=backward, schedule=schedule)


def _transpose(cotangents: Any, *arrays: Any, call: _MapCall, schedule: Schedule) -> list[Any]:
    given = {k: c for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not given:
        return [None] * len(arrays)
    fixed, linear = arrays[: call.fixed], arrays[call.fixed :]
    avals = [a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in linear]
    pairs = zip(linear, _transposed(fixed, given, avals, call, schedule), strict=True)
    return [None] * call.fixed + [r if ad.is_undefined_primal(a) else None for a, r in pairs]


def _inline(*arrays: Array, call: _MapCall, schedule: Schedule) -> list[Array]:
    with own_settings(jax.dtypes.canonicalize_dtype(float), *(a.dtype for a in arrays)):
        return call.inline(*arrays, schedule=schedule)


def replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    given = dict(zip(places, values, strict=True))
    return [given.get(k, item) for k, item in enumerate(items)]


def _differentiate(arrays: Any, tangents: Any, *, call: _MapCall, schedule: Schedule) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> list[Array]:
        return jitted(_inline, replaced(arrays, moving, values), call=call, schedule=schedule)

    return jax.jvp(of_moving, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _lower(
    context: mlir.LoweringRuleContext,
    *arrays: Any,
    call: _MapCall,
    schedule: Schedule,
    is_cpu: bool,
) -> Any:
    _, shards, obstacle = way_of(context, is_cpu, call, schedule)
    if obstacle is not None:
        inline = functools.partial(call.inline, schedule=schedule)
        return lowered(context, arrays, call.map.dtype, inline)

    def through_link(*arrays: Array) -> list[Array]:
        leaves, own = call.for_runtime(arrays, jnp)
        return call.added_up(linked(*leaves, call=own, schedule=schedule, shards=shards)[:-1])

    return lowered(context, arrays, np.float64, through_link)


def _bound(*arrays: Array, call: _MapCall, schedule: Schedule) -> list[Array]:
    return _linear_p.bind(*arrays, call=call, schedule=schedule)


@running()
def _run_now(*arrays: Array, call: _MapCall, schedule: Schedule) -> list[Array]:
    if (placement := placement_of(arrays, call.axes)) is None:
        return jitted(_bound, arrays, call=call, schedule=schedule)
    leaves, own = call.for_runtime(arrays, np)
    return run_eagerly(leaves, own, schedule, placement, lambda found: call.added_up(found[:-1]))


_linear_p = Primitive("jaxlp_linear")
_linear_p.multiple_results = True
_linear_p.def_abstract_eval(_abstract_results)
_linear_p.def_impl(_run_now)
register_batching(_linear_p, _add_batch_axis)
ad.primitive_jvps[_linear_p] = _differentiate
ad.primitive_transposes[_linear_p] = _transpose
mlir.register_lowering(_linear_p, functools.partial(_lower, is_cpu=False))
mlir.register_lowering(_linear_p, functools.partial(_lower, is_cpu=True), platform="cpu")


@dataclasses.dataclass(eq=False, repr=False)
class _Closure:
    map: BatchedMap


def _apply_closed(*linear: Array, closure: _Closure) -> list[Array]:
    return closure.map(*linear)


def _abstract_closed(*linear: ShapedArray, closure: _Closure) -> list[ShapedArray]:
    return _abstract_results(*closure.map.fixed, *linear, **closure.map._settings(linear))


def _add_axis_to_closed(
    linear: Sequence[Array], mapped: Sequence[int | None], *, closure: _Closure
) -> Batched:
    results = jax.vmap(closure.map.__call__, tuple(mapped))(*linear)
    return results, [0] * len(results)


def _transpose_closed(cotangents: Any, *linear: Any, closure: _Closure) -> list[Any]:
    fixed = closure.map.fixed
    settings = closure.map._settings([getattr(a, "aval", a) for a in linear])
    return _transpose(cotangents, *fixed, *linear, **settings)[len(fixed) :]


_closed_p = Primitive("jaxlp_closed_linear")
_closed_p.multiple_results = True
_closed_p.def_abstract_eval(_abstract_closed)
_closed_p.def_impl(_apply_closed)
register_batching(_closed_p, _add_axis_to_closed)
ad.deflinear2(_closed_p, _transpose_closed)
mlir.register_lowering(_closed_p, mlir.lower_fun(_apply_closed, multiple_results=True))
