"""The loop over a batch's tiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._runtime.axes import Axes, batch_shape, instances


def in_tiles(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    axes: Sequence[Axes],
    shapes: Sequence[jax.ShapeDtypeStruct],
    lanes: int,
    count: Array | None = None,
) -> list[Array]:
    """Maps a function of one tile over the flattened batch, or over its first `count` instances."""
    batch = batch_shape(arrays, axes)
    total = math.prod(batch)

    def tile_of(array: Array, own: Axes, start: Array | int) -> Array:
        if not own:
            return array
        if len(own) < len(batch):
            return instances(array, own, batch, start + jnp.arange(lanes, dtype=jnp.int32))
        return lax.dynamic_slice_in_dim(
            array.reshape(total, *array.shape[len(own) :]), start, lanes
        )

    def run_tile(start: Array | int) -> Sequence[Array]:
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
