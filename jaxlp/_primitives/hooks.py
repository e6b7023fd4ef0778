"""JAX's less stable hooks. Those that only buy speed may be absent."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, partial_eval

try:
    from jax._src.core import trace_state_clean as _is_outside_traces
except ImportError:
    _is_outside_traces = bool  # which gives False

Batched = tuple[list[Array], list[int]]  # results, and where each has the new axis


def register_batching(primitive: Primitive, rule: Callable[..., Batched]) -> None:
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


def bind(primitive: Primitive, *arrays: Any, **params: Any) -> Any:
    """`primitive.bind` spends 10 µs on each operand. Outside any trace, it can be gone round."""
    is_concrete = not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, arrays)))
    # With x64 off, binding also rounds the operands.
    if is_concrete and jax.enable_x64.value and _is_outside_traces():
        return primitive.impl(*arrays, **params)
    return primitive.bind(*arrays, **params)


@functools.lru_cache(maxsize=16)
def _kept_jit(function: Callable[..., Any], layout: Any, **static: Any) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, **static))


def jitted(function: Callable[..., Any], arrays: Sequence[Array], **static: Any) -> Any:
    """For what no `Program` can run, such as a sharded batch. Only a few are kept, each for one
    layout of its arguments, since JAX frees a jitted function's programs only with the function.
    """
    layout = tuple((array.shape, array.dtype) for array in arrays)
    return _kept_jit(function, layout, **static)(*arrays)
