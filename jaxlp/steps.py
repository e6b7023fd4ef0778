"""Step rules: pure functions from a `StepInfo` to the dual and primal steps `(alpha, tau)`.

The factories here return pytrees, so their parameters can be traced and swept with `vmap`. Any
plain function of the same signature is a rule too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlp._inputs import is_traced

__all__ = [
    "StepInfo",
    "StepRule",
    "adaptive",
    "fixed",
    "gap_capped",
    "gap_ratio",
    "steepest_descent",
    "vanishing",
]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepInfo:
    """What a rule knows about the current direction: scalars, in the problem's own units.

    Attributes:
        iteration: 0 for the first step.
        alpha_max, tau_max: the dual and primal steps that reach the boundary. Either may be inf.
        primal_residual: ‖Ax − b‖₂, which a step multiplies by |1 − τ|.
        dual_residual: ‖c − Aᵀu − v‖₂, which a step multiplies by |1 − α|.
        gap, gap_alpha, gap_tau, gap_alpha_tau: the coefficients of `next_gap`; `gap` is Φ = xᵀv.
    """

    iteration: Array
    alpha_max: Array
    tau_max: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    gap_alpha: Array
    gap_tau: Array
    gap_alpha_tau: Array

    def next_gap(self, alpha: ArrayLike, tau: ArrayLike) -> Array:
        """Φ⁺(α, τ), the gap after those steps."""
        return self.gap + alpha * self.gap_alpha + tau * (self.gap_tau + alpha * self.gap_alpha_tau)


class StepRule(Protocol):
    """Any pure function from a `StepInfo` to the dual and primal steps `(alpha, tau)`."""

    def __call__(self, info: StepInfo, /) -> tuple[Any, Any]: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class _Rule:
    """A module-level function and its parameters; unlike a closure, it compares by value."""

    function: Callable[..., tuple[Any, Any]] = dataclasses.field(metadata={"static": True})
    parameters: tuple[Any, ...] = ()

    def __call__(self, info: StepInfo) -> tuple[Any, Any]:
        return self.function(info, *self.parameters)

    def __repr__(self) -> str:
        return f"{self.function.__name__.lstrip('_')}({', '.join(map(str, self.parameters))})"


def _within(name: str, value: Any, limit: float = np.inf) -> Any:
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} has shape {np.shape(value)}; expected a scalar (sweep it with vmap)"
        )
    if is_traced(value):
        return value
    if not 0 < float(value) < limit:
        raise ValueError(f"{name} is {value}; expected 0 < {name} < {limit}")
    return float(value)


def adaptive() -> StepRule:
    """The default: nearly to the boundary, the nearer the more the gap would fall; at most 1.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.adaptive()(info)))
        [1.    0.495]
    """
    return _Rule(_adaptive)


def fixed(alpha: ArrayLike, tau: ArrayLike) -> StepRule:
    """Constant steps. Below 2 they converge locally and linearly (Theorem 2.1).

    Args:
        alpha, tau: the dual and the primal step.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.fixed(0.5, 0.25)(info)))
        [0.5  0.25]
    """
    return _Rule(_fixed, (_within("alpha", alpha), _within("tau", tau)))


def vanishing(schedule: Callable[[Array], ArrayLike]) -> StepRule:
    """Rule (3.2): 1 − ρₖ of the way to the boundary, with ρₖ = schedule(k). Superlinear if ρₖ → 0.

    Any optax schedule will do. ρₖ is clipped to [1e-12, 0.99], so that the iterate moves and stays
    interior.

    Args:
        schedule: a function from the iteration's number k to ρₖ.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.vanishing(lambda k: 0.5 ** (k + 1))(info)))
        [1.   0.25]
    """
    if not callable(schedule):
        raise ValueError(f"schedule is {schedule!r}; expected a function of the iteration number")
    return _Vanishing(schedule)


def gap_capped(kappa: ArrayLike = 1.0, delta: ArrayLike = 0.9) -> StepRule:
    """Rule (3.3): 1 − ρ of the way to the boundary, with ρ = min(κΦ, 1 − δ). Quadratic.

    Args:
        kappa: κ, which should be near 1 over the first gap.
        delta: δ, the least share of the way that a step goes.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.gap_capped()(info)))
        [1.8  0.45]
    """
    return _Rule(_gap_capped, (_within("kappa", kappa), _within("delta", delta, 1)))


def gap_ratio(kappa: ArrayLike = 1.0) -> StepRule:
    """Rule (3.4): 1 − ρ of the way to the boundary, with ρ = κΦ/(1 + κΦ). Quadratic.

    Args:
        kappa: κ, which should be near 1 over the first gap.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.gap_ratio()(info)))
        [1.   0.25]
    """
    return _Rule(_gap_ratio, (_within("kappa", kappa),))


def steepest_descent(omega: ArrayLike = 0.9) -> StepRule:
    """Rules (4.1)–(4.4): the steps within ω of the boundary that minimise gap plus residuals.

    Args:
        omega: ω, the largest share of the way to the boundary.

    Returns:
        A `StepRule`, for either method.

    Example:
        >>> info = jaxlp.StepInfo(0, 2.0, 0.5, 0.0, 0.0, 1.0, -0.25, -1.0, 0.0)  # α* = 2, τ* = 0.5
        >>> print(np.array(jaxlp.steps.steepest_descent(0.9)(info)))
        [1.8  0.45]
    """
    return _Rule(_steepest_descent, (_within("omega", omega, 1),))


@dataclasses.dataclass(frozen=True)
class _Vanishing:
    schedule: Callable[[Array], ArrayLike]

    def __call__(self, info: StepInfo) -> tuple[Array, Array]:
        return _short_of_boundary(info, jnp.minimum(self.schedule(info.iteration), 0.99))


def _short_of_boundary(info: StepInfo, rho: Array) -> tuple[Array, Array]:
    """(3.1). With no boundary ahead, Newton's own step of 1."""
    dtype = jnp.result_type(info.gap, float)
    share = 1 - jnp.maximum(jnp.asarray(rho, dtype), max(1e-12, 8 * float(jnp.finfo(dtype).eps)))
    return (
        jnp.where(jnp.isfinite(info.alpha_max), share * info.alpha_max, 1.0),
        jnp.where(jnp.isfinite(info.tau_max), share * info.tau_max, 1.0),
    )


