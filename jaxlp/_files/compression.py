"""The compressed forms of a model file."""

from __future__ import annotations

import importlib
import io
from typing import Any

MOST_EXPANDED_BYTES = 256 * 2**20
_BLOCK = 2**24
# By suffix: the first bytes, and the standard library's module.
_FORMATS = {".gz": (b"\x1f\x8b", "gzip"), ".bz2": (b"BZh", "bz2"), ".xz": (b"\xfd7zXZ\x00", "lzma")}
SUFFIXES = tuple(_FORMATS)
_REFUSED = {
    b"PK\x03\x04": "a zip archive",
    b"PK\x05\x06": "a zip archive",
    b"\x28\xb5\x2f\xfd": "Zstandard data",
}


def expanded(raw: bytes) -> bytes:
    if kind := _REFUSED.get(raw[:4]):
        raise ValueError(f"this is {kind}; unpack it, or compress the model with gzip, bzip2 or xz")
    name = next((name for mark, name in _FORMATS.values() if raw.startswith(mark)), None)
    if name is None:
        return raw
    module: Any = importlib.import_module(name)
    blocks, size = [], 0
    try:
        with module.open(io.BytesIO(raw)) as stream:
            while size <= MOST_EXPANDED_BYTES and (block := stream.read(_BLOCK)):
                blocks.append(block)
                size += len(block)
    except MemoryError:
        raise
    except Exception as error:  # each module has its own kinds
        raise ValueError(f"the {name} data is truncated or corrupt ({error})") from None
    if size > MOST_EXPANDED_BYTES:
        raise ValueError(
            f"the file expands past the limit of {MOST_EXPANDED_BYTES // 2**20} MiB; "
            "to read it anyway, decompress it first"
        )
    return b"".join(blocks)


def compressed(raw: bytes, suffix: str) -> bytes:
    return importlib.import_module(_FORMATS[suffix][1]).compress(raw) if suffix in _FORMATS else raw
