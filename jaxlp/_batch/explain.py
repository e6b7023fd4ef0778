"""`explain`: the route of a solve, in a user's words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxlp._batch.batch import batch_options
from jaxlp._batch.devices import laid_out
from jaxlp._core.task import Pivoting
from jaxlp._factor.costs import LANEWISE_ORDER, Machine, dense_method
from jaxlp._factor.plan import DENSE_SHARE, Plan
from jaxlp._inputs import is_traced, known_value
from jaxlp._lanes.target import TESTED_JAXLIBS, target_of
from jaxlp._primitives.link import obstacle_to_link
from jaxlp._problem import LP, Data, leading_axes, matrix_varies, require_lp
from jaxlp._runtime import disk
from jaxlp._runtime.description import is_nameable
from jaxlp._runtime.placement import placement_of
from jaxlp._runtime.route import Call, Leg, route_of
from jaxlp._solve.options import Options, has_readable_matrix, obstacle_to_sharing, prepare
from jaxlp._sparse import Sparse
from jaxlp._tiers.basis.costs import tableau_bytes
from jaxlp._tiers.job import Job
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.sharing import SharedOpening, obstacle_in_matrix


def explain(lp: LP, **options: Any) -> str:
    """How `solve_batch(lp, **options)` would solve it. Nothing is compiled or solved.

    Args:
        lp: one problem or a batch.
        **options: as for `solve_batch`.

    Returns:
        A line each for the size, the device, the sparsity, the factor, the precision, the tiers,
        the tiles, the memory, the shared basis, what `jit` does and the cache. The text is for
        people to read.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.explain(lp).splitlines()[0])
        size:         1×2: 2 variables, 1 equalities and 0 inequalities
    """
    require_lp(lp)
    checked = batch_options(**options)
    return explain_job(prepare(lp, checked, batched=True), checked)


def explain_job(job: Job, options: Options) -> str:
    job, batch = laid_out(job)
    leaves, tree = jax.tree.flatten(job.operands)
    kernel, data, total = job.kernel, job.operands.data, math.prod(batch)
    devices, call = _devices(leaves, job.axes, options), Call(kernel, tree, job.axes)
    target = target_of(devices[0])
    obstacle = obstacle_to_link(call, job.schedule, target)
    from_host = not obstacle or (len(devices) == 1 and not is_traced(leaves))
    # To a user, the run on the embedding is part of the quick tier.
    legs = [tile.leg for tile in route_of(call, target, from_host) if tile.leg.name != "embedded"]
    widths = {
        leg.name: min(
            (leg.tiling.most if from_host else leg.tiling.lanes(total)) if batch else 1,
            job.schedule.chunk_size or 2**31,
        )
        for leg in reversed(legs)
    }
    lanes = widths.get("quick") or widths["careful"]
    machine = Machine.of(lanes, target)
    each = kernel.plan.bytes_needed(kernel.dtype.itemsize, machine)
    tiles = ", ".join(f"{count} in the {name} tier" for name, count in reversed(widths.items()))
    lines = {
        "size": _size(kernel.plan, data, batch),
        "device": ", ".join(map(str, devices)) + ", as an accelerator" * target.is_accelerator,
        "sparsity": _sparsity(kernel.plan, data),
        "factor": _factor(kernel, machine),
        "precision": _precision(job),
        "tiers": ", then ".join(_tiers(legs, job, from_host)),
        "tiles": f"instances solved at once: {tiles}",
        "memory": f"about {_bytes(each)} for an instance, and {_bytes(each * lanes)} for a tile",
        "shared basis": _sharing(job, options, from_host),
        "under jit": f"inline, since {obstacle}: the solver is compiled into your program"
        if obstacle
        else "linked: your program calls the solver's own, which are cached",
        "cache": _cache(job) if from_host else "not used, since this call is inline",
    }
    if not (target.is_accelerator or target.marks_kernels):
        lines["jaxlib"] = (
            f"{jaxlib.__version__} is not approved for fused loops, so sparse models and shared "
            f"bases run far slower; the approved versions are {', '.join(sorted(TESTED_JAXLIBS))}"
        )
    return "\n".join(f"{name + ':':<14}{text}" for name, text in lines.items())


def _cache(job: Job) -> str:
    path, trouble, _ = disk.location()
    if path is None:
        return f"off, since {trouble}"
    if not is_nameable(jax.tree.structure(job.operands)):
        return "not used, since a step rule of your own cannot be stored, or jaxlp has no source"
    return f"{path}, but nothing is added, since {trouble}" if trouble else str(path)


def _devices(leaves: list[Any], axes: Any, options: Options) -> list[jax.Device]:
    if options.mesh is not None:
        return list(options.mesh.devices.flat)
    arrays = [None if is_traced(leaf) else leaf for leaf in leaves]
    if (placement := placement_of(arrays, axes)) is not None:
        return [placement.device]
    spread = {d for a in arrays if isinstance(a, jax.Array) for d in a.sharding.device_set}
    return sorted(spread, key=lambda device: device.id)


def _bytes(count: int) -> str:
    power = min(max(count.bit_length() - 1, 10) // 10, 3)
    return f"{count / 1024**power:,.1f} {'KMG'[power - 1]}iB"


def _size(plan: Plan, data: Data, batch: tuple[int, ...]) -> str:
    size = (
        f"{plan.rows}×{plan.columns}: {plan.columns} variables, {plan.equalities} equalities and "
        f"{plan.inequalities} inequalities"
    )
    varying = ", ".join(leading_axes(data)) or "init"
    return f"{size}; {math.prod(batch):,} instances, which differ in {varying}" if batch else size


def _sparsity(plan: Plan, data: Data) -> str:
    entries = plan.rows * plan.columns
    if plan.pattern is not None:
        return f"used: {plan.entries:,} nonzeros, which is {plan.entries / entries:.1%}"
    if min(plan.rows, plan.columns) <= LANEWISE_ORDER:
        return f"not used, since a matrix of up to {LANEWISE_ORDER} rows or columns is faster dense"
    nonzeros = 0
    for block in (block for block in (data.A_eq, data.A_ub) if block is not None):
        if isinstance(block, Sparse):
            nonzeros += len(block.pattern)
        elif (dense := known_value(block)) is None:
            return "not used, since the matrix is traced; pass a BCOO with concrete indices"
        else:
            nonzeros += int(np.count_nonzero(dense.any(axis=tuple(range(dense.ndim - 2)))))
    share = f"{nonzeros / entries:.1%} of the entries are nonzero"
    if nonzeros > DENSE_SHARE * entries or not nonzeros:
        return f"not used, since {share}, and it pays only up to {DENSE_SHARE:.0%}"
    if not matrix_varies(data):
        return f"not used, though only {share}, since a dense array was given; pass a sparse one"
    return f"not used, though only {share}, since the instances have different patterns"


def _factor(kernel: SolveKernel, machine: Machine) -> str:
    plan = kernel.plan
    if kernel.has_quick_tier and (augmented := plan.augmented(machine)):
        return (
            f"sparse LDLᵀ of the augmented system, of order {augmented.size}, "
            f"with {augmented.ordering.fill:,} entries"
        )
    ordering = plan.gram_ordering(machine)
    order, tail = len(ordering.pivots) + len(ordering.tail), len(ordering.tail)
    matrix = f"the Gram matrix {'AᵀDA' if plan.by_columns else 'ADAᵀ'}, of order {order}"
    method = dense_method(tail, machine).value
    if tail == order:
        return f"dense Cholesky of {matrix}, {method}"
    dense_part = f"; its last {tail} rows are dense, and factored {method}" if tail else ""
    return f"sparse Cholesky of {matrix}, with {ordering.fill:,} entries{dense_part}"


def _precision(job: Job) -> str:
    kernel, tol = job.kernel, known_value(job.operands.controls.tol)
    working = f"computed in {kernel.dtype}"
    if kernel.has_quick_tier and kernel.choices.iterates_in_float32 and kernel.dtype != np.float32:
        working += ", after first iterations in float32"
    return f"{working}; results in {kernel.result_dtype}" + (
        "" if tol is None else f"; tol {tol:.3g}"
    )


def _tiers(legs: list[Leg], job: Job, from_host: bool) -> Iterator[str]:
    kernel = job.kernel
    if (
        from_host
        and isinstance(job.schedule.opening, SharedOpening)
        and not _obstacle_in_matrix(job)
    ):
        yield "basis (if one is shared)"
    for name in dict.fromkeys(leg.name for leg in legs):
        if name == "careful" and not kernel.has_quick_tier:
            yield "careful alone, since the quick tier serves only the default method"
        elif name == "careful" and kernel.choices.pivoting is Pivoting.NONE:
            yield "careful (without its pivoted factor, at this size)"
        elif name == "quick" and not kernel.has_careful_tier:
            yield "quick (what it leaves ends UNPROVED)"
        elif name == "simplex":
            yield "the simplex method for what is still undecided"
        else:
            yield "the crossover to a vertex" if name == "crossover" else name


def _obstacle_in_matrix(job: Job) -> str | None:
    data = job.operands.data
    return obstacle_in_matrix(data, job.kernel.plan) if has_readable_matrix(data) else None


def _sharing(job: Job, options: Options, from_host: bool) -> str:
    limit, tableaux = options.memory_budget(), _bytes(tableau_bytes(job.kernel.plan))
    if job.operands.controls.shared is not None:
        return f"yes, that of init; its tableaux take {tableaux}"
    if options.share_basis is False:
        return "no, since share_basis=False"
    if obstacle := obstacle_to_sharing(job.kernel, limit) or _obstacle_in_matrix(job):
        return f"no, since {obstacle}"
    if not any(job.axes):
        return "no, since there is only one problem"
    if not from_host:
        return "no, since an inline solve needs an init with a basis for that"
    if options.share_basis:
        return f"yes, that of a sample; its tableaux take {tableaux}"
    return f"if a sample shows that it repays its compilation; its tableaux take {tableaux}"
