"""`Model`: a problem with names, which can be varied and reported by name."""

from __future__ import annotations

import collections
import dataclasses
import difflib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlp._inputs import as_array, known_value, reject_nan, with_own_constants
from jaxlp._modelling.arrays import anywhere_in_batch, with_entries, with_more_entries
from jaxlp._modelling.table import table_of
from jaxlp._problem import LP, Data, require_lp
from jaxlp._solution import Solution
from jaxlp._sparse import Sparse


@dataclasses.dataclass(frozen=True)
class Model:
    """An `LP` with names for its columns, its `A_eq` rows and its `A_ub` rows.

    Raises:
        ValueError: if there are too few names or too many, or two rows or two columns share one.
    """

    lp: LP
    column_names: tuple[str, ...]
    eq_names: tuple[str, ...] = ()
    ub_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_lp(self.lp)
        data = self.lp._data
        counts = {"column": data.c.shape[-1], "eq": data.equalities, "ub": data.inequalities}
        for kind, count in counts.items():
            vars(self)[f"{kind}_names"] = _names(kind, getattr(self, f"{kind}_names"), count)
        _reject_repeats("column_names", self.column_names)
        _reject_repeats("eq_names and ub_names", self.eq_names + self.ub_names)

    @functools.cached_property
    def _limits(self) -> list[tuple[str, ...]]:
        """The arrays that limit each inequality. `vary` passes them on, as it may trace them."""
        data, count = self.lp._data, len(self.ub_names)

        def is_there(limit: Any) -> np.ndarray:
            if limit is None or (known := known_value(limit)) is None:
                return np.full(count, limit is not None)
            return anywhere_in_batch(np.isfinite(known))

        return [
            ("b_lb", "b_ub") if low and high else ("b_lb",) if low else ("b_ub",)
            for low, high in zip(is_there(data.b_lb), is_there(data.b_ub), strict=True)
        ]

    @functools.cached_property
    def _labels(self) -> Any:
        """The index of the pandas objects that it was varied by."""
        return None

    @with_own_constants
    def vary(
        self,
        *,
        rhs: Mapping[str, Any] | None = None,
        cost: Mapping[str, Any] | None = None,
        lower: Mapping[str, Any] | None = None,
        upper: Mapping[str, Any] | None = None,
        coefficient: Mapping[tuple[str, str], Any] | None = None,
    ) -> Model:
        """A copy with some numbers changed, by name. An array of them makes a batch.

        Each argument maps names to numbers or arrays, which may be traced. A pandas DataFrame is
        such a mapping, with a row for each instance. What does not vary stays shared, and a sparse
        matrix stays sparse.

        Args:
            rhs: by row, the limit that the row has. One with two limits takes a pair (low, high),
                in which None keeps a limit as it is.
            cost, lower, upper: by column.
            coefficient: by (row, column). The entry may be zero in the model.

        Returns:
            The varied `Model`.

        Example:
            >>> model = jaxlp.Model(jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1]), ["a", "b"], ["sum"])
            >>> print(jaxlp.solve_batch(model.vary(rhs={"sum": [2, 3]}).lp).fun)
            [2. 3.]
        """
        changes, data = _Changes(self), self.lp._data
        for name, value in _items("rhs", rhs):
            changes.set_limits(name, value)
        for argument, field, given in (
            ("cost", "c", cost),
            ("lower", "lower", lower),
            ("upper", "upper", upper),
        ):
            for name, value in _items(argument, given):
                changes.set(f"{argument}[{name!r}]", field, changes.column(argument, name), value)
        for key, value in _items("coefficient", coefficient):
            if not isinstance(key, tuple) or len(key) != 2:
                raise ValueError(f"coefficient has the key {key!r}; expected a pair (row, column)")
            (block, i), j = (
                changes.row("coefficient", key[0]),
                changes.column("coefficient", key[1]),
            )
            changes.set(f"coefficient[{key!r}]", f"A_{block}", i * data.c.shape[-1] + j, value)
        varied = dataclasses.replace(self, lp=self.lp.replace(**dict(changes.applied(data))))
        vars(varied).update(_limits=self._limits, _labels=changes.labels)
        return varied

    def table(self, solution: Solution) -> Any:
        """The solution by name, with a row for each instance. Needs the `pandas` extra.

        An instance that is not OPTIMAL has its status, and NaN for every number.

        Args:
            solution: that of this model's `lp`.

        Returns:
            A pandas DataFrame with the columns "status", which holds names such as "OPTIMAL", and
            "objective"; ("x", name) and ("reduced_cost", name) for each column; and ("dual", name)
            and ("slack", name) for each row. A slack is the distance to the row's nearer limit.

        Example:
            >>> model = jaxlp.Model(jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1]), ["a", "b"], ["sum"])
            >>> model.table(jaxlp.solve(model.lp))["x", "a"].tolist()
            [1.0]
        """
        rows = self.eq_names + self.ub_names
        return table_of(self.lp, solution, self.column_names, rows, self._labels)


