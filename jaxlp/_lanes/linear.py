"""The primitive that applies a linear map, such as a derivative, to each instance of a batch.

Under `jit` it is a nest of `vmap`s. Outside it, the map and its transpose run as the solve does:
in chunks of one compiled size, on every core.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxlp._lanes import programs
from jaxlp._lanes.axes import Axes, batch_shape, over_batch, own_settings, with_new_axis
from jaxlp._lanes.chunks import Runner, Schedule
from jaxlp._lanes.hooks import bind, register_batching
from jaxlp._lanes.placement import delivered, placement_of
from jaxlp._lanes.program import TileFunction, jitted, running
from jaxlp._lanes.route import Tiling
from jaxlp._lanes.target import Target, target_of


class LinearMap(Protocol):
    """A hashable function of one instance, which is linear in its second list of arrays."""

    @property
    def dtype(self) -> Any:
        """The precision that it computes in."""

    def tiling(self, target: Target) -> Tiling:
        """Its tiles outside `jit`."""

    def lean(self) -> LinearMap:
        """The same map in less code, which gives NaN where it would need the rest."""

    def rounded_up(self, used: Sequence[int]) -> Sequence[int]:
        """The results to take cotangents of outside `jit`, so that a few programs serve all."""

    def __call__(self, fixed: Sequence[Array], linear: Sequence[Array]) -> Sequence[Array]: ...


@dataclasses.dataclass(frozen=True)
class _Transpose:
    forward: LinearMap
    inputs: tuple[Any, ...]  # the shapes of its linear operands
    used: tuple[int, ...]  # its results that have a cotangent

    @property
    def dtype(self) -> Any:
        return self.forward.dtype

    def tiling(self, target: Target) -> Tiling:
        return self.forward.tiling(target)

    def lean(self) -> LinearMap:
        return dataclasses.replace(self, forward=self.forward.lean())

    def rounded_up(self, used: Sequence[int]) -> Sequence[int]:
        return used

    def __call__(self, fixed: Sequence[Array], linear: Sequence[Array]) -> Sequence[Array]:
        def used_results(*tangents: Array) -> list[Array]:
            results = self.forward(fixed, tangents)
            return [results[k] for k in self.used]

        return jax.linear_transpose(used_results, *self.inputs)(list(linear))


class _Call(NamedTuple):
    map: LinearMap
    fixed: int  # the number of operands that it is not linear in
    axes: tuple[Axes, ...]
    shapes: tuple[Any, ...]  # of one instance's results
    result_axes: tuple[Axes, ...]  # each result is added up along the others

    def on_instance(self, *arrays: Array) -> list[Array]:
        return list(self.map(arrays[: self.fixed], arrays[self.fixed :]))

    def __call__(self, *tiles: Array) -> list[Array]:
        """On a tile."""
        results = over_batch(self.on_instance, self.axes)(*tiles)
        return results if any(self.axes) else [result[None] for result in results]

    def on_batch(self, *arrays: Array) -> list[Array]:
        depth = len(batch_shape(arrays, self.axes))
        return self.added_up(over_batch(self.on_instance, self.axes)(*arrays), depth)

    def added_up(self, results: Sequence[Any], depth: int) -> list[Any]:
        return [
            result.sum(axis=tuple(set(range(depth)) - set(own))) if len(own) < depth else result
            for result, own in zip(results, self.result_axes, strict=True)
        ]


class BatchedMap(NamedTuple):
    """A linear map, at the fixed arrays of each instance of a batch."""

    map: LinearMap
    fixed: Sequence[Array]
    axes: tuple[Axes, ...]  # of the fixed arrays, and then of the linear ones
    shapes: Sequence[Any]  # of one instance's results
    schedule: Schedule

    def _settings(self, linear: Sequence[Any]) -> dict[str, Any]:
        every_axis = tuple(range(len(batch_shape((*self.fixed, *linear), self.axes))))
        result_axes = (every_axis,) * len(self.shapes)
        return {
            "call": _Call(self.map, len(self.fixed), self.axes, tuple(self.shapes), result_axes),
            "schedule": self.schedule.silent(),
        }

    def __call__(self, *linear: Array) -> list[Array]:
        arrays, settings = (*self.fixed, *linear), self._settings(linear)
        if any(not jax.typeof(array).sharding.mesh.empty for array in arrays):
            # JAX's own rules add up a cotangent across devices.
            return settings["call"].on_batch(*arrays)
        return _linear_p.bind(*arrays, **settings)

    def on_tangents_alone(self, *linear: Array) -> list[Array]:
        """The same, as a primitive that keeps its fixed arrays, which are concrete, to itself."""
        return _closed_p.bind(*linear, closure=_Closure(self))

    def transposed(self, cotangents: dict[int, Array], like: Sequence[Any]) -> list[Array]:
        """From cotangents of some of its results, to those of linear arrays `like` these."""
        return _transposed(self.fixed, cotangents, like, **self._settings(like))


def _abstract_results(*arrays: Any, call: _Call, schedule: Schedule) -> list[Any]:
    batch = batch_shape(arrays, call.axes)
    return [
        jax.core.ShapedArray((*(batch[axis] for axis in own), *s.shape), s.dtype)
        for s, own in zip(call.shapes, call.result_axes, strict=True)
    ]


def _add_batch_axis(arrays: Any, mapped: Any, *, call: _Call, schedule: Schedule) -> Any:
    arrays, axes = with_new_axis(arrays, call.axes, mapped)
    result_axes = tuple((0, *(axis + 1 for axis in own)) for own in call.result_axes)
    call = call._replace(axes=axes, result_axes=result_axes)
    return _linear_p.bind(*arrays, call=call, schedule=schedule), [0] * len(result_axes)


def _transposed(
    fixed: Sequence[Array],
    cotangents: dict[int, Any],
    like: Sequence[Any],
    call: _Call,
    schedule: Schedule,
) -> list[Array]:
    if not any(isinstance(a, jax.core.Tracer) for a in (*fixed, *cotangents.values())):
        batch = batch_shape((*fixed, *like), call.axes)
        cotangents = {
            k: cotangents[k]
            if k in cotangents
            else np.zeros(
                (*(batch[a] for a in call.result_axes[k]), *call.shapes[k].shape),
                call.shapes[k].dtype,
            )
            for k in call.map.rounded_up([*cotangents])
        }
    used, own_axes = tuple(cotangents), call.axes[call.fixed :]
    inputs = tuple(
        jax.ShapeDtypeStruct(array.shape[len(own) :], array.dtype)
        for array, own in zip(like, own_axes, strict=True)
    )
    axes = (*call.axes[: call.fixed], *(call.result_axes[k] for k in used))
    backward = _Call(_Transpose(call.map, inputs, used), call.fixed, axes, inputs, own_axes)
    return bind(_linear_p, *fixed, *cotangents.values(), call=backward, schedule=schedule)


def _transpose(cotangents: Any, *arrays: Any, call: _Call, schedule: Schedule) -> list[Any]:
    given = {k: c for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not given:
        return [None] * len(arrays)
    fixed, linear = arrays[: call.fixed], arrays[call.fixed :]
    avals = [a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in linear]
    pairs = zip(linear, _transposed(fixed, given, avals, call, schedule), strict=True)
    return [None] * call.fixed + [r if ad.is_undefined_primal(a) else None for a, r in pairs]


def _inline(*arrays: Array, call: _Call) -> list[Array]:
    with own_settings(jax.dtypes.canonicalize_dtype(float), *(a.dtype for a in arrays)):
        return call.on_batch(*arrays)


def replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    given = dict(zip(places, values, strict=True))
    return [given.get(k, item) for k, item in enumerate(items)]


def _differentiate(arrays: Any, tangents: Any, *, call: _Call, schedule: Schedule) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> list[Array]:
        return jitted(_inline, replaced(arrays, moving, values), call=call)

    return jax.jvp(of_moving, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _lower(context: Any, *arrays: Any, call: _Call, schedule: Schedule) -> Any:
    with own_settings(call.map.dtype, *(a.dtype for a in (*context.avals_in, *context.avals_out))):
        return mlir.lower_fun(call.on_batch, multiple_results=True)(context, *arrays)


def _bound(*arrays: Array, call: _Call, schedule: Schedule) -> Any:
    return _linear_p.bind(*arrays, call=call, schedule=schedule)


@running()
def _run_now(*arrays: Any, call: _Call, schedule: Schedule) -> list[Any]:
    batch, placement = batch_shape(arrays, call.axes), placement_of(arrays, call.axes)
    if placement is None or 0 in batch:
        return jitted(_bound, arrays, call=call, schedule=schedule)
    target, on_host = target_of(placement.device), [np.asarray(a) for a in arrays]
    flat = call._replace(axes=tuple((0,) * bool(own) for own in call.axes), result_axes=())
    summed = tuple(not own for own in call.result_axes)

    def runner(function: LinearMap) -> Runner:
        tiling = function.tiling(target)
        tile = TileFunction(
            flat._replace(map=function), call.shapes, summed, function.dtype, tiling, target
        )
        return Runner(tile, on_host, call.axes, schedule, placement.device)

    def results_of(runner: Runner) -> list[np.ndarray]:
        return runner.run() if batch else [np.asarray(a) for a in runner.alone()]

    thorough, lean = runner(call.map), call.map.lean()
    if schedule.only_compiles:
        thorough.precompile()
        return [
            np.zeros(s.shape, s.dtype)
            for s in _abstract_results(*arrays, call=call, schedule=schedule)
        ]
    # Most of the code is for hard instances, so it is compiled only once there has been one.
    is_compiled = (
        min(map(programs.slowdown, filter(None, (thorough.wide, thorough.narrow)))) < np.inf
    )
    results = None if is_compiled or lean == call.map else results_of(runner(lean))
    if results is None or any(np.isnan(result).any() for result in results):
        results = results_of(thorough)
    whole = [
        result.reshape((*((1,) * len(batch) if added else batch), *s.shape))
        for result, s, added in zip(results, call.shapes, summed, strict=True)
    ]
    return delivered(
        [*map(np.asarray, call.added_up(whole, len(batch)))], placement, thorough.is_streamed
    )


_linear_p = Primitive("jaxlp_linear")
_linear_p.multiple_results = True
_linear_p.def_abstract_eval(_abstract_results)
_linear_p.def_impl(_run_now)
register_batching(_linear_p, _add_batch_axis)
ad.primitive_jvps[_linear_p] = _differentiate
ad.primitive_transposes[_linear_p] = _transpose
mlir.register_lowering(_linear_p, _lower)


@dataclasses.dataclass(eq=False, repr=False)
class _Closure:
    map: BatchedMap


def _apply_closed(*linear: Array, closure: _Closure) -> list[Array]:
    return closure.map(*linear)


def _abstract_closed(*linear: Any, closure: _Closure) -> list[Any]:
    return _abstract_results(*closure.map.fixed, *linear, **closure.map._settings(linear))


def _add_axis_to_closed(linear: Any, mapped: Any, *, closure: _Closure) -> Any:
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
