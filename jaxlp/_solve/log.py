"""The per-iteration log."""

from __future__ import annotations

from typing import Any

import jax

from jaxlp._inputs import is_traced
from jaxlp._solution import Solution, Status


def print_log(solution: Solution, record: Any) -> None:
    columns = (
        record.objective,
        record.gap,
        record.residual,
        record.dual_residual,
        record.alpha,
        record.tau,
    )
    operands = (solution.status, solution.nit, columns)
    if is_traced(operands):
        jax.debug.callback(_print, *operands)
    else:
        _print(*jax.device_get(operands))


def _print(status: Any, nit: Any, columns: Any) -> None:
    lines = ["iter        objective       gap    primal      dual   alpha     tau"]
    for k, (objective, gap, primal, dual, alpha, tau) in enumerate(
        zip(*jax.device_get(columns), strict=True)
    ):
        if k > nit:
            break
        lengths = f" {alpha:7.4f} {tau:7.4f}" if k < nit else ""
        lines.append(f"{k:4d} {objective:16.8e} {gap:9.2e} {primal:9.2e} {dual:9.2e}{lengths}")
    print("\n".join([*lines, Status(int(status)).name]))
