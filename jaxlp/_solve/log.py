"""The per-iteration log."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np

from jaxlp._core.record import Record, Stage
from jaxlp._inputs import is_traced
from jaxlp._solution import Solution, Status, Tier

_HEADING = "iter        objective       gap    primal      dual   alpha     tau  tier"
_ATTEMPTS = {Stage.QUICK: "", Stage.QUICK_IN_FLOAT32: "in float32", Stage.BIG_M: "big M"}


def print_log(solution: Solution, records: tuple[Record, ...]) -> None:
    scalars = tuple(r._replace(x=None, u=None, v=None, eta=None) for r in records)
    operands = (solution.status, solution.nit, solution.tier, scalars)
    if is_traced(operands):
        jax.debug.callback(_print, *operands)
    else:
        _print(*operands)


def _lines(tier: Tier, record: Record) -> Iterator[str]:
    for k in np.flatnonzero(record.stage):
        stage = Stage(abs(int(record.stage[k])))
        attempt = _ATTEMPTS.get(stage, stage.name.lower().replace("_", " "))
        names = filter(None, [tier.name.lower(), attempt, "pivoted" * int(record.stage[k] < 0)])
        errors = (f"{a[k]:9.2e}" for a in (record.gap, record.residual, record.dual_residual))
        alpha, tau = record.alpha[k], record.tau[k]
        lengths = f"{alpha:7.4f} {tau:7.4f}" if alpha or tau else " " * 15
        yield f"{k:4d} {record.objective[k]:16.8e} {' '.join(errors)} {lengths}  {', '.join(names)}"


def _print(*operands: object) -> None:
    status, nit, decider, records = jax.device_get(operands)
    lines = [_HEADING]
    if decider == Tier.BASIS:
        lines.append(f"basis tier: {max(int(nit) - 1, 0)} exchanges")
    for tier, record in zip((Tier.QUICK, Tier.CAREFUL)[-len(records) :], records, strict=True):
        lines += _lines(tier, record)
    print("\n".join([*lines, Status(int(status)).name]))
