"""JAX's less stable hooks. Those that only buy speed may be absent."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, partial_eval

try:
    from jax._src.core import trace_state_clean as _is_outside_traces
except ImportError:
    _is_outside_traces = bool  # which gives False


def register_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """The rule is called only if some operand is mapped."""

    def with_axis_data(_: Any, arrays: Any, mapped: Any, **params: Any) -> Any:
        if any(position is not None for position in mapped):
            return rule(arrays, mapped, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = with_axis_data


def register_dead_results(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """This only saves work, so a JAX without the hook does without it."""
    getattr(partial_eval, "dce_rules", {})[primitive] = rule


def put(arrays: Sequence[np.ndarray], device: jax.Device, is_committed: bool) -> list[jax.Array]:
    """`jax.device_put` spends 35 µs on each array, which is a third of a small batch's time.

    The function that it ends in takes a quarter of that.
    """
    try:
        from jax._src.interpreters.pxla import batched_device_put

        sharding = _sharding_on(device)
        return [
            batched_device_put(
                jax.core.ShapedArray(a.shape, a.dtype), sharding, [a], [device], is_committed
            )
            for a in arrays
        ]
    except (ImportError, TypeError):
        with jax.default_device(device):
            return jax.device_put(list(arrays), device if is_committed else None)


@functools.cache
def _sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.False_, device).sharding


def bind(primitive: Primitive, *arrays: Any, **params: Any) -> Any:
    """`primitive.bind` spends 10 µs on each operand. Outside any trace, it can be gone round."""
    is_concrete = not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, arrays)))
    # With x64 off, binding also rounds the operands.
    if is_concrete and jax.enable_x64.value and _is_outside_traces():
        return primitive.impl(*arrays, **params)
    return primitive.bind(*arrays, **params)
