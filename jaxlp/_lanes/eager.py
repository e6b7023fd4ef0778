"""Runs a batch outside `jit`: in chunks of one compiled size, on every core.

A chunk's program takes the number of instances as an argument, so it serves any batch size.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxlp._lanes.axes import Axes, batch_shape, instances, own_settings
from jaxlp._lanes.cores import in_threads, usable_cores
from jaxlp._lanes.tiers import Call, Tiling, in_tiles

# The work in one chunk: far above the cost of a call, and short enough to share and to interrupt.
_CHUNK_SECONDS = 4e-3
# A batch is cut up, for other cores to take part, down to chunks of this much work.
_LEAST_CHUNK_SECONDS, _MOST_SHARES = 5e-4, 16
# Unoptimised code is about 20 times slower, so this much work repays the optimiser.
REPAYING_SECONDS = 0.25
# The careful tier takes so many times longer to compile. Any call counts for at least so much work.
_CAREFUL_SIZE, _CALL_SECONDS = 3, 5e-4
# The few instances that a batch leaves hold all of it up, so their work counts for more.
_STRAGGLER_WEIGHT = 30
# A first call with this many instances is taken for the start of real work.
_SERIOUS_BATCH = 64
_LEAST_PUT_BYTES, _ALIGNMENT = 2**16, 64
_MOST_COPIED_BYTES, _CALLS_REPAYING_COPY = 2**20, 50
# A small batch pays for a whole tile, so on CPU tiles are kept this narrow.
_MOST_LANES = 64

UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jaxlib.__version__.startswith("0.10."):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
# This takes half the time, and is as good for the careful tier, whose tiles are narrow.
_HALF_OPTIMISED = UNOPTIMISED | {"xla_backend_optimization_level": 1}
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

    def __hash__(self) -> int:
        return hash((self.function, self.subject))  # the rest follows from these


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


# By how hard it is optimised, and whether it is one of a batch's chunks.
_COMPILED = {
    (effort, batched): jax.jit(
        _chunk,
        static_argnames=("program", "axes", "lanes"),
        compiler_options=options | (_ONE_THREAD if batched else {}),
    )
    for effort, options in (("none", UNOPTIMISED), ("some", _HALF_OPTIMISED), ("full", {}))
    for batched in (False, True)
}
_ON_ACCELERATOR = jax.jit(_chunk, static_argnames=("program", "axes", "lanes"))
# The work that each program has done. It is reckoned, not timed, so that runs are repeatable.
_work_done: dict[Program, float] = {}


def _is_hot(program: Program) -> bool:
    repaying = REPAYING_SECONDS * (1 if program.universal else _CAREFUL_SIZE)
    return _work_done.get(program, 0) >= repaying


def _effort(program: Program) -> str:
    return "none" if not _is_hot(program) else "full" if program.universal else "some"


def _note_work(program: Program, count: int) -> None:
    serious = program.universal and count >= _SERIOUS_BATCH
    done = _work_done.get(program, REPAYING_SECONDS * serious)
    _work_done[program] = done + max(count * program.tiling.seconds, _CALL_SECONDS)


def accelerated() -> bool:
    return jax.default_backend() != "cpu"


def on_this_host(arrays: Sequence[Any], axes: Sequence[Axes]) -> bool:
    """Whether the instances are in this process's memory, to be cut into chunks there."""
    devices = {d for a in arrays if isinstance(a, jax.Array) for d in a.sharding.device_set}
    pairs = zip(arrays, axes, strict=True)
    on_device = not any(axes) or any(own and isinstance(array, jax.Array) for array, own in pairs)
    return devices <= {jax.local_devices()[0]} and not (accelerated() and on_device)


@contextlib.contextmanager
def running() -> Iterator[None]:
    """The operands have their final types already, and their transfers are meant."""
    with jax.enable_x64(True), jax.disable_jit(False), jax.transfer_guard("allow"):
        yield


