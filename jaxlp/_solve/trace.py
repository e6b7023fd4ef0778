"""`trace`: a solve that keeps every iterate."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._inputs import is_traced, on_host, with_own_constants
from jaxlp._problem import LP
from jaxlp._solution import Solution
from jaxlp._solve.options import named_options
from jaxlp._solve.solve import solve_one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The iterates of a solve: row k holds iterate k and the step that leaves it.

    There are `nit + 1` rows. Under `jit` or `vmap` there are `max_iters + 1`, and the last iterate
    is repeated. No step leaves it, so there `alpha` and `tau` are 0 and `eta` repeats.

    Attributes:
        x, u, v: the iterate; u is `u_eq` followed by `u_ub`.
        eta: the indicator η, which tends to 1 on basic columns and to 0 on the others.
        alpha, tau: the dual and primal steps.
        objective: cᵀx + offset.
        gap: Φ = xᵀv, or in general the sum of the complementarity products.
        residual: ‖Ax − b‖₂.
        dual_residual: ‖c − Aᵀu − v‖₂.
        solution: what `solve` returns.
    """

    x: Array
    u: Array
    v: Array
    eta: Array
    alpha: Array
    tau: Array
    objective: Array
    gap: Array
    residual: Array
    dual_residual: Array
    solution: Solution

    @property
    def nit(self) -> Array:
        """The number of steps taken."""
        return self.solution.nit

    def iteration_bound(self, omega: float, epsilon: float) -> Array:
        """Theorem 4.1: the most steps that steepest descent needs to bring Φ + N below `epsilon`.

        It is ⌈(1 + C)/ω · ln((Φ₀ + N₀)/ε)⌉, with C the largest ‖η‖∞ in this history.
        """
        library: Any = np if isinstance(self.eta, np.ndarray) else jnp
        largest_eta = abs(self.eta).max(axis=(-2, -1))
        reduction = library.log((self.gap[..., 0] + self.residual[..., 0]) / epsilon)
        return library.maximum(library.ceil((1 + largest_eta) / omega * reduction), 0)


@with_own_constants
def trace(lp: LP, **solve_options: Any) -> History:
    """`solve`, returning every iterate. Only `History.solution` has derivatives.

    Args:
        lp: the problem.
        **solve_options: as for `solve`.

    Returns:
        The `History`, with a row for each iterate.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> history = jaxlp.trace(lp)
        >>> print(history.x[-1], len(history.x) == history.nit + 1)
        [1. 0.] True
    """
    solution, (record,) = solve_one(lp, named_options(solve_options), tracing=True)
    library: Any = np if isinstance(solution.x, np.ndarray) else jnp
    nit = solution.nit
    rows = library.arange(len(record.gap) if is_traced(nit) else int(on_host(nit)) + 1)
    series = {name: values[library.minimum(rows, nit)] for name, values in record._asdict().items()}
    del series["stage"]
    assert record.eta is not None
    series["eta"] = record.eta[library.clip(rows, 0, library.maximum(nit - 1, 0))]
    return History(**series, solution=solution)
