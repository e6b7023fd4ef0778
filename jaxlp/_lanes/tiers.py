"""A kernel's tiers over a batch, as one traced program.

A kernel sees every array with the instances on a last axis, the lanes, so that its elementwise
work vectorises across instances and it can skip a branch that no lane needs. An array that the
batch shares has one lane.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlp._lanes.axes import Axes, batch_shape, instances
from jaxlp._lanes.ops import tracing_wide
from jaxlp._lanes.regions import in_regions

# On CPU, a later tier looks for its instances among so many at a time.
_SEARCH_WINDOW = 4096
# One pass of a vectorised loop takes so many lanes, and what is left over runs far slower.
LANES_IN_A_PASS = 32
_MOST_TRACES = 32
# Up to this time for an instance, a tile's operations are small enough to run faster in regions.
_SMALL_SECONDS = 2e-5


class Tiling(NamedTuple):
    """How a tier likes its tiles."""

    fewest: int
    most: int
    seconds: float  # a rough cost of one instance

    @property
    def is_small(self) -> bool:
        return self.seconds <= _SMALL_SECONDS

    def lanes(self, total: int) -> int:
        """The last tile overlaps the one before, so tiles are made even."""
        if total < 2 * self.fewest:
            return total
        tiles, multiple = -(-total // self.most), min(self.fewest, LANES_IN_A_PASS)
        return multiple * -(-total // (multiple * tiles))


class StandIn(NamedTuple):
    """A slower way to the same results, by a kernel that is more likely to be compiled already."""

    kernel: Kernel
    operands: Any
    restore: Callable[[Any], Any]


class Tier(NamedTuple):
    """The method `name` of a kernel: (operands, earlier results or None, wide) ↦ results."""

    kernel: Kernel
    name: str
    tiling: Tiling
    resumes: bool = False  # it reads the earlier results
    is_rare: bool = False  # it is large, and few instances need it


class Kernel(Protocol):
    """A hashable computation on lanes. `wide` asks for the accelerator's routines."""

    def __hash__(self) -> int: ...

    @property
    def dtype(self) -> Any:
        """The precision that it computes in."""

    def result_shapes(self) -> Any:
        """A pytree of `ShapeDtypeStruct`, for one instance."""

    def tiers(self, varies: Any, wide: bool, eager: bool) -> list[Tier]:
        """The first takes every instance. `varies` says of each operand whether it does."""

    def pending(self, tier: str, results: Any) -> Any:
        """The instances that a later tier must take up."""

    def handed(self, results: Any) -> Any:
        """Those of the results that `pending` and the later tiers read."""

    def stand_in(self, operands: Any) -> StandIn | None:
        """For one instance, on the host."""


@functools.lru_cache(maxsize=256)
def _flat_shapes(kernel: Kernel) -> tuple[list[Any], Any]:
    return jax.tree.flatten(kernel.result_shapes())


class Call(NamedTuple):
    """A kernel, and the layout of its operands."""

    kernel: Kernel
    tree: Any
    axes: tuple[Axes, ...]

    @property
    def shapes(self) -> list[Any]:
        return _flat_shapes(self.kernel)[0]

    def results(self, leaves: Sequence[Any]) -> Any:
        return _flat_shapes(self.kernel)[1].unflatten(leaves)

    def tiers(self, wide: bool, eager: bool = False) -> list[Tier]:
        return self.kernel.tiers(self.tree.unflatten(map(bool, self.axes)), wide, eager)

    def pending(self, tier: Tier, leaves: Sequence[Any]) -> Any:
        return self.kernel.pending(tier.name, self.results(leaves))

    def on_tile(self, tier: Tier, wide: bool) -> OnTile:
        flat = tuple((0,) * bool(own) for own in self.axes)
        return OnTile(Call(tier.kernel, self.tree, flat), tier.name, wide)


class OnTile(NamedTuple):
    """A tier as a function of a tile's operands and, if it resumes, of the earlier results.

    It takes and gives arrays with the instances first. A shared operand has no such axis.
    """

    call: Call
    name: str
    wide: bool

    def __call__(self, *tiles: Array) -> list[Array]:
        return _traced_once(self)(*tiles)

    def on_lanes(self, *tiles: Array) -> list[Array]:
        call, count = self.call, len(self.call.axes)
        pairs = zip(tiles, (*call.axes, *[(0,)] * (len(tiles) - count)), strict=True)
        arrays = [jnp.moveaxis(tile, 0, -1) if own else tile[..., None] for tile, own in pairs]
        lanes = max(array.shape[-1] for array in arrays)
        earlier = call.results(arrays[count:]) if arrays[count:] else None
        setting = tracing_wide.set(self.wide)
        try:
            results = getattr(call.kernel, self.name)(
                call.tree.unflatten(arrays[:count]), earlier, self.wide
            )
        finally:
            tracing_wide.reset(setting)
        return [
            jnp.moveaxis(jnp.broadcast_to(result.astype(s.dtype), (*s.shape, lanes)), -1, 0)
            for result, s in zip(jax.tree.leaves(results), call.shapes, strict=True)
        ]


@functools.lru_cache(maxsize=_MOST_TRACES)
def _traced_once(tier: OnTile) -> Callable[..., list[Array]]:
    """As a jitted function, a tier is traced once for all the programs that use it."""

    def function(*tiles: Array) -> list[Array]:
        return tier.on_lanes(*tiles)

    function.__name__ = tier.name  # for profiles
    return jax.jit(function)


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
    *arrays: Array, call: Call, wide: bool, most_lanes: int | None, unused: frozenset[int]
) -> list[Array]:
    """The first tier on every instance, and each later one on those that are left for it.

    The `unused` results are not stored, and come back as zeros.
    """
    batch = batch_shape(arrays, call.axes)
    total = math.prod(batch)
    if not total:
        return [jnp.zeros((*batch, *s.shape), s.dtype) for s in call.shapes]
    first, *later = call.tiers(wide)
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
        function: Any = call.on_tile(tier, wide)
        return (
            in_regions(function)
            if not wide and (tier.is_rare or tier.tiling.is_small)
            else function
        )

    window = total if wide else min(total, _SEARCH_WINDOW)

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
