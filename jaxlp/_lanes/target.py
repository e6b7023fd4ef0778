"""What a program is made for: the kind of device, and what may be asked of its compiler."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jaxlib

# An XLA that mistakes a call marked as one kernel (see `loops.py`) aborts the whole process. So
# only these versions get the mark, and any other runs the same loops operation by operation.
# `make approve-jax` tries the mark on a version before it is listed.
TESTED_JAXLIBS = {"0.10.2", "0.12.1"}
_ASSUMED_MEMORY = 16 * 2**30  # of an accelerator that is not here, or does not say


class Target(NamedTuple):
    is_accelerator: bool = False
    memory: int = 0  # an accelerator's, in bytes
    is_exported: bool = False  # another version of XLA may load the program
    marks_kernels: bool = False
    # With XLA's optimiser off, kernels take no time to set up, so regions would gain nothing.
    gathers_regions: bool = False
    unrolls: bool = False  # one tiny LP's sums and products are written out term by term


def cpu(is_exported: bool = False) -> Target:
    marks = jaxlib.__version__ in TESTED_JAXLIBS and not is_exported
    optimises = "xla_backend_optimization_level=0" not in os.environ.get("XLA_FLAGS", "")
    return Target(is_exported=is_exported, marks_kernels=marks, gathers_regions=marks and optimises)


@functools.cache
def accelerator(device: jax.Device | None = None, is_exported: bool = False) -> Target:
    memory = (device and device.memory_stats()) or {}
    return Target(True, memory.get("bytes_limit", _ASSUMED_MEMORY), is_exported)


_current: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


@contextlib.contextmanager
def made_for(target: Target) -> Iterator[None]:
    """Within this, programs are made for `target`, whichever device is to run them."""
    setting = _current.set(target)
    try:
        yield
    finally:
        _current.reset(setting)


def current() -> Target:
    """That of the program which is being traced."""
    return _current.get() or cpu()


def is_pretended() -> bool:
    """Whether `made_for` has chosen the target, as it has in the runtime's own programs."""
    return _current.get() is not None


def on_accelerator() -> bool:
    return current().is_accelerator


def is_accelerator(device: jax.Device) -> bool:
    """No other module asks a device what it is, so `made_for` can stand in for any."""
    return on_accelerator() or device.platform != "cpu"


def target_of(device: jax.Device) -> Target:
    """For an eager call, whose operands are on `device`."""
    return _current.get() or (accelerator(device) if is_accelerator(device) else cpu())


def identity_of(device: jax.Device) -> tuple[int | str, ...]:
    """What a stored program needs of the device that loads it."""
    return device.id, device.platform, device.device_kind, device.client.platform_version


def local_devices(platform: str) -> list[jax.Device]:
    """None if JAX lacks that platform, or was told not to use it."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def local_device(platform: str, index: int = 0) -> jax.Device | None:
    """By its number on this host."""
    devices = local_devices(platform)
    return next((d for d in devices if platform == "cpu" or d.local_hardware_id == index), None)


def target_of_lowering(is_cpu: bool, is_exported: bool) -> Target:
    """Under `jit`, JAX tells the platform and not the device. A host's accelerators are alike."""
    if (chosen := _current.get()) is not None:
        return chosen
    return cpu(is_exported) if is_cpu else accelerator(jax.local_devices()[0], is_exported)
