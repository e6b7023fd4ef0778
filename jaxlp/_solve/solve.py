"""`solve`: the way from a checked problem to its solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._core.methods import Method, predictor_corrector
from jaxlp._core.record import Record
from jaxlp._derivatives.rule import (
    DIFFERENTIABLE,
    differentiable_solve,
    with_tangent_of,
    without_tangent,
)
from jaxlp._inputs import is_known_zero, is_traced, with_own_constants
from jaxlp._problem import LP, leading_axes, require_lp
from jaxlp._runtime.schedule import Schedule
from jaxlp._solution import Solution
from jaxlp._solve.log import print_log
from jaxlp._solve.options import Options, named_options, prepare
from jaxlp._solve.throw import thrown
from jaxlp._tiers import routing
from jaxlp._tiers.job import Job
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.signature import Operands, Result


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
    vertex: bool = False,
    careful: bool = True,
    inline: bool = False,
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
            where u is `u_eq` followed by `u_ub`. Under `jit` or `vmap`, one concrete solution with
            a basis is shared by the whole batch.
        smoothing: μ > 0 returns the central-path point whose complementarity products all equal μ,
            and its derivative. It may be traced.
        compute_dtype: float64, the default whatever the data and JAX's x64 setting, or float32.
        throw: raise `SolveError` unless the status is OPTIMAL. Under `jit`, JAX wraps that error.
        exact_forward: with `smoothing`, return the exact solution but keep the smoothed derivative.
        verbose: print a line for each iteration, with its tier and attempt, once the solve ends.
        memory_limit: bytes that one instance may need, 4 GiB by default.
        vertex: return a vertex even where optima tie, and its `basis`.
        careful: False leaves the careful tier out, so that inline code compiles far sooner. An
            instance that would have needed it ends UNPROVED.
        inline: True compiles the solver into the caller's jitted program. By default, on CPU, that
            program calls the solver's own, which are cached. Outside `jit` it changes nothing.

    Raises:
        MemoryError: if the factorisation would not fit in `memory_limit`.

    Returns:
        The `Solution`. Read its `status` before its `x`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.solve(lp).x)
        [1. 0.]
    """
    named_options(unknown)
    options = Options(
        method=method,
        tol=tol,
        max_iters=max_iters,
        init=init,
        smoothing=smoothing,
        compute_dtype=compute_dtype,
        throw=throw,
        exact_forward=exact_forward,
        verbose=verbose,
        memory_limit=memory_limit,
        vertex=vertex,
        careful=careful,
        inline=inline,
    )
    return solve_one(lp, options)[0]


def solve_one(
    lp: LP, options: Options, tracing: bool = False
) -> tuple[Solution, tuple[Record, ...]]:
    require_lp(lp)
    for name, axes in leading_axes(lp._data).items():
        raise ValueError(
            f"{name} has the extra leading axes {axes}; expected one problem. "
            "For a batch use jaxlp.solve_batch or jax.vmap"
        )
    solution, records = in_precision(run_job, prepare(lp, options, tracing=tracing))
    if options.verbose:
        print_log(solution, records)
    return thrown(solution) if options.throw else solution, records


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


def run_job(job: Job) -> tuple[Solution, tuple[Record, ...]]:
    operands, kernel, axes, schedule = job.operands, job.kernel, job.axes, job.schedule
    if not job.exact_forward:
        return differentiable_solve(job)[:2]

    def run(
        kernel: SolveKernel, changed: Callable[[Operands], Operands], schedule: Schedule
    ) -> Result:
        numbered = changed(jax.tree.unflatten(jax.tree.structure(operands), range(len(axes))))
        own_axes = tuple(axes[k] for k in jax.tree.leaves(numbered))
        return differentiable_solve(Job(changed(operands), kernel, own_axes, schedule, False))

    def by_default_method(old: Operands) -> Operands:
        return old._replace(controls=old.controls._replace(method=predictor_corrector()))

    def unsmoothed(old: Operands) -> Operands:
        return Operands(jax.tree.map(without_tangent, old.data), None, old.controls)

    centring = dataclasses.replace(
        kernel, has_quick_tier=True, anywhere=False, record_length=0, vertex=False
    )
    choices = routing.choices_for(kernel.plan, kernel.dtype, smoothed=False)
    exact = dataclasses.replace(kernel, smoothed=False, choices=choices)
    donor = run(centring, by_default_method, schedule.silent()).solution
    solution, records, _ = run(exact, unsmoothed, schedule)
    return _with_derivatives_of(donor, solution), records


@with_own_constants
def _with_derivatives_of(donor: Solution, solution: Solution) -> Solution:
    """An instance that has no central point has no derivative, and its status says so."""
    if not is_traced((donor, solution)) and is_known_zero(donor.status):
        return solution  # and nothing is compiled for this batch size

    def graft(name: str) -> Any:
        donated = getattr(donor, name)
        ok = jnp.expand_dims(solution.success, range(solution.status.ndim, donated.ndim))
        return with_tangent_of(getattr(solution, name), jnp.where(ok, donated, 0))

    lacks_centre = solution.success & ~donor.success
    status, certificate = jax.tree.map(
        lambda own, other: jnp.where(lacks_centre.T, other.T, own.T).T,
        *((s.status, s.certificate) for s in (solution, donor)),
    )
    grafted = {name: graft(name) for name in DIFFERENTIABLE}
    return dataclasses.replace(solution, status=status, certificate=certificate, **grafted)