def _names(kind: str, given: Any, count: int) -> tuple[str, ...]:
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise TypeError(f"{kind}_names is {given!r}; expected a sequence of strings")
    names = tuple(given)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"{kind}_names contains {name!r}; expected strings")
    if len(names) != count:
        owner = "columns" if kind == "column" else f"rows in A_{kind}"
        raise ValueError(f"{kind}_names has {len(names)} names, but lp has {count} {owner}")
    return tuple(map(str, names))


def _reject_repeats(argument: str, names: Sequence[Any]) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"{name!r} occurs {count} times in {argument}; expected it once")


def _items(argument: str, given: Any) -> list[tuple[Any, Any]]:
    if given is not None and not hasattr(given, "items"):
        raise TypeError(
            f"{argument} is {type(given).__name__}; expected a mapping from names, or a DataFrame"
        )
    items = [] if given is None else list(given.items())
    _reject_repeats(argument, [name for name, _ in items])
    return items


class _Change(NamedTuple):
    place: int  # in a matrix, counted along its rows
    value: Any


class _Changes:
    """Checks each new value against the model and against the values before it."""

    def __init__(self, model: Model) -> None:
        self.model, self.batch, self.labels = model, model.lp.batch_shape, model._labels
        self.columns = {name: j for j, name in enumerate(model.column_names)}
        self.rows = {name: ("eq", i) for i, name in enumerate(model.eq_names)}
        self.rows |= {name: ("ub", i) for i, name in enumerate(model.ub_names)}
        self.by_field: dict[str, list[_Change]] = collections.defaultdict(list)

    def row(self, argument: str, name: str) -> tuple[str, int]:
        if name not in self.rows:
            raise _unknown(argument, name, "row", self.rows, "column" * (name in self.columns))
        return self.rows[name]

    def column(self, argument: str, name: str) -> int:
        if name not in self.columns:
            raise _unknown(argument, name, "column", self.columns, "row" * (name in self.rows))
        return self.columns[name]

    def set_limits(self, name: str, value: Any) -> None:
        (block, i), label = self.row("rhs", name), f"rhs[{name!r}]"
        fields = ("b_eq",) if block == "eq" else self.model._limits[i]
        if len(fields) == 1:
            if isinstance(value, tuple) and len(value) == 2:
                raise ValueError(
                    f"{label} is a pair, but that row has one limit; for two instances pass a list"
                )
            self.set(label, fields[0], i, value)
            return
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError(f"{label} must be a pair (low, high), since that row has two limits")
        for field, part in zip(fields, value, strict=True):
            if part is not None:
                self.set(label, field, i, part)

    def set(self, label: str, field: str, place: int, value: Any) -> None:
        if hasattr(value, "iloc"):
            if self.labels is not None and not self.labels.equals(value.index):
                raise ValueError(
                    f"{label} has another index than the values before it; align them first"
                )
            self.labels = value.index
        old = getattr(self.model.lp._data, field)
        array = as_array(label, value, (old.values if isinstance(old, Sparse) else old).dtype)
        reject_nan(label, array, allow_inf=field not in ("c", "A_eq", "A_ub"))
        try:
            self.batch = np.broadcast_shapes(self.batch, array.shape)
        except ValueError:
            raise ValueError(
                f"{label} has shape {array.shape}, which does not broadcast with the batch's "
                f"{self.batch}"
            ) from None
        self.by_field[field].append(_Change(place, array))

    def applied(self, data: Data) -> Iterator[tuple[str, Any]]:
        for field, changes in self.by_field.items():
            old, (places, values) = getattr(data, field), map(list, zip(*changes, strict=True))
            if isinstance(old, Sparse):
                yield field, _with_coefficients(old, places, values)
            elif field in ("A_eq", "A_ub"):
                new = with_entries(old.reshape(*old.shape[:-2], -1), places, values)
                yield field, new.reshape(*new.shape[:-1], *old.shape[-2:])
            else:
                yield field, with_entries(old, places, values)


def _with_coefficients(matrix: Sparse, places: list[int], values: list[Any]) -> Sparse:
    """The pattern grows where it lacks a place. Where it repeats one, the repeats become zero."""
    rows, columns, shape = matrix.pattern.arguments
    held = rows.astype(np.int64) * shape[1] + columns
    lacking = np.setdiff1d(places, held)
    zeros = np.zeros(len(lacking), matrix.values.dtype)
    grown, held = (
        with_more_entries(matrix, zeros, *np.divmod(lacking, shape[1]), shape),
        np.r_[held, lacking],
    )
    entries, wanted = np.flatnonzero(np.isin(held, places)), dict(zip(places, values, strict=True))
    new = [wanted.pop(place, np.zeros((), zeros.dtype)) for place in held[entries].tolist()]
    return Sparse(with_entries(grown.values, entries.tolist(), new), grown.pattern)


class _UnknownNameError(KeyError, ValueError):
    def __str__(self) -> str:
        return self.args[0]


def _unknown(argument: str, name: Any, kind: str, known: Any, other_kind: str) -> Exception:
    by_lower_case = {own.lower(): own for own in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=3, cutoff=0.5)
    near = near or difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0)
    hint = f"; did you mean {' or '.join(repr(by_lower_case[own]) for own in near)}?" * bool(near)
    but = f", but a {other_kind}" * bool(other_kind)
    return _UnknownNameError(
        f"{argument} names {name!r}, which is no {kind} of the model{but}{hint}"
    )
