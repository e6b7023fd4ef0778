"""What the process must not do: run JAX after a fork, end inside XLA, or run out of mappings."""

from __future__ import annotations

import atexit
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

    # It is no daemon, since the process aborts if Python ends while a thread is inside XLA.
    threading.Thread(target=run, name="jaxlp", daemon=False).start()
    return future


@atexit.register
def _end_as_interrupted() -> None:
    """Python has waited for the threads, so one that is left means that Ctrl-C cut that short."""
    if _unfinished:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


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
