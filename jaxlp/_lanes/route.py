"""A kernel, and the route by which a batch goes through its tiers.

A kernel sees every array with the instances on a last axis, the lanes, so that its elementwise
work vectorises across instances and it can skip a branch that no lane needs. An array that the
batch shares has one lane.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlp._lanes.axes import Axes
from jaxlp._lanes.target import Target, made_for

# One pass of a vectorised loop takes this many lanes, and what is left over runs far slower.
LANES_IN_A_PASS = 32
# Up to this time for an instance, a tile's operations are small enough to run faster in regions.
_SMALL_SECONDS = 2e-5
_MOST_TRACES, _MOST_ROUTES = 32, 256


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
    """The method `name` of a kernel: (operands, earlier results or None) ↦ results."""

    kernel: Kernel
    name: str
    tiling: Tiling
    resumes: bool = False  # it reads the earlier results
    is_rare: bool = False  # it is large, and few instances need it


class Kernel(Protocol):
    """A hashable computation on lanes. Its operands and results are pytrees of its own choice."""

    def __hash__(self) -> int: ...

    @property
    def dtype(self) -> np.dtype:
        """The precision that it computes in."""

    def result_shapes(self) -> Any:
        """A pytree of `ShapeDtypeStruct`, for one instance."""

    def tiers(self, varies: Any, target: Target, eager: bool) -> list[Tier]:
        """The first takes every instance. `varies` says of each operand whether it does."""

    def pending(self, tier: str, results: Any) -> Any:
        """The instances that a later tier must take up."""

    def handed(self, results: Any) -> Any:
        """Those of the results that `pending` and the later tiers read."""

    def stand_in(self, operands: Any) -> StandIn | None:
        """For one instance, on the host."""


@functools.lru_cache(maxsize=_MOST_ROUTES)
def _flat_shapes(kernel: Kernel) -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
    return jax.tree.flatten(kernel.result_shapes())


class Call(NamedTuple):
    """A kernel, and the layout of its operands."""

    kernel: Kernel
    tree: PyTreeDef
    axes: tuple[Axes, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return _flat_shapes(self.kernel)[0]

    def results(self, leaves: Sequence[Any]) -> Any:
        return _flat_shapes(self.kernel)[1].unflatten(leaves)

    def pending(self, tier: Tier, leaves: Sequence[Any]) -> Any:
        return self.kernel.pending(tier.name, self.results(leaves))


class Route(NamedTuple):
    """All that is decided of a call before it runs. What lies below only reads it."""

    call: Call
    target: Target
    tiers: tuple[Tier, ...]

    def on_tile(self, tier: Tier) -> OnTile:
        flat = tuple((0,) * bool(own) for own in self.call.axes)
        return OnTile(Call(tier.kernel, self.call.tree, flat), tier.name, self.target)


@functools.lru_cache(maxsize=_MOST_ROUTES)
def route_of(call: Call, target: Target, eager: bool) -> Route:
    varies = call.tree.unflatten(map(bool, call.axes))
    return Route(call, target, tuple(call.kernel.tiers(varies, target, eager)))


class OnTile(NamedTuple):
    """A tier as a function of a tile's operands and, if it resumes, of the earlier results.

    It takes and gives arrays with the instances first. A shared operand has no such axis.
    """

    call: Call
    name: str
    target: Target

    def __call__(self, *tiles: Array) -> list[Array]:
        return _traced_once(self)(*tiles)

    def on_lanes(self, *tiles: Array) -> list[Array]:
        call, count = self.call, len(self.call.axes)
        pairs = zip(tiles, (*call.axes, *[(0,)] * (len(tiles) - count)), strict=True)
        arrays = [jnp.moveaxis(tile, 0, -1) if own else tile[..., None] for tile, own in pairs]
        lanes = max(array.shape[-1] for array in arrays)
        earlier = call.results(arrays[count:]) if arrays[count:] else None
        with made_for(self.target):
            results = getattr(call.kernel, self.name)(call.tree.unflatten(arrays[:count]), earlier)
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
