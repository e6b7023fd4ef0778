"""Any JAX function as an operation of PyTorch's autograd.

Its derivatives are such operations too, so they compose with each other and with `torch.func`.
Arrays cross as NumPy copies: DLPack would alias a tensor's memory, and round float64 with x64 off.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch.autograd import forward_ad

from jaxlp._inputs import is_traced
from jaxlp._lanes.target import local_device
from jaxlp._ownership import sealed
from jaxlp._primitives.linear import replaced
from jaxlp._runtime.placement import staying_on_host
from jaxlp._runtime.process import refuse_forked_process


@dataclasses.dataclass
class Operation:
    """A function from arrays to a list of them, of which the first `smooth` have derivatives."""

    function: Callable[..., Sequence[Any]]
    smooth: int
    device: torch.device  # of the caller's tensors
    # A quicker `jax.vjp` for concrete arrays: (arrays, moving) ↦ the results, and their pullback.
    shortcut: Callable[..., tuple[Sequence[Any], Any]] | None = None
    moving: tuple[int, ...] = ()  # the inputs whose gradients will be asked for
    pullback: Any = None  # for those, kept from the forward pass
    results: Sequence[Any] = ()  # those that it takes cotangents of

    def _of_some(self, arrays: Sequence[Any], chosen: Sequence[int]) -> Callable[..., Any]:
        def function(*values: Any) -> tuple[list[Any], list[Any]]:
            results = list(self.function(*replaced(arrays, chosen, values)))
            return results[: self.smooth], results[self.smooth :]

        return function

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        if not self.moving:
            return self.function(*arrays)
        if self.shortcut is not None:
            results, self.pullback = self.shortcut(arrays, self.moving)
            return results
        function = self._of_some(arrays, self.moving)
        self.results, self.pullback, rest = jax.vjp(
            function, *(arrays[k] for k in self.moving), has_aux=True
        )
        return [*self.results, *rest]

    def backward(self, count: int, chosen: tuple[int, ...], used: tuple[int, ...]) -> Operation:
        """From `count` inputs and the `used` results' cotangents, to the `chosen` gradients."""

        def function(*arrays: Any) -> Sequence[Any]:
            inputs, given = arrays[:count], arrays[count:]
            if self.shortcut and self.pullback and chosen == self.moving and not is_traced(arrays):
                return self.pullback(replaced([None] * self.smooth, used, given))
            results, pullback = self.results, self.pullback
            if self.shortcut or pullback is None or chosen != self.moving or is_traced(inputs):
                results, pullback, _ = jax.vjp(
                    self._of_some(inputs, chosen), *(inputs[k] for k in chosen), has_aux=True
                )
            return pullback(replaced([np.zeros(r.shape, r.dtype) for r in results], used, given))

        return Operation(function, len(chosen), self.device)

    def forward(self, count: int, chosen: tuple[int, ...]) -> Operation:
        """From the `count` inputs and the tangents of the chosen ones, to those of the results."""

        def function(*arrays: Any) -> Sequence[Any]:
            primals = [arrays[k] for k in chosen]
            return jax.jvp(
                self._of_some(arrays[:count], chosen), primals, list(arrays[count:]), has_aux=True
            )[1]

        return Operation(function, self.smooth, self.device)


def on_cpu(tensor: torch.Tensor) -> torch.Tensor:
    """As `apply` takes it: if it is real, in float32 or float64."""
    narrow = tensor.is_floating_point() and tensor.dtype != torch.float64
    return tensor.to("cpu", torch.float32 if narrow else tensor.dtype)


def is_recorded(*tensors: torch.Tensor) -> bool:
    """Whether autograd, `torch.func` or forward mode must see an operation on these."""
    is_transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    return is_transformed or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))


def apply(operation: Operation, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
    if not is_recorded(*tensors):
        return _run(operation, *tensors)
    moving = tuple(k for k, t in enumerate(tensors) if t.requires_grad and torch.is_grad_enabled())
    return _Bridge.apply(dataclasses.replace(operation, moving=moving), *tensors)


def jax_device_for(device: torch.device) -> jax.Device | None:
    """The same GPU if JAX has it, and otherwise the host, unless the user has set JAX's default.

    JAX's own default is the first GPU, on which every process of a distributed run would land.
    """
    refuse_forked_process()
    own = None
    if device.type == "cuda":
        own = local_device(
            "gpu", torch.cuda.current_device() if device.index is None else device.index
        )
    return own or jax.default_device.value or local_device("cpu")


def _run(operation: Operation, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
    setting = staying_on_host.set(True)
    try:
        with jax.enable_x64(True), jax.default_device(jax_device_for(operation.device)):
            results = operation(*(sealed(np.array(t.numpy(force=True))) for t in tensors))
    finally:
        staying_on_host.reset(setting)
    return tuple(torch.from_numpy(np.array(result)) for result in results)


class _Bridge(torch.autograd.Function):
    forward = staticmethod(_run)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.operation, *tensors = inputs
        context.rest = len(output) - context.operation.smooth
        context.set_materialize_grads(False)
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.mark_non_differentiable(*output[context.operation.smooth :])

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        operation, tensors = context.operation, context.saved_tensors
        chosen = tuple(k for k, needed in enumerate(context.needs_input_grad[1:]) if needed)
        given = {k: c for k, c in enumerate(cotangents[: operation.smooth]) if c is not None}
        if not given:
            return (None,) * (1 + len(tensors))
        backward = operation.backward(len(tensors), chosen, tuple(given))
        gradients = apply(backward, *tensors, *given.values())
        return None, *map(dict(zip(chosen, gradients, strict=True)).get, range(len(tensors)))

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> tuple[torch.Tensor | None, ...]:
        tensors = context.saved_tensors
        chosen = tuple(k for k, t in enumerate(tangents) if t is not None and t.is_floating_point())
        operation = context.operation.forward(len(tensors), chosen)
        return *apply(operation, *tensors, *(tangents[k] for k in chosen)), *[None] * context.rest

    @staticmethod
    def vmap(info: Any, in_dims: Any, operation: Operation, *tensors: torch.Tensor) -> Any:
        mapped = jax.vmap(operation.function, in_dims[1:])
        results = apply(Operation(mapped, operation.smooth, operation.device), *tensors)
        return results, (0,) * len(results)
