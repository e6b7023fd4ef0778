"""Names that free MPS can hold, and that readers do not take for something else."""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence
from typing import NamedTuple

from jaxlp._files.draft import listed
from jaxlp._files.writers import LOWER_HALF
from jaxlp._modelling.model import Model
from jaxlp._warnings import warn

# HiGHS takes a line that starts with one of these for a section, whatever follows.
_KEYWORDS = {"NAME", "OBJSENSE", "QSECTION", "QCMATRIX", "CSECTION", "MARKER"}


class Names(NamedTuple):
    columns: list[str]
    rows: list[str]
    objective: str
    limits: str  # of the sets in RHS, RANGES and BOUNDS
    ranges: str
    bounds: str


def _legal(name: str) -> str:
    """A reader splits at blanks, starts a comment at * or $, and reads U+2212 as a hyphen."""
    name = "".join(c if c.isprintable() and c not in " \u2212" else "_" for c in name)
    is_special = name[:1] in ("", "*", "$") or name.strip("'\"").upper() in _KEYWORDS
    return "_" * is_special + name


def _unused(name: str, taken: Container[str]) -> str:
    variants = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(2)))
    return next(variant for variant in variants if variant not in taken)


def _distinct(names: Sequence[str], reserved: set[str]) -> list[str]:
    kept = {name for name in names if _legal(name) == name and name not in reserved}
    taken, found = kept | reserved, []
    for name in names:
        found.append(name if name in kept else _unused(_legal(name), taken))
        taken.add(found[-1])
    return found


def names_for(model: Model) -> Names:
    """It warns of every name that it changes."""
    given = model.eq_names + model.ub_names
    halves = {_legal(name) + LOWER_HALF for name in model.ub_names}
    columns, rows = _distinct(model.column_names, set()), _distinct(given, halves)
    pairs = zip((*model.column_names, *given), columns + rows, strict=True)
    if changed := {(old, new): None for old, new in pairs if old != new}:
        old, new = map(list, zip(*changed, strict=True))
        warn(f"MPS cannot hold the names {listed(old)}, so they are written as {listed(new)}")
    taken = {*columns, *rows}
    return Names(columns, rows, *(_unused(name, taken) for name in ("obj", "RHS", "RNG", "BND")))
