"""Checks an MPS file line by line, and rewrites it in the one spelling that HiGHS reads reliably.

HiGHS takes a garbled number for 0 and skips an unknown name, so those are caught here. What the
sections mean is left to it.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from jaxlp._files.text import ReadError

_SECTIONS = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_TITLED = {"NAME", "OBJSENSE", "OBJSENCE", "OBJNAME"}
_NONLINEAR = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic"),
    **{"CSECTION": "conic", "SOS": "special-ordered-set", "SETS": "special-ordered-set"},
    "INDICATORS": "indicator-constraint",
}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}
_BOUNDS_WITHOUT = {"FR", "MI", "PL", "BV"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII
)


class CleanMPS:
    """The rewritten lines, where row i is `Ri` and column j is `Cj`, and the names they replace."""

    def __init__(self) -> None:
        self.lines = ["NAME"]
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.notes: set[str] = set()
        self._section = ""
        self._objective: str | None = None
        self._spare_objectives: set[str] = set()
        self._entries: dict[str, list[str]] = {}
        self._marker = ""
        self._integers: set[str] = set()
        self._set_names: dict[str, str] = {}
        self._seen: set[tuple[str, ...]] = set()

    def feed(self, line: str, split: Callable[[str], list[str]]) -> None:
        words = line.split()
        keyword = words[0].upper()
        heading = not line[0].isspace() and self._section in ("", *_TITLED)
        if keyword in _NONLINEAR and len(words) <= 2 and not line[0].isspace():
            raise ReadError(
                f"section {keyword} makes this a {_NONLINEAR[keyword]} model, not an LP"
            )
        if keyword in _SECTIONS and len(words) == 1:
            self._open(keyword)
        elif keyword in _TITLED and (
            heading or not self._section or (len(words) <= 2 and not line[0].isspace())
        ):
            self._section = keyword
            if len(words) > 1 and keyword != "NAME":
                self._data(words[1:])
        else:
            if self._section in ("", "NAME"):
                raise ReadError(
                    f"expected an MPS section such as ROWS, but found {words[0][:40]!r}"
                )
            self._data(split(line))

    def _open(self, section: str) -> None:
        if self._section == "COLUMNS":
            for column, entries in self._entries.items():  # HiGHS needs each column in one piece
                if column in self._integers:
                    entries = [" M 'MARKER' 'INTORG'", *entries, " M 'MARKER' 'INTEND'"]
                self.lines += entries
        self._once("section", section)
        self._section = section
        self.lines += [section, " N OBJ"] if section == "ROWS" else [section]

    def _data(self, words: list[str]) -> None:
        if self._section in ("OBJSENSE", "OBJSENCE"):
            if not re.fullmatch(r"(MAX|MIN)(IMI[SZ]E)?", " ".join(words).upper()):
                raise ReadError(f"expected MAX or MIN, but found {' '.join(words)!r}")
            self.lines[1:1] = ["OBJSENSE", f" {words[0][:3].upper()}"]
        elif self._section == "OBJNAME":
            self._objective = words[0]
        elif self._section == "ROWS":
            self._row(words)
        elif self._section == "COLUMNS":
            self._column(words)
        elif self._section == "BOUNDS":
            self._bound(words)
        elif self._in_first_set(words.pop(0) if len(words) % 2 else None):  # RHS or RANGES
            self.lines += [f" SET {entry}" for entry in self._pairs(words, "")]

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise ReadError("expected a row type (N, E, L or G) and a name")
        kind, name = words[0].upper(), words[1]
        self._once("row", name)
        if kind != "N":
            self.rows[name] = len(self.rows)
            self.lines.append(f" {kind} R{self.rows[name]}")
        elif self._objective in (None, name):
            self._objective = name
        else:
            self._spare_objectives.add(name)

    def _column(self, words: list[str]) -> None:
        if (
            len(words) == 3
            and words[1].strip("'\"").upper() == "MARKER"
            and words[1] not in self.rows
        ):
            self._marker = words[2].strip("'\"").upper()
            if self._marker not in ("INTORG", "INTEND"):
                raise ReadError(f"expected 'INTORG' or 'INTEND', but found {words[2]}")
            return
        name = words[0]
        index = self.columns.setdefault(name, len(self.columns))
        if self._marker == "INTORG":
            self._integers.add(name)
        entries = self._pairs(words[1:], name)
        self._entries.setdefault(name, []).extend(
            f" C{index} {entry}" for entry in entries or ["OBJ 0"] * (name not in self._entries)
        )

    def _pairs(self, words: list[str], owner: str) -> list[str]:
        if len(words) not in (2, 4):
            raise ReadError("expected a name, then one or two pairs of a row and a number")
        entries = []
        for row, text in zip(words[::2], words[1::2], strict=True):
            value = _number(text)
            self._once(f"{self._section} entry", owner, row)
            if row in self.rows:
                entries.append(f"R{self.rows[row]} {value}")
            elif row == self._objective:
                entries.append(f"OBJ {value}")
            elif row not in self._spare_objectives:
                raise ReadError(f"row {row!r} is not declared in ROWS")
        return entries

    def _bound(self, words: list[str]) -> None:
        kind, *rest = words
        kind = kind.upper()
        if kind not in _BOUNDS_WITH_VALUE | _BOUNDS_WITHOUT:
            raise ReadError(f"unknown bound type {words[0]!r}")
        value = ""
        if rest and (
            kind in _BOUNDS_WITH_VALUE
            or len(rest) == 3
            or (len(rest) == 2 and rest[1] not in self.columns and rest[0] in self.columns)
        ):
            value = _number(rest.pop())
        if not self._in_first_set(rest.pop(0) if len(rest) == 2 else None):
            return
        if len(rest) != 1 or rest[0] not in self.columns:
            raise ReadError(f"column {' '.join(rest)!r} is not declared in COLUMNS")
        self.lines.append(
            f" {kind} SET C{self.columns[rest[0]]} {value if kind in _BOUNDS_WITH_VALUE else ''}"
        )

    def _in_first_set(self, name: str | None) -> bool:
        """Later sets are alternatives to the first, by the format's convention."""
        if name is None or name == (first := self._set_names.setdefault(self._section, name)):
            return True
        self.notes.add(
            f"{self._section} set {name!r} is ignored; only the first, {first!r}, is read"
        )
        return False

    def _once(self, *key: str) -> None:
        if key in self._seen:
            raise ReadError(f"{' '.join(filter(None, key))} appears twice")
        self._seen.add(key)


