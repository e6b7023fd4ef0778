"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings

_OWN_PACKAGES = ("jaxlp", "jax", "contextlib")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
