"""Registers a primitive's rules, by the hooks that every supported JAX has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import batching, partial_eval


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
