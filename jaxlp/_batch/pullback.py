"""An eager batch with its pullback, for callers that keep their own tape.

On a small batch `jax.vjp` spends longer on tracing the solve than the solve takes. Here it follows
only the way from the caller's values to the job.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxlp._batch.devices import laid_out
from jaxlp._derivatives.rule import Setting, derivative, differentiable_solve
from jaxlp._inputs import is_traced
from jaxlp._lanes.chunks import Schedule
from jaxlp._problem import LP
from jaxlp._solution import Solution
from jaxlp._solve.options import Options, prepare

# The options under which a call is one solve and nothing else.
PLAIN_OPTIONS = frozenset(Options._fields) - {"throw", "exact_forward", "verbose", "careful"}


def solve_with_pullback(
    call_of: Callable[..., tuple[LP, dict[str, Any]]], *values: Any
) -> tuple[Solution, Callable[[Sequence[Any]], Sequence[Any]]]:
    """The pullback takes cotangents of the differentiable fields, and gives those of the values.

    `call_of` makes a problem and plain options from the values, which are concrete. x64 must be on.
    """
    axes: Any = None
    moving: list[bool] = []

    def moving_leaves(*values: Any) -> tuple[list[Any], Any]:
        nonlocal axes, moving
        lp, options = call_of(*values)
        job, axes, _ = laid_out(prepare(lp, Options(**options), batched=True))
        leaves = jax.tree.leaves(job.operands[:2])
        moving = list(map(is_traced, leaves))
        return list(itertools.compress(leaves, moving)), job

    moved, to_values, job = jax.vjp(moving_leaves, *values, has_aux=True)
    setting = Setting(job.kernel, axes, Schedule(), job.share_basis)
    operands = job.operands
    result = differentiable_solve(setting, operands)

    def pullback(cotangents: Sequence[Any]) -> Sequence[Any]:
        linear = derivative(setting, operands, result, moving)
        return to_values(
            list(linear.transposed(dict(enumerate(cotangents)), moved)) if moved else []
        )

    return result.solution, pullback
