"""A linear map, such as a derivative, as a kernel that the runtime can run."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._lanes.target import Target
from jaxlp._runtime.route import Kernel, Leg, Tiling
from jaxlp._runtime.schedule import Schedule


class LinearMap(Protocol):
    """A hashable function of one instance, which is linear in its second list of arrays."""

    @property
    def dtype(self) -> np.dtype:
        """The precision that it computes in."""

    def tilings(self, target: Target) -> dict[str, Tiling]:
        """Of its "quick" leg, and of its "careful" one if it has that."""

    def rounded_up(self, used: Sequence[int]) -> Sequence[int]:
        """The results to take cotangents of, so that a few programs serve all."""

    def __call__(
        self, fixed: Sequence[Array], linear: Sequence[Array], schedule: Schedule, leg: str | None
    ) -> Sequence[Array]:
        """By all its legs, or by one. The quick one gives NaN where the careful one is needed."""


@dataclasses.dataclass(frozen=True)
class Transpose:
    forward: LinearMap
    inputs: tuple[jax.ShapeDtypeStruct, ...]  # its linear operands
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # all its results
    used: tuple[int, ...]  # those that have a cotangent

    @property
    def dtype(self) -> np.dtype:
        return self.forward.dtype

    def tilings(self, target: Target) -> dict[str, Tiling]:
        return self.forward.tilings(target)

    def rounded_up(self, used: Sequence[int]) -> Sequence[int]:
        return used

    def __call__(
        self, fixed: Sequence[Array], linear: Sequence[Array], schedule: Schedule, leg: str | None
    ) -> Sequence[Array]:
        def used_results(*tangents: Array) -> list[Array]:
            results = self.forward(fixed, tangents, schedule, leg)
            return [results[k] for k in self.used]

        return jax.linear_transpose(used_results, *self.inputs)(list(linear))


_Operands = tuple[list[Array], list[Array]]  # the fixed arrays, and the linear ones


class Mapped(NamedTuple):
    values: list[Array]  # zero for an instance that is left
    is_left: Array


@dataclasses.dataclass(frozen=True)
class LinearKernel(Kernel[_Operands, Mapped]):
    map: LinearMap
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    sums: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.map.dtype

    def result_shapes(self) -> Mapped:
        return Mapped._make([list(self.shapes), jax.ShapeDtypeStruct((), bool)])

    def summed(self) -> Sequence[int]:
        return self.sums

    def legs(self, varies: _Operands, target: Target, from_host: bool) -> list[Leg]:
        tilings = self.map.tilings(target).items()
        return [Leg(self, name, tiling, is_rare=name == "careful") for name, tiling in tilings]

    def pending(self, leg: str, results: Mapped) -> Array:
        return results.is_left

    def quick(self, operands: _Operands, _: None) -> Mapped:
        values = self._by(operands, "quick")
        if "careful" not in self.map.tilings(Target()):
            return Mapped(values, jnp.zeros(1, bool))
        marks = [jnp.isnan(a).any(axis=tuple(range(a.ndim - 1))) for a in values]
        is_left = jnp.stack(marks).any(axis=0)
        return Mapped([jnp.where(is_left, 0, a) for a in values], is_left)

    def careful(self, operands: _Operands, _: None) -> Mapped:
        return Mapped(self._by(operands, "careful"), jnp.zeros(1, bool))

    def _by(self, operands: _Operands, leg: str) -> list[Array]:
        lanes = max(a.shape[-1] for a in jax.tree.leaves(operands))
        axes = jax.tree.map(lambda a: 0 if a.shape[-1] == lanes else None, operands)
        tiles = jax.tree.map(
            lambda a: jnp.moveaxis(a, -1, 0) if a.shape[-1] == lanes else a[..., 0], operands
        )

        def on_instance(fixed: list[Array], linear: list[Array]) -> list[Array]:
            return list(self.map(fixed, linear, Schedule(inline=True), leg))

        return jax.vmap(on_instance, axes, out_axes=-1)(*tiles)
