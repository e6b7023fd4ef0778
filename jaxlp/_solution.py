"""What users get back."""

from __future__ import annotations

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from jaxlp._inputs import batch_indexer, is_readable, on_host


class Status(enum.IntEnum):
    """How a solve ended. The first five codes are SciPy's."""

    OPTIMAL = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NUMERICAL_ERROR = 4
    INVALID_INPUT = 5
    NO_CENTRAL_POINT = 6
    UNPROVED = 7

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The residuals and the gap meet the tolerance.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise max_iters or loosen tol.",
    Status.INFEASIBLE: (
        "No point meets the constraints. jaxlp.conflict names rows and bounds that cannot all "
        "hold, and jaxlp.solve_soft lets rows be broken at a price."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit. Bound the variables where certificate.x is nonzero."
    ),
    Status.NUMERICAL_ERROR: (
        "Progress stopped short of the tolerance. Loosen tol, compute in float64, use the default "
        "method, raise the smoothing, or remove nearly dependent rows."
    ),
    Status.INVALID_INPUT: (
        "The data has a NaN, an infinity in c, offset or a matrix, or a smoothing that is not "
        "positive. Check the code that produces it."
    ),
    Status.NO_CENTRAL_POINT: (
        "The set of optima is unbounded, so smoothing has no point to return. Bound the variables "
        "where certificate.x is nonzero, or give them a cost."
    ),
    Status.UNPROVED: (
        "The quick tier could not decide this instance, or trust its derivative, and careful=False "
        "left the careful tier out. Solve it again without careful=False."
    ),
}


class Tier(enum.IntEnum):
    """The part of the solver that decided an instance. Each takes what the one before it left."""

    BASIS = 0  # simplex exchanges from a basis that the batch shares
    QUICK = 1  # the iteration without safeguards
    CAREFUL = 2  # the iteration with every safeguard, which is tens of times slower


