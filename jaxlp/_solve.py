"""`solve`: the way from a checked problem to its solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._core.record import Record
from jaxlp._derivatives import differentiable_solve, with_tangent_of
from jaxlp._inputs import is_traced
from jaxlp._log import print_log
from jaxlp._methods import Method, predictor_corrector
from jaxlp._options import Job, Options, named_options, prepare
from jaxlp._problem import LP, leading_axes, require_lp
from jaxlp._solution import Solution, SolveError, Status, count_statuses

_DIFFERENTIABLE = ("x", "fun", "u_eq", "u_ub", "v")


def solve(
    lp: LP,
    *,
    method: Method | None = None,
    tol: Any = None,
    max_iters: Any = None,
    init: Solution | tuple[Any, Any] | None = None,
    smoothing: Any = None,
    compute_dtype: Any = None,
    throw: bool = False,
    exact_forward: bool = False,
    verbose: bool = False,
    memory_limit: float | None = None,
    **unknown: Any,
) -> Solution:
    """Solves one LP. It composes with `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        lp: the problem.
        method: `predictor_corrector()`, the default, or `barrier_newton()`.
        tol: relative tolerance: 1e-8 for float64 data, 1e-6 for float32 data, and 1e-4 when
            computing in float32.
        max_iters: the iteration limit, 300 by default.
        init: an earlier `Solution`, whose basis is tried first, or a pair `(x, u)` to start from,
            where u is `u_eq` followed by `u_ub`.
        smoothing: μ > 0 returns the central-path point whose complementarity products all equal μ,
            and its derivative. It may be traced.
        compute_dtype: float64, the default whatever the data and JAX's x64 setting, or float32.
        throw: raise `SolveError` unless the status is OPTIMAL. Under `jit`, JAX wraps that error.
        exact_forward: with `smoothing`, return the exact solution but keep the smoothed derivative.
        verbose: print a line for each iteration, once the solve has ended.
        memory_limit: bytes that one instance may need, 4 GiB by default.

    Raises:
        MemoryError: if the factorisation would not fit in `memory_limit`.
    """
    named_options(unknown)
    options = Options(
        method,
        tol,
        max_iters,
        init,
        smoothing,
        compute_dtype,
        throw,
        exact_forward,
        verbose,
        memory_limit,
    )
    return solve_one(lp, options)[0]


def solve_one(lp: LP, options: Options, tracing: bool = False) -> tuple[Solution, Record | None]:
    require_lp(lp)
    for name, axes in leading_axes(lp._data).items():
        raise ValueError(
            f"{name} has the extra leading axes {axes}; expected one problem. "
            "For a batch use jaxlp.solve_batch or jax.vmap"
        )
    solution, record = in_precision(run_job, prepare(lp, options, tracing=tracing))
    if options.verbose:
        print_log(solution, record)
    return thrown(solution) if options.throw else solution, record


def in_precision(run: Callable[[Job], Any], job: Job) -> Any:
    """Lets concrete float64 data through with x64 off, which `jit` alone would round."""
    if jax.enable_x64.value or is_traced(job):
        return run(job)
    if all(leaf.dtype.itemsize < 8 for leaf in jax.tree.leaves(job)):
        return run(job)
    # JAX remembers the precision that it last gave an array object, so it gets new ones.
    job = jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, job)
    with jax.enable_x64(True):
        result = run(job)
        if is_traced(result):  # constants under an enclosing jit, which cannot hold float64
            return jax.tree.map(
                lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, result
            )
    # JAX would round these at their next use, and NumPy does not.
    return jax.tree.map(np.asarray, result) if job.kernel.result_dtype == np.float64 else result


@jax.jit
def run_job(job: Job) -> tuple[Solution, Record | None]:
    data, controls, kernel = job.data, job.controls, job.kernel
    if job.maximize:
        data = data._replace(c=-data.c, offset=-data.offset)
        if controls.init is not None:
            controls = controls._replace(init=(controls.init[0], -controls.init[1]))

    if job.exact_forward:
        centring = controls._replace(method=predictor_corrector())
        donor = differentiable_solve(kernel, data, job.smoothing, centring).solution
        exact = dataclasses.replace(kernel, smoothed=False)
        solution, record, *_ = differentiable_solve(
            exact, jax.lax.stop_gradient(data), None, controls
        )
        solution = _with_derivatives_of(donor, solution)
    else:
        solution, record, *_ = differentiable_solve(kernel, data, job.smoothing, controls)

    if record is not None:
        record = record._replace(
            objective=record.objective + data.offset.astype(kernel.result_dtype)
        )
    if job.maximize:
        solution = _negated(solution, "fun", "u_eq", "u_ub", "v")
        record = record and record._replace(
            **jax.tree.map(
                jnp.negative, {"u": record.u, "v": record.v, "objective": record.objective}
            )
        )
    return solution, record


def _with_derivatives_of(donor: Solution, solution: Solution) -> Solution:
    def graft(name: str) -> Any:
        donated = jnp.where(solution.success, getattr(donor, name), 0)
        return with_tangent_of(getattr(solution, name), donated)

    return dataclasses.replace(solution, **{name: graft(name) for name in _DIFFERENTIABLE})


def _negated(solution: Solution, *names: str) -> Solution:
    return dataclasses.replace(solution, **{name: -getattr(solution, name) for name in names})


def _raise_on_failure(status: Any) -> np.ndarray:
    for code, count in count_statuses(status).items():
        if code != Status.OPTIMAL:
            where = f" in {count} of {np.size(status)} instances" if np.size(status) > 1 else ""
            raise SolveError(f"{code.name}{where}: {code.message}")
    return np.ones(np.shape(status), bool)


def thrown(solution: Solution) -> Solution:
    if not is_traced(solution.status):
        _raise_on_failure(solution.status)
        return solution
    shape = jax.ShapeDtypeStruct(solution.status.shape, bool)
    fine = jax.pure_callback(
        _raise_on_failure, shape, solution.status, vmap_method="expand_dims"
    ).all()
    # Every output depends on the check, so the compiler cannot remove it.
    return jax.tree.map(lambda a: jnp.where(fine, a, jnp.ones_like(a)), solution)
