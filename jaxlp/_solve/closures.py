"""Turns a user's step rule into a pytree, so that it neither recompiles nor leaks tracers.

The rule is traced once. What it closes over becomes leaves, and the program that is left is
compared by its text: two rules that compute the same thing share a compilation. The text does
not say what a callback does, so those are compared too.
"""

from __future__ import annotations

import dataclasses
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxlp.steps import StepInfo, StepRule, _Rule


@dataclasses.dataclass(frozen=True)
class _Program:
    text: str = dataclasses.field(repr=False)
    callbacks: tuple[Hashable, ...] = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, info: StepInfo, *constants: Any) -> tuple[Any, Any]:
        alpha, tau = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(info))
        return alpha, tau


def _identity(callback: Any) -> Hashable:
    """A function that a rule makes anew in each trace is the same if it has the same variables.

    The program's jaxpr keeps the callback alive, so no other object can take these addresses.
    """
    callback = getattr(callback, "callback_func", callback)
    if not isinstance(callback, types.FunctionType):
        return id(callback)
    defaults = (*(callback.__defaults__ or ()), *(callback.__kwdefaults__ or {}).values())
    held = (callback.__code__, callback.__globals__, *(callback.__closure__ or ()), *defaults)
    return tuple(map(id, held))


def _callbacks(jaxpr: Any) -> Iterator[Hashable]:
    for equation in jaxpr.eqns:
        if "callback" in equation.params:
            yield _identity(equation.params["callback"])
        elif equation.effects:  # such as a print, whose format is not in the text either
            yield str(equation.params)
        for inner in jaxprs_in_params(equation.params):
            yield from _callbacks(inner)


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
        run = _Program("", (), closed.jaxpr)
        text = jax.jit(lambda *args: run(*args)).lower(info, *constants).as_text()
    return _Rule(
        _Program(text, tuple(_callbacks(closed.jaxpr)), closed.jaxpr), tuple(closed.consts)
    )
