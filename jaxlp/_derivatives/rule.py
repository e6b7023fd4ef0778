"""The solve, with the one `custom_jvp` that gives its derivatives."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlp._derivatives.solve import TangentSystem
from jaxlp._derivatives.tangents import Solved, TangentMap, Values, tangent_kernel, tangent_system
from jaxlp._inputs import is_known_zero, is_traced
from jaxlp._ownership import owned
from jaxlp._primitives.linear import BatchedMap
from jaxlp._primitives.tiled import run_tiled
from jaxlp._runtime.placement import placement_of
from jaxlp._solution import Status
from jaxlp._tiers.job import Job
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.signature import Operands, Result

DIFFERENTIABLE = Values._fields[:-1]


def _plain_solve(job: Job) -> Result:
    return run_tiled(job.kernel, job.operands, job.axes, job.schedule)


_with_rule = jax.custom_jvp(_plain_solve)


def differentiable_solve(job: Job) -> Result:
    """Concrete operands have no tangents, and are spared the cost of calling a `custom_jvp`."""
    operands = job.operands
    tracers = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.core.Tracer)]
    if not tracers:
        return _plain_solve(job)
    # The tracers of an eager `grad` or `jvp` carry their values. Those of two nested ones may too,
    # and then a mixed derivative needs the rule that can itself be differentiated.
    values = jax.tree.map(lambda a: getattr(a, "primal", a), operands)
    is_once = len({id(tracer._trace) for tracer in tracers}) == 1 and not is_traced(values)
    if not is_once or placement_of(jax.tree.leaves(values), job.axes) is None:
        return _with_rule(job)
    # The backward pass must see these values, though the caller's buffer is refilled before it.
    values = jax.tree.map(lambda a, given: a if a is given else owned(a, a), values, operands)
    return _differentiated_once(job.on(values), operands)


def _values(result: Result) -> Values:
    fields = (getattr(result.solution, name) for name in DIFFERENTIABLE)
    return Values._make([*fields, result.linearisation.gaps])


@functools.lru_cache(maxsize=256)
def _value_shapes(kernel: SolveKernel) -> list[jax.ShapeDtypeStruct]:
    return jax.tree.leaves(_values(kernel.result_shapes()))


def _solved(operands: Operands, result: Result) -> Solved:
    solution, linearisation = result.solution, result.linearisation._replace(gaps=())
    return Solved(
        operands.data,
        operands.smoothing,
        _values(result),
        linearisation,
        solution.status,
        solution.vertex,
    )


def derivative(job: Job, result: Result, moving: Sequence[bool]) -> BatchedMap:
    """From tangents of the `moving` leaves of the data and μ, to the leaves of the `Values`."""
    kernel, axes, (data, mu, _) = job.kernel, job.axes, job.operands
    solution = result.solution
    fixed, solved_tree = jax.tree.flatten(_solved(job.operands, result))
    marks = jax.tree.unflatten(jax.tree.structure((data, mu)), [m or None for m in moving])
    given_axes, every_axis = axes[: len(moving)], tuple(range(solution.status.ndim))
    varies, _ = jax.tree.unflatten(jax.tree.structure((data, mu)), map(bool, given_axes))
    shares_matrix = not any(jax.tree.leaves((varies.A_eq, varies.A_ub)))
    return BatchedMap(
        TangentMap(
            tangent_kernel(kernel),
            kernel.sign,
            solved_tree,
            jax.tree.structure(marks),
            shares_matrix,
        ),
        fixed,
        (
            *given_axes,
            *[every_axis] * (len(fixed) - len(moving)),
            *itertools.compress(given_axes, moving),
        ),
        _value_shapes(kernel),
        job.schedule.plain(),
    )


def _unproved_if_doubtful(job: Job, result: Result) -> Result:
    """With no accurate solve to turn to, a trial of the quick one decides the status."""
    operands, axes, solution = job.operands, job.axes, result.solution

    def system(operands: Operands, result: Result) -> TangentSystem:
        return tangent_system(_solved(operands, result))

    # Each leaf's number finds its axes.
    every = (*axes, tuple(range(solution.status.ndim)))
    numbered = system(
        jax.tree.unflatten(jax.tree.structure(operands), range(len(axes))),
        jax.tree.map(lambda _: -1, result),
    )
    trial = run_tiled(
        tangent_kernel(job.kernel),
        jax.tree.map(without_tangent, system(operands, result)),
        tuple(every[k] for k in jax.tree.leaves(numbered)),
        job.schedule.plain(),
    )
    if is_known_zero(trial.doubtful):
        return result  # and nothing is compiled for this batch size
    status = jnp.where(trial.doubtful, Status.UNPROVED.value, solution.status)
    return result._replace(solution=dataclasses.replace(solution, status=status))


def without_tangent(array: Array) -> Array:
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def _linearised(job: Job, moving: Sequence[bool]) -> tuple[Result, BatchedMap]:
    """The solution, and its derivative in the `moving` leaves of the data and μ."""
    result, kernel = differentiable_solve(job), job.kernel
    # At an optimum, the derivatives of x and fun in the costs need no solve.
    in_data, _ = jax.tree.unflatten(jax.tree.structure(job.operands[:2]), moving)
    needs_solve = kernel.smoothed or any(jax.tree.leaves(in_data._replace(c=None, offset=None)))
    if needs_solve and not kernel.has_careful_tier:
        result = _unproved_if_doubtful(job, result)
    return result, derivative(job, result, moving)


def _with_values(result: Result, values: Sequence[Array]) -> Result:
    fields: dict[str, Any] = dict(zip(DIFFERENTIABLE, values, strict=False))
    gaps = tuple(values[len(fields) :])
    return result._replace(
        solution=dataclasses.replace(result.solution, **fields),
        linearisation=result.linearisation._replace(gaps=gaps),
    )


def _zeros_like(tree: Result) -> Result:
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), tree)


def _tangent_rule(primals: tuple[Job], tangents: tuple[Job]) -> tuple[Result, Result]:
    given = jax.tree.leaves(tangents[0].operands[:2])
    moving = [not isinstance(tangent, SymbolicZero) for tangent in given]
    if not any(moving):
        result = differentiable_solve(*primals)
        return result, _zeros_like(result)
    result, linear = _linearised(primals[0], moving)
    return result, _with_values(_zeros_like(result), linear(*itertools.compress(given, moving)))


def _differentiated_once(job: Job, traced: Operands) -> Result:
    """The same rule, which shows JAX only the arrays that have tangents.

    An eager `grad` takes about 0.1 ms over each array that it is shown, and a solve has fifty.
    """
    leaves = jax.tree.leaves(traced[:2])
    moving = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    if not any(moving):
        return _plain_solve(job)
    result, linear = _linearised(job, moving)
    found = jax.tree.leaves(_values(result))
    attached = jax.custom_jvp(lambda *_: found)
    attached.defjvp(lambda _, tangents: (found, linear.on_tangents_alone(*tangents)))
    return _with_values(result, attached(*itertools.compress(leaves, moving)))


_with_rule.defjvp(_tangent_rule, symbolic_zeros=True)


@jax.custom_jvp
def with_tangent_of(value: Array, donor: Array) -> Array:
    """`value`, differentiated as if it were `donor`."""
    return value


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[1]))
