"""A route over a batch, as one traced program."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.axes import Axes, batch_shape, instances
from jaxlp._lanes.regions import in_regions
from jaxlp._lanes.route import Route, Tier

# On CPU, a later tier looks for its instances among this many at a time. It searches again for each
# of its tiles, so a larger window makes a batch with many hard instances quadratic.
_SEARCH_WINDOW = 4096


def in_tiles(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    axes: Sequence[Axes],
    shapes: Sequence[Any],
    lanes: int,
    count: Any = None,
) -> list[Array]:
    """Maps a function of one tile over the flattened batch, or over its first `count` instances."""
    batch = batch_shape(arrays, axes)
    total = math.prod(batch)

    def tile_of(array: Array, own: Axes, start: Any) -> Array:
        if not own:
            return array
        if len(own) < len(batch):
            return instances(array, own, batch, start + jnp.arange(lanes, dtype=jnp.int32))
        return lax.dynamic_slice_in_dim(
            array.reshape(total, *array.shape[len(own) :]), start, lanes
        )

    def run_tile(start: Any) -> Sequence[Array]:
        return function(*(tile_of(a, own, start) for a, own in zip(arrays, axes, strict=True)))

    def store_tile(index: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(index * lanes, total - lanes)  # the last tile overlaps, not pads
        pairs = zip(results, run_tile(start), strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, tile, start, 0) for whole, tile in pairs]

    if total == lanes:
        return list(run_tile(0))
    tiles = jnp.int32(-(-(total if count is None else count) // lanes))
    empty = [jnp.zeros((total, *s.shape), s.dtype) for s in shapes]
    return lax.fori_loop(jnp.int32(0), tiles, store_tile, empty)


def all_tiers(
    *arrays: Array, route: Route, most_lanes: int | None, unused: frozenset[int]
) -> list[Array]:
    """The first tier on every instance, and each later one on those that are left for it.

    The `unused` results are not stored, and come back as zeros.
    """
    call = route.call
    batch = batch_shape(arrays, call.axes)
    total = math.prod(batch)
    if not total:
        return [jnp.zeros((*batch, *s.shape), s.dtype) for s in call.shapes]
    first, *later = route.tiers
    unused -= set(jax.tree.leaves(call.kernel.handed(call.results(range(len(call.shapes))))))

    def used(every: Sequence[Any]) -> list[Any]:
        return [item for k, item in enumerate(every) if k not in unused]

    def completed(results: Sequence[Array]) -> list[Array]:
        own, count = iter(results), len(results[0])
        shapes = enumerate(call.shapes)
        return [
            jnp.zeros((count, *s.shape), s.dtype) if k in unused else next(own) for k, s in shapes
        ]

    def lanes_of(tier: Tier) -> int:
        return min(tier.tiling.lanes(total), most_lanes or total)

    def on_tile(tier: Tier) -> Callable[..., list[Array]]:
        function: Any = route.on_tile(tier)
        return in_regions(function) if tier.is_rare or tier.tiling.is_small else function

    window = total if route.target.is_accelerator else min(total, _SEARCH_WINDOW)

    def waiting(tier: Tier, start: Array, results: list[Array]) -> Array:
        part = [lax.dynamic_slice_in_dim(result, start, window) for result in results]
        return call.pending(tier, completed(part))

    def take_up(tier: Tier, start: Array, results: list[Array]) -> list[Array]:
        counts = jnp.cumsum(waiting(tier, start, results), dtype=jnp.int32)
        # Spare lanes repeat the last instance. Their results are dropped: of several writes to one
        # place, an accelerator may keep a different one in each field.
        ranks = jnp.arange(1, lanes_of(tier) + 1, dtype=jnp.int32)
        index = start + jnp.searchsorted(
            counts, jnp.minimum(ranks, counts[-1]), method="compare_all"
        )
        place = jnp.where(ranks <= counts[-1], index, total + ranks)
        pairs = zip(arrays, call.axes, strict=True)
        tiles = [instances(a, own, batch, index) if own else a for a, own in pairs]
        if tier.resumes:
            tiles += completed(
                [result.at[index].get(mode="promise_in_bounds") for result in results]
            )
        return [
            result.at[place].set(tile, mode="drop", unique_indices=True)
            for result, tile in zip(results, used(on_tile(tier)(*tiles)), strict=True)
        ]

    def clear_window(tier: Tier, number: Any, results: list[Array]) -> list[Array]:
        start = jnp.int32(jnp.minimum(number * window, total - window))
        return lax.while_loop(
            lambda r: waiting(tier, start, r).any(),
            functools.partial(take_up, tier, start),
            results,
        )

    opening = on_tile(first)
    results = in_tiles(
        lambda *t: used(opening(*t)), arrays, call.axes, used(call.shapes), lanes_of(first)
    )
    for tier in later:
        clear, windows = functools.partial(clear_window, tier), jnp.int32(-(-total // window))
        results = (
            clear(0, results)
            if total == window
            else lax.fori_loop(jnp.int32(0), windows, clear, results)
        )
    return [result.reshape((*batch, *result.shape[1:])) for result in completed(results)]
