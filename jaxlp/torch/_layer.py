"""A CVXPY problem as a PyTorch module."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from jaxlp.torch._solve import result_type, solve, sparse_product


def _on_host(tensor: torch.Tensor) -> Any:
    try:
        return tensor.detach().float().numpy(force=True)
    except RuntimeError:  # under torch.func it has no values of its own
        return None


def _product(linear: Any, vectors: torch.Tensor) -> torch.Tensor:
    """Most of a model's maps only pick out a stretch of their vector."""
    rows, first = np.arange(linear.shape[0]), int(linear.col[0]) if linear.nnz else 0
    in_order = np.array_equal(linear.row, rows) and np.array_equal(linear.col, first + rows)
    if in_order and (linear.data == 1).all():
        return vectors[..., first : first + len(rows)].contiguous()
    return sparse_product(linear, vectors)


class Layer(torch.nn.Module):
    """`jaxlp.cvxpy.layer` on tensors. Needs the `cvxpy` extra too.

    Keywords are options of `solve`, for every call; a call's own take their place.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        **solve_options: Any,
    ) -> None:
        super().__init__()
        self._program = importlib.import_module("jaxlp.cvxpy._program").Program(
            problem, parameters, variables
        )
        self._options = solve_options

    @torch.compiler.disable
    def forward(self, *values: Any, **solve_options: Any) -> Any:
        """The `LayerResult` for the parameters' values, which may have leading batch axes."""
        from jaxlp.cvxpy import LayerResult

        dtype, device = result_type([value for value in values if isinstance(value, torch.Tensor)])
        working = torch.float64 if dtype == torch.float64 else torch.float32
        tensors = [torch.as_tensor(value, dtype=working, device=device) for value in values]
        self._program.batch_shape(tensors, _on_host)
        precision = np.float64 if dtype == torch.float64 else np.float32
        arguments = self._program.arguments(
            tensors, _product, precision, lambda a: torch.tensor(a, device=device)
        )
        found: Any = solve(**arguments, **self._options | solve_options)
        variables = self._program.variable_values(found.x.to(dtype), _product)
        return LayerResult(variables, found.fun.to(dtype), found.status)
