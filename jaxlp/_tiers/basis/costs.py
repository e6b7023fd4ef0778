"""What the basis tier and the crossover cost, reckoned from counts so that runs repeat.

The figures are from profiles on one CPU core.
"""

from __future__ import annotations

from typing import Any

from jaxlp._factor.plan import Plan

# A matrix may differ from the shared one in this many rows, or columns, and in no more than the
# second share of them. Each costs about two exchanges, and every instance keeps room for them all.
MOST_CHANGED_LINES, MOST_CHANGED_SHARE = 8, 0.25
CHOOSING_SECONDS = 1.2e-3  # a sample's own call, and its comparison


def walk_seconds(plan: Plan, exchanges: Any, has_own_matrix: bool = False) -> Any:
    """For one instance, with its verification."""
    size, entries = plan.rows + plan.columns, plan.rows * plan.columns
    each_exchange = 300 + size * (3 + 0.04 * exchanges)
    opening = (1000 + 35 * size + 0.03 * entries) * (3 if has_own_matrix else 1)
    return 1e-9 * (opening + exchanges * each_exchange)


def tableau_seconds(plan: Plan) -> float:
    return 2e-3 + 2.5e-8 * plan.rows * plan.columns


def crossover_seconds(plan: Plan) -> float:
    """About a pivot for each row, which in a sparse model changes a tenth of the tableau."""
    m, n = plan.rows, plan.columns
    changed = m if plan.pattern is None else 0.1 * m
    return 5e-5 + 1e-9 * (3 * (m + n) * m + 0.3 * min(m, n) * changed * n)


def tableau_bytes(plan: Plan) -> int:
    """For a crossover; or for the two bases that a batch may try, by rows and by columns."""
    return 8 * 4 * plan.rows * plan.columns
