"""The device that a call's operands are on, the one that runs it, and where its results go."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._lanes.target import Target, local_device
from jaxlp._runtime.axes import Axes

# Set by a caller that would only turn the results back into NumPy arrays.
staying_on_host = contextvars.ContextVar("staying_on_host", default=False)


class Placement(NamedTuple):
    device: jax.Device
    is_committed: bool  # some operand is, so the results are too
    holds_batch: bool  # the instances are on the device already


def _default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def placement_of(arrays: Sequence[Any], axes: Sequence[Axes]) -> Placement | None:
    """As JAX would choose; or None if the operands are spread over several devices."""
    placed = [
        (array.sharding.device_set, array.committed, bool(own))
        for array, own in zip(arrays, axes, strict=True)
        if type(array) is not np.ndarray and isinstance(array, jax.Array)
    ]
    committed = {device for devices, is_fixed, _ in placed if is_fixed for device in devices}
    elsewhere = {device for devices, _, _ in placed for device in devices}
    devices = committed or (elsewhere and elsewhere - {local_device("cpu")}) or {_default_device()}
    if len(devices) > 1:
        return None
    holds_batch = any(varies and own == devices for own, _, varies in placed)
    return Placement(devices.pop(), bool(committed), holds_batch)


def delivered(results: Sequence[np.ndarray], placement: Placement, is_streamed: bool) -> list[Any]:
    """A batch that was streamed through an accelerator may not fit there, and stays on the host."""
    device, is_committed = placement.device, placement.is_committed
    if is_streamed and not placement.holds_batch:
        device, is_committed = local_device("cpu"), False
    if device is None or staying_on_host.get():
        return list(results)
    return _put(results, device, is_committed)


def _put(arrays: Sequence[np.ndarray], device: jax.Device, is_committed: bool) -> list[jax.Array]:
    """`jax.device_put` spends 35 µs on each array, which is a third of a small batch's time.

    The function that it ends in takes a quarter of that.
    """
    try:
        from jax._src.interpreters.pxla import batched_device_put

        sharding = _sharding_on(device)
        return [
            batched_device_put(_shaped(a.shape, a.dtype), sharding, [a], [device], is_committed)
            for a in arrays
        ]
    except (ImportError, TypeError):
        with jax.default_device(device):
            return jax.device_put(list(arrays), device if is_committed else None)


_shaped = functools.lru_cache(maxsize=1024)(jax.core.ShapedArray)


@functools.cache
def _sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.False_, device).sharding


@functools.cache
def private_device() -> jax.Device | None:
    """A CPU that runs a program at once, in the calling thread; None if this JAX cannot make one.

    On JAX's own, a program that is called from within another waits for threads that the other
    holds, and both hang.
    """
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except Exception:  # JAX does not say what it may raise
        return None


def running_device(target: Target, device: jax.Device) -> jax.Device:
    """Every call on CPU runs on the same one, so that all share their programs."""
    return device if target.is_accelerator else private_device() or device
