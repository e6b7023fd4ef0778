"""Cuts a job with leading axes into equal blocks, and solves each on a mesh of devices."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlp._inputs import is_traced
from jaxlp._options import Job
from jaxlp._solution import Solution
from jaxlp._solve import run_job


class _Layout(NamedTuple):
    tree: Any
    axes: tuple[tuple[int, ...], ...]  # for each leaf, the batch axis behind each leading axis
    batch: tuple[int, ...]
    block: tuple[int, ...]  # it may overhang the batch, to divide among the devices
    mesh: Any
    spec: tuple[Any, ...]  # the mesh axes that each batch axis is spread over

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(
            -(-size // max(step, 1)) for size, step in zip(self.batch, self.block, strict=True)
        )


def solve_in_chunks(
    job: Job, *, mesh: Mesh | None, chunk_size: int, advance: Callable[[int], Any] | None
) -> Solution:
    leaves, layout = _laid_out(job, mesh, chunk_size)
    total, blocks = math.prod(layout.batch), math.prod(layout.grid)
    if layout.block == layout.batch or is_traced(leaves):
        solution = (
            _solve_block(leaves, layout)
            if layout.block == layout.batch
            else _scan_blocks(leaves, layout)
        )
        if advance is not None:
            jax.block_until_ready(solution)
            advance(total)
        return solution

    solution = _allocate(leaves, layout)
    for index in range(blocks):
        start = _block_start(index, layout, np)
        piece = jax.block_until_ready(_solve_block(_block_of(leaves, start, layout), layout))
        solution = _store(solution, piece, start)
        if advance is not None:
            advance(total * (index + 1) // blocks - total * index // blocks)
    return solution


def _laid_out(job: Job, mesh: Mesh | None, chunk_size: int) -> tuple[list[Any], _Layout]:
    """The leaves without the batch axes that they only broadcast along, and the plan for them."""
    ranks = jax.tree.map(np.ndim, job)
    controls = ranks.controls._replace(init=None if job.controls.init is None else (1, 1))
    ranks = dataclasses.replace(ranks, data=job.data.leaf_ranks(), controls=controls)
    leaves, tree = jax.tree.flatten(job)
    leading = [
        np.shape(a)[: np.ndim(a) - rank]
        for a, rank in zip(leaves, jax.tree.leaves(ranks), strict=True)
    ]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(
            f"init has the batch axes {leading[-1]}; expected those of lp, or none"
        ) from None

    axes = []
    for k, shape in enumerate(leading):
        first = len(batch) - len(shape)
        shared = tuple(i for i, size in enumerate(shape) if size != batch[first + i])
        axes.append(tuple(first + i for i in range(len(shape)) if i not in shared))
        leaves[k] = leaves[k].squeeze(shared) if shared else leaves[k]

    layout = _Layout(tree, tuple(axes), batch, batch, None, (None,) * len(batch))
    if not batch or 0 in batch:
        return leaves, layout
    if mesh is None and (sharded := _as_sharded(leaves, layout)):
        return leaves, sharded
    block: list[int] = []
    room = chunk_size
    for size in reversed(batch):
        block.insert(0, min(size, room))
        room = max(room // size, 1)
    if mesh is not None:
        axis = int(np.argmax(block))
        whole_shares = math.ceil if block[axis] == batch[axis] else math.floor
        block[axis] = max(whole_shares(block[axis] / mesh.size), 1) * mesh.size
        layout = layout._replace(
            mesh=mesh, spec=tuple("batch" if i == axis else None for i in range(len(batch)))
        )
    return leaves, layout._replace(block=tuple(block))


def _as_sharded(leaves: list[Any], layout: _Layout) -> _Layout | None:
    """The layout of the first leaf that is already spread along a batch axis."""
    for leaf, axes in zip(leaves, layout.axes, strict=True):
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding):
            placed = dict(zip(axes, sharding.spec, strict=False))
            if any(placed.values()):
                return layout._replace(
                    mesh=sharding.mesh, spec=tuple(map(placed.get, range(len(layout.batch))))
                )
    return None


@functools.partial(jax.jit, static_argnames="layout")
def _solve_block(leaves: list[Any], layout: _Layout) -> Solution:
    def solve(*leaves: Any) -> Solution:
        return run_job(layout.tree.unflatten(leaves))[0]

    mapped: Callable[..., Solution] = solve
    for axis in reversed(range(len(layout.batch))):
        mapped = jax.vmap(
            mapped, in_axes=tuple(0 if axis in axes else None for axes in layout.axes)
        )
    if layout.mesh is not None:
        specs = tuple(PartitionSpec(*(layout.spec[axis] for axis in axes)) for axes in layout.axes)
        if layout.mesh.explicit_axes:
            leaves = [
                jax.sharding.reshard(a, NamedSharding(layout.mesh, s))
                for a, s in zip(leaves, specs, strict=True)
            ]
        mapped = jax.shard_map(
            mapped,
            mesh=layout.mesh,
            in_specs=specs,
            out_specs=PartitionSpec(*layout.spec),
            check_vma=False,
        )
    return mapped(*leaves)


def _block_start(index: Any, layout: _Layout, library: Any) -> Any:
    """The last block along an axis is filled up with instances from the one before."""
    position = library.array(library.unravel_index(index, layout.grid), np.int32)
    last = np.maximum(np.subtract(layout.batch, layout.block), 0).astype(np.int32)
    return library.minimum(position * np.array(layout.block, np.int32), last)


def _block_of(leaves: list[Any], start: Any, layout: _Layout) -> list[Any]:
    def cut(leaf: Any, axes: tuple[int, ...]) -> Any:
        leaf = jnp.asarray(leaf) if axes and is_traced(start) else leaf
        for position, axis in enumerate(axes):
            if layout.block[axis] != layout.batch[axis]:
                leaf = leaf.take(
                    start[axis] + np.arange(layout.block[axis], dtype=np.int32),
                    axis=position,
                    mode="clip",
                )
        return leaf

    return [cut(leaf, axes) for leaf, axes in zip(leaves, layout.axes, strict=True)]


def _allocate(leaves: list[Any], layout: _Layout) -> Solution:
    shapes = layout.tree.unflatten(leaves).kernel.result_shapes().solution
    return jax.tree.map(lambda s: jnp.zeros((*layout.batch, *s.shape), s.dtype), shapes)


@functools.partial(jax.jit, donate_argnums=0)
def _store(solution: Solution, piece: Solution, start: Any) -> Solution:
    def store(whole: Any, part: Any) -> Any:
        part = part[tuple(slice(size) for size in whole.shape)]
        return lax.dynamic_update_slice(
            whole, part, [*start, *[np.int32(0)] * (whole.ndim - len(start))]
        )

    return jax.tree.map(store, solution, piece)


@functools.partial(jax.jit, static_argnames="layout")
def _scan_blocks(leaves: list[Any], layout: _Layout) -> Solution:
    def step(index: Any, solution: Solution) -> Solution:
        start = _block_start(index, layout, jnp)
        return _store(solution, _solve_block(_block_of(leaves, start, layout), layout), start)

    return lax.fori_loop(0, math.prod(layout.grid), step, _allocate(leaves, layout))
