"""What the basis tier and the crossover cost, reckoned from counts so that runs repeat.

The figures are from profiles on one CPU core.
"""

from __future__ import annotations

from typing import Any

from jaxlp._factor.costs import device_memory
from jaxlp._factor.plan import Plan
from jaxlp._lanes.tiers import Tiling

CHOOSING_SECONDS = 1.2e-3  # a sample's own call, and its comparison
# An accelerator applies every update that there is room for, in each exchange.
MOST_WIDE_EXCHANGES = 32
_EXCHANGE_LIMITS = (16, 32, 64, 128, 256, 512)
_LANES = 32
_MEMORY_SHARE, _MOST_WIDE_LANES = 0.25, 512


def walk_seconds(plan: Plan, exchanges: Any) -> Any:
    """For one instance, with its verification."""
    size, entries = plan.rows + plan.columns, plan.rows * plan.columns
    each_exchange = 300 + size * (3 + 0.04 * exchanges)
    return 1e-9 * (1000 + 35 * size + 0.03 * entries + exchanges * each_exchange)


def single_seconds(in_tile: float) -> float:
    """For an instance that the quick tier solves alone, given its time in a tile."""
    return 2e-4 + 4 * in_tile


def tableau_seconds(plan: Plan) -> float:
    return 2e-3 + 2.5e-8 * plan.rows * plan.columns


def crossover_seconds(plan: Plan) -> float:
    """About a pivot for each row, of which a sparse one changes few rows."""
    m, n = plan.rows, plan.columns
    changed = m if plan.pattern is None else 0.1 * m
    return 5e-5 + 1e-9 * (3 * (m + n) * m + 0.3 * min(m, n) * changed * n)


def most_exchanges(plan: Plan) -> int:
    """About as many as take the time of the quick tier."""
    quick = plan.tilings(wide=False, shared=True)[0].seconds
    return next(
        (k for k in _EXCHANGE_LIMITS if walk_seconds(plan, k) > quick), _EXCHANGE_LIMITS[-1]
    )


def shared_tiling(plan: Plan, quick: Tiling, wide: bool) -> Tiling:
    seconds = walk_seconds(plan, 2)
    if wide:
        size = 8 * 4 * MOST_WIDE_EXCHANGES * (plan.rows + plan.columns)
        return Tiling(
            1, max(min(quick.most, int(_MEMORY_SHARE * device_memory()) // size), 1), seconds
        )
    return Tiling(_LANES, _LANES, seconds)


def tableau_bytes(plan: Plan) -> int:
    """For a crossover; or for the two bases that a batch may try, by rows and by columns."""
    return 8 * 4 * plan.rows * plan.columns


def crossover_tiling(plan: Plan, wide: bool) -> Tiling:
    lanes = int(_MEMORY_SHARE * device_memory()) // max(tableau_bytes(plan), 1) if wide else 1
    return Tiling(1, max(min(lanes, _MOST_WIDE_LANES), 1), crossover_seconds(plan))
