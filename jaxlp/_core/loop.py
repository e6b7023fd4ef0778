"""The iteration. Both tiers and every method are this loop, handed different parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxlp._core.form import Point
from jaxlp._core.newton import Newton, Residuals, Step
from jaxlp._lanes.ops import select
from jaxlp.steps import StepRule


class State(NamedTuple):
    point: Point
    residuals: Residuals
    nit: Array
    running: Array
    progress: Any  # the test's own account of how the iteration is going
    record: Any = None  # the iterates so far, if they are kept


# (before, step, after) ↦ after, with the lanes that should stop no longer running.
Test = Callable[[State, Step, State], State]


def stepped(state: State, step: Step) -> Point:
    """x⁺ = x + τ·Δx and u⁺ = u + α·Δu, which is (1.4)."""
    moved = state.point.moved(step.direction, step.alpha, step.tau)
    return select(state.running & step.is_finite, moved, state.point)


class Parts(NamedTuple):
    weights: Callable[[State], Any]
    factor: Callable[[State, Any], Newton]
    method: Callable[[Newton, StepRule], Step]
    rule: StepRule
    residuals: Callable[[Point], Residuals]
    test: Test
    move: Callable[[State, Step], Point] = stepped


def iterate(parts: Parts, start: State) -> State:
    """Steps until no lane is running. Numbers in brackets are the paper's."""

    def advance(state: State) -> State:
        d = parts.weights(state)  # x/v
        newton = parts.factor(state, d)  # M = A·D(x/v)·Aᵀ
        step = parts.method(newton, parts.rule)  # the direction (1.5), and α and τ by the rule
        point, moving = parts.move(state, step), state.running & step.is_finite
        after = state._replace(
            point=point, residuals=parts.residuals(point), nit=state.nit + moving, running=moving
        )
        return parts.test(state, step, after)

    with jax.named_scope("iterate"):  # for profiles
        return lax.while_loop(lambda state: state.running.any(), advance, start)
