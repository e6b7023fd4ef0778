"""Turns a user's step rule into a pytree, so that it neither recompiles nor leaks tracers.

The rule is traced once. What it closes over becomes leaves, and the program that is left is
compared by its text: two rules that compute the same thing share a compilation.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlp.steps import StepInfo, StepRule, _Rule


@dataclasses.dataclass(frozen=True)
class _Program:
    text: str = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, info: StepInfo, *constants: Any) -> tuple[Any, Any]:
        alpha, tau = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(info))
        return alpha, tau


def as_pytree(rule: StepRule, dtype: np.dtype) -> StepRule:
    if isinstance(rule, _Rule):
        return rule
    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    iteration: Any = jax.ShapeDtypeStruct((), np.int32)
    info = StepInfo(iteration, *[scalar] * (len(dataclasses.fields(StepInfo)) - 1))
    with jax.enable_x64(dtype == np.float64):
        closed, shapes = jax.make_jaxpr(lambda info: rule(info), return_shape=True)(info)
        if [leaf.shape for leaf in jax.tree.leaves(shapes)] != [(), ()]:
            raise ValueError(f"step_rule returned {shapes}; expected two scalars (alpha, tau)")
        constants = [jax.ShapeDtypeStruct(np.shape(a), a.dtype) for a in closed.consts]
        run = _Program("", closed.jaxpr)
        text = jax.jit(lambda *args: run(*args)).lower(info, *constants).as_text()
    return _Rule(_Program(text, closed.jaxpr), tuple(closed.consts))
