"""The cores of this process, and threads to keep them busy."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    _forked_from_jax = started is not None and started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_process() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had started JAX, and would hang. Solve in the "
            'main process, or start workers by "spawn", as in '
            'DataLoader(multiprocessing_context="spawn")'
        )


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _SingleThreadedBlas:
    """XLA calls SciPy's LAPACK, whose own threads would spin on the cores that chunks need.

    The limit is the whole process's, so the last of several batches lifts it.
    """

    def __init__(self) -> None:
        self.lock, self.batches = threading.Lock(), 0
        self.limit: Any = None

    @functools.cached_property
    def libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.batches:
                self.limit = self.libraries.limit(limits=1)
            self.batches += 1
        try:
            yield
        finally:
            with self.lock:
                self.batches -= 1
                if not self.batches:
                    self.limit.restore_original_limits()


_single_threaded_blas = _SingleThreadedBlas()


@_single_threaded_blas()
def in_threads(work: Callable[[int], None], count: int, cores: int) -> None:
    """Does the numbered pieces of work. An error or Ctrl-C stops each thread after its piece."""
    pieces = iter(range(count))
    errors: list[BaseException] = []

    def serve() -> None:
        try:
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
