"""The cache of compiled programs on disk.

An entry is a checksum and then JAX's serialised executable. It is written under another name and
renamed, so no process reads half of one. Whatever goes wrong here costs a compilation and no more.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import os
import stat
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxlp._runtime.description import UnnameableError
from jaxlp._runtime.fingerprint import fingerprint
from jaxlp._runtime.program import Effort, Program, compiled, running
from jaxlp._warnings import warn

MOST_BYTES = 2 * 2**30
# Entries, and those that a killed process left unfinished. Other files may share the folder.
_OWN_FILES = ("*.jaxlp", "*.jaxlp-part")
_CHECKSUM_BYTES = 32

_is_wanted = contextvars.ContextVar("cache_is_wanted", default=True)


@contextlib.contextmanager
def used(wanted: bool) -> Iterator[None]:
    setting = _is_wanted.set(wanted)
    try:
        yield
    finally:
        _is_wanted.reset(setting)


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, so no one but this user and root may have written it."""
    if not hasattr(os, "geteuid"):  # on Windows, these bits say nothing
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class Location(NamedTuple):
    path: Path | None  # None if the cache is off
    trouble: str = ""  # why it is, or why nothing can be added to it
    is_meant: bool = True  # the user asked for that


def _trouble_with(path: Path) -> tuple[bool, str]:
    """Whether the folder can be read, and what is wrong with it."""
    existing = next(place for place in (path, *path.parents) if place.exists())
    if not existing.is_dir():
        return False, f"{existing} is not a folder; set JAXLP_CACHE to one"
    if existing == path and not _is_private(status := path.stat()):
        if status.st_uid not in (0, os.geteuid()):
            return False, f"{path} belongs to another user; set JAXLP_CACHE to a folder of your own"
        return False, f"others can write to {path}, and its entries are code; run chmod go-w {path}"
    return True, "" if os.access(existing, os.W_OK) else f"{existing} is read-only"


def location() -> Location:
    chosen = os.environ.get("JAXLP_CACHE")
    if not _is_wanted.get():
        return Location(None, "--no-cache was given")
    if chosen is not None and chosen.lower() in ("", "0", "off"):
        return Location(None, f"JAXLP_CACHE is {chosen!r}")
    try:
        home = os.environ.get("XDG_CACHE_HOME")
        path = Path(chosen or Path(home or Path.home() / ".cache", "jaxlp")).expanduser().absolute()
        is_readable, trouble = _trouble_with(path)
    except (OSError, RuntimeError) as error:
        return Location(None, f"its folder cannot be reached ({error}); set JAXLP_CACHE", False)
    # A read-only folder may well be meant, as in an image that was filled when it was built.
    return Location(path if is_readable else None, trouble, is_readable)


_troubles_told: set[str] = set()


def folder() -> Path | None:
    """None if the cache is switched off or, with one warning, if it cannot be used."""
    path, trouble, is_meant = location()
    if not is_meant and trouble not in _troubles_told:
        _troubles_told.add(trouble)
        warn(f"jaxlp's cache is off, so every run compiles again, since {trouble}")
    return path


def _entry(folder: Path, name: str, effort: Effort) -> Path:
    return folder / f"{name}-{effort.name.lower()}.jaxlp"


def _checksum(entry: Path, payload: bytes) -> bytes:
    """With the name, so that one entry copied over another counts as damaged."""
    return hashlib.sha256(entry.name.encode() + payload).digest()


def best_effort(folder: Path, program: Program) -> Effort | None:
    try:
        name = fingerprint(program)
        return max((e for e in program.efforts() if _entry(folder, name, e).exists()), default=None)
    except (UnnameableError, OSError):
        return None


@functools.cache
def _prepare_lapack() -> None:
    """JAX looks up LAPACK when it first lowers a call of it. Until then a loaded one crashes."""
    square = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).trace(square).lower(lowering_platforms=("cpu",))


def load(folder: Path, program: Program, effort: Effort) -> Compiled | None:
    try:
        entry = _entry(folder, fingerprint(program), effort)
        with entry.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(entry, payload):
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)  # which marks it as recently used
        if b"lapack" in payload:
            _prepare_lapack()
        taken, given = program.signature()
        arguments, results = jax.tree.structure((tuple(taken), {})), jax.tree.structure(given)
        with running():
            return serialize_executable.deserialize_and_load(
                payload,
                arguments,
                results,
                backend=program.device.client,
                execution_devices=[program.device],
            )
    except Exception:  # JAX does not say what it may raise
        return None


_jax_cache_events = threading.local()


def _note_event(event: str, **kwargs: str | int) -> None:
    if event.startswith("/jax/compilation_cache/") and hasattr(_jax_cache_events, "names"):
        _jax_cache_events.names.add(event.rpartition("/")[2])


jax.monitoring.register_event_listener(_note_event)


def compiled_and_stored(folder: Path, program: Program, effort: Effort) -> Compiled:
    """What JAX has loaded from its own persistent cache serialises without its code, and fails
    only when it is run. So where that cache is in use, only a sure miss of it is stored.
    """
    events = _jax_cache_events.names = set[str]()
    executable = compiled(program, effort)
    has_jax_cache = jax.config.values["jax_compilation_cache_dir"]
    if "cache_hits" not in events and ("cache_misses" in events or not has_jax_cache):
        store(folder, program, effort, executable)
    return executable


def store(folder: Path, program: Program, effort: Effort, executable: Compiled) -> None:
    with contextlib.suppress(Exception):  # not every back end can serialise
        name = fingerprint(program)
        entry, payload = _entry(folder, name, effort), serialize_executable.serialize(executable)[0]
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, part = tempfile.mkstemp(".jaxlp-part", dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(entry, payload) + payload)
            # The folder's own mode says who may read it.
            os.chmod(part, 0o644)
            os.replace(part, entry)
        finally:
            Path(part).unlink(missing_ok=True)
        for worse in filter(effort.__gt__, Effort):
            _entry(folder, name, worse).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drops the entries that were least recently used."""
    entries, room = [], MOST_BYTES
    for path in (path for pattern in _OWN_FILES for path in folder.glob(pattern)):
        with contextlib.suppress(FileNotFoundError):  # another process is trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)
