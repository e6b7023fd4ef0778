"""A record as bytes that are the same in every process, and from which any can rebuild it."""

from __future__ import annotations

import dataclasses
import enum
import hashlib
import io
import pickle
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

# The code behind a name in these is fixed by jaxlp's source and the libraries' versions.
_KNOWN_PACKAGES = ("jaxlp", "builtins", "copyreg", "numpy", "jax", "jaxlib")
_REGISTRY = type(jax.tree_util.default_registry)
_PICKLED_AS_USUAL = (tuple, enum.Enum, np.dtype, np.generic, np.ndarray, PyTreeDef, _REGISTRY)


class UnnameableError(Exception):
    """The record holds something, such as a user's function, that no description can cover."""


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


class _Describer(pickle.Pickler):
    """Every field of every record is followed, so a new one is covered as soon as it is added."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            is_known = (value.__module__ or "").partition(".")[0] in _KNOWN_PACKAGES
            if not is_known or "<" in value.__qualname__:  # a closure's name hides what it holds
                raise UnnameableError
            return NotImplemented
        if isinstance(value, _PICKLED_AS_USUAL):
            return NotImplemented
        if isinstance(value, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct, (value.shape, value.dtype)
        if dataclasses.is_dataclass(value):  # without its cached properties
            return type(value), tuple(getattr(value, f.name) for f in dataclasses.fields(value))
        if hasattr(value, "arguments"):  # of its constructor
            return type(value), value.arguments
        raise UnnameableError


def described(record: object) -> bytes:
    if _SOURCE is None:
        raise UnnameableError
    describer = _Describer(stream := io.BytesIO(), protocol=4)
    describer.fast = True  # or else the bytes would tell which equal parts are one object
    describer.dump(record)
    return _SOURCE + stream.getvalue()


def rebuilt(description: bytes) -> Any:
    """It is trusted, as the compiled program is that holds it."""
    if _SOURCE is None or not description.startswith(_SOURCE):
        raise RuntimeError(
            "this program was compiled with another version of jaxlp; compile it again, or solve "
            "with inline=True, which needs no jaxlp when it runs"
        )
    return pickle.loads(description[len(_SOURCE) :])


def is_nameable(record: object) -> bool:
    try:
        return bool(described(record))
    except UnnameableError:
        return False
