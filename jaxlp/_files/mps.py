"""Reads MPS, in free or fixed layout."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Container

from jaxlp._files.draft import Draft, Row, listed
from jaxlp._files.text import ReadError, at_line
from jaxlp._files.writers import OR_TOOLS_MARK

_SECTIONS = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_FURTHER_ROWS = {"LAZYCONS", "USERCUTS"}
_TITLED = {"NAME", "OBJSENSE", "OBJSENCE", "OBJNAME"}
_NONLINEAR = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic"),
    **{"CSECTION": "conic", "SOS": "special-ordered-set", "SETS": "special-ordered-set"},
    "INDICATORS": "indicator-constraint",
}
# The lower and upper bound that each type sets, with `...` for the line's value.
_BOUNDS: dict[str, tuple] = {
    **{
        "UP": (None, ...),
        "LO": (..., None),
        "FX": (..., ...),
        "UI": (None, ...),
        "LI": (..., None),
    },
    **{"FR": (-math.inf, math.inf), "MI": (-math.inf, None), "PL": (None, math.inf), "BV": (0, 1)},
}
_INTEGER_BOUNDS = {"UI", "LI", "BV"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_NUMBER = re.compile(
    r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII
)

Split = Callable[[str], list[str]]


class _Reader:
    def __init__(self, bounds_declare: bool) -> None:
        self.draft = Draft()
        self._bounds_declare = bounds_declare
        self.has_sense = False
        self._line = 0
        self._section = ""
        self._objective: str | None = None
        self._kinds: dict[str, str] = {}  # of every row, the free ones too
        self._numbers: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self._marker = ""
        self._set_names: dict[str, str] = {}  # the first in each section
        self._last_name: str | None = None  # of a column or a set, which a blank continues
        self._ignored_sets: set[tuple[str, str]] = set()
        self._opened: set[str] = set()

    def feed(self, number: int, line: str, split: Split) -> None:
        words, self._line, flush_left = line.split(), number, not line[0].isspace()
        keyword = words[0].upper()
        if keyword in _NONLINEAR and len(words) <= 2 and flush_left:
            raise ReadError(
                f"section {keyword} makes this a {_NONLINEAR[keyword]} model, not an LP"
            )
        alone = len(words) == 1 or (
            flush_left and words[1][0] == "*" and words[1] not in self._kinds
        )
        if keyword in _FURTHER_ROWS and self._section == "ROWS" and (alone or words[1].isdigit()):
            return
        if keyword in _SECTIONS and alone:
            if keyword in self._opened:
                raise ReadError(f"section {keyword} appears twice")
            self._section, self._last_name = keyword, None
            self._opened.add(keyword)
        elif keyword in _TITLED and (
            not self._section or (flush_left and (self._section in _TITLED or len(words) <= 2))
        ):
            self._section = keyword
            if len(words) > 1 and keyword != "NAME":
                self._data(words[1:])
        elif keyword.startswith("*") and not self._names_something(words):
            if keyword.strip("*"):
                self.draft.notes.append(
                    f"line {number} is taken for a comment: {line.strip()[:60]!r}"
                )
        elif self._section in ("", "NAME"):
            raise ReadError("expected an MPS section such as ROWS")
        elif len(words) == 1 and self._section not in _TITLED:
            raise ReadError(
                f"{words[0][:40]!r} is not a section that jaxlp knows, nor a whole entry"
            )
        else:
            fields = split(line)
            continues = self._section == "COLUMNS" and not line[: _FIXED_FIELDS[1][1]].strip()
            if (
                continues
                and self._last_name
                and fields[0] in self._kinds
                and _NUMBER.fullmatch(fields[-1 if len(fields) < 2 else 1])
            ):
                fields.insert(0, self._last_name)
            self._data(fields)

    def _names_something(self, words: list[str]) -> bool:
        """Only a star in column 1 starts a comment; Xpress begins names with one."""
        in_table = self._section in ("COLUMNS", "RHS", "RANGES", "OBJNAME")
        return in_table and (bool(words[0].strip("*")) or any(map(_NUMBER.fullmatch, words[2:3])))

    def _data(self, words: list[str]) -> None:
        if self._section in ("OBJSENSE", "OBJSENCE"):
            if not re.fullmatch(r"(MAX|MIN)(IMI[SZ]E)?", " ".join(words).upper()):
                raise ReadError("expected MAX or MIN")
            self.draft.maximize, self.has_sense = words[0].upper().startswith("MAX"), True
        elif self._section == "OBJNAME":
            if len(words) > 1 or (self._kinds and words[0] != self._objective):
                raise ReadError("expected one row's name, before ROWS")
            self._objective = words[0]
        elif self._section == "ROWS":
            self._row(self._uncommented(words, 2, ()))
        elif self._section == "COLUMNS":
            self._column(self._uncommented(words, 1, self._kinds))
        elif self._section == "BOUNDS":
            self._bound(self._uncommented(words, 3, self.draft.columns))
        else:
            self._limits(self._uncommented(words, 1, self._kinds))

    def _uncommented(self, words: list[str], first: int, names: Container[str]) -> list[str]:
        """A later field that begins with `$` or `*`, and names nothing, starts a comment."""
        starts = (
            k for k in range(first, len(words)) if words[k][0] in "$*" and words[k] not in names
        )
        start = next(starts, len(words))
        if len(words) == start + 2 and _NUMBER.fullmatch(words[-1]):  # it may be a slip in an entry
            self.draft.notes.append(
                f"line {self._line}: {' '.join(words[start:])[:60]!r} is taken for a comment"
            )
        return words[:start]

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise ReadError("expected a row type (N, E, L or G) and a name")
        kind, name = words[0].upper(), words[1]
        if name in self._kinds:
            raise ReadError(f"row {name} appears twice")
        self._kinds[name] = kind
        if kind != "N":
            self.draft.rows[name] = Row()
        elif self._objective is None:
            self._objective = name

    def _column(self, words: list[str]) -> None:
        draft = self.draft
        if (
            len(words) == 3
            and words[1].strip("'\"").upper() == "MARKER"
            and words[1] not in self._kinds
        ):
            self._marker = words[2].strip("'\"").upper()
            if self._marker not in ("INTORG", "INTEND"):
                raise ReadError("expected 'INTORG' or 'INTEND'")
            return
        column, self._last_name = draft.column(words[0]), words[0]
        if self._marker == "INTORG":
            draft.integers.add(words[0])
        for name, value in self._pairs(words[1:]):
            row = draft.objective if name == self._objective else draft.rows.get(name, Row())
            if column in row.entries:
                raise ReadError(f"the entry {words[0]} {name} appears twice")
            if math.isinf(value):
                raise ReadError("a coefficient must be finite")
            row.entries[column] = value

    def _limits(self, words: list[str]) -> None:
        is_read = self._in_first_set(words.pop(0) if len(words) % 2 else None)
        pairs = self._pairs(words)  # checked either way: the line may be of an unknown section
        if is_read:
            for name, value in pairs:
                if name in self._numbers[self._section]:
                    raise ReadError(f"the {self._section} entry {name} appears twice")
                if self._section == "RANGES" and self._kinds[name] == "N":
                    raise ReadError("a row of type N cannot have a range")
                self._numbers[self._section][name] = value

    def _pairs(self, words: list[str]) -> list[tuple[str, float]]:
        if len(words) % 2:
            raise ReadError("expected a name, then pairs of a row and a number")
        pairs = list(zip(words[::2], map(_number, words[1::2]), strict=True))
        for row, _ in pairs:
            if row not in self._kinds:
                raise ReadError(f"row {row!r} is not declared in ROWS")
        return pairs

    def _bound(self, words: list[str]) -> None:
        (kind, *rest), columns = words, self.draft.columns
        kind = kind.upper()
        if kind in ("SC", "SI"):
            raise ReadError("this model has semi-continuous variables, and is not an LP")
        if kind not in _BOUNDS:
            raise ReadError(f"unknown bound type {words[0]!r}")
        # Some writers give a value, which means nothing, to the types that need none.
        spare = len(rest) == 3 or (len(rest) == 2 and rest[1] not in columns and rest[0] in columns)
        value = _number(rest.pop()) if rest and (... in _BOUNDS[kind] or spare) else None
        if not self._in_first_set(rest.pop(0) if len(rest) == 2 else None):
            return
        if len(rest) == 1 and rest[0] not in columns and not _NUMBER.fullmatch(rest[0]):
            self.draft.column(rest[0])
            if not self._bounds_declare:
                self.draft.notes.append(
                    f"line {self._line}: {rest[0]!r} is not in COLUMNS, so it is read as a new "
                    "column with no entries; check its spelling"
                )
        if len(rest) != 1 or rest[0] not in columns:
            raise ReadError(f"column {' '.join(rest)!r} is not declared in COLUMNS")
        self.draft.bound(
            rest[0], self._line, *(value if side is ... else side for side in _BOUNDS[kind])
        )
        if kind in _INTEGER_BOUNDS:
            self.draft.integers.add(rest[0])

    def _in_first_set(self, name: str | None) -> bool:
        """Later sets are alternatives to the first, by the format's convention."""
        name = self._last_name = name or self._last_name
        if name is None or name == (first := self._set_names.setdefault(self._section, name)):
            return True
        if (self._section, name) not in self._ignored_sets:
            self._ignored_sets.add((self._section, name))
            self.draft.notes.append(
                f"{self._section} set {name!r} is ignored; only the first, {first!r}, is read"
            )
        return False

    def finish(self) -> None:
        draft, sides, ranges = self.draft, self._numbers["RHS"], self._numbers["RANGES"]
        if self._objective is not None and self._kinds.get(self._objective) != "N":
            raise ReadError(f"the objective {self._objective!r} is not a row of type N")
        draft.offset = 0 - sides.get(self._objective or "", 0.0)
        for name, row in draft.rows.items():
            kind, side = self._kinds[name], sides.get(name, 0.0)
            width = ranges.get(name, 0 if kind == "E" else math.inf)
            below = kind == "L" or (kind == "E" and width < 0)
            other = (-1 if below else 1) * abs(width)
            other += 0 if math.isinf(width) else side
            row.low, row.high = (other, side) if below else (side, other)

        if negative := draft.negative_uppers():
            draft.lower |= dict.fromkeys(negative, -math.inf)
            draft.notes.append(
                f"the negative upper bound of {listed(negative)} is read as removing the lower "
                "bound of 0; readers differ, so state that bound"
            )
        if bare := sorted(draft.integers - draft.lower.keys() - draft.upper.keys()):
            draft.upper |= dict.fromkeys(bare, 1.0)
            draft.notes.append(
                f"with no bounds stated, integer {listed(bare)} is read as lying between 0 and 1; "
                "readers differ"
            )


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        hint = "; write decimals with a point" if "," in text else ""
        raise ReadError(f"{text[:40]!r} is not a number{hint}")
    return float(text.lower().replace("d", "e"))


