"""Runs a batch outside `jit`: in chunks of one compiled size, on every core.

A chunk's program takes the number of instances as an argument, so it serves any batch size.
"""

from __future__ import annotations

import collections
import dataclasses
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxlp._lanes.axes import Axes, batch_shape, instances, own_settings
from jaxlp._lanes.tiers import Call, Tiling, in_tiles

# The work in one chunk: far above the cost of a call, and short enough to share and to interrupt.
_CHUNK_SECONDS = 4e-3
# A batch is cut up, for other cores to take part, down to chunks of this much work.
_LEAST_CHUNK_SECONDS = 5e-4
# Unoptimised code is several times slower, so the optimiser has paid for itself after this much work.
_REPAYING_SECONDS = 0.25
# A first call with this many instances is taken for the start of real work.
_SERIOUS_BATCH = 64

_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jaxlib.__version__.startswith("0.10."):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
# The cores are shared out by chunks, so XLA's own threads would only compete for them.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The user's say in how a batch is run. It changes no result."""

    cores: int | None = None
    chunk_size: int | None = None
    advance: Callable[[int], Any] | None = None  # is told how many more instances are done


class Program(NamedTuple):
    """A function of one tile, whose operands have the instances first unless they are shared."""

    function: Callable[..., Sequence[Any]]  # takes `subject`, then the operands
    subject: Hashable
    shapes: tuple[Any, ...]  # of one instance's results
    summed: tuple[bool, ...]  # the results that are added up over the batch
    dtype: Any
    tiling: Tiling
    universal: bool  # it runs on every instance of a batch


def _chunk(count: Any, *arrays: Any, program: Program, axes: tuple[Axes, ...], lanes: int) -> Any:
    with own_settings(program.dtype, *(a.dtype for a in (*arrays, *program.shapes))):
        results = in_tiles(
            lambda *tiles: program.function(program.subject, *tiles),
            *(arrays, axes, program.shapes, lanes, count),
        )
        if not any(axes):
            return [result[0] for result in results]
        real = jnp.arange(len(results[0])) < count
        return [
            jnp.where(real, result.T, 0).T.sum(axis=0) if summed else result
            for result, summed in zip(results, program.summed, strict=True)
        ]


# By whether it is optimised, and whether it is one of a batch's chunks.
_COMPILED = {
    (optimised, batched): jax.jit(
        _chunk,
        static_argnames=("program", "axes", "lanes"),
        compiler_options=({} if optimised else _UNOPTIMISED) | (_ONE_THREAD if batched else {}),
    )
    for optimised in (False, True)
    for batched in (False, True)
}
# The work that each program has done. It is reckoned, not timed, so that runs are repeatable.
_work_done: collections.Counter[Hashable] = collections.Counter()


def _repays_optimiser(key: Hashable, program: Program, count: int) -> bool:
    if key not in _work_done and program.universal and count >= _SERIOUS_BATCH:
        _work_done[key] = _REPAYING_SECONDS  # type: ignore[assignment]
    _work_done[key] += max(count * program.tiling.seconds, _LEAST_CHUNK_SECONDS)  # type: ignore[assignment]
    return _work_done[key] >= _REPAYING_SECONDS


def on_this_cpu(arrays: Sequence[Any]) -> bool:
    """Whether the operands are in this process's memory, and JAX would compute on them there."""
    devices = {d for a in arrays if isinstance(a, jax.Array) for d in a.sharding.device_set}
    return jax.default_backend() == "cpu" and devices <= {jax.local_devices()[0]}


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_threads(work: Callable[[int], None], count: int, cores: int) -> None:
    """Does the numbered pieces of work. An error or Ctrl-C stops each thread after its piece."""
    pieces: Iterator[int] = iter(range(count))
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            with jax.enable_x64(True), jax.disable_jit(False), jax.transfer_guard("allow"):
                while not errors and (piece := next(pieces, None)) is not None:
                    work(piece)
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=serve) for _ in range(min(cores, count) - 1)]
    try:
        for helper in helpers:
            helper.start()
        serve()
    finally:
        collections.deque(pieces, maxlen=0)
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[0]


def run_alone(program: Program, arrays: Sequence[Any]) -> list[Any]:
    """One instance, with no batch axes."""
    run = _COMPILED[_repays_optimiser((program, None), program, 1), False]
    with jax.enable_x64(True), jax.disable_jit(False), jax.transfer_guard("allow"):
        return run(None, *arrays, program=program, axes=((),) * len(arrays), lanes=1)


