"""The solve, with the one `custom_jvp` that gives its derivatives."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlp._core.kernel import Operands, Result, SolveKernel
from jaxlp._derivatives.tangents import Solved, TangentMap, Values
from jaxlp._lanes.axes import Axes
from jaxlp._lanes.eager import Schedule
from jaxlp._lanes.linear import apply_linear
from jaxlp._lanes.tiles import run_tiled

DIFFERENTIABLE = Values._fields[:-1]


class Setting(NamedTuple):
    kernel: SolveKernel
    axes: tuple[Axes, ...]  # of each leaf of the operands
    schedule: Schedule


def plain_solve(setting: Setting, operands: Operands) -> Result:
    return run_tiled(setting.kernel, operands, setting.axes, setting.schedule)


differentiable_solve = jax.custom_jvp(plain_solve, nondiff_argnums=(0,))


def _values(result: Result) -> Values:
    fields = (getattr(result.solution, name) for name in DIFFERENTIABLE)
    return Values._make([*fields, result.linearisation.gaps])


def _tangent_rule(setting: Setting, primals: Any, tangents: Any) -> tuple[Result, Result]:
    (kernel, axes, schedule), (data, mu, _) = setting, primals[0]
    result = differentiable_solve(setting, *primals)
    zeros = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)
    given = tangents[0][:2]
    moving = [not isinstance(t, SymbolicZero) for t in jax.tree.leaves(given)]
    if not any(moving):
        return result, zeros

    solution, linearisation = result.solution, result.linearisation._replace(gaps=())
    solved = Solved(data, mu, _values(result), linearisation, solution.status, solution.vertex)
    fixed, solved_tree = jax.tree.flatten(solved)
    linear, tangent_tree = jax.tree.flatten(
        jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, given)
    )
    given_axes, every_axis = axes[: len(moving)], tuple(range(solution.status.ndim))
    shapes, values_tree = jax.tree.flatten(_values(kernel.result_shapes()))
    changes = apply_linear(
        TangentMap(kernel, solved_tree, tangent_tree),
        fixed,
        linear,
        (
            *given_axes,
            *[every_axis] * (len(fixed) - len(moving)),
            *(own for own, moves in zip(given_axes, moving, strict=True) if moves),
        ),
        shapes,
        schedule,
    )
    *fields, gaps = jax.tree.unflatten(values_tree, changes)
    return result, zeros._replace(
        solution=dataclasses.replace(
            zeros.solution, **dict(zip(DIFFERENTIABLE, fields, strict=True))
        ),
        linearisation=zeros.linearisation._replace(gaps=gaps),
    )


differentiable_solve.defjvp(_tangent_rule, symbolic_zeros=True)


@jax.custom_jvp
def with_tangent_of(value: Array, donor: Array) -> Array:
    """`value`, differentiated as if it were `donor`."""
    return value


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[1]))
