"""The name under which a program is stored: a digest of everything that its code depends on."""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from jaxlp._lanes.axes import own_settings
from jaxlp._lanes.program import Program, running
from jaxlp._lanes.target import identity_of

# Settings that cannot change the code. Some exist only once their part of JAX is imported.
_HARMLESS_SETTINGS = re.compile(
    r"cache|_log|logging|dump|traceback|transfer_guard|default_device|num_cpu_devices|pallas|mosaic|jax2tf|jax_test"
)


class UnnameableError(Exception):
    """The program depends on something, such as a user's function, that no digest can cover."""


def _source_digest() -> bytes | None:
    """None if jaxlp is installed without its source."""
    digest, package = hashlib.sha256(), Path(__file__).parent.parent
    try:
        for path in sorted(package.rglob("*.py")):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.digest() if (package / "__init__.py").is_file() else None


# It is read at once, since the files may change while the process runs on what it has imported.
_SOURCE = _source_digest()


@functools.cache
def _processor() -> tuple[str, ...]:
    """The code uses every instruction that this one has."""
    features = getattr(np._core._multiarray_umath, "__cpu_features__", {})  # type: ignore[attr-defined]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    lines = re.findall(r"^(?:model|flags|Features|CPU (?:implementer|part)).*", first, re.MULTILINE)
    return (sys.platform, platform.machine(), *lines, *(k for k, has in features.items() if has))


def surroundings() -> dict[str, Any]:
    """What the code depends on besides its `Program`, in the thread that compiles it."""
    if _SOURCE is None:
        raise UnnameableError
    with running(), own_settings(np.float64):
        settings = sorted(
            f"{name}={value}"
            for name, value in jax.config.values.items()
            if value and not _HARMLESS_SETTINGS.search(name)
        )
    return {
        "source": _SOURCE,
        "versions": [library.__version__ for library in (jax, jaxlib, np, scipy)],
        "settings": settings,
        "flags": [os.environ.get(name, "") for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        "processor": _processor(),
    }


def _words(value: Any) -> Iterator[str]:
    """Every field of every record is followed, so a new one is covered as soon as it is added."""
    kind = type(value)
    yield f"{kind.__module__}.{kind.__qualname__}"
    parts: Any
    if value is None or isinstance(
        value, bool | int | float | str | enum.Enum | np.generic | np.dtype
    ):
        yield repr(value)
        return
    if isinstance(value, bytes):
        yield hashlib.sha256(value).hexdigest()
        return
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, PyTreeDef):
        parts = (value.node_data(), value.children(), value.num_leaves)
    elif isinstance(value, jax.ShapeDtypeStruct):
        parts = (value.shape, value.dtype)
    elif isinstance(value, jax.Device):
        parts = identity_of(value)
    elif isinstance(value, type | types.FunctionType):
        is_own = value.__module__.partition(".")[0] in ("jaxlp", "builtins")
        if not is_own or "<" in value.__qualname__:  # a closure's name does not say what it holds
            raise UnnameableError
        parts = (value.__module__, value.__qualname__)
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif hasattr(value, "identity"):  # by which it compares
        parts = value.identity
    else:
        raise UnnameableError
    yield str(len(parts))
    for part in parts:
        yield from _words(part)


def is_nameable(value: Any) -> bool:
    try:
        return _SOURCE is not None and bool(list(_words(value)))
    except UnnameableError:
        return False


def fingerprint(program: Program) -> str:
    words = _words((program, [*surroundings().items()]))
    return hashlib.sha256("\0".join(words).encode()).hexdigest()[:40]
