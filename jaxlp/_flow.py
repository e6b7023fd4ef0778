"""`flow`: the continuous method (2.1)–(2.2)."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._extras import import_extra
from jaxlp._inputs import as_array, is_readable, is_traced, reject_nan
from jaxlp._problem import LP, require_lp
from jaxlp._runtime.process import refuse_forked_process
from jaxlp._sparse import to_dense


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Path:
    """A trajectory of the continuous method.

    Attributes:
        ts: the times asked for.
        x, u, v: the state at those times. Past `t_end` they stay at the last state reached.
        t_end: how far the trajectory got.
        success: whether that is the last of `ts`.
        singular: whether it stopped because M became singular, where the method is undefined.
    """

    ts: Array
    x: Array
    u: Array
    v: Array
    t_end: Array
    success: Array
    singular: Array

    @property
    def message(self) -> str:
        """How one trajectory ended. Not available under `jit`."""
        if self.success:
            return "The trajectory reached the last time."
        cause = "M = A·D(x/v)·Aᵀ is singular" if self.singular else "max_steps ran out"
        return f"The trajectory stopped at t = {float(self.t_end):.6g}, where {cause}."


def flow(
    lp: LP, x0: Any, u0: Any, ts: Any, *, alpha: Any = 1.0, tau: Any = 1.0, max_steps: int = 4096
) -> Path:
    """Integrates dx/dt = τ·x·(η − 1), du/dt = α·M⁻¹b from (x0, u0) at `ts[0]`.

    It needs the `flow` extra, and works under `jit` and `vmap`, in JAX's current default precision.

    Args:
        lp: a problem in standard form, min cᵀx, A_eq x = b_eq, x ≥ 0, with independent rows.
        x0, u0: the start, which may lie outside the orthant.
        ts: increasing times at which to report the state.
        alpha, tau: the dual and primal rates.
        max_steps: the limit on the integrator's steps.

    Returns:
        The `Path`, with the state at each of those times.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.flow(lp, x0=[1, 1], u0=[0], ts=[0, 1, 20]).x[-1].round(3))
        [1. 0.]
    """
    refuse_forked_process()
    import_extra("diffrax", "flow")
    A, b, c = _standard_form(lp)
    x0, u0, ts = (
        jnp.atleast_1d(as_array(name, value, c.dtype)).astype(c.dtype)
        for name, value in (("x0", x0), ("u0", u0), ("ts", ts))
    )
    for name, value, shape in (
        ("x0", x0, c.shape),
        ("u0", u0, b.shape),
        ("ts", ts, (max(ts.size, 1),)),
    ):
        if value.shape != shape:
            raise ValueError(f"{name} has shape {value.shape}; expected {shape}")
        reject_nan(name, value, allow_inf=False)
    if not is_traced(ts) and (np.diff(ts) < 0).any():
        raise ValueError("ts is not sorted; expected increasing times")
    sign = -1 if lp.maximize else 1
    path = _integrate(A, b, sign * c, x0, sign * u0, ts, alpha, tau, max_steps)
    return dataclasses.replace(path, u=sign * path.u, v=sign * path.v)


def _standard_form(lp: LP) -> tuple[Array, Array, Array]:
    require_lp(lp)
    expected = "flow expects one problem in standard form: A_eq, b_eq and x ≥ 0"
    if lp.batch_shape or lp.A_eq is None or lp._data.inequalities:
        raise ValueError(f"lp has inequality rows, no equality rows, or batch axes; {expected}")
    for name, bound, standard in (("lower", lp.lower, 0), ("upper", lp.upper, np.inf)):
        if is_readable(bound) and (np.asarray(bound) != standard).any():
            raise ValueError(f"lp.{name} is not {standard}; {expected}")
    A = to_dense(lp._data.A_eq)
    dtype = jnp.result_type(float)
    # Traced bounds cannot raise, so they spoil the data instead of being ignored.
    c = jnp.where((jnp.asarray(lp.lower) == 0) & (jnp.asarray(lp.upper) == np.inf), lp.c, np.nan)
    return jnp.asarray(A, dtype), jnp.asarray(lp.b_eq, dtype), c.astype(dtype)


@jax.jit(static_argnames="max_steps")
@jax.default_matmul_precision("highest")  # a GPU would otherwise multiply float32 in TF32
def _integrate(
    A: Array,
    b: Array,
    c: Array,
    x0: Array,
    u0: Array,
    ts: Array,
    alpha: Any,
    tau: Any,
    max_steps: int,
) -> Path:
    diffrax = import_extra("diffrax", "flow")
    (m, n), eps = A.shape, float(jnp.finfo(A.dtype).eps)

    def velocity(_: Array, z: Array, args: None = None) -> Array:
        # W of (1.3) with λ = α/τ gives the same field as M, and stays regular where x or v vanish.
        x, v = z[:n], c - A.T @ z[n:]
        W = jnp.block(
            [[alpha / tau * jnp.diag(v), -x[:, None] * A.T], [A, jnp.zeros((m, m), A.dtype)]]
        )
        return -jnp.linalg.solve(W, jnp.concatenate([alpha * x * v, tau * (A @ x - b)]))

    def speed(z: Array) -> Array:
        return jnp.abs(velocity(ts[0], z)).max() / ((alpha + tau) * (1 + jnp.abs(z).max()))

    def blown_up(t: Array, y: Array, args: None, **_: Any) -> Array:
        # Near a singular M the speed grows as the inverse square root of the time left.
        return ~(speed(y) < 0.03 * eps**-0.5)

    start = jnp.concatenate([x0, u0])
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(velocity),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        None,
        start,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=diffrax.PIDController(rtol=eps**0.7, atol=eps**0.75),
        event=diffrax.Event(blown_up),
        max_steps=max_steps,
        throw=False,
    )
    states, (last,) = solved.ys
    last = jnp.where(jnp.isfinite(last).all(), last, start)
    t_end = jnp.where(jnp.isfinite(solved.ts[1][0]), solved.ts[1][0], ts[0])
    states = jnp.where(jnp.isfinite(states).all(axis=1, keepdims=True), states, last)
    success = solved.result == diffrax.RESULTS.successful
    singular = ~success & ~(speed(last) < eps**-0.25)
    return Path(ts, states[:, :n], states[:, n:], c - states[:, n:] @ A, t_end, success, singular)
