"""The library for PyTorch's tensors, which the losses and the layers work in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import torch

from jaxlp._batch.batch import solve_any
from jaxlp._learning.decisions import Decision, Library, Noise
from jaxlp._primitives.linear import replaced
from jaxlp._problem import LP, require_lp, with_costs
from jaxlp._runtime.process import refuse_forked_process
from jaxlp._sparse import Sparse
from jaxlp.torch._bridge import Operation, apply, is_recorded, on_cpu
from jaxlp.torch._solve import own_copy, result_type, solve, sparse_product


def on_host(value: Any) -> np.ndarray | None:
    try:
        return value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value)
    except (RuntimeError, TypeError):  # under torch.func it has no values, and NumPy no bfloat16
        return None


def _decide(cost_type: torch.dtype, lp: LP, c: torch.Tensor, **options: Any) -> Decision:
    like, c = c, c.to(cost_type)
    if not (is_recorded(c) or any(map(torch.is_tensor, jax.tree.leaves(options)))):
        # Most losses need no derivative of x, and are spared the tensors of a whole solution.
        def decide(costs: np.ndarray) -> list[Any]:
            found = solve_any(with_costs(lp, costs), options)
            return [found.x, found.status]

        x, status = apply(Operation(decide, 0, c.device), on_cpu(c))
        return Decision(x.to(like), status.to(c.device))
    # As tensors, the arrays may hold a NaN that fails its instance alone.
    data = jax.tree.map(
        lambda a: torch.tensor(np.asarray(a)) if np.isnan(a).any() else a, lp._data._replace(c=None)
    )
    found = solve(**data._asdict() | {"c": c}, maximize=lp.maximize, **options)
    return Decision(found.x.to(like), found.status)


class _WithPullback(torch.autograd.Function):
    """The tensors that the pullback reads are arguments, so that `torch.func` can see them."""

    generate_vmap_rule = True

    @staticmethod
    def forward(pullback: Any, x: torch.Tensor, cost: torch.Tensor, *saved: Any) -> torch.Tensor:
        return x.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.pullback = inputs[0]
        context.save_for_backward(*inputs[3:])

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        saved = context.saved_tensors
        return None, cotangent, context.pullback(saved, cotangent), *[None] * len(saved)


def _with_pullback(x: Any, cost: Any, pullback: Callable[[Any, Any], Any], saved: Any) -> Any:
    leaves, tree = jax.tree.flatten(saved)
    places = [k for k, leaf in enumerate(leaves) if torch.is_tensor(leaf)]
    others = [None if k in places else own_copy(leaf) for k, leaf in enumerate(leaves)]

    def of_tensors(tensors: Any, cotangent: torch.Tensor) -> torch.Tensor:
        return pullback(jax.tree.unflatten(tree, replaced(others, places, tensors)), cotangent)

    return _WithPullback.apply(of_tensors, x, cost, *(leaves[k] for k in places))


def _torch_type(arrays: Any) -> torch.dtype:
    is_double = any(array.dtype == np.float64 for array in jax.tree.leaves(arrays))
    return torch.float64 if is_double else torch.float32


def _type_of(c_pred: Any) -> tuple[torch.dtype, torch.device]:
    return result_type([c_pred] if isinstance(c_pred, torch.Tensor) else [])


def as_decision(x: torch.Tensor, c_pred: Any) -> torch.Tensor:
    """In the prediction's dtype and on its device, for the network's next layer."""
    dtype, device = _type_of(c_pred)
    return x.to(device, dtype)


def as_loss(loss: torch.Tensor, c_pred: Any) -> torch.Tensor:
    """The same, but at least in float32, since a cost can overflow half precision."""
    dtype, device = _type_of(c_pred)
    return loss.to(device, torch.promote_types(dtype, torch.float32))


def library_for(c_pred: Any, lp: LP) -> Library:
    """Its arrays have the prediction's device, and the finer of its and the problem's dtypes."""
    refuse_forked_process()
    require_lp(lp)
    own, device = _type_of(c_pred)
    dtype = torch.promote_types(own, _torch_type(lp))
    # The costs keep their own precision in a solve, as `precompile` takes them to.
    decide = functools.partial(_decide, torch.promote_types(own, _torch_type(lp.c)))
    if device.type == "mps" and dtype == torch.float64:  # which it lacks
        device = torch.device("cpu")

    def array(name: str, value: Any) -> torch.Tensor:
        tensor = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))
        return tensor.to(device, dtype)

    def product(A: Any, x: torch.Tensor) -> torch.Tensor:
        if not isinstance(A, Sparse):
            with torch.autocast(device.type, enabled=False):
                return (array("A_ub", A) @ x[..., None])[..., 0]
        places = scipy.sparse.coo_array(
            (np.ones(len(A.pattern)), (A.pattern.rows, A.pattern.cols)), A.pattern.shape
        )
        return sparse_product(places, x, array("A_ub", A.values))

    return Library(torch, array, torch.detach, decide, product, on_host, _with_pullback)


def normal_noise(generator: torch.Generator | None) -> Noise:
    draw = functools.partial(
        torch.randn, generator=generator, device=generator and generator.device
    )
    return lambda like, shape: draw(shape).to(like)