def run_in_chunks(
    program: Program,
    arrays: Sequence[np.ndarray],
    axes: Sequence[Axes],
    schedule: Schedule,
    chosen: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The results over the flattened batch, or over its `chosen` instances."""
    batch, seconds = batch_shape(arrays, axes), program.tiling.seconds
    total = math.prod(batch) if chosen is None else len(chosen)
    lanes = min(program.tiling.most, schedule.chunk_size or program.tiling.most)
    room = min(_CHUNK_SECONDS / seconds, schedule.chunk_size or math.inf)
    capacity, tiles = lanes * max(int(room // lanes), 1), -(-total // lanes)
    # The cuts do not follow the number of cores, so neither does the rounding in a sum.
    chunks = max(-(-total // capacity), min(int(total * seconds / _LEAST_CHUNK_SECONDS), 4), 1)
    chunks = min(chunks + chunks % 2 * (chunks > 1), tiles)
    cuts = [min(lanes * (tiles * k // chunks), total) for k in range(chunks + 1)]

    flat_axes = tuple((0,) * bool(own) for own in axes)
    optimised = _repays_optimiser(
        (program, flat_axes), program, max(total, lanes * (total >= _SERIOUS_BATCH))
    )
    run = _COMPILED[optimised, True]
    with jax.enable_x64(True):
        shared = [None if own else jax.device_put(a) for a, own in zip(arrays, axes, strict=True)]
    results = [
        np.empty((chunks if summed else total, *s.shape), s.dtype)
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
        padded = np.empty((capacity, *part.shape[1:]), part.dtype)
        padded[: len(part)], padded[len(part) : lanes * -(-len(part) // lanes)] = part, part[0]
        return padded

    def work(chunk: int) -> None:
        start, stop = cuts[chunk : chunk + 2]
        operands = [
            part_of(array, own, start, stop) if own else whole
            for array, own, whole in zip(arrays, axes, shared, strict=True)
        ]
        parts = run(np.int32(stop - start), *operands, program=program, axes=flat_axes, lanes=lanes)
        for result, part, summed in zip(results, parts, program.summed, strict=True):
            if summed:
                result[chunk] = part
            else:
                result[start:stop] = np.asarray(part)[: stop - start]
        if schedule.advance is not None:
            schedule.advance(stop - start)

    _in_threads(work, chunks, schedule.cores or usable_cores())
    pairs = zip(results, program.summed, strict=True)
    return [result.sum(axis=0) if summed else result for result, summed in pairs]


def to_jax(arrays: Sequence[np.ndarray]) -> list[Any]:
    with jax.enable_x64(True):
        return jax.device_put(list(arrays))


def both_tiers_eagerly(arrays: Sequence[Any], call: Call, schedule: Schedule) -> list[Any]:
    """The careful tier is compiled only once an instance needs it."""
    kernel, shapes, batch = call.kernel, tuple(call.shapes), batch_shape(arrays, call.axes)
    flat = call._replace(axes=tuple((0,) * bool(own) for own in call.axes))
    quick, careful = (
        Program(
            tier, flat, shapes, (False,) * len(shapes), kernel.dtype, tiling, tier is Call.quick
        )
        for tier, tiling in zip((Call.quick, Call.careful), kernel.tilings(False), strict=True)
    )
    if not batch:
        results = run_alone(quick, arrays)
        if kernel.pending(call.results([np.asarray(result) for result in results])):
            results = run_alone(careful, [*arrays, *(np.asarray(r)[None] for r in results)])
        return results

    arrays = [np.asarray(array) for array in arrays]
    results = run_in_chunks(quick, arrays, call.axes, schedule)
    whole = [result.reshape((*batch, *result.shape[1:])) for result in results]
    if len(pending := np.flatnonzero(kernel.pending(call.results(results)))):
        axes = (*call.axes, *[tuple(range(len(batch)))] * len(whole))
        silent = dataclasses.replace(schedule, advance=None)
        parts = run_in_chunks(careful, [*arrays, *whole], axes, silent, pending)
        for result, part in zip(results, parts, strict=True):
            result[pending] = part
    return to_jax(whole)
