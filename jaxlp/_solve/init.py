"""The option `init`: its checks, and the basis that it offers a batch."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._core.basis import AT_LOWER, AT_UPPER, BASIC
from jaxlp._core.task import Init
from jaxlp._factor.plan import Plan
from jaxlp._inputs import as_array, is_readable, is_traced, on_host
from jaxlp._solution import Solution, Status


def checked_init(init: Any, plan: Plan, dtype: np.dtype, batched: bool) -> Init | None:
    if init is None:
        return None
    is_usable: Any = np.True_
    basis = None
    if isinstance(init, Solution):
        duals, status, basis = [init.u_eq, init.u_ub], init.status, init.basis
        u = (
            jnp.concatenate(duals, -1)
            if is_traced(duals)
            else np.concatenate([*map(on_host, duals)], -1)
        )
        is_usable = (on_host(status) if is_readable(status) else status) == Status.OPTIMAL.value
        init = (init.x, u)
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise ValueError(f"init is {type(init).__name__}; expected a Solution or a pair (x, u)")
    x, u = (as_array("init", part, dtype) for part in init)
    u = u.reshape(1) if u.ndim == 0 else u
    for name, part, size in (("x", x, plan.columns), ("u", u, plan.rows)):
        if (part.shape[-1:] if batched else part.shape) != (size,):
            raise ValueError(f"init's {name} has shape {part.shape}; expected ({size},)")
    if isinstance(is_usable, np.bool_) and not is_usable:
        return None
    return Init(x, u, is_usable, basis)


def basis_of(init: Any, plan: Plan, sign: int) -> np.ndarray | None:
    """That of one concrete solution: its own, or at a vertex the variables that have no price."""
    if (
        not isinstance(init, Solution)
        or np.ndim(init.status)
        or not all(map(is_readable, jax.tree.leaves(init)))
    ):
        return None
    if init.basis is not None:
        return on_host(init.basis)
    if not on_host(init.vertex):
        return None
    prices = np.concatenate([on_host(a) for a in (init.v, init.u_eq, init.u_ub)])
    is_basic = prices == 0
    is_basic[plan.columns : plan.columns + plan.equalities] = False
    return np.where(is_basic, BASIC, np.where(sign * prices > 0, AT_LOWER, AT_UPPER))
