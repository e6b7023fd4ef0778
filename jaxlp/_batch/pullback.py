"""An eager batch with its pullback, for callers that keep their own tape.

On a small batch `jax.vjp` spends longer on tracing the solve than the solve takes. Here it follows
only the way from the caller's values to the job, and not even that if they arrive unchanged.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlp._batch.devices import laid_out
from jaxlp._derivatives.rule import derivative, differentiable_solve
from jaxlp._inputs import is_traced
from jaxlp._problem import LP
from jaxlp._solution import Solution
from jaxlp._solve.options import SOLVE_OPTIONS, Options, prepare
from jaxlp._tiers.job import Job

# The options under which a call is one solve and nothing else.
PLAIN_OPTIONS = frozenset(SOLVE_OPTIONS) - {"throw", "exact_forward", "verbose", "careful"}


Pullback = Callable[[Sequence[Any]], Sequence[Any]]


def solve_with_pullback(
    call_of: Callable[..., tuple[LP, dict[str, Any]]], *values: np.ndarray
) -> tuple[Solution, Pullback]:
    """The pullback takes cotangents of the differentiable fields, and gives those of the values.

    `call_of` makes a problem and plain options from the values. A cotangent may be None, for zero.
    x64 must be on.
    """
    moving: list[bool] = []

    def job_of(*values: Any) -> tuple[list[Any], Job]:
        nonlocal moving
        lp, options = call_of(*values)
        job, _ = laid_out(prepare(lp, Options(**options), batched=True))
        leaves = jax.tree.leaves(job.operands[:2])
        moving = [is_traced(leaf) or any(leaf is value for value in values) for leaf in leaves]
        return list(itertools.compress(leaves, moving)), job

    moved, job = job_of(*values)
    places = [k for value in values for k, leaf in enumerate(moved) if leaf is value]
    to_values: Pullback = lambda found: [found[k] for k in places]  # noqa: E731
    if not len(moved) == len(places) == len(values):
        moved, to_values, job = jax.vjp(job_of, *values, has_aux=True)
    result = differentiable_solve(job)

    def pullback(cotangents: Sequence[Any]) -> Sequence[Any]:
        given = {k: cotangent for k, cotangent in enumerate(cotangents) if cotangent is not None}
        linear = derivative(job, result, moving)
        return to_values(list(linear.transposed(given, moved)) if moved else [])

    return result.solution, pullback
