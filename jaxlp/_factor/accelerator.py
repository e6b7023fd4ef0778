"""A model of an accelerator's costs, which sets how much of a sparse factor is made dense.

The figures are round ones for an A100. They come from its data sheet, and not from timings.
"""

from __future__ import annotations

import functools

import jax
import numpy as np

from jaxlp._factor.ordering import Ordering, order_rows, pairs
from jaxlp._factor.pattern import Pattern

LAUNCH_SECONDS = 5e-6
BYTES_A_SECOND = 2e12
OPERATIONS_A_SECOND = 2e12  # in batched factorisations, a tenth of the peak
_ASSUMED_MEMORY = 16 * 2**30  # when compiling for a device that is not here
NOMINAL_BATCH = 4096

# Launches for each level in one iteration: its updates, and four substitutions.
_LEVEL_LAUNCHES = 15
# Bytes that one iteration moves for an indexed operation, and for an entry of a dense factor.
INDEXED_BYTES, _DENSE_BYTES = 16, 32
# Up to this order a dense factor fits, and the loop keeps to a handful of launches.
_DENSE_ORDER = 512
# Beyond that, levels are rationed, so that a small batch is not all launches either.
_MOST_LEVELS = 40


def device_memory() -> int:
    on_accelerator = jax.default_backend() != "cpu"
    stats = jax.local_devices()[0].memory_stats() if on_accelerator else None
    return (stats or {}).get("bytes_limit", _ASSUMED_MEMORY)


@functools.lru_cache(maxsize=32)
def ordering_for(pattern: Pattern, wide: bool) -> Ordering:
    """On an accelerator, the levels that save more than their launches cost; the rest is dense."""
    full, m = order_rows(pattern), pattern.shape[0]
    if not wide:
        return full
    updates, fill, eliminated = (
        np.cumsum([0, *map(measure, full.levels)])
        for measure in (
            lambda level: pairs(level.counts).sum(),
            lambda level: len(level.neighbours) + len(level.pivots),
            lambda level: len(level.pivots),
        )
    )
    tail = (m - eliminated).astype(float)
    moved = INDEXED_BYTES * (updates + 4 * fill) + _DENSE_BYTES * tail**2
    work = moved / BYTES_A_SECOND + tail**3 / 3 / OPERATIONS_A_SECOND
    seconds = LAUNCH_SECONDS * _LEVEL_LAUNCHES * np.arange(len(tail)) + NOMINAL_BATCH * work
    kept = int(np.argmin(seconds[: 1 + (_MOST_LEVELS if m > _DENSE_ORDER else 0)]))
    return Ordering(
        full.levels[:kept],
        np.sort(np.concatenate([full.tail, *(level.pivots for level in full.levels[kept:])])),
        full.dense_columns,
        full.updates - int(updates[-1] - updates[kept]),
        int(fill[kept]),
    )
