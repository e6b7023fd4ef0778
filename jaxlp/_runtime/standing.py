"""A call that a jitted program makes again and again, on buffers of its own.

All that follows from the shapes is worked out once. A batch of one small tile comes already packed
for its program, so that a run is little more than that program's call.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._lanes.target import cpu
from jaxlp._runtime import programs
from jaxlp._runtime.axes import batch_shape, instances
from jaxlp._runtime.batch import HostBatch
from jaxlp._runtime.cores import usable_cores
from jaxlp._runtime.placement import private_device
from jaxlp._runtime.program import Program, changes_for_running, running
from jaxlp._runtime.route import Call
from jaxlp._runtime.schedule import Schedule
from jaxlp._warnings import warn

# What a call loses beside inline code, packed and not; and the time to compile that code.
_PACKED_SECONDS, _UNPACKED_SECONDS, INLINE_COMPILE_SECONDS = 7e-5, 3e-4, 30.0
# A batch that is reckoned to take this many times what its call loses is not slowed by it.
_NEGLIGIBLE = 10
_has_advised = threading.Event()


class Order(NamedTuple):
    call: Call
    schedule: Schedule
    operands: tuple[jax.ShapeDtypeStruct, ...]
    shards: int  # the devices that each run it on their own part of a batch


class StandingOrder:
    def __init__(self, order: Order) -> None:
        self.call, self.schedule, self.operands, self.shards = order
        if self.shards > 1 and not self.schedule.cores:
            self.schedule = self.schedule._replace(cores=max(usable_cores() // self.shards, 1))
        self.shape = batch_shape(self.operands, self.call.axes)
        self.total, self.target = math.prod(self.shape), cpu()
        self.informed = functools.cache(self._informed)
        self.packed = self._packed_program(self.call)
        self.parcels = self.packed.parcels if self.packed else None
        # What the jitted program hands over, and gets back.
        self.taken, self.given = self.operands, self.call.shapes_over(self.total)
        if self.parcels:
            self.taken, self.given = (self.parcels[0].whole,), [self.parcels[1].whole]
        self.lost, self.loss = 0.0, _PACKED_SECONDS if self.parcels else _UNPACKED_SECONDS
        if self._blank(self.call).first.wide.seconds(self.total) > _NEGLIGIBLE * self.loss:
            self.loss = 0.0
        self._running: set[concurrent.futures.Future[None]] = set()

    def _batch(
        self, call: Call, arrays: Sequence[np.ndarray], results: list[np.ndarray] | None = None
    ) -> HostBatch:
        if (device := private_device()) is None:
            raise RuntimeError("this JAX cannot run a linked solve; compile the program again")
        return HostBatch(arrays, call, self.schedule, self.target, device, results)

    def _blank(self, call: Call) -> HostBatch:
        zeros = [np.broadcast_to(np.zeros((), s.dtype), s.shape) for s in self.operands]
        return self._batch(call, zeros, [])

    def _packed_program(self, call: Call) -> Program | None:
        runner, opening = self._blank(call).first, self.schedule.opening
        program = runner.narrow or runner.wide
        fits = program.parcels and self.total <= program.capacity
        return program if fits and not (opening and opening.is_demanded) else None

    def _informed(self, facts: int) -> tuple[Call, Program | None]:
        """`facts` has the kernel's survey in its binary digits, after a leading 1."""
        kernel = self.call.kernel.knowing([digit == "1" for digit in f"{facts:b}"[1:]])
        call = self.call._replace(kernel=kernel)
        return call, self._packed_program(call)

    def handed_in(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """Traced into the jitted program, as the next is."""
        if not (self.packed and self.parcels):
            return arrays
        index = np.arange(self.packed.capacity, dtype=np.int32)
        index[self.total :] = 0  # spare lanes repeat the first instance
        pairs = zip(arrays, self.call.axes, strict=True)
        is_full = self.shape == (self.packed.capacity,)
        tiles = [
            instances(a, own, self.shape, index) if own and not is_full else a for a, own in pairs
        ]
        return [self.parcels[0].packed(self.total, tiles, jnp)]

    def handed_out(self, found: Sequence[Array]) -> list[Array]:
        results = self.parcels[1].unpacked(found[0]) if self.parcels else found
        return [
            result if summed else result[: self.total].reshape((*self.shape, *result.shape[1:]))
            for result, summed in zip(results, self.call.summed, strict=True)
        ]

    def run(self, facts: int, operands: list[np.ndarray], results: list[np.ndarray]) -> None:
        call, program = self.informed(facts)
        settings = running() if changes_for_running() else _AS_IT_IS
        with settings, self._beside_other_shards() if self.shards > 1 else _AS_IT_IS:
            if program is not None:
                self._run_packed(call, program, operands[0], results[0])
            else:
                for result, summed in zip(results, call.summed, strict=True):
                    if summed:
                        result[...] = 0
                self._batch(call, operands, results).run()
        self.lost += self.loss
        if self.lost > INLINE_COMPILE_SECONDS and not _has_advised.is_set():
            _advise_inline()

    def _run_packed(
        self, call: Call, program: Program, operands: np.ndarray, results: np.ndarray
    ) -> None:
        if (executable := programs.executable_in_use(program)) is not None:
            results[:] = executable(operands)[0]
            if not results[0]:
                return
        assert self.parcels is not None
        taken, given = self.parcels
        flat = call._replace(axes=program.tile.call.axes)
        pairs = zip(taken.unpacked(operands), flat.axes, strict=True)
        arrays = [a[: self.total] if own else a for a, own in pairs]
        if executable is None:
            results[:] = 0
        whole = given.unpacked(results)
        real = [
            a if summed else a[: self.total] for a, summed in zip(whole, call.summed, strict=True)
        ]
        batch = self._batch(flat, arrays, real)
        batch.run() if executable is None else batch.finish()
        results[:] = given.packed(0, whole)

    @contextlib.contextmanager
    def _beside_other_shards(self) -> Iterator[None]:
        """XLA aborts the process if a device waits 40 s for another to join a sum across them.

        One shard alone may have a leg to compile, so the others wait for it here.
        """
        self._running.add(own := concurrent.futures.Future[None]())
        try:
            yield
        finally:
            self._running.discard(own)
            own.set_result(None)
        concurrent.futures.wait(self._running.copy())


_AS_IT_IS = contextlib.nullcontext()


def _advise_inline() -> None:
    _has_advised.set()
    message = (
        "jaxlp's calls from this jitted program are so small and so many that they have cost more "
        "time than compiling the solver into it would; pass inline=True to the solve"
    )
    try:
        if not programs.is_quiet():
            warn(message)
    except Warning:  # advice must not fail a computation
        print(message, file=sys.stderr)
