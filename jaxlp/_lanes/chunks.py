"""Runs a program outside `jit`: on one instance, or on a batch in chunks, on every core."""

from __future__ import annotations

import collections
import contextvars
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._lanes import programs
from jaxlp._lanes.axes import Axes, batch_shape, instances
from jaxlp._lanes.cores import in_threads, usable_cores
from jaxlp._lanes.programs import (
    UNOPTIMISED,
    Program,
    compiled,
    kept_jit,
    layout_of,
    note_work,
    running,
)

# A chunk's work is far above the cost of a call, and short enough to interrupt. Its arrays stay in
# the cache, and a small batch does not pay much for their unused part.
_CHUNK_SECONDS, _CHUNK_TILES, _CHUNK_BYTES = 0.02, 8, (2**20, 2**23)
# A batch is cut into so many chunks for each core, if each then has this much work.
_CHUNKS_FOR_CORE, _LEAST_CHUNK_SECONDS = 4, 2e-3
# A sum's cuts do not follow the number of cores, so that its rounding does not either.
_CORES_FOR_SUM = 4
# The few instances that a batch leaves hold all of it up, so their work counts for more.
_STRAGGLER_WEIGHT = 30
_LEAST_PUT_BYTES, _ALIGNMENT = 2**16, 64
_MOST_COPIED_BYTES, _CALLS_REPAYING_COPY, _MOST_LAYOUTS = 2**20, 50, 1024
# A small batch pays for a whole tile, so on CPU tiles are kept this narrow.
_MOST_LANES = 64
# Up to so many instances go one by one, if a tile would take this long.
_FEW_INSTANCES, _LONG_TILE_SECONDS = 6, 2e-3


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The user's say in how a batch is run. It changes no result."""

    cores: int | None = None
    chunk_size: int | None = None
    advance: Callable[[int], Any] | None = None  # is told how many more instances are done


def on_this_host(arrays: Sequence[Any], axes: Sequence[Axes]) -> bool:
    """Whether the instances are in this process's memory, to be cut into chunks there."""
    devices = {d for a in arrays if isinstance(a, jax.Array) for d in a.sharding.device_set}
    pairs = zip(arrays, axes, strict=True)
    on_device = not any(axes) or any(own and isinstance(array, jax.Array) for array, own in pairs)
    return devices <= {jax.local_devices()[0]} and not (programs.accelerated() and on_device)


