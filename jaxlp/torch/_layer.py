"""A CVXPY problem as a PyTorch module."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
import torch

from jaxlp._inputs import declared_float
from jaxlp._learning import layers
from jaxlp._problem import LP, lp_that_may_fail
from jaxlp._runtime.process import refuse_forked_process
from jaxlp.torch._library import library_for, normal_noise, on_host
from jaxlp.torch._solve import (
    check_options,
    register_for_torch_func,
    result_type,
    solve,
    sparse_product,
)


def _product(linear: Any, vectors: torch.Tensor) -> torch.Tensor:
    """Most of a model's maps only pick out a stretch of their vector."""
    rows, first = np.arange(linear.shape[0]), int(linear.col[0]) if linear.nnz else 0
    in_order = np.array_equal(linear.row, rows) and np.array_equal(linear.col, first + rows)
    if in_order and (linear.data == 1).all():
        return vectors[..., first : first + len(rows)].contiguous()
    return sparse_product(linear, vectors)


def _dense(value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    return torch.from_numpy(np.array(value.toarray() if scipy.sparse.issparse(value) else value))


def _as_tensors(
    values: Sequence[Any], keeps_digits: bool = False
) -> tuple[list[torch.Tensor], Any, torch.dtype]:
    """The values in the working precision, the library for them, and the results' dtype.

    The tensors set that precision, and if it `keeps_digits` so does any other array in float64.
    """
    from jaxlp.cvxpy._program import Library

    refuse_forked_process()
    dtype, device = result_type([value for value in values if isinstance(value, torch.Tensor)])
    has_double = any(
        declared_float(value) == np.float64 for value in values if not torch.is_tensor(value)
    )
    is_double = dtype == torch.float64 or (keeps_digits and has_double and device.type != "mps")
    working = torch.float64 if is_double else torch.float32
    library = Library(
        xp=torch,
        dtype=np.dtype(np.float64 if is_double else np.float32),
        product=_product,
        constant=lambda a: torch.tensor(a, device=device),
        on_host=on_host,
        solve=lambda arguments, options: solve(**arguments, **options),
    )
    return [_dense(value).to(device, working) for value in values], library, dtype


def _without_tensors(arguments: dict[str, Any]) -> LP:
    arrays = jax.tree.map(lambda a: a.numpy(force=True) if torch.is_tensor(a) else a, arguments)
    return lp_that_may_fail(arrays, unchecked=arrays)


class Layer(torch.nn.Module):
    """`jaxlp.cvxpy.layer` on tensors. Needs the `cvxpy` extra too.

    Keywords are options of `solve`, for every call; a call's own take their place.
    """

    @torch.compiler.disable
    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        **solve_options: Any,
    ) -> None:
        super().__init__()
        check_options(solve_options)
        self._model = importlib.import_module("jaxlp.cvxpy._model").Model(
            problem, parameters, variables
        )
        self._options = solve_options

    @torch.compiler.disable
    def forward(self, *values: Any, **solve_options: Any) -> Any:
        """The `LayerResult` for the parameters' values, which may have leading batch axes."""
        tensors, library, dtype = _as_tensors(values)
        found = self._model.solved(tensors, library, self._options | solve_options)
        register_for_torch_func(type(found))
        return dataclasses.replace(
            found, variables=tuple(v.to(dtype) for v in found.variables), fun=found.fun.to(dtype)
        )

    @torch.compiler.disable
    def prediction(self, parameter: Any, predicted: Any, *values: Any) -> tuple[torch.Tensor, LP]:
        """The first two arguments of a loss, for a `predicted` value of an objective's parameter.

        `values` are the true ones of all the parameters.
        """
        (predicted, *tensors), library, dtype = _as_tensors([predicted, *values], keeps_digits=True)
        costs, arguments = self._model.prediction(parameter, predicted, tensors, library)
        return costs.to(torch.promote_types(dtype, torch.float32)), _without_tensors(arguments)

    @torch.compiler.disable
    def perturbed(
        self,
        parameter: Any,
        *values: Any,
        generator: torch.Generator | None = None,
        sigma: Any = 1.0,
        num_samples: int = 10,
        failed: Any = None,
        **solve_options: Any,
    ) -> tuple[torch.Tensor, ...]:
        """The variables by `layers.perturbed`, with noise on an objective's `parameter`."""
        (arguments, vector, costs_of, variables_of), dtype = self._in_terms_of(parameter, values)
        lp, noise = _without_tensors(arguments), normal_noise(generator)
        library, options = library_for(vector, lp), self._options | solve_options
        x = layers.perturbed(
            library, lp, vector, noise, sigma, num_samples, failed, options, costs_of
        )
        return tuple(variable.to(dtype) for variable in variables_of(x))

    @torch.compiler.disable
    def blackbox(
        self, parameter: Any, *values: Any, step: Any, failed: Any = None, **solve_options: Any
    ) -> tuple[torch.Tensor, ...]:
        """The variables by `layers.blackbox`, for a gradient in an objective's `parameter`."""
        (arguments, vector, costs_of, variables_of), dtype = self._in_terms_of(parameter, values)
        lp, options = _without_tensors(arguments), self._options | solve_options
        x = layers.blackbox(library_for(vector, lp), lp, costs_of(vector), step, failed, options)
        return tuple(variable.to(dtype) for variable in variables_of(x))

    def _in_terms_of(self, parameter: Any, values: Sequence[Any]) -> tuple[Any, torch.dtype]:
        """Here only the costs carry gradients, so one that is wanted elsewhere is refused."""
        tensors, library, dtype = _as_tensors(values, keeps_digits=True)
        model = self._model.in_terms_of(parameter, tensors, library)
        others = jax.tree.leaves(model.arguments | {"c": None, "offset": None})
        if any(torch.is_tensor(a) and a.requires_grad for a in others):
            raise ValueError(
                "a parameter of the constraints requires a gradient, and this layer gives one only "
                "in the objective's; detach it, or call the layer itself with smoothing"
            )
        return model, dtype