def run_alone(program: Program, arrays: Sequence[Any]) -> list[Any]:
    """One instance, with no batch axes."""
    _note_work(program, 1)
    run = _COMPILED[_effort(program), False]
    with running():
        return run(None, *arrays, program=program, axes=((),) * len(arrays), lanes=1)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """On CPU, JAX takes over such an array without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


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
    lanes = min(
        program.tiling.most, schedule.chunk_size or 2**31, 2**31 if accelerated() else _MOST_LANES
    )
    room = min(_CHUNK_SECONDS / seconds, schedule.chunk_size or math.inf)
    if accelerated():  # a chunk is one tile, and few sizes of tile are compiled
        room = lanes = min(lanes, 2 ** (total - 1).bit_length())
    capacity, tiles = lanes * max(int(room // lanes), 1), -(-total // lanes)
    # The cuts do not follow the number of cores, so neither does the rounding in a sum.
    shares = int(lanes * tiles * seconds / _LEAST_CHUNK_SECONDS)
    chunks = max(-(-total // capacity), min(shares, _MOST_SHARES), 1)
    chunks = min(chunks + chunks % 2 * (chunks > 1), tiles)
    cuts = [min(lanes * (tiles * k // chunks), total) for k in range(chunks + 1)]

    flat_axes = tuple((0,) * bool(own) for own in axes)
    _note_work(program, total if program.universal else _STRAGGLER_WEIGHT * lanes * tiles)
    run = _ON_ACCELERATOR if accelerated() else _COMPILED[_effort(program), True]
    with running():  # a small shared array travels faster with each call
        placed = [
            a if own or a.nbytes < _LEAST_PUT_BYTES else jax.device_put(a)
            for a, own in zip(arrays, axes, strict=True)
        ]
    results = [
        _aligned_empty((chunks if summed else total, *s.shape), s.dtype)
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
        padded = _aligned_empty((capacity, *part.shape[1:]), part.dtype)
        padded[: len(part)], padded[len(part) : lanes * -(-len(part) // lanes)] = part, part[0]
        return padded

    @running()
    def work(chunk: int) -> None:
        start, stop = cuts[chunk : chunk + 2]
        operands = [
            part_of(array, own, start, stop) if own else array
            for array, own in zip(placed, axes, strict=True)
        ]
        parts = run(np.int32(stop - start), *operands, program=program, axes=flat_axes, lanes=lanes)
        for result, part, summed in zip(results, parts, program.summed, strict=True):
            if summed:
                result[chunk] = part
            else:
                result[start:stop] = np.asarray(part)[: stop - start]
        if schedule.advance is not None:
            schedule.advance(stop - start)

    in_threads(work, chunks, 1 if accelerated() else schedule.cores or usable_cores())
    pairs = zip(results, program.summed, strict=True)
    return [result.sum(axis=0) if summed else result for result, summed in pairs]


# For a few small arrays this is several times faster than `jax.device_put`.
_copied = jax.jit(lambda *arrays: [jnp.copy(a) for a in arrays], compiler_options=UNOPTIMISED)


_layouts_seen: collections.Counter[Hashable] = collections.Counter()


# Set by a caller that would only turn the results back into NumPy arrays.
staying_on_host = contextvars.ContextVar("staying_on_host", default=False)


def to_jax(arrays: Sequence[np.ndarray]) -> list[Any]:
    if staying_on_host.get():
        return list(arrays)
    layout = tuple((array.shape, array.dtype) for array in arrays)
    _layouts_seen[layout] += sum(array.nbytes for array in arrays) <= _MOST_COPIED_BYTES
    with running():
        often = _layouts_seen[layout] > _CALLS_REPAYING_COPY
        return _copied(*arrays) if often else jax.device_put(list(arrays))


@functools.cache
def _in_mode(tier: Callable[..., Any], wide: bool) -> Callable[..., Any]:
    """Always the same object, since programs are told apart by it."""
    return functools.partial(tier, wide=wide)


@functools.lru_cache(maxsize=256)
def _tier_programs(call: Call, wide: bool = False) -> tuple[Program, ...]:
    """The quick tier, and then whatever takes up its results, the lightest first."""
    flat = call._replace(axes=tuple((0,) * bool(own) for own in call.axes))
    shapes, lighter = tuple(call.shapes), None if wide else call.kernel.lighter()
    common = (shapes, (False,) * len(shapes), call.kernel.dtype)
    quick, careful = call.tilings(wide)
    on_quick, on_careful = (_in_mode(tier, wide) for tier in (Call.quick, Call.careful))
    first = Program(on_quick, flat, *common, quick, True)
    if lighter is None:
        return first, Program(on_careful, flat, *common, careful, False)
    slow = Tiling(1, 1, _CAREFUL_SIZE * REPAYING_SECONDS)
    light = Program(on_careful, flat._replace(kernel=lighter), *common, careful, False)
    return first, light, Program(on_careful, flat, *common, slow, False)


def _one_instance(arrays: Sequence[Any], call: Call) -> list[Any]:
    quick, *later = _tier_programs(call)
    results = handed = run_alone(quick, arrays)
    for program in later:
        if call.kernel.pending(call.results([np.asarray(result) for result in results])):
            results = run_alone(program, [*arrays, *(np.asarray(a)[None] for a in handed)])
    return results


def _whole_batch(arrays: Sequence[np.ndarray], call: Call, schedule: Schedule) -> list[np.ndarray]:
    (quick, *later), batch = _tier_programs(call, accelerated()), batch_shape(arrays, call.axes)
    results = run_in_chunks(quick, arrays, call.axes, schedule)
    whole = [result.reshape((*batch, *result.shape[1:])) for result in results]
    axes = (*call.axes, *[tuple(range(len(batch)))] * len(whole))
    pending = np.flatnonzero(call.kernel.pending(call.results(results)))
    for program in later:
        if len(pending):
            silent = dataclasses.replace(schedule, advance=None)
            parts = run_in_chunks(program, [*arrays, *whole], axes, silent, pending)
            done = ~call.kernel.pending(call.results(parts))
            for result, part in zip(results, parts, strict=True):
                result[pending[done]] = part[done]
            pending = pending[~done]
    return whole


def both_tiers_eagerly(arrays: Sequence[Any], call: Call, schedule: Schedule) -> list[Any]:
    """The careful tier is compiled only once an instance needs it."""
    if any(call.axes):
        return to_jax(_whole_batch([np.asarray(array) for array in arrays], call, schedule))
    quick = _tier_programs(call)[0]
    other = (
        None
        if _is_hot(quick)
        else call.kernel.stand_in(call.tree.unflatten(map(np.asarray, arrays)))
    )
    if other is None:
        return _one_instance(arrays, call)
    _note_work(quick, 1)
    leaves, tree = jax.tree.flatten(other.operands)
    general = Call(other.kernel, tree, ((),) * len(leaves))
    results = general.results([np.asarray(a) for a in _one_instance(leaves, general)])
    return to_jax(jax.tree.leaves(other.restore(results)))
