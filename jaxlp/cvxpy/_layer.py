"""A CVXPY problem as a pure JAX function of its parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse as jax_sparse

from jaxlp._inputs import as_array, common_float, is_traced, on_host, reject_nan, with_own_constants
from jaxlp._learning import layers
from jaxlp._learning.in_jax import library_for, normal_noise, solve_one_or_batch
from jaxlp._problem import LP
from jaxlp.cvxpy._model import InTermsOf, Model
from jaxlp.cvxpy._program import Library
from jaxlp.cvxpy._result import LayerResult


def _applied(linear: Any, vector: Any) -> Any:
    """Concrete values stay in NumPy, which keeps float64 with x64 off."""
    batch, (rows, columns) = vector.shape[:-1], linear.shape
    if not is_traced(vector):
        flat = on_host(vector).reshape(math.prod(batch), columns)
        return (linear @ flat.T).T.reshape(*batch, rows).astype(vector.dtype)
    terms = linear.data.astype(vector.dtype) * vector[..., linear.col]
    if np.array_equal(linear.row, np.arange(rows)):
        return terms
    return jnp.zeros((*batch, rows), vector.dtype).at[..., linear.row].add(terms)


class Layer:
    """What `layer` returns: a function of the parameters' values and of the options of `solve`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def _as_arrays(self, values: Sequence[Any], checked: int = 0) -> tuple[list[Any], Library]:
        """From the value at `checked` on, a concrete NaN is an error."""
        values = [v.todense() if isinstance(v, jax_sparse.JAXSparse) else v for v in values]
        dtype, names = (
            common_float(values),
            [
                *["the prediction"] * checked,
                *(f"the value of {p.name()}" for p in self._model.parameters),
            ],
        )
        names += ["a further value"] * (len(values) - len(names))
        arrays = [as_array(name, value, dtype) for name, value in zip(names, values, strict=False)]
        for name, array in list(zip(names, arrays, strict=False))[checked:]:
            reject_nan(name, array, allow_inf=True)
        return arrays, Library(
            xp=jnp,
            dtype=dtype,
            product=_applied,
            constant=np.asarray,
            on_host=lambda a: None if is_traced(a) else on_host(a),
            solve=lambda arguments, options: solve_one_or_batch(LP(**arguments), **options),
        )

    @with_own_constants
    def __call__(self, *values: Any, **solve_options: Any) -> LayerResult:
        return self._model.solved(*self._as_arrays(values), solve_options)

    @with_own_constants
    def prediction(self, parameter: Any, predicted: Any, *values: Any) -> tuple[Any, LP]:
        """The first two arguments of a loss, for a `predicted` value of an objective's parameter.

        `values` are the true ones of all the parameters.
        """
        (predicted, *arrays), library = self._as_arrays([predicted, *values], checked=1)
        costs, arguments = self._model.prediction(parameter, predicted, arrays, library)
        return costs, LP(**arguments)

    @with_own_constants
    def perturbed(
        self,
        parameter: Any,
        *values: Any,
        key: Any,
        sigma: Any = 1.0,
        num_samples: int = 10,
        failed: Any = None,
        **solve_options: Any,
    ) -> tuple[Any, ...]:
        """The variables by `jaxlp.layers.perturbed`, with noise on an objective's `parameter`."""
        lp, (_, vector, costs_of, variables_of) = self._in_terms_of(parameter, values)
        noise, options = normal_noise(key), solve_options
        return variables_of(
            layers.perturbed(
                library_for(lp), lp, vector, noise, sigma, num_samples, failed, options, costs_of
            )
        )

    @with_own_constants
    def blackbox(
        self, parameter: Any, *values: Any, step: Any, failed: Any = None, **solve_options: Any
    ) -> tuple[Any, ...]:
        """The variables by `jaxlp.layers.blackbox`, with a gradient in the costs' `parameter`."""
        lp, model = self._in_terms_of(parameter, values)
        return model.variables_of(
            layers.blackbox(library_for(lp), lp, lp.c, step, failed, solve_options)
        )

    def _in_terms_of(self, parameter: Any, values: Sequence[Any]) -> tuple[LP, InTermsOf]:
        model = self._model.in_terms_of(parameter, *self._as_arrays(values))
        return LP(**model.arguments), model


def layer(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Layer:
    """The function `(*values, **solve_options) -> LayerResult`, for `jit`, `vmap` and `grad`.

    Args:
        problem: a DPP `cvxpy.Problem` that reduces to an LP.
        parameters: all of its parameters, in the order of the values. Those may have leading batch
            axes, as in `solve_batch`.
        variables: those of its variables to return, or for duals `constraint.dual_variables[0]`.

    Raises:
        ValueError: if the problem is not an LP, is not DPP, or has integers.

    Returns:
        That function. It also has the methods `prediction`, `perturbed` and `blackbox`.

    Example:
        >>> x, price = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(price @ x), [cp.sum(x) == 1])
        >>> print(*jaxlp.cvxpy.layer(problem, [price], [x])([1, 2]))
        [1. 0.]
    """
    return Layer(Model(problem, parameters, variables))
