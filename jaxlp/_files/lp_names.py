"""The words of an LP file: its headings, and what tells a variable's name from a slip."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container

from jaxlp._files.lp_tokens import NUMBER

_OPENERS = ("subject to", "such that", "st", "s.t.", "st.", "s.t")
HEADINGS = {
    **dict.fromkeys((*_OPENERS, "lazy constraints", "user cuts"), "rows"),
    **dict.fromkeys(("bound", "bounds"), "bounds"),
    **dict.fromkeys(("gen", "general", "generals", "int", "integer", "integers"), "integers"),
    **dict.fromkeys(("bin", "binary", "binaries"), "binaries"),
    **dict.fromkeys(
        ("semi", "semis", "semi - continuous", "semi-continuous"), "semi-continuous variables"
    ),
    "sos": "special ordered sets",
    "general constraints": "general constraints",
    "pwlobj": "a piecewise objective",
    "end": "end",
}
FIRST_WORDS = {heading.split()[0] for heading in HEADINGS}
INFINITY = ("inf", "infinity")

_BRACKETED = re.compile(r"\[.*\]")
_JOINERS = re.compile(r"[,;/*+-]")
_TERM = re.compile(rf"({NUMBER})?(.*)")


def fault_of(name: str, spaced: bool) -> str | None:
    """Why no writer would mean this as a name. A `spaced` one may hold any character."""
    outside = _BRACKETED.sub("", name)
    if name[0] in "(),;/" or outside.count("(") != outside.count(")"):
        return "has a stray bracket or mark; multiply out each term, as in 2 x + 0.5 y"
    if outside[-1] in ",;":
        return f"ends in {outside[-1]!r}"
    if not (spaced or name.isascii()):
        for letter in outside:
            if letter in "·•" or unicodedata.category(letter) in ("Sm", "Pd", "No"):
                return f"holds {letter!r}, which may be meant as arithmetic"
    return None


def may_join_others(name: str) -> bool:
    return _JOINERS.search(name) is not None


def joins_others(name: str, columns: Container[str]) -> bool:
    """Whether it is the model's other variables and numbers, as x,y or x/2 may be."""
    terms = [match.groups() for part in _JOINERS.split(name) if (match := _TERM.match(part))]
    names = [rest for _, rest in terms if rest]
    return all(rest in columns for rest in names) and len(names) > (
        "/" not in name and "*" not in name
    )
