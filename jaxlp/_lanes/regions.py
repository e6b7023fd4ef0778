"""Gathers runs of small operations into regions, which XLA's CPU back end compiles as one kernel.

XLA takes about 20 ms to set up each distinct kernel, and each call of one has a cost too. So a
program of small operations compiles sooner and runs faster in regions. This can go once
`benchmarks.whole_runs` and the small families of `benchmarks.speed` lose nothing without it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core

from jaxlp._lanes.loops import as_one_kernel
from jaxlp._lanes.target import current

# LLVM is slow on a longer region, and a shorter one saves nothing.
_MOST_OPERATIONS, _FEWEST_OPERATIONS = 400, 8
# A larger array is worth a kernel of its own, which may use threads or a library.
_MOST_ENTRIES = 2**19
_MOST_TRACES = 32
_AROUND_KERNELS = {"optimization_barrier", "xla_metadata_value"}
_CONTROL_FLOW = ("while", "cond", "scan", "jit")
# Others, such as a product, a sort or whatever a user's step rule calls, may need XLA's runtime.
_GATHERED = {
    *_CONTROL_FLOW, "abs", "add", "add_any", "and", "argmax", "argmin", "bitcast_convert_type",
    "broadcast_in_dim", "clamp", "closed_call", "concatenate", "convert_element_type", "copy",
    "custom_jvp_call", "div", "dynamic_slice", "dynamic_update_slice", "eq", "gather", "ge", "gt",
    "integer_pow", "iota", "is_finite", "jaxlp_stored", "le", "lt", "max", "min", "mul", "ne",
    "neg", "not", "or", "pad", "pow", "reduce", "reduce_and", "reduce_max", "reduce_min",
    "reduce_or", "reduce_sum", "rem", "reshape", "rev", "rsqrt", "select_n",
    "shift_right_arithmetic", "sign", "slice", "split", "sqrt", "square", "squeeze", "stack",
    "stop_gradient", "sub", "transpose", "unstack", "xor",
}  # fmt: skip


class _Run(NamedTuple):
    equations: list[Any]
    size: float


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _size(equation: Any) -> float:
    """The number of its operations, or infinity if it cannot be part of a region."""
    entries = (math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars))
    if equation.primitive.name not in _GATHERED or max(entries, default=0) > _MOST_ENTRIES:
        return math.inf
    inner = list(core.jaxprs_in_params(equation.params))
    return sum(_size(own) for jaxpr in inner for own in jaxpr.eqns) if inner else 1


def _runs(jaxpr: Any) -> Iterator[_Run]:
    """Counted from the end, even stages hold what can be gathered, and odd ones the rest."""
    needed_by = dict.fromkeys(_variables(jaxpr.outvars), 0)
    stages: dict[int, list[tuple[Any, float]]] = {}
    for equation in reversed(jaxpr.eqns):
        if readers := [needed_by[v] for v in equation.outvars if v in needed_by]:
            size = _size(equation)
            stage = max(readers) + (max(readers) % 2 != (size > _MOST_OPERATIONS))
            stages.setdefault(stage, []).append((equation, size))
            for v in _variables(equation.invars):
                needed_by[v] = max(needed_by.get(v, 0), stage)
    for stage in sorted(stages, reverse=True):
        run = _Run([], 0)
        for equation, size in reversed(stages[stage]):
            if run.equations and run.size + size > _MOST_OPERATIONS:
                yield run
                run = _Run([], 0)
            run = _Run([*run.equations, equation], run.size + size)
        yield run


def _with_regions_inside(equation: Any) -> Any:
    def gathered(inner: Any) -> Any:
        if isinstance(inner, core.ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_evaluated, inner))(*inner.in_avals)
        return inner

    is_kernel = equation.params.get("name") == "kernel"
    if is_kernel or equation.primitive.name not in _CONTROL_FLOW:
        return equation
    params = {name: gathered(param) for name, param in equation.params.items()}
    if "branches" in params:
        params["branches"] = tuple(map(gathered, params["branches"]))
    return equation.replace(params=params)


def _evaluated(closed: Any, *arguments: Array) -> list[Array]:
    jaxpr, runs = closed.jaxpr, list(_runs(closed.jaxpr))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))
    reads = [[v for e in run.equations for v in _variables(e.invars)] for run in runs]
    last_read = {v: k for k, read in enumerate([*reads, _variables(jaxpr.outvars)]) for v in read}
    for k, (equations, size) in enumerate(runs):
        given = list(dict.fromkeys(v for v in reads[k] if v in values))
        made = [v for equation in equations for v in equation.outvars if last_read.get(v, k) > k]
        part = jaxpr.replace(
            constvars=[],
            invars=given,
            outvars=made,
            eqns=equations if size <= _MOST_OPERATIONS else [_with_regions_inside(*equations)],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        run = functools.partial(jax.core.eval_jaxpr, part, [])
        if given and _FEWEST_OPERATIONS <= size <= _MOST_OPERATIONS:
            run = functools.partial(as_one_kernel, run)
        values.update(zip(made, run(*(values[v] for v in given)), strict=True))
    return [v.val if isinstance(v, core.Literal) else values[v] for v in jaxpr.outvars]


@functools.lru_cache(maxsize=_MOST_TRACES)
def _traced_once(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def regions(*arrays: Array) -> list[Array]:
        closed = jax.make_jaxpr(function)(*arrays)
        return function(*arrays) if closed.effects else _evaluated(closed, *arrays)

    return jax.jit(regions)


def _needs_no_runtime(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _GATHERED | _AROUND_KERNELS
        and all(map(_needs_no_runtime, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_region(function: Callable[[Array], list[Array]], vector: Array) -> list[Array]:
    """`function(vector)`, however long it is, if all of it can be gathered."""
    traced = jax.jit(function)
    is_whole = _needs_no_runtime(traced.trace(vector).jaxpr.jaxpr)
    return as_one_kernel(traced, vector) if is_whole else traced(vector)


def in_regions(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """The same function. The target must be among what it compares by."""
    return _traced_once(function) if current().gathers_regions else function
