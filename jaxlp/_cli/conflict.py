"""The report of `jaxlp solve --conflict`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlp._modelling.conflict import Conflict
from jaxlp._modelling.model import Model


def conflict_report(model: Model, found: Conflict) -> dict[str, Any]:
    return {
        "irreducible": bool(found.irreducible),
        "rows": [*itertools.compress(model.eq_names + model.ub_names, [*found.eq, *found.ub])],
        "lower": [*itertools.compress(model.column_names, found.lower)],
        "upper": [*itertools.compress(model.column_names, found.upper)],
    }


def conflict_lines(model: Model, report: dict[str, Any]) -> Iterator[str]:
    lp = model.lp
    limits = {name: f"= {lp.b_eq[i]:.7g}" for i, name in enumerate(model.eq_names)}
    for i, name in enumerate(model.ub_names):
        sides = (">=", -np.inf if lp.b_lb is None else lp.b_lb[i]), ("<=", lp.b_ub[i])
        limits[name] = " and ".join(f"{sign} {b:.7g}" for sign, b in sides if np.isfinite(b))
    spare = "none can be left out" if report["irreducible"] else "some may not be needed"
    yield f"These cannot all hold, and {spare}:"
    yield from (f"  row    {name} {limits[name]}" for name in report["rows"])
    for side, sign in (("lower", ">="), ("upper", "<=")):
        bounds = dict(zip(model.column_names, getattr(lp, side), strict=True))
        yield from (f"  bound  {name} {sign} {bounds[name]:.7g}" for name in report[side])
