"""The encoding of `Solution.basis`, over x and then the rows. The codes are HiGHS's."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlp._core.form import Form
from jaxlp._lanes.ops import join

AT_LOWER, BASIC, AT_UPPER, FREE = 0, 1, 2, 3
# In every entry: there is no basis; or the crossover has yet to look for one.
NO_BASIS, UNSOUGHT = -1, -2


def with_equalities(form: Form, z: Array, on_equalities: Array) -> Array:
    """Gives each equality a slack too, as a basis may need."""
    plan = form.A.plan
    return join(
        z[: plan.columns],
        jnp.broadcast_to(on_equalities, (plan.equalities, on_equalities.shape[-1])),
        z[plan.columns :],
    )


def without_equalities(form: Form, y: Array) -> Array:
    plan = form.A.plan
    return join(y[: plan.columns], y[plan.columns + plan.equalities :])


def _signs(form: Form) -> np.ndarray:
    """A slack is on its lower bound when its row is on its upper limit."""
    plan = form.A.plan
    return np.repeat(np.array([1, -1], np.int8), [plan.columns, plan.rows])[:, None]


def encoded(form: Form, is_basic: Array, side: Array) -> Array:
    """`side` is +1 on a lower bound, −1 on an upper one and 0 on neither. Each row has a slack."""
    side = side * _signs(form)
    code = jnp.where(side > 0, AT_LOWER, jnp.where(side < 0, AT_UPPER, FREE))
    return jnp.where(is_basic, BASIC, code).astype(jnp.int8)


def partition_of(form: Form, basis: Array) -> Array:
    side = ((basis == AT_LOWER).astype(jnp.int8) - (basis == AT_UPPER)) * _signs(form)
    side = without_equalities(form, side)
    return jnp.where(
        form.fixed, 1, jnp.where(jnp.isfinite(form.bound_facing(side)), side, 0)
    ).astype(jnp.int8)
