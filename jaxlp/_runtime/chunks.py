"""Runs one leg from the host: in chunks of tiles, on every core or on one accelerator."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.stages import Compiled

from jaxlp._runtime import programs
from jaxlp._runtime.axes import Axes, batch_shape, instances
from jaxlp._runtime.cores import in_threads, single_threaded_blas, usable_cores
from jaxlp._runtime.program import Operand, Program, running
from jaxlp._runtime.route import LANES_IN_A_PASS, Call, OnTile
from jaxlp._runtime.schedule import Schedule

# A chunk's work is far above the cost of a call, and short enough to interrupt. Its arrays stay in
# the cache, and a small batch does not pay much for their unused part.
_CHUNK_SECONDS, _CHUNK_TILES, _CHUNK_BYTES = 0.02, 8, (2**20, 2**23)
# A batch is cut into this many chunks for each core, if each then has this much work. Chosen by
# hand.
_CHUNKS_FOR_CORE, _LEAST_CHUNK_SECONDS = 4, 2e-3
# A sum's cuts do not follow the number of cores, so that its rounding does not either.
_CORES_FOR_SUM = 4
# A smaller shared array travels faster with each call than it is put on the device once.
_LEAST_PUT_BYTES = 2**16
# JAX takes over a host array of this alignment without a copy, which a small one is not worth.
_ALIGNMENT, _LEAST_ALIGNED_BYTES = 64, 2**16
# Up to this many instances go one by one, if a tile would take this long.
_FEW_INSTANCES, _LONG_TILE_SECONDS = 6, 2e-3
_CALL_SECONDS = 2e-4  # of a chunk, beyond its work


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST_ALIGNED_BYTES:
        return np.empty(shape, dtype)
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def empty_results(call: Call, total: int) -> list[np.ndarray]:
    return [
        np.zeros(s.shape, s.dtype) if summed else aligned_empty((total, *s.shape), s.dtype)
        for s, summed in zip(call.shapes, call.summed, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def _program(
    tile: OnTile,
    operands: tuple[Operand, ...],
    device: jax.Device,
    chunk_size: int | None,
    narrowed: int | None,
) -> Program:
    varying = [operand for operand in operands if operand.varies]
    lanes = min(narrowed or tile.leg.tiling.most, chunk_size or 2**31) if varying else 1
    if tile.target.is_accelerator or not varying or narrowed == LANES_IN_A_PASS:
        return Program(tile, operands, lanes, lanes, device)
    arrays: list[Operand | jax.ShapeDtypeStruct] = [*varying, *tile.call.shapes]
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
    room = min(
        _CHUNK_SECONDS / tile.leg.tiling.seconds,
        np.clip(_CHUNK_TILES * lanes * size, *_CHUNK_BYTES) / size,
        chunk_size or math.inf,
        _FEW_INSTANCES if narrowed else math.inf,
    )
    return Program(tile, operands, lanes, lanes * max(int(room // lanes), 1), device)


class Runner:
    """A leg, on the host's arrays of one batch."""

    def __init__(
        self,
        tile: OnTile,
        arrays: Sequence[np.ndarray],
        axes: Sequence[Axes],
        schedule: Schedule,
        device: jax.Device,
    ) -> None:
        self.tile, self.arrays, self.axes, self.schedule = tile, arrays, axes, schedule
        self.batch = batch_shape(arrays, axes)
        self.cores = 1 if tile.target.is_accelerator else schedule.cores or usable_cores()
        operands = tuple(
            Operand(a.shape[len(own) :], a.dtype, bool(own))
            for a, own in zip(arrays, axes, strict=True)
        )
        self._sized = functools.partial(_program, tile, operands, device, schedule.chunk_size)
        self.wide = self._fitting() if tile.target.is_accelerator else self._sized(None)
        self._executables: dict[int, Compiled] = {}  # one batch keeps to one, for each width

    def _fitting(self) -> Program:
        """An accelerator's tile is the power of two that holds the batch, or a precompiled one."""
        most, least = self.tile.leg.tiling.most, max(math.prod(self.batch) - 1, 0).bit_length()
        widths = [2**k for k in range(least, most.bit_length())] or [most]
        wider = [self._sized(lanes) for lanes in widths]
        is_precompiling = self.schedule.only_compiles
        return next((p for p in wider if is_precompiling or programs.is_precompiled(p)), wider[0])

    @functools.cached_property
    def narrow(self) -> Program | None:
        """A program for batches that would leave most of the wide one idle, if there are such.

        It takes large instances one by one, and small ones in a single pass of the lanes.
        """
        wide = self.wide
        if wide.lanes == 1 or self.tile.target.is_accelerator:
            return None
        if wide.seconds(1) > _LONG_TILE_SECONDS:
            return self._sized(1)
        return self._sized(LANES_IN_A_PASS) if wide.lanes > LANES_IN_A_PASS else None

    def program_for(self, count: int) -> Program:
        """Whichever of the two is compiled serves, until the other has repaid its compilation."""
        if (narrow := self.narrow) is None:
            return self.wide
        better, other = (narrow, self.wide) if count <= narrow.capacity else (self.wide, narrow)

        def seconds(program: Program, slowdown: float) -> float:
            return slowdown * program.seconds(count) + _CALL_SECONDS * -(-count // program.capacity)

        by_other = seconds(other, programs.slowdown(other))
        if seconds(better, programs.slowdown(better)) <= by_other:
            return better
        return (
            better if programs.is_repaid(better, max(by_other - seconds(better, 1), 0)) else other
        )

    def precompile(self) -> None:
        widest = self._sized(self.tile.leg.tiling.most) if self.tile.target.is_accelerator else None
        for program in filter(None, (self.wide, self.narrow, widest)):
            programs.precompile(program)

    def take_up(self, program: Program, count: int) -> Compiled:
        """The first call chooses how well it is optimised, by the `count` that is in hand."""
        if program.lanes not in self._executables:
            self._executables[program.lanes] = programs.executable(
                program, count, self.schedule.repeats
            )
        return self._executables[program.lanes]

    def _cuts(self, program: Program, total: int, seconds: float) -> list[int]:
        lanes, cores = program.lanes, _CORES_FOR_SUM if any(self.tile.call.summed) else self.cores
        tiles = -(-total // lanes)
        work = max(program.seconds(total), total * seconds)
        shares = min(work / _LEAST_CHUNK_SECONDS, _CHUNKS_FOR_CORE * cores)
        chunks = max(-(-total // program.capacity), int(shares) if cores > 1 else 1)
        chunks = min(chunks + -chunks % cores * (chunks > 1), tiles)
        return [min(lanes * (tiles * k // chunks), total) for k in range(chunks + 1)]

    def run(
        self,
        chosen: np.ndarray | None = None,
        into: list[np.ndarray] | None = None,
        program: Program | None = None,
        counted: int | None = None,
        filler: int | None = None,
        seconds: float = 0.0,
    ) -> list[np.ndarray]:
        """The results over the flattened batch, or over its `chosen` instances.

        Args:
            into: has room for the whole batch, and takes the results in their own places. Sums
                are added to what it holds.
            program: by default, the better one for this many instances.
            counted: only so many of the first go to the progress bar and the program's account.
            filler: the instance that fills up the last tile; by default, the first of its chunk.
            seconds: what an instance is known to take, where that is more than the usual.
        """
        call, batch = self.tile.call, self.batch
        total = math.prod(batch) if chosen is None else len(chosen)
        program, counted = program or self.program_for(total), total if counted is None else counted
        lanes, capacity, cuts = program.lanes, program.capacity, self._cuts(program, total, seconds)
        executable = self.take_up(program, total)
        placed = [
            a
            if own or a.nbytes < _LEAST_PUT_BYTES or program.parcels
            else jax.device_put(a, program.device)
            for a, own in zip(self.arrays, self.axes, strict=True)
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
            spare = part[0] if filler is None else instances(array, own, batch, np.array([filler]))
            padded[: len(part)], padded[len(part) : lanes * -(-len(part) // lanes)] = part, spare
            return padded

        results, summed = into or empty_results(call, total), call.summed
        sums: list[list[np.ndarray]] = [[]] * (len(cuts) - 1)

        @running()
        def work(chunk: int) -> None:
            start, stop = cuts[chunk : chunk + 2]
            operands = [
                part_of(array, own, start, stop) if own else array
                for array, own in zip(placed, self.axes, strict=True)
            ]
            parts = program.run(executable, stop - start, operands)
            place = slice(start, stop) if into is None or chosen is None else chosen[start:stop]
            for result, part, is_sum in zip(results, parts, summed, strict=True):
                if not is_sum:
                    result[place] = part[: stop - start]
            sums[chunk] = list(itertools.compress(parts, summed))
            if self.schedule.advance is not None:
                self.schedule.advance(min(stop, counted) - min(start, counted))

        programs.note_work(program, counted)
        # One instance may use all of LAPACK's threads, and one small tile never would.
        is_limited = program.is_batch and not program.parcels
        with single_threaded_blas() if is_limited else contextlib.nullcontext():
            in_threads(work, len(cuts) - 1, self.cores)
        for result, *parts in zip(itertools.compress(results, summed), *sums, strict=True):
            result += sum(parts)  # in the chunks' order, whichever core was the first
        return results

    def count_as_done(self, program: Program, count: int) -> None:
        """For a run that was not counted at the time."""
        programs.note_work(program, count)
        if self.schedule.advance is not None:
            self.schedule.advance(count)
