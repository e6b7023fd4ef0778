"""Checks the options of a solve, and splits them into a static kernel and traced operands."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxlp import steps
from jaxlp._core.form import plan_of
from jaxlp._core.methods import BarrierNewton, Method, PredictorCorrector, predictor_corrector
from jaxlp._core.task import DEFAULT_MAX_ITERS, Controls
from jaxlp._factor.plan import Plan, sparsity_pays
from jaxlp._inputs import as_array, is_readable, is_traced, known_value, on_host
from jaxlp._ownership import owned
from jaxlp._problem import LP, Data, matrix_varies
from jaxlp._runtime.process import refuse_forked_process
from jaxlp._runtime.schedule import Schedule
from jaxlp._solution import Solution
from jaxlp._solve.closures import as_pytree
from jaxlp._solve.init import basis_of, checked_init
from jaxlp._sparse import Pattern, Sparse
from jaxlp._tiers import routing
from jaxlp._tiers.basis.costs import tableau_bytes
from jaxlp._tiers.basis.preparation import shared_basis
from jaxlp._tiers.bounds import facts_of
from jaxlp._tiers.job import Job
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.pinning import PinningOpening
from jaxlp._tiers.sharing import SharedOpening
from jaxlp._tiers.signature import Operands
from jaxlp._warnings import warn

DEFAULT_MEMORY_LIMIT = 4 * 2**30
# The union of a batch's patterns may have this many times the entries of its first.
_NEARLY_ONE_PATTERN = 1.25
# Equal kernels are one object, which is quicker to compare.
_kernel = functools.lru_cache(maxsize=256)(SolveKernel)
_DEFAULT_METHOD = predictor_corrector()
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class Options(NamedTuple):
    method: Any = None
    tol: Any = None
    max_iters: Any = None
    init: Any = None
    smoothing: Any = None
    compute_dtype: Any = None
    throw: bool = False
    exact_forward: bool = False
    verbose: bool = False
    memory_limit: Any = None
    vertex: Any = False
    careful: Any = True
    inline: Any = False
    # Those of a batch alone.
    share_basis: bool | None = None  # None leaves it to a sample
    mesh: Mesh | None = None
    schedule: Schedule = Schedule()

    def memory_budget(self) -> float:
        limit = DEFAULT_MEMORY_LIMIT if self.memory_limit is None else self.memory_limit
        if not isinstance(limit, numbers.Real) or not float(limit) > 0:
            raise ValueError(f"memory_limit is {limit!r}; expected a positive number of bytes")
        return min(float(limit), 2.0**62)


SOLVE_OPTIONS = Options._fields[: Options._fields.index("share_basis")]


def named_options(options: dict[str, Any]) -> Options:
    for name in options.keys() - set(SOLVE_OPTIONS):
        close = difflib.get_close_matches(name, SOLVE_OPTIONS, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise TypeError(
            f"unknown option {name!r}{hint}; expected one of {', '.join(SOLVE_OPTIONS)}"
        )
    return Options(**options)


def prepare(lp: LP, options: Options, *, batched: bool = False, tracing: bool = False) -> Job:
    """`batched` allows leading axes; `tracing` keeps every iterate."""
    refuse_forked_process()
    data, n = lp._data, lp._data.c.shape[-1]
    traced = is_traced((data, options))
    if traced or batched:  # one eager solve would not repay a compilation for each pattern
        data = data._replace(A_eq=_sparse_if_it_pays(data.A_eq), A_ub=_sparse_if_it_pays(data.A_ub))
    plan = plan_of(data)

    dtype = _compute_dtype(options.compute_dtype)
    given = {leaf.dtype for leaf in jax.tree.leaves(data)}
    coarse = given != {_FLOAT64} or (traced and not jax.enable_x64.value)
    result_dtype = (
        _FLOAT64 if not coarse or (_FLOAT64 in given and jax.enable_x64.value) else _FLOAT32
    )
    default_tol = 1e-4 if dtype == _FLOAT32 else 1e-6 if coarse else 1e-8
    tol = _scalar(
        "tol", default_tol if options.tol is None else options.tol, result_dtype, zero_ok=True
    )
    smoothing = (
        None if options.smoothing is None else _scalar("smoothing", options.smoothing, result_dtype)
    )
    if options.exact_forward and smoothing is None:
        raise ValueError("exact_forward=True needs smoothing, which sets the derivative it uses")
    max_iters = _max_iters(options.max_iters, static=tracing or options.verbose)

    method = _method(options.method)
    if smoothing is not None and not options.exact_forward:
        if not _is_default(method):
            warn("method has no effect, since only the default one aims at a central point")
        method = _DEFAULT_METHOD
    init = checked_init(options.init, plan, result_dtype, batched)
    init_is_start = init is not None and not isinstance(options.init, Solution)
    limit = options.memory_budget()
    vertex, careful = (switch(name, getattr(options, name)) for name in ("vertex", "careful"))
    if vertex and smoothing is not None and not options.exact_forward:
        raise ValueError(
            "vertex=True was given with smoothing, whose point is never a vertex; drop one of "
            "them, or add exact_forward=True for a vertex with the smoothed derivative"
        )
    has_quick_tier = _is_default(method) and not tracing
    if not (careful or has_quick_tier or options.exact_forward):
        warn("careful=False has no effect, since trace and other methods use only the careful tier")
    _check_memory(plan, _bytes_needed(plan, dtype, vertex), limit)
    w_order = n + plan.inequalities + plan.rows
    kernel = _kernel(
        plan=plan,
        choices=routing.choices_for(plan, dtype, smoothing is not None),
        bounds=facts_of(data, known_value, known_value).bounds(),
        sign=-1 if lp.maximize else 1,
        dtype=dtype,
        result_dtype=result_dtype,
        data_epsilon=float(np.finfo(_FLOAT32 if coarse else dtype).eps),
        smoothed=smoothing is not None,
        has_quick_tier=has_quick_tier,
        init_is_start=init_is_start,
        anywhere=_may_leave_orthant(method, init_is_start)
        and 4 * w_order**2 * dtype.itemsize <= limit,
        record_length=int(max_iters) + 1 if tracing or options.verbose else 0,
        record_vectors=tracing,
        has_careful_tier=careful,
        vertex=vertex,
    )
    method = _with_typed_rule(method, dtype, _FLOAT32 if dtype == _FLOAT32 else result_dtype)
    controls = Controls(method, tol, max_iters, init)
    opening = None if options.share_basis is False else SharedOpening(bool(options.share_basis))
    if opening and (obstacle := obstacle_to_sharing(kernel, limit)):
        opening.decline(obstacle)
        opening = None
    if opening and (traced or batched) and has_readable_matrix(data) and not matrix_varies(data):
        basis = basis_of(options.init, plan, kernel.sign)
        rounded = traced and not jax.enable_x64.value
        if basis is not None and (shared := shared_basis(data, basis, dtype, rounded)):
            controls, opening = controls._replace(shared=shared), None
    may_pin = kernel.smoothed and has_quick_tier and careful and options.share_basis is not False
    schedule = options.schedule._replace(
        inline=switch("inline", options.inline),
        opening=(PinningOpening() if may_pin else opening) if batched else None,
    )
    operands = Operands(data, smoothing, controls)
    axes = ((),) * len(jax.tree.leaves(operands))
    return Job(operands, kernel, axes, schedule, bool(options.exact_forward))


def has_readable_matrix(data: Data) -> bool:
    return all(map(is_readable, jax.tree.leaves((data.A_eq, data.A_ub))))


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}; expected True or False")
    return bool(value)


def obstacle_to_sharing(kernel: SolveKernel, limit: float) -> str | None:
    if kernel.smoothed:
        return "a smoothed solve has no basis"
    if not kernel.has_quick_tier:
        return "only the default method shares a basis"
    if not kernel.plan.rows:
        return "the problem has no rows"
    if (needed := tableau_bytes(kernel.plan)) > limit:
        return f"its tableaux need {needed:,} bytes, which is over memory_limit"
    return None


def _sparse_if_it_pays(matrix: Any) -> Any:
    """A batch of matrices gets the union of their patterns, if they all have nearly that one.

    Otherwise the union would differ from batch to batch, and each would compile again.
    """
    if matrix is None or isinstance(matrix, Sparse) or not is_readable(matrix) or not matrix.size:
        return matrix
    dense, shape = on_host(matrix), matrix.shape[-2:]
    present = dense[(0,) * (dense.ndim - 2)] != 0
    if not sparsity_pays(shape, count := int(np.count_nonzero(present))):
        return matrix
    if dense.ndim > 2:  # by their bits, less the sign, in one pass that makes no copy
        bits = dense.view(f"u{dense.itemsize}")
        present = np.bitwise_or.reduce(bits, tuple(range(dense.ndim - 2))) << 1 != 0
        if np.count_nonzero(present) > _NEARLY_ONE_PATTERN * count:
            return matrix
    pattern = _pattern_of(np.packbits(present).tobytes(), shape)
    return Sparse(dense[..., pattern.rows, pattern.cols], pattern)


@functools.lru_cache(maxsize=32)
def _pattern_of(bits: bytes, shape: tuple[int, int]) -> Pattern:
    """A training loop brings the same one in each step."""
    present = np.unpackbits(np.frombuffer(bits, np.uint8), count=math.prod(shape))
    rows, cols = np.nonzero(present.reshape(shape))
    return Pattern(rows, cols, shape)


def _is_default(method: Method) -> bool:
    """Any other method is of interest for its iterates, which the quick tier would not take."""
    adaptive = getattr(method.step_rule, "function", None) is steps._adaptive
    return isinstance(method, PredictorCorrector) and adaptive and method.finish


def _may_leave_orthant(method: Method, init_is_start: bool) -> bool:
    if not isinstance(method, BarrierNewton):
        return False
    rule = method.step_rule
    interior = isinstance(rule, steps._Vanishing) or (
        isinstance(rule, steps._Rule) and rule.function is not steps._fixed
    )
    return init_is_start or method.lam is not None or not interior


def _method(method: Any) -> Method:
    if method is None:
        return _DEFAULT_METHOD
    if not isinstance(method, Method):
        raise ValueError(
            f"method is {method!r}; expected jaxlp.predictor_corrector() or jaxlp.barrier_newton()"
        )
    return method


def _with_typed_rule(method: Method, dtype: np.dtype, parameter_dtype: np.dtype) -> Method:
    if method is _DEFAULT_METHOD:  # it has no parameters
        return method
    method = dataclasses.replace(method, step_rule=as_pytree(method.step_rule, dtype))
    return jax.tree.map(lambda p: parameter_dtype.type(p) if type(p) is float else p, method)


def _compute_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return _FLOAT64
    try:
        if np.dtype(dtype) in (_FLOAT32, _FLOAT64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"compute_dtype is {dtype!r}; expected float32 or float64")


def _scalar(name: str, value: Any, dtype: np.dtype, *, zero_ok: bool = False) -> Any:
    array = as_array(name, value, dtype)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; expected a scalar (vary it with vmap)")
    number = 1.0 if is_traced(array) else float(on_host(array))
    if not (0 < number < np.inf or (zero_ok and number == 0)):
        raise ValueError(f"{name} is {value}; expected a positive, finite number")
    return owned(array, value)


def _max_iters(value: Any, static: bool) -> Any:
    if is_traced(value) and not static:
        return value.astype(jnp.int32)
    if value is None:
        value = DEFAULT_MAX_ITERS
    elif isinstance(value, jax.Array | np.ndarray) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Integral) or not 0 <= int(value) < 2**31:
        raise ValueError(f"max_iters is {value!r}; expected a non-negative integer")
    return np.int32(value)


@functools.lru_cache(maxsize=256)
def _bytes_needed(plan: Plan, dtype: np.dtype, vertex: bool) -> int:
    return max(plan.bytes_needed(dtype.itemsize), vertex * tableau_bytes(plan))


def _check_memory(plan: Plan, needed: int, limit: float) -> None:
    if needed > limit:
        raise MemoryError(
            f"factoring this {plan.rows}×{plan.columns} problem needs about "
            f"{needed / 2**30:.3g} GiB, over the limit of {limit / 2**30:.3g} GiB; "
            f"pass memory_limit={needed} to allow it, or use a sparse solver such as HiGHS"
        )
