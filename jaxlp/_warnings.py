"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence

_OWN_PACKAGES = ("jaxlp", "jax", "contextlib")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_no_effect(arguments: Sequence[str], reason: str) -> None:
    if arguments:
        verb = "have" if arguments[1:] else "has"
        warn(f"{' and '.join(arguments)} {verb} no effect, since {reason}")
