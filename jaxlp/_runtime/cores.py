"""The cores of this process, and threads to keep them busy."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from jaxlp._runtime.process import in_new_thread


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that a container allows: the least over the process's cgroups."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except OSError:
            return []

    mount, quotas = root / "sys/fs/cgroup", [math.inf]
    own = {Path(line.split(":", 2)[-1].lstrip("/")) for line in words(root / "proc/self/cgroup")}
    for group in {Path(), *own, *(parent for leaf in own for parent in leaf.parents)}:
        version_1 = (mount / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period"))
        for pair in (words(mount / group / "cpu.max"), [w for f in version_1 for w in words(f)]):
            if len(pair) == 2 and all(word.isdigit() and int(word) for word in pair):
                quotas.append(int(pair[0]) / int(pair[1]))  # "max" and -1 are no limit
    return min(quotas)


_own_quota = functools.cache(cpu_quota)


def usable_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _own_quota()))


class _SingleThreadedBlas:
    """XLA calls SciPy's LAPACK, whose own threads would spin on the cores that chunks need.

    The limit is the whole process's, so the first of several batches sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self.lock, self.batches = threading.Lock(), 0
        self.lowered: list[tuple[Any, int]] = []  # libraries, with the threads that they had

    @functools.cached_property
    def libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    @staticmethod
    def _set_threads(library: Any, count: int) -> None:
        """From version 3.8, threadpoolctl obeys only the first thread to set OpenBLAS's limit,
        until that thread lets go. Letting go at once leaves it to the last batch, and to the user.
        """
        library.set_num_threads(count)
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.batches:
                # Under OpenMP the limit is each thread's own, so another could not lift it.
                self.lowered = [
                    (library, count)
                    for library in self.libraries
                    if (count := library.get_num_threads() or 1) > 1
                    and getattr(library, "threading_layer", "pthreads") == "pthreads"
                ]
                for library, _ in self.lowered:
                    self._set_threads(library, 1)
            self.batches += 1
        try:
            yield
        finally:
            with self.lock:
                self.batches -= 1
                for library, count in self.lowered * (not self.batches):
                    if library.get_num_threads() == 1:  # or else the user has set it meanwhile
                        self._set_threads(library, count)


single_threaded_blas = _SingleThreadedBlas()


def in_threads(work: Callable[[int], None], count: int, cores: int) -> None:
    """Does the numbered pieces of work. An error or Ctrl-C stops each thread after its piece."""
    if count == 1:
        return work(0)
    pieces = iter(range(count))
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            while not errors and (piece := next(pieces, None)) is not None:
                work(piece)
        except BaseException as error:
            errors.append(error)

    helpers = []
    try:
        helpers += [in_new_thread(serve) for _ in range(min(cores, count) - 1)]
        serve()
    finally:
        collections.deque(pieces, maxlen=0)
        concurrent.futures.wait(helpers)
    if errors:
        raise errors[0]