def run_alone(program: Program, arrays: Sequence[Any]) -> list[Any]:
    """One instance, with no batch axes."""
    note_work(program, 1)
    with running():
        return compiled(program, ((),) * len(arrays), 1, layout_of(arrays))(None, *arrays)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """On CPU, JAX takes over such an array without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def lanes_for(program: Program, total: int, schedule: Schedule) -> int:
    lanes = min(program.tiling.most, schedule.chunk_size or 2**31)
    if programs.accelerated():  # few sizes of tile are compiled
        return min(lanes, 2 ** (total - 1).bit_length())
    lanes = min(lanes, _MOST_LANES)
    return (
        1
        if total <= _FEW_INSTANCES and lanes * program.tiling.seconds > _LONG_TILE_SECONDS
        else lanes
    )


def cores_for(schedule: Schedule) -> int:
    return 1 if programs.accelerated() else schedule.cores or usable_cores()


def _cuts(program: Program, total: int, lanes: int, capacity: int, cores: int) -> list[int]:
    tiles, cores = -(-total // lanes), _CORES_FOR_SUM if any(program.summed) else cores
    shares = min(
        lanes * tiles * program.tiling.seconds / _LEAST_CHUNK_SECONDS, _CHUNKS_FOR_CORE * cores
    )
    chunks = max(-(-total // capacity), int(shares) if cores > 1 else 1)
    chunks = min(chunks + -chunks % cores * (chunks > 1), tiles)
    return [min(lanes * (tiles * k // chunks), total) for k in range(chunks + 1)]


def run_in_chunks(
    program: Program,
    arrays: Sequence[np.ndarray],
    axes: Sequence[Axes],
    schedule: Schedule,
    chosen: np.ndarray | None = None,
    into: list[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """The results over the flattened batch, or over its `chosen` instances.

    Given `into`, which has room for the whole batch, they go to their own places there.
    """
    batch, accelerated = batch_shape(arrays, axes), programs.accelerated()
    total = math.prod(batch) if chosen is None else len(chosen)
    lanes, cores = lanes_for(program, total, schedule), cores_for(schedule)
    instance = [(a.shape[len(own) :], a.dtype) for a, own in zip(arrays, axes, strict=True)]
    varying = [kind for kind, own in zip(instance, axes, strict=True) if own]
    size = sum(
        math.prod(shape) * dtype.itemsize for shape, dtype in (*varying, *layout_of(program.shapes))
    )
    room = min(
        _CHUNK_SECONDS / program.tiling.seconds,
        np.clip(_CHUNK_TILES * lanes * size, *_CHUNK_BYTES) / size,
        schedule.chunk_size or math.inf,
    )
    is_narrowed = lanes < min(program.tiling.most, _MOST_LANES)
    tiles = min(room // lanes, _FEW_INSTANCES if is_narrowed else math.inf)
    capacity = lanes if accelerated else lanes * max(int(tiles), 1)
    cuts = _cuts(program, total, lanes, capacity, cores)

    note_work(
        program, _STRAGGLER_WEIGHT * max(total, lanes) if program.is_rare else math.prod(batch)
    )
    run = compiled(program, tuple((0,) * bool(own) for own in axes), lanes, (capacity, *instance))
    with running():  # a small shared array travels faster with each call
        placed = [
            a if own or a.nbytes < _LEAST_PUT_BYTES else jax.device_put(a)
            for a, own in zip(arrays, axes, strict=True)
        ]
    results = into or [
        aligned_empty((len(cuts) - 1 if summed else total, *s.shape), s.dtype)
        for s, summed in zip(program.shapes, program.summed, strict=True)
    ]

    def part_of(array: np.ndarray, own: Axes, start: int, stop: int) -> np.ndarray:
        """Fills up the last tile with copies of a real instance, and leaves the rest unset."""
        if chosen is None and len(own) == len(batch) == 1:
            part = array[start:stop]
        else:
            index = np.arange(start, stop) if chosen is None else chosen[start:stop]
            part = instances(array, own, batch, index)
        if len(part) == capacity:
            return part
        padded = aligned_empty((capacity, *part.shape[1:]), part.dtype)
        padded[: len(part)], padded[len(part) : lanes * -(-len(part) // lanes)] = part, part[0]
        return padded

    @running()
    def work(chunk: int) -> None:
        start, stop = cuts[chunk : chunk + 2]
        operands = [
            part_of(array, own, start, stop) if own else array
            for array, own in zip(placed, axes, strict=True)
        ]
        place = slice(start, stop) if into is None or chosen is None else chosen[start:stop]
        for result, part, summed in zip(
            results, run(np.int32(stop - start), *operands), program.summed, strict=True
        ):
            if summed:
                result[chunk] = part
            else:
                result[place] = np.asarray(part)[: stop - start]
        if schedule.advance is not None:
            schedule.advance(stop - start)

    in_threads(work, len(cuts) - 1, cores)
    pairs = zip(results, program.summed, strict=True)
    return [result.sum(axis=0) if summed else result for result, summed in pairs]


def _copied(*arrays: Any) -> list[Any]:
    """Jitted, this is several times faster than `jax.device_put` for a few small arrays."""
    return [jnp.copy(a) for a in arrays]


_layouts_seen: collections.Counter[Hashable] = collections.Counter()

# Set by a caller that would only turn the results back into NumPy arrays.
staying_on_host = contextvars.ContextVar("staying_on_host", default=False)


def to_jax(arrays: Sequence[np.ndarray]) -> list[Any]:
    if staying_on_host.get():
        return list(arrays)
    if len(_layouts_seen) > _MOST_LAYOUTS:
        _layouts_seen.clear()
    layout = layout_of(arrays)
    _layouts_seen[layout] += sum(array.nbytes for array in arrays) <= _MOST_COPIED_BYTES
    with running():
        if _layouts_seen[layout] > _CALLS_REPAYING_COPY:
            return kept_jit(_copied, layout, tuple(UNOPTIMISED.items()))(*arrays)
        return jax.device_put(list(arrays))
