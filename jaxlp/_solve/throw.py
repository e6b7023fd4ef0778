"""The option `throw`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._inputs import is_traced, on_host
from jaxlp._solution import Solution, SolveError, Status


def _raise_on_failure(counts: Any) -> np.bool_:
    """`counts` has the number of instances for each status."""
    counts = np.asarray(counts)
    for code in list(Status)[1:]:
        if counts[code]:
            where = f" in {counts[code]} of {counts.sum()} instances" if counts.sum() > 1 else ""
            raise SolveError(f"{code.name}{where}: {code.message}")
    return np.True_


@jax.custom_batching.custom_vmap
def _counts(status: Array) -> Array:
    """Over the axes of every enclosing `vmap` too, so that a branch on them stays a branch."""
    codes = np.arange(len(Status), dtype=np.int32)[:, None]
    return (status.reshape(1, -1) == codes).sum(axis=1, dtype=jnp.int32)


_counts.def_vmap(lambda size, is_mapped, status: (_counts(status), False))


@jax.jit
def _checked(status: Array) -> Array:
    """A callback with a large operand can hang on one core, so it gets only the counts."""
    counts = _counts(status)
    is_fine = ~counts[1:].any()

    def raising() -> Array:
        return is_fine & jax.pure_callback(
            _raise_on_failure, jax.ShapeDtypeStruct((), bool), counts
        )

    return jax.lax.cond(is_fine, lambda: is_fine, raising)


def thrown(solution: Solution) -> Solution:
    if not is_traced(solution.status):
        _raise_on_failure(np.bincount(on_host(solution.status).ravel(), minlength=len(Status)))
        return solution
    is_fine = _checked(solution.status)
    # Every output depends on the check, so the compiler cannot remove it.
    return jax.tree.map(lambda a: jnp.where(is_fine, a, jnp.ones_like(a)), solution)
