"""Which axes of a batch each array has. An array lacks those along which it is shared."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# The batch axis behind each leading axis of an array, in rising order.
Axes = tuple[int, ...]
AnyArray = np.ndarray | jax.Array
Shaped = AnyArray | jax.ShapeDtypeStruct | jax.core.ShapedArray
SomeArray = TypeVar("SomeArray", np.ndarray, jax.Array)

SYMBOLIC_SHAPE = (
    "jaxlp sizes its tiles at compile time, so it cannot be exported with a symbolic shape. "
    "Export it for a fixed batch size, and pad smaller batches with copies of an instance"
)


def batch_shape(arrays: Sequence[Shaped], axes: Sequence[Axes]) -> tuple[int, ...]:
    sizes: dict[int, int] = {}
    for array, own in zip(arrays, axes, strict=True):
        if own:
            sizes.update(zip(own, array.shape, strict=False))
    return tuple(map(sizes.__getitem__, range(len(sizes))))


def with_new_axis(
    arrays: Sequence[jax.Array], axes: Sequence[Axes], mapped: Sequence[int | None]
) -> tuple[list[jax.Array], tuple[Axes, ...]]:
    """What a `vmap` does to the operands: it gives the batch a first axis."""
    pairs = zip(arrays, mapped, strict=True)
    moved = [jnp.moveaxis(array, position, 0) if position else array for array, position in pairs]
    return moved, tuple(
        (0,) * (position is not None) + tuple(axis + 1 for axis in own)
        for own, position in zip(axes, mapped, strict=True)
    )


def with_every_axis(array: AnyArray, own: Axes, depth: int) -> jax.Array:
    return jnp.expand_dims(array, [axis for axis in range(depth) if axis not in own])


def over_batch(function: Callable[..., Any], axes: Sequence[Axes]) -> Callable[..., Any]:
    """Maps a function of one instance over the whole batch."""
    for axis in sorted({axis for own in axes for axis in own}, reverse=True):
        function = jax.vmap(function, in_axes=tuple(0 if axis in own else None for own in axes))
    return function


def instances(array: SomeArray, own: Axes, batch: tuple[int, ...], index: AnyArray) -> SomeArray:
    """The chosen instances of the flattened batch, on a first axis."""
    flat = array.reshape(math.prod(array.shape[: len(own)]), *array.shape[len(own) :])
    if len(own) < len(batch):
        strides = [math.prod(batch[axis + 1 :]) for axis in own]
        position = 0 * index
        for axis, stride in zip(own, strides, strict=True):
            position = position * batch[axis] + index // stride % batch[axis]
        index = position
    return flat[index] if isinstance(flat, np.ndarray) else flat.at[index].get(mode="clip")


@contextlib.contextmanager
def own_settings(*dtypes: DTypeLike) -> Iterator[None]:
    """The solver is traced under these settings, whatever the caller's are."""
    with (
        jax.enable_x64(any(np.dtype(dtype).itemsize == 8 for dtype in dtypes)),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