def _fixed_fields(line: str) -> list[str]:
    """Only this layout allows spaces in names, and card numbers after column 72."""
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    aligned = (
        "".join("".join(fields).split()) == "".join(line[:72].split()) and len(line.rstrip()) <= 80
    )
    return [field for field in fields if field] if aligned and any(fields) else line.split()


def read_mps(text: str) -> tuple[Draft, bool]:
    """The model, and whether the file states its sense."""
    lines = [
        (k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "*"
    ]
    end = next((i for i, (_, line) in enumerate(lines) if line.strip().upper() == "ENDATA"), None)
    if end is None and any(line.split()[0].upper() in ("NAME", "ROWS") for _, line in lines):
        raise ReadError("the file is truncated: it has no ENDATA line")
    body, after = (lines, []) if end is None else (lines[: end + 1], lines[end + 1 :])
    for number, line in after:
        if (keyword := line.split()[0].upper()) in {*_SECTIONS, *_NONLINEAR} - {"ENDATA"}:
            raise at_line(
                number, line, f"section {keyword} comes after ENDATA; expected one linear model"
            )

    # OR-Tools names a column with no entries in BOUNDS alone. Elsewhere that may be a slip.
    bounds_declare = text.startswith(f"* {OR_TOOLS_MARK}")
    failures = []
    for split in (str.split, _fixed_fields):
        reader = _Reader(bounds_declare)
        try:
            for number, line in body:
                reader.feed(number, line, split)
        except ReadError as error:
            failures.append((number, at_line(number, line, str(error))))
            continue
        reader.finish()
        if after:
            reader.draft.notes.append(
                f"line {after[0][0]} comes after ENDATA, and is ignored: {after[0][1][:60]!r}"
            )
        return reader.draft, reader.has_sense
    raise max(failures, key=lambda failure: failure[0])[1]
