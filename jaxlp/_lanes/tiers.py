"""A kernel's two tiers over a batch, as one traced program.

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

# On CPU, the careful tier looks for its instances among so many at a time.
_SEARCH_WINDOW = 4096
# One pass of a vectorised loop takes so many lanes, and what is left over runs far slower.
LANES_IN_A_PASS = 32


class Tiling(NamedTuple):
    """How a tier likes its tiles."""

    fewest: int
    most: int
    seconds: float  # a rough cost of one instance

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


class Kernel(Protocol):
    """A hashable computation on lanes. `wide` asks for the accelerator's routines."""

    def __hash__(self) -> int: ...

    @property
    def dtype(self) -> Any:
        """The precision that it computes in."""

    def result_shapes(self) -> Any:
        """A pytree of `ShapeDtypeStruct`, for one instance."""

    def tilings(self, varies: Any, wide: bool) -> tuple[Tiling, Tiling]:
        """Those of the quick and of the careful tier, given which of the operands vary."""

    def stand_in(self, operands: Any) -> StandIn | None:
        """For one instance, on the host."""

    def lighter(self) -> Kernel | None:
        """If the careful tier has a part too slow to run unoptimised, the kernel without it."""

    def quick(self, operands: Any, wide: bool) -> Any:
        """The results of a tile. Some may be left `pending`."""

    def handed(self, results: Any) -> Any:
        """Those of the results that `pending` and the careful tier read."""

    def pending(self, results: Any) -> Any:
        """The instances that the careful tier must take up."""

    def careful(self, operands: Any, results: Any, wide: bool) -> Any:
        """The final results of a tile of pending instances."""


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

    def tilings(self, wide: bool) -> tuple[Tiling, Tiling]:
        return self.kernel.tilings(self.tree.unflatten(map(bool, self.axes)), wide)

    def _on_lanes(
        self, tier: Callable[..., Any], tiles: Sequence[Array], wide: bool
    ) -> list[Array]:
        """Takes and gives arrays with the instances first; a shared operand has no such axis."""
        axes = (*self.axes, *[(0,)] * (len(tiles) - len(self.axes)))
        pairs = zip(tiles, axes, strict=True)
        arrays = [jnp.moveaxis(tile, 0, -1) if own else tile[..., None] for tile, own in pairs]
        lanes = max(array.shape[-1] for array in arrays)
        setting = tracing_wide.set(wide)
        try:
            results = tier(self.tree.unflatten(arrays[: len(self.axes)]), arrays[len(self.axes) :])
        finally:
            tracing_wide.reset(setting)
        return [
            jnp.moveaxis(jnp.broadcast_to(result.astype(s.dtype), (*s.shape, lanes)), -1, 0)
            for result, s in zip(jax.tree.leaves(results), self.shapes, strict=True)
        ]

    # As jitted functions, the tiers are traced once for all the programs that use them.
    @functools.partial(jax.jit, static_argnums=0, static_argnames="wide")
    def quick(self, *tiles: Array, wide: bool = False) -> list[Array]:
        return self._on_lanes(lambda operands, _: self.kernel.quick(operands, wide), tiles, wide)

    @functools.partial(jax.jit, static_argnums=0, static_argnames="wide")
    def careful(self, *tiles: Array, wide: bool = False) -> list[Array]:
        """`tiles` are the operands, and then the quick tier's results."""
        return self._on_lanes(
            lambda operands, old: self.kernel.careful(operands, self.results(old), wide),
            tiles,
            wide,
        )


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


def both_tiers(
    *arrays: Array, call: Call, wide: bool, most_lanes: int | None, unused: frozenset[int]
) -> list[Array]:
    """The quick tier on every instance, and the careful tier on those that it leaves.

    The `unused` results are not stored, and come back as zeros.
    """
    batch = batch_shape(arrays, call.axes)
    total = math.prod(batch)
    if not total:
        return [jnp.zeros((*batch, *s.shape), s.dtype) for s in call.shapes]
    quick, careful = (min(t.lanes(total), most_lanes or total) for t in call.tilings(wide))
    unused -= set(jax.tree.leaves(call.kernel.handed(call.results(range(len(call.shapes))))))

    def used(every: Sequence[Any]) -> list[Any]:
        return [item for k, item in enumerate(every) if k not in unused]

    def completed(results: Sequence[Array]) -> list[Array]:
        own, count = iter(results), len(results[0])
        shapes = enumerate(call.shapes)
        return [
            jnp.zeros((count, *s.shape), s.dtype) if k in unused else next(own) for k, s in shapes
        ]

    results = in_tiles(
        lambda *t: used(call.quick(*t, wide=wide)), arrays, call.axes, used(call.shapes), quick
    )
    window = total if wide else min(total, _SEARCH_WINDOW)

    def waiting(results: list[Array], start: Array) -> Array:
        part = [lax.dynamic_slice_in_dim(result, start, window) for result in results]
        return call.kernel.pending(call.results(completed(part)))

    def take_up(results: list[Array], start: Array) -> list[Array]:
        counts = jnp.cumsum(waiting(results, start), dtype=jnp.int32)
        # Spare lanes repeat the last instance.
        ranks = jnp.minimum(jnp.arange(1, careful + 1, dtype=jnp.int32), counts[-1])
        index = start + jnp.searchsorted(counts, ranks, method="compare_all")
        pairs = zip(arrays, call.axes, strict=True)
        tiles = [instances(a, own, batch, index) if own else a for a, own in pairs]
        tiles += completed([result.at[index].get(mode="promise_in_bounds") for result in results])
        return [
            result.at[index].set(tile, mode="promise_in_bounds")
            for result, tile in zip(results, used(call.careful(*tiles, wide=wide)), strict=True)
        ]

    def clear_window(number: Any, results: list[Array]) -> list[Array]:
        start = jnp.int32(jnp.minimum(number * window, total - window))
        return lax.while_loop(
            lambda r: waiting(r, start).any(), lambda r: take_up(r, start), results
        )

    if total == window:
        results = clear_window(0, results)
    else:
        results = lax.fori_loop(jnp.int32(0), jnp.int32(-(-total // window)), clear_window, results)
    return [result.reshape((*batch, *result.shape[1:])) for result in completed(results)]
