"""Lazy imports of the optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module.split('.')[0]}, from jaxlp's '{extra}' extra: "
            f'run pip install ".[{extra}]" in a clone of jaxlp'
        ) from error
