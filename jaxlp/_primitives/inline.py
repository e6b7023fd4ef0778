"""A whole route as one traced program, for the caller's own to hold."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.target import Target
from jaxlp._runtime.axes import batch_shape, instances
from jaxlp._runtime.route import Call, OnTile, route_of
from jaxlp._runtime.tiles import in_tiles

# On CPU, a later leg looks for its instances among this many at a time. It searches again for each
# of its tiles, so a larger window makes a batch with many hard instances quadratic.
_SEARCH_WINDOW = 4096


def all_legs(
    *arrays: Array, call: Call, target: Target, most_lanes: int | None, unused: frozenset[int]
) -> list[Array]:
    """The first leg on every instance, and each later one on those that are left for it.

    The `unused` results are not stored, and come back as zeros.
    """
    batch = batch_shape(arrays, call.axes)
    total = math.prod(batch)
    if not total:
        return [jnp.zeros((*batch, *s.shape), s.dtype) for s in call.shapes]
    first, *later = route_of(call, target, from_host=False)
    unused -= set(jax.tree.leaves(call.kernel.handed(call.results(range(len(call.shapes))))))

    def used(every: Sequence[Any]) -> list[Any]:
        return [item for k, item in enumerate(every) if k not in unused]

    def completed(results: Sequence[Array]) -> list[Array]:
        own, count = iter(results), len(results[0])
        shapes = enumerate(call.shapes)
        return [
            jnp.zeros((count, *s.shape), s.dtype) if k in unused else next(own) for k, s in shapes
        ]

    def lanes_of(tile: OnTile) -> int:
        return min(tile.leg.tiling.lanes(total), most_lanes or total)

    def on_tile(tile: OnTile) -> Callable[..., list[Array]]:
        return tile.function(gathers_regions=tile.leg.is_rare or tile.leg.tiling.is_small)

    window = total if target.is_accelerator else min(total, _SEARCH_WINDOW)

    def waiting(tile: OnTile, start: Array, results: list[Array]) -> Array:
        part = [lax.dynamic_slice_in_dim(result, start, window) for result in results]
        return call.pending(tile.leg, completed(part))

    def take_up(tile: OnTile, start: Array, results: list[Array]) -> list[Array]:
        counts = jnp.cumsum(waiting(tile, start, results), dtype=jnp.int32)
        # Spare lanes repeat the last instance. Their results are dropped: of several writes to one
        # place, an accelerator may keep a different one in each field.
        ranks = jnp.arange(1, lanes_of(tile) + 1, dtype=jnp.int32)
        index = start + jnp.searchsorted(
            counts, jnp.minimum(ranks, counts[-1]), method="compare_all"
        )
        place = jnp.where(ranks <= counts[-1], index, total + ranks)
        pairs = zip(arrays, call.axes, strict=True)
        parts = [instances(a, own, batch, index) if own else a for a, own in pairs]
        if tile.leg.resumes:
            parts += completed(
                [result.at[index].get(mode="promise_in_bounds") for result in results]
            )
        return [
            result.at[place].set(part, mode="drop", unique_indices=True)
            for result, part in zip(results, used(on_tile(tile)(*parts)), strict=True)
        ]

    def clear_window(tile: OnTile, number: Any, results: list[Array]) -> list[Array]:
        start = jnp.int32(jnp.minimum(number * window, total - window))
        return lax.while_loop(
            lambda r: waiting(tile, start, r).any(),
            functools.partial(take_up, tile, start),
            results,
        )

    opening = on_tile(first)
    results = in_tiles(
        lambda *t: used(opening(*t)), arrays, call.axes, used(call.shapes), lanes_of(first)
    )
    for tile in later:
        clear, windows = functools.partial(clear_window, tile), jnp.int32(-(-total // window))
        results = (
            clear(0, results)
            if total == window
            else lax.fori_loop(jnp.int32(0), windows, clear, results)
        )
    return [result.reshape((*batch, *result.shape[1:])) for result in completed(results)]
