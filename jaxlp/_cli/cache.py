"""The command's cache of compiled programs.

JAX's own size limit needs a further package, and a damaged entry would stay for good, so the
folder is tidied here.
"""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
_ENTRIES = "jit_*-cache"


def _folder() -> Path | None:
    """None if the cache is switched off, or cannot be written."""
    try:
        chosen = os.environ.get("JAXLP_CACHE")
        if chosen is not None and chosen.lower() in ("", "0", "off"):
            return None
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxlp")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _trim(folder: Path, most_bytes: int) -> None:
    """Drops the entries that were least recently used."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob(_ENTRIES)]
        for stat, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            most_bytes -= stat.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


@contextlib.contextmanager
def compilations_cached(wanted: bool) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is."""
    folder = _folder() if wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    before = {name: jax.config.values[name] for name in settings}

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        apply(before)
    faults = [warning for warning in caught if "compilation cache" in str(warning.message)]
    _trim(folder, 0 if faults else MOST_BYTES)
    for warning in caught:
        if warning not in faults:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
