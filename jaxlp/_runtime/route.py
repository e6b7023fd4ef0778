"""A kernel, and the route by which a batch goes through it: one leg after another.

A kernel sees every array with the instances on a last axis, the lanes, so that its elementwise
work vectorises across instances and it can skip a branch that no lane needs. An array that the
batch shares has one lane.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlp._lanes.regions import in_regions
from jaxlp._lanes.target import Target, made_for
from jaxlp._runtime.axes import AnyArray, Axes

# One pass of a vectorised loop takes this many lanes, and what is left over runs far slower.
LANES_IN_A_PASS = 32
# Up to this time for an instance, a tile's operations are small enough to run faster in regions.
_SMALL_SECONDS = 2e-5
_MOST_TRACES, _MOST_ROUTES = 32, 256

Operands = TypeVar("Operands")
Results = TypeVar("Results")


class Tiling(NamedTuple):
    """How a leg likes its tiles."""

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


class Leg(NamedTuple):
    """The method `name` of a kernel: (operands, earlier results or None) ↦ results."""

    kernel: Kernel
    name: str
    tiling: Tiling
    resumes: bool = False  # it reads the earlier results
    is_rare: bool = False  # it is large, and few instances need it


class Kernel(abc.ABC, Generic[Operands, Results]):
    """A hashable computation on lanes. Its operands and results are pytrees of its own choice."""

    dtype: np.dtype  # the precision that it computes in

    @abc.abstractmethod
    def result_shapes(self) -> Results:
        """A pytree of `ShapeDtypeStruct`, for one instance."""

    @abc.abstractmethod
    def legs(self, varies: Operands, target: Target, from_host: bool) -> list[Leg]:
        """The first takes every instance. `varies` says of each operand whether it does."""

    def pending(self, leg: str, results: Results) -> Array:
        """The instances that a later leg must take up."""
        raise NotImplementedError

    def handed(self, results: Results) -> object:
        """Those of the results that `pending` and the later legs read."""
        return None

    def summed(self) -> Sequence[int]:
        """The places of the results that the runtime adds up, over the batch and over the legs."""
        return ()

    def stand_in(self, operands: Operands) -> StandIn | None:
        """For one instance, on the host."""
        return None

    def survey(self, operands: Operands) -> Sequence[Array | bool]:
        """Facts that the kernel may not know, since the operands were traced, as booleans.

        Each operand has every batch axis, with length 1 where it is shared.
        """
        return ()

    def knowing(self, facts: Sequence[bool]) -> Kernel:
        """With the same shapes of results."""
        return self


@functools.lru_cache(maxsize=_MOST_ROUTES)
def _flat_results(kernel: Kernel) -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef, list[bool]]:
    shapes, tree = jax.tree.flatten(kernel.result_shapes())
    return shapes, tree, [k in kernel.summed() for k in range(len(shapes))]


class Call(NamedTuple):
    """A kernel, and the layout of its operands."""

    kernel: Kernel
    tree: PyTreeDef
    axes: tuple[Axes, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return _flat_results(self.kernel)[0]

    @property
    def summed(self) -> list[bool]:
        return _flat_results(self.kernel)[2]

    def shapes_over(self, *batch: int) -> list[jax.ShapeDtypeStruct]:
        return [
            s if summed else jax.ShapeDtypeStruct((*batch, *s.shape), s.dtype)
            for s, summed in zip(self.shapes, self.summed, strict=True)
        ]

    def results(self, leaves: Sequence[object]) -> Any:
        return _flat_results(self.kernel)[1].unflatten(leaves)

    def pending(self, leg: Leg, leaves: Sequence[AnyArray]) -> Array:
        return self.kernel.pending(leg.name, self.results(leaves))


class OnTile(NamedTuple):
    """A leg as a function of a tile's operands and, if it resumes, of the earlier results.

    It takes and gives arrays with the instances first. A shared operand has no such axis.
    """

    call: Call
    leg: Leg
    target: Target

    def function(self, gathers_regions: bool) -> Callable[..., list[Array]]:
        return in_regions(_traced_once(self)) if gathers_regions else _traced_once(self)

    def on_lanes(self, *tiles: Array) -> list[Array]:
        call, count = self.call, len(self.call.axes)
        pairs = zip(tiles, (*call.axes, *[(0,)] * (len(tiles) - count)), strict=True)
        arrays = [jnp.moveaxis(tile, 0, -1) if own else tile[..., None] for tile, own in pairs]
        lanes = max(array.shape[-1] for array in arrays)
        earlier = call.results(arrays[count:]) if arrays[count:] else None
        method = getattr(call.kernel, self.leg.name)
        with made_for(self.target):
            results = method(call.tree.unflatten(arrays[:count]), earlier)
        return [
            jnp.moveaxis(jnp.broadcast_to(result.astype(s.dtype), (*s.shape, lanes)), -1, 0)
            for result, s in zip(jax.tree.leaves(results), call.shapes, strict=True)
        ]


@functools.lru_cache(maxsize=_MOST_ROUTES)
def route_of(call: Call, target: Target, from_host: bool) -> tuple[OnTile, ...]:
    """All that is decided of a call before it runs. What lies below only reads it."""
    varies = call.tree.unflatten(map(bool, call.axes))
    flat = tuple((0,) * bool(own) for own in call.axes)
    legs = call.kernel.legs(varies, target, from_host)
    return tuple(OnTile(Call(leg.kernel, call.tree, flat), leg, target) for leg in legs)


@functools.lru_cache(maxsize=_MOST_TRACES)
def _traced_once(tile: OnTile) -> Callable[..., list[Array]]:
    """As a jitted function, a leg is traced once for all the programs that use it."""

    def function(*tiles: Array) -> list[Array]:
        return tile.on_lanes(*tiles)

    function.__name__ = tile.leg.name  # for profiles
    return jax.jit(function)
