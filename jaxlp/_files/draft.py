"""A model as a reader builds it up, by name."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np
import scipy.sparse

from jaxlp._core.form import INFINITE_BOUND
from jaxlp._files.text import ReadError
from jaxlp._modelling.model import Model
from jaxlp._problem import LP


@dataclasses.dataclass(slots=True)
class Row:
    entries: dict[int, float] = dataclasses.field(default_factory=dict)  # by column
    low: float = -math.inf
    high: float = math.inf


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if names[5:] else "")


class Draft:
    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.rows: dict[str, Row] = {}
        self.objective = Row()
        self.offset = 0.0
        self.maximize = False
        self.lower: dict[str, float] = {}  # only those that the file states
        self.upper: dict[str, float] = {}
        self.integers: set[str] = set()
        self.notes: list[str] = []  # warnings

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def bound(
        self, name: str, line: int, lower: float | None = None, upper: float | None = None
    ) -> None:
        self.column(name)
        for side, bounds, value in (("lower", self.lower, lower), ("upper", self.upper, upper)):
            if value is None:
                continue
            if math.isfinite(old := bounds.get(name, math.inf)) and old != value:
                self.notes.append(
                    f"line {line}: the {side} bound of {name!r} is changed from {old} to {value}"
                )
            bounds[name] = value

    def negative_uppers(self) -> list[str]:
        """The columns whose upper bound contradicts the default lower one."""
        return [name for name, upper in self.upper.items() if upper < 0 and name not in self.lower]

    def finished(self, relax_integers: bool) -> Model:
        if not self.columns:
            raise ReadError("the model has no variables")
        if self.integers and not relax_integers:
            raise ReadError(
                "this is an integer model; to solve its LP relaxation, "
                "pass relax_integers=True (--relax-integers)"
            )
        equal = {name: row for name, row in self.rows.items() if row.low == row.high}
        others = {name: row for name, row in self.rows.items() if name not in equal}
        blocks: dict[str, object] = {}
        if equal:
            blocks |= {
                "A_eq": self._matrix([*equal.values()]),
                "b_eq": [row.high for row in equal.values()],
            }
        if others:
            low, high = _open_ended([(row.low, row.high) for row in others.values()])
            blocks |= {"A_ub": self._matrix([*others.values()]), "b_ub": high}
            blocks["b_lb"] = low if (low > -np.inf).any() else None
        lower, upper = _open_ended(
            [(self.lower.get(k, 0), self.upper.get(k, np.inf)) for k in self.columns]
        )
        c = self._matrix([self.objective]).toarray()[0]
        lp = LP(c, **blocks, lower=lower, upper=upper, offset=self.offset, maximize=self.maximize)
        return Model(lp, tuple(self.columns), tuple(equal), tuple(others))

    def _matrix(self, rows: list[Row]) -> scipy.sparse.csr_array:
        starts = np.cumsum([0, *(len(row.entries) for row in rows)])
        columns = np.fromiter(
            itertools.chain.from_iterable(row.entries for row in rows), np.int64, starts[-1]
        )
        values = np.fromiter(
            itertools.chain.from_iterable(row.entries.values() for row in rows), float, starts[-1]
        )
        matrix = scipy.sparse.csr_array((values, columns, starts), (len(rows), len(self.columns)))
        matrix.eliminate_zeros()
        return matrix.sorted_indices()


def _open_ended(limits: list[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(limits, float).T
    return (
        np.where((low <= -INFINITE_BOUND) & (low < high), -np.inf, low),
        np.where((high >= INFINITE_BOUND) & (low < high), np.inf, high),
    )
