"""What the process must not do: run JAX after a fork, end inside XLA, or run out of mappings."""

from __future__ import annotations

import atexit
import concurrent.futures
import contextlib
import functools
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_forked_from_jax = False
_unfinished: set[Future[Any]] = set()


def _note_fork() -> None:
    global _forked_from_jax
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    _forked_from_jax = started is not None and started()
    _unfinished.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_process() -> None:
    """Every public function that computes calls this before it touches an array."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had started JAX, and would hang. Solve in the "
            'main process, or start workers by "spawn", as in '
            'DataLoader(multiprocessing_context="spawn")'
        )


def in_new_thread(task: Callable[[], T]) -> Future[T]:
    """A new thread is outside the caller's traces, meshes and other settings of JAX."""
    future: Future[T] = Future()
    logs = jax.log_compiles.value

    def run() -> None:
        _unfinished.add(future)
        try:
            with jax.log_compiles(logs):
                future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        finally:
            _unfinished.discard(future)

    try:
        threading.Thread(target=run, name="jaxlp", daemon=True).start()
    except RuntimeError:  # Python is ending, and a jitted program is still being run
        run()
    return future


def wait_at_exit(wait: Callable[[], None]) -> None:
    """The process aborts or hangs if Python ends under a thread that is inside XLA.

    Ctrl-C must not cut the wait short and then let Python end, so it ends the process at once.
    """

    @atexit.register
    def wait_or_die() -> None:
        try:
            if not _forked_from_jax:
                wait()
        except KeyboardInterrupt:
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(Exception):
                    stream.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)


@wait_at_exit
def _wait_for_threads() -> None:
    while _unfinished:
        concurrent.futures.wait(_unfinished.copy())


@functools.cache
def most_mappings() -> float:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return math.inf


def spare_mappings() -> float:
    """Loaded code takes three for each kernel, and XLA does not survive running out of them."""
    try:
        return most_mappings() - Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return math.inf
