"""The device that runs an eager call, and where its results go."""

from __future__ import annotations

import contextvars
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlp._lanes.axes import Axes
from jaxlp._lanes.hooks import put
from jaxlp._lanes.target import local_device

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
    return put(results, device, is_committed)
