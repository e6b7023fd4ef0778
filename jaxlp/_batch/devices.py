"""Lays out a job with leading axes, and spreads it over a mesh of devices if there is one."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlp._inputs import concrete, is_traced, on_host
from jaxlp._lanes.target import is_accelerator
from jaxlp._runtime.axes import Axes
from jaxlp._solution import Solution
from jaxlp._solve.solve import run_job
from jaxlp._tiers.job import Job


class _MeshLayout(NamedTuple):
    mesh: Any
    spec: tuple[Any, ...]  # the mesh axes that each batch axis is spread over
    batch: tuple[int, ...]
    padded: tuple[int, ...]  # it divides among the devices


def solve_stacked(job: Job, *, mesh: Mesh | None) -> Solution:
    (job, batch), layout = laid_out(job), None
    if (
        mesh is not None
        and mesh.size == 1
        and all(concrete(a) is not None for a in jax.tree.leaves(job))
    ):
        # One device needs no program for the whole batch, so it gets all that an eager call has.
        job, mesh = jax.device_put(job, mesh.devices.item()), None
    if batch and 0 not in batch:
        layout = _as_sharded(job, batch) if mesh is None else _along_longest(mesh, batch)
    if layout is None:
        return run_job(job)[0]
    if not job.schedule.only_compiles:
        return _on_mesh(dataclasses.replace(job, schedule=job.schedule.silent()), layout)
    if job.schedule.inline or is_accelerator(layout.mesh.devices.flat[0]):
        raise ValueError(
            "an inline batch on several devices compiles for each batch size, so it cannot be "
            "precompiled; call solve_batch once with that size"
        )
    # Every CPU's part of the batch runs the same programs as a batch on one.
    return run_job(jax.tree.map(lambda a: a if is_traced(a) else on_host(a), job))[0]


def laid_out(job: Job) -> tuple[Job, tuple[int, ...]]:
    """The job with its leaves' axes, less those that they only broadcast along; and the batch."""
    leaves, tree = jax.tree.flatten(job.operands)
    axes, shared, batch = _layout(tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
    operands = job.operands
    if any(shared):
        pairs = zip(leaves, shared, strict=True)
        operands = jax.tree.unflatten(tree, [a.squeeze(own) if own else a for a, own in pairs])
    schedule = job.schedule if batch else job.schedule._replace(opening=None)
    return Job(operands, job.kernel, axes, schedule, job.exact_forward), batch


@functools.lru_cache(maxsize=256)
def _layout(
    tree: Any, shapes: tuple[tuple[int, ...], ...]
) -> tuple[tuple[Axes, ...], tuple[Axes, ...], tuple[int, ...]]:
    """Each leaf's batch axes, and its axes of length 1 that only broadcast; and the batch."""
    data, smoothing, controls = tree.unflatten(map(len, shapes))
    init = controls.init and jax.tree.map(lambda _: 1, controls.init)._replace(is_usable=0)
    ranks = jax.tree.leaves((data.leaf_ranks(), smoothing, controls._replace(init=init)))
    leading = [shape[: len(shape) - rank] for shape, rank in zip(shapes, ranks, strict=True)]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        shape = tree.unflatten(leading).controls.init.x
        raise ValueError(
            f"init has the batch axes {shape}; expected those of lp, or none"
        ) from None

    axes, shared = [], []
    for shape in leading:
        first = len(batch) - len(shape)
        shared.append(tuple(i for i, size in enumerate(shape) if size != batch[first + i]))
        axes.append(tuple(first + i for i in range(len(shape)) if i not in shared[-1]))
    return tuple(axes), tuple(shared), batch


def _along_longest(mesh: Mesh, batch: tuple[int, ...]) -> _MeshLayout:
    longest = int(np.argmax(batch))
    spec = tuple("batch" if axis == longest else None for axis in range(len(batch)))
    padded = tuple(
        size + -size % mesh.size * bool(name) for size, name in zip(batch, spec, strict=True)
    )
    return _MeshLayout(mesh, spec, batch, padded)


def _as_sharded(job: Job, batch: tuple[int, ...]) -> _MeshLayout | None:
    """The layout of the first leaf that is already spread along a batch axis."""
    for leaf, own in zip(jax.tree.leaves(job), job.axes, strict=True):
        if not own or isinstance(leaf, np.ndarray):
            continue
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding):
            placed = dict(zip(own, sharding.spec, strict=False))
            if any(placed.values()):
                return _MeshLayout(
                    sharding.mesh, tuple(map(placed.get, range(len(batch)))), batch, batch
                )
    return None


@functools.partial(jax.jit, static_argnames="layout")
def _on_mesh(job: Job, layout: _MeshLayout) -> Solution:
    (leaves, tree), axes, (mesh, spec, batch, padded) = jax.tree.flatten(job), job.axes, layout
    specs = [PartitionSpec(*(spec[axis] for axis in own)) for own in axes]

    def filled(leaf: Any, own: Axes) -> Any:
        widths = [(0, padded[axis] - batch[axis]) for axis in own]
        return (
            jnp.pad(leaf, widths + [(0, 0)] * (leaf.ndim - len(own)), mode="edge") if own else leaf
        )

    if padded != batch:
        leaves = list(map(filled, leaves, axes))
    if mesh.explicit_axes:
        leaves = [
            jax.sharding.reshard(a, NamedSharding(mesh, s))
            for a, s in zip(leaves, specs, strict=True)
        ]
    solution = jax.shard_map(
        lambda *own: run_job(jax.tree.unflatten(tree, own))[0],
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(*spec),
        check_vma=False,
    )(*leaves)
    return solution if padded == batch else solution[tuple(map(slice, batch))]