def _number(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        hint = "; write decimals with a point" if "," in text else ""
        raise ReadError(f"{text[:40]!r} is not a number{hint}")
    return repr(max(-1e300, min(1e300, float(text.lower().replace("d", "e")))))


def _free_fields(line: str) -> list[str]:
    return re.split(r"\s\$\s", line)[0].split()


def _fixed_fields(line: str) -> list[str]:
    """Only this layout allows spaces in names."""
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    aligned = "".join("".join(fields).split()) == "".join(line[:72].split())
    return [field for field in fields if field] if aligned else _free_fields(line)


def clean_mps(text: str) -> CleanMPS:
    lines = [
        (k, line)
        for k, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("*")
    ]
    end = next((i for i, (_, line) in enumerate(lines) if line.strip().upper() == "ENDATA"), None)
    if end is None and any(line.split()[0].upper() in ("NAME", "ROWS") for _, line in lines):
        raise ReadError("the file is truncated: it has no ENDATA line")
    if end is not None:
        for _, line in lines[end + 1 :]:
            if (keyword := line.split()[0].upper()) in {*_SECTIONS, *_NONLINEAR} - {"ENDATA"}:
                raise ReadError(f"section {keyword} comes after ENDATA; expected one linear model")
    failures = []
    for split in (_free_fields, _fixed_fields):
        model = CleanMPS()
        for number, line in lines[: None if end is None else end + 1]:
            try:
                model.feed(line, split)
            except ReadError as error:
                failures.append((number, f"line {number}: {error}"))
                break
        else:
            return model
    raise ReadError(max(failures, key=lambda failure: failure[0])[1])
