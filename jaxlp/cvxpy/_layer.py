"""A CVXPY problem as a pure JAX function of its parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._batch.batch import solve_batch
from jaxlp._inputs import as_array, common_float, is_traced, on_host
from jaxlp._problem import LP
from jaxlp._solution import Status
from jaxlp._solve.solve import solve
from jaxlp.cvxpy._program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LayerResult:
    """A layer's `variables` in their own shapes, its objective `fun`, and its `status`."""

    variables: tuple[Any, ...]
    fun: Any
    status: Any

    @property
    def success(self) -> Any:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL.value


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


def layer(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any]
) -> Callable[..., LayerResult]:
    """The function `(*values, **solve_options) -> LayerResult`, for `jit`, `vmap` and `grad`.

    Args:
        problem: a DPP `cvxpy.Problem` that reduces to an LP.
        parameters: all of its parameters, in the order of the values. Those may have leading batch
            axes, as in `solve_batch`.
        variables: those of its variables to return.

    Raises:
        ValueError: if the problem is not an LP, is not DPP, or has integers.
    """
    program = Program(problem, parameters, variables)

    def run(*values: Any, **solve_options: Any) -> LayerResult:
        dtype = common_float(values)
        arrays = [as_array(f"value {k}", value, dtype) for k, value in enumerate(values)]
        batch = program.batch_shape(arrays, lambda a: None if is_traced(a) else on_host(a))
        lp = LP(**program.arguments(arrays, _applied, dtype))
        solution = solve_batch(lp, **solve_options) if batch else solve(lp, **solve_options)
        return LayerResult(
            program.variable_values(solution.x, _applied), solution.fun, solution.status
        )

    return run
