"""Reads the plain rows, terms and bounds that make up most of an LP file, in bulk.

Each function starts at `position`, and returns where it stopped. Whatever could be read in two
ways, or could be a slip, does not match here and is left to the reader of tokens.
"""

from __future__ import annotations

import math
import re

from jaxlp._files.draft import Draft, Row
from jaxlp._files.lp_names import FIRST_WORDS, INFINITY
from jaxlp._files.lp_tokens import NUMBER

_RESERVED = "|".join(map(re.escape, sorted({*FIRST_WORDS, *INFINITY, "free"})))
_NAME = rf"(?!(?i:{_RESERVED})[\s:])[A-Za-z_][\w.#]*+(?:\([\w.,#]*+\)|\[[\w.,#]*+\])?+"
# No exponent of three digits, so that every coefficient is finite.
_COEFFICIENT = r"[0-9]{1,99}+(?:\.[0-9]*+)?+(?:[eE][+-]?[0-9]{1,2}+)?+"
_TERM = rf"(?:{_COEFFICIENT}\s++)?+{_NAME}(?=\s)"
_MORE_TERMS = rf"(?:\s*+[+-]\s*+{_TERM})"
_VALUE = rf"[+-]?(?:{NUMBER}|(?<=[+-])(?i:inf(?:inity)?))"
_LINE_END = r"(?=[^\S\n]*+\n(?!\s*+[<>=≤≥\\/]))"

_RUN = re.compile(_MORE_TERMS + "{1,10000}+", re.ASCII)
_PARTS = re.compile(r"([+-]?)\s*+([0-9]\S*+)?\s*+([A-Za-z_]\S*+)")
_ROW = re.compile(
    rf"\s*+({_NAME}):\s*+([+-]?\s*+{_TERM}{_MORE_TERMS}{{0,10000}}+)"
    rf"\s*+([<>]?=) *+({_VALUE}){_LINE_END}",
    re.ASCII,
)
_BOUND = re.compile(
    rf"\s*+(?:({_VALUE}) *+<= *+)?({_NAME})(?: *+([<>]?=) *+({_VALUE})| ++((?i:free)))?{_LINE_END}",
    re.ASCII,
)


def _add_terms(draft: Draft, row: Row, text: str) -> None:
    columns, entries = draft.columns, row.entries
    for sign, number, name in _PARTS.findall(text):
        if (column := columns.get(name)) is None:
            column = columns[name] = len(columns)
        value = float(sign + (number or "1"))
        entries[column] = entries[column] + value if column in entries else value


def read_terms(draft: Draft, row: Row, text: str, position: int) -> int:
    while match := _RUN.match(text, position):
        _add_terms(draft, row, match[0])
        position = match.end()
    return position


def read_rows(draft: Draft, text: str, position: int) -> int:
    while (match := _ROW.match(text, position)) and match[1] not in draft.rows:
        name, terms, comparison, value = match.groups()
        low, high = (
            sign * math.inf if comparison == other else float(value)
            for sign, other in ((-1, "<="), (1, ">="))
        )
        row = draft.rows[name] = Row({}, low, high)
        _add_terms(draft, row, terms)
        position = match.end()
    return position


def read_bounds(draft: Draft, text: str, position: int) -> int:
    while match := _BOUND.match(text, position):
        first, name, comparison, value, free = match.groups()
        is_one_bound = (comparison in (None, "<=") and not free) if first else (comparison or free)
        if not is_one_bound or name in draft.lower or name in draft.upper:
            break
        draft.column(name)
        if lower := "-inf" if free else first or (comparison != "<=" and value):
            draft.lower[name] = float(lower)
        if upper := "inf" if free else comparison != ">=" and value:
            draft.upper[name] = float(upper)
        position = match.end()
    return position
