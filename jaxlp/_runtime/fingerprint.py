"""The name under which a program is stored: a digest of everything that its code depends on."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jaxlp._lanes.target import identity_of
from jaxlp._runtime.axes import own_settings
from jaxlp._runtime.description import described
from jaxlp._runtime.program import Program, running

# Settings that cannot change the code. Some exist only once their part of JAX is imported.
_HARMLESS_SETTINGS = re.compile(
    r"cache|_log|logging|dump|traceback|transfer_guard|default_device|num_cpu_devices|pallas|mosaic|jax2tf|jax_test"
)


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
    with running(), own_settings(np.float64):
        settings = sorted(
            f"{name}={value}"
            for name, value in jax.config.values.items()
            if value and not _HARMLESS_SETTINGS.search(name)
        )
    return {
        "versions": [library.__version__ for library in (jax, jaxlib, np, scipy)],
        "settings": settings,
        "flags": [os.environ.get(name, "") for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        "processor": _processor(),
    }


def fingerprint(program: Program) -> str:
    placeless = dataclasses.replace(program, device=identity_of(program.device))
    return hashlib.sha256(described((placeless, surroundings()))).hexdigest()[:40]