def _adaptive(info: StepInfo) -> tuple[Array, Array]:
    remaining = info.next_gap(jnp.minimum(info.alpha_max, 1), jnp.minimum(info.tau_max, 1))
    rho = jnp.clip(remaining / jnp.where(info.gap > 0, info.gap, 1), 1e-4, 0.01)
    alpha, tau = _short_of_boundary(info, rho)
    return jnp.minimum(alpha, 1), jnp.minimum(tau, 1)


def _fixed(info: StepInfo, alpha: Array, tau: Array) -> tuple[Array, Array]:
    return alpha, tau


def _gap_capped(info: StepInfo, kappa: Array, delta: Array) -> tuple[Array, Array]:
    return _short_of_boundary(info, jnp.minimum(kappa * info.gap, 1 - delta))


def _gap_ratio(info: StepInfo, kappa: Array) -> tuple[Array, Array]:
    return _short_of_boundary(info, kappa * info.gap / (1 + kappa * info.gap))


def _steepest_descent(info: StepInfo, omega: Array) -> tuple[Array, Array]:
    # The objective is bilinear between its kinks at α = 1 and τ = 1, so a vertex minimises it.
    # It is nonnegative, so it cannot fall along an edge that never ends.
    def vertices(limit: Array) -> Array:
        longest = jnp.where(jnp.isfinite(limit), omega * limit, 1.0)
        return jnp.stack([jnp.minimum(longest, 1), longest, jnp.zeros_like(longest)])

    alphas, taus = jnp.repeat(vertices(info.alpha_max), 3), jnp.tile(vertices(info.tau_max), 3)
    residuals = info.primal_residual * jnp.abs(1 - taus) + info.dual_residual * jnp.abs(1 - alphas)
    best = jnp.argmin(info.next_gap(alphas, taus) + residuals)
    return alphas[best], taus[best]