class SolveError(RuntimeError):
    """Raised by `throw=True` when an instance is not OPTIMAL."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Certificate:
    """The ray behind a status that has one, with a largest entry of 1; otherwise zeros.

    Attributes:
        u_eq, u_ub: Farkas multipliers of the rows. With w = A_eqᵀu_eq + A_ubᵀu_ub, the rows force
            wᵀx above the most that the bounds allow.
        x: a direction that keeps every constraint. If UNBOUNDED it improves the objective, and with
            NO_CENTRAL_POINT it keeps that too.
    """

    u_eq: jax.Array
    u_ub: jax.Array
    x: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve: a pytree, with the batch's leading axes on every array.

    Attributes:
        x: the solution. It is finite whatever the status.
        fun: the objective. Minimising, it is +inf if infeasible, -inf if unbounded, NaN if invalid.
        status: an integer array of `Status` codes.
        nit: the number of iterations.
        u_eq, u_ub: duals of the rows, with the sign of ∂fun/∂b.
        v: reduced costs, c − A_eqᵀu_eq − A_ubᵀu_ub.
        primal_residual, dual_residual, gap: relative errors, each at most `tol` when OPTIMAL.
        certificate: the proof of INFEASIBLE, UNBOUNDED or NO_CENTRAL_POINT.
        vertex: whether x is a vertex, verified to rounding error.
        basis: with `vertex=True`, and otherwise None. For x and then each row, it is 1 if basic, 0
            on the lower limit, 2 on the upper and 3 if free; all are -1 if there is no basis.
        tier: an integer array of `Tier` codes; None if pickled by a version without them.
    """

    x: jax.Array
    fun: jax.Array
    status: jax.Array
    nit: jax.Array
    u_eq: jax.Array
    u_ub: jax.Array
    v: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    gap: jax.Array
    certificate: Certificate
    vertex: jax.Array = np.False_  # type: ignore[assignment]
    basis: jax.Array | None = None
    tier: jax.Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 1 has no `vertex`, one of 2 no `basis`, and one of 3 no `tier`."""
        lacking = {"vertex": np.zeros(np.shape(state["status"]), bool), "basis": None, "tier": None}
        vars(self).update(lacking | state)

    def __getitem__(self, index: Any) -> Solution:
        """The chosen instances of a batch, by any NumPy index into its axes."""
        return jax.tree.map(batch_indexer("Solution", tuple(self.status.shape), index), self)

    @property
    def success(self) -> jax.Array:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL.value

    @property
    def message(self) -> str:
        """The message of each status that occurs. Not available under `jit`."""
        return " ".join(status.message for status in self.status_counts())

    def status_counts(self) -> dict[Status, int]:
        """How many instances ended in each status. Not available under `jit`."""
        return count_statuses(self.status)

    def summary(self) -> str:
        """The statuses in one line, such as '1022 OPTIMAL, 2 INFEASIBLE'.

        If the careful tier took any instances, the line ends as in '(3 by the careful tier)'.
        """
        return summarise(self.status_counts(), self.tier)

    def __repr__(self) -> str:
        shown: Any = (self.status, self.x, self.fun, self.nit)
        if not all(hasattr(a, "tolist") and is_readable(a) for a in shown):
            return "Solution(status={}, x={}, fun={}, nit={})".format(*shown)
        if self.status.ndim:
            return f"Solution(batch {tuple(self.status.shape)}: {self.summary()})"
        status, x, fun, nit = (a.tolist() for a in shown)  # which serves PyTorch's tensors too
        x = np.array2string(np.array(x), precision=6, threshold=12, suppress_small=True)
        return f"Solution({Status(status).name}, fun={fun:.9g}, nit={nit}, x={x})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class SoftSolution(Solution):
    """What `solve_soft` returns: a `Solution` whose `fun` includes the penalties.

    Attributes:
        violation_eq: A_eq x − b_eq.
        violation_ub: how far A_ub x is above b_ub; negative if it is below b_lb; and otherwise 0.
    """

    violation_eq: jax.Array
    violation_ub: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ranges:
    """What `ranging` returns: a pytree with the batch's leading axes on every array.

    Each field has the shape of the `LP`'s array of that name, and a last axis of 2. That holds the
    least and the greatest value of the one entry for which the basis stays optimal.
    """

    c: jax.Array
    b_eq: jax.Array
    b_ub: jax.Array
    b_lb: jax.Array
    lower: jax.Array
    upper: jax.Array

    def __getitem__(self, index: Any) -> Ranges:
        """The chosen instances of a batch, by any NumPy index into its axes."""
        return jax.tree.map(batch_indexer("Ranges", tuple(self.c.shape[:-2]), index), self)


class _ByName:
    """SciPy's results are read as dicts too."""

    def keys(self) -> list[str]:
        """The names that can be looked up, as in a dict."""
        properties = ("slack", "con", "success", "message")
        return [*vars(self), *(name for name in properties if hasattr(type(self), name))]

    def get(self, name: str, default: Any = None) -> Any:
        """A field by its name."""
        return getattr(self, name) if name in self else default

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str):
            return super().__getitem__(name)  # type: ignore[misc]
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sensitivity(_ByName):
    """For one kind of constraint: the `residual` left, and the `marginals`, ∂fun/∂limit."""

    residual: jax.Array
    marginals: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class LinprogResult(_ByName, Solution):
    """A `Solution` with SciPy's further fields, a `Sensitivity` for each kind of constraint."""

    ineqlin: Sensitivity
    eqlin: Sensitivity
    lower: Sensitivity
    upper: Sensitivity

    @property
    def slack(self) -> jax.Array:
        """b_ub − A_ub x."""
        return self.ineqlin.residual

    @property
    def con(self) -> jax.Array:
        """b_eq − A_eq x."""
        return self.eqlin.residual


def _as_numpy(codes: Any) -> np.ndarray:
    """It serves PyTorch's tensors too."""
    return on_host(codes.cpu() if hasattr(codes, "cpu") else codes)


def count_statuses(status: Any) -> dict[Status, int]:
    codes, counts = np.unique(_as_numpy(status), return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def summarise(counts: dict[Status, int], tiers: Any) -> str:
    line = ", ".join(f"{count} {status.name}" for status, count in counts.items())
    careful = 0 if tiers is None else np.count_nonzero(_as_numpy(tiers) == Tier.CAREFUL)
    return f"{line} ({careful} by the careful tier)" if careful else line
