"""The link: on CPU, a jitted program calls the runtime, and does not hold the kernel itself.

It is one custom call, whose attribute describes it in full. So a program that was stored runs in
any process that has imported this jaxlp.
"""

from __future__ import annotations

import base64
import ctypes
import functools
import hashlib
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.mlir import LoweringRuleContext

from jaxlp._lanes.target import Target, is_pretended, local_devices
from jaxlp._primitives import ffi
from jaxlp._runtime.axes import batch_shape, with_every_axis
from jaxlp._runtime.description import described, is_nameable, rebuilt
from jaxlp._runtime.placement import private_device
from jaxlp._runtime.process import in_new_thread, wait_at_exit
from jaxlp._runtime.route import Call
from jaxlp._runtime.schedule import Schedule
from jaxlp._runtime.standing import Order, StandingOrder

_TARGET, _KEY_LENGTH, _MOST_KEPT = "jaxlp_link", 32, 1024
_PROBE = "0" * _KEY_LENGTH


class _Link:
    """What is worked out once for all the runs of one custom call."""

    def __init__(self, order: Order) -> None:
        self.order = StandingOrder(order)
        self.facts = ffi.viewer(jax.ShapeDtypeStruct((), np.int32))
        self.operands = [*enumerate(map(ffi.viewer, self.order.taken), 1)]
        self.results = [*enumerate(map(ffi.viewer, self.order.given))]

    def __call__(self, frame: ctypes.Structure) -> None:
        operands, results = frame.operands, frame.results
        self.order.run(
            int(self.facts(operands, 0)),
            [view(operands, place) for place, view in self.operands],
            [view(results, place) for place, view in self.results],
        )


def _echo(frame: ctypes.Structure) -> None:
    view = ffi.viewer(jax.ShapeDtypeStruct((2,), np.int32))
    view(frame.results, 0)[:] = view(frame.operands, 0)


_links: dict[bytes, Callable[[ctypes.Structure], None]] = {}
_is_in_use = threading.Event()


def _execute(frame: ctypes.Structure) -> None:
    if (link := _links.get(key := ffi.text_of(frame, _KEY_LENGTH))) is None:
        if len(_links) >= _MOST_KEPT:
            _links.clear()
        text = ffi.text_of(frame)[_KEY_LENGTH:]
        link = _Link(rebuilt(zlib.decompress(base64.b64decode(text)))) if text else _echo
        link = _links.setdefault(key, link)
    link(frame)


try:
    _handler: ffi.Handler | None = ffi.Handler(_TARGET, lambda _: _is_in_use.set(), _execute)
except Exception:  # JAX does not say what it may raise
    _handler = None


@functools.cache
def is_available() -> bool:
    """Whether this JAX has all that the link needs. It is tried, since any version may not."""

    def echoes() -> bool:
        numbers = np.array([3, 4], np.int32)
        echo = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct(numbers.shape, numbers.dtype))
        with jax.default_device(private_device()), jax.transfer_guard("allow"):
            probe = jax.jit(functools.partial(echo, order=_PROBE)).lower(numbers).compile()
            return np.array_equal(probe(numbers), numbers)

    if _handler is None or private_device() is None:
        return False
    answer = in_new_thread(echoes)
    return answer.exception() is None and answer.result()


@wait_at_exit
def _wait_for_queued_programs() -> None:
    """Each device runs its programs in order, and this one is too large to jump the queue."""
    if _is_in_use.is_set():
        square, product = np.ones((64, 64), np.float32), jax.jit(lambda a: a @ a)
        for device in local_devices("cpu"):
            product(jax.device_put(square, device)).block_until_ready()


def obstacle_to_link(record: object, schedule: Schedule, target: Target) -> str | None:
    """Why a jitted program must hold the kernel itself. `record` is all that is static."""
    if schedule.inline:
        return "inline=True was given"
    if target.is_accelerator:
        return "the device is an accelerator"
    if target.is_exported or is_pretended():
        return "the program must stand alone"
    if not is_nameable(record):
        return "a step rule of your own cannot be stored, or jaxlp has no source"
    return None if is_available() else "this version of JAX lacks what the link needs"


def shards_of(context: LoweringRuleContext) -> int | None:
    """The devices that each run a call on their own part; None if XLA is to divide it itself."""
    axes: Any = context.module_context.axis_context  # its classes are private
    if (mesh := getattr(axes, "mesh", None)) is None:
        return 1 if getattr(axes, "num_devices", 1) == 1 else None
    is_manual = all(name in axes.manual_axes or size == 1 for name, size in mesh.shape.items())
    return mesh.size if is_manual else None


def linked(*arrays: Array, call: Call, schedule: Schedule, shards: int) -> list[Array]:
    """The results of a call, as `HostBatch.shaped` has them."""
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
    order = Order(call, schedule.silent()._replace(repeats=True), shapes, shards)
    description = described(order)
    key = hashlib.sha256(description).hexdigest()[:_KEY_LENGTH]
    text = key + base64.b64encode(zlib.compress(description)).decode()
    standing = StandingOrder(order)
    found = jax.ffi.ffi_call(_TARGET, standing.given)(
        _facts(arrays, call), *standing.handed_in(arrays), order=text
    )
    return standing.handed_out(found)


def _facts(arrays: Sequence[Array], call: Call) -> Array:
    """The kernel's survey, as the binary digits after a leading 1."""
    depth = len(batch_shape(arrays, call.axes))
    spread = (with_every_axis(a, own, depth) for a, own in zip(arrays, call.axes, strict=True))
    digits = jnp.int32(1)
    for fact in call.kernel.survey(call.tree.unflatten(spread)):
        digits = 2 * digits + jnp.int32(fact)
    # XLA runs a program of under 1,000 operations in the caller's thread, where Ctrl-C could only
    # come out of the call as an error. This changes no digit, and counts for more than that.
    return jnp.minimum(jax.lax.optimization_barrier(digits), jnp.arange(2048, dtype=np.int32)).max()
