"""The sensitivity report of `jaxlp solve --ranging`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlp._batch.ranging import ranging
from jaxlp._core.basis import AT_LOWER, AT_UPPER, BASIC, FREE
from jaxlp._modelling.model import Model
from jaxlp._solution import Solution

Report = dict[str, dict[str, dict[str, Any]]]  # by section, by name and by heading
_STATES = {AT_LOWER: "lower", BASIC: "basic", AT_UPPER: "upper", FREE: "free"}


def sensitivity_report(model: Model, solution: Solution, memory_limit: float | None) -> Report:
    """Of a variable's or a row's two limits, it has the one that binds, or else the nearer."""
    lp = model.lp
    found, ranges = jax.device_get((solution, ranging(lp, solution, memory_limit=memory_limit)))
    n, m_eq = len(found.x), len(found.u_eq)

    def limit_of(word: str, code: int, value: float, *sides: tuple[float, Any]) -> dict[str, float]:
        (low, _), (high, _) = sides
        is_upper = code == AT_UPPER or (code != AT_LOWER and high - value < value - low)
        limit, (least, most) = sides[bool(is_upper)]
        return {word: limit, f"least_{word}": least, f"greatest_{word}": most}

    columns, rows = {}, {}
    for j, name in enumerate(model.column_names):
        code, x, (least, most) = found.basis[j], found.x[j], ranges.c[j]
        sides = (lp.lower[j], ranges.lower[j]), (lp.upper[j], ranges.upper[j])
        columns[name] = {
            "state": _STATES[code],
            "value": x,
            "reduced_cost": found.v[j],
            "cost": lp.c[j],
            "least_cost": least,
            "greatest_cost": most,
        } | limit_of("bound", code, x, *sides)
    for i, name in enumerate(model.eq_names):
        code, b = found.basis[n + i], lp.b_eq[i]
        state = {
            "state": "basic" if code == BASIC else "equal",
            "activity": b,
            "dual": found.u_eq[i],
        }
        rows[name] = state | limit_of("limit", code, b, *[(b, ranges.b_eq[i])] * 2)
    if model.ub_names:
        activities = lp.A_ub @ found.x
        lows = np.full(len(activities), -np.inf) if lp.b_lb is None else lp.b_lb
    for i, name in enumerate(model.ub_names):
        code, activity = found.basis[n + m_eq + i], activities[i]
        sides = (lows[i], ranges.b_lb[i]), (lp.b_ub[i], ranges.b_ub[i])
        state = {"state": _STATES[code], "activity": activity, "dual": found.u_ub[i]}
        rows[name] = state | limit_of("limit", code, activity, *sides)
    return {"columns": columns, "rows": rows}


def for_json(report: Report) -> Report:
    """JSON has no infinity, so that is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(part) for key, part in value.items()}
        return value if isinstance(value, str) else float(value) if math.isfinite(value) else None

    return plain(report)


def report_lines(report: Report) -> Iterator[str]:
    for section, entries in report.items():
        if not entries:
            continue
        headings = [key.replace("_", " ") for key in next(iter(entries.values()))]
        table = [[section.removesuffix("s"), *headings]] + [
            [name, *(a if isinstance(a, str) else f"{a + 0:.7g}" for a in entry.values())]
            for name, entry in entries.items()
        ]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        yield ""
        for name, *cells in table:
            yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
