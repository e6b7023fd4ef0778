"""How far each number may move before a basis stops being optimal, by ratio tests on its tableau.

With T = B⁻¹N over [A I], the basic variables are −T times the others, whose reduced costs are
v = c_N − Tᵀc_B. So moving a basic cost by δ moves v by −δ times a row of T, and moving the bound
that a variable rests on moves the basic ones by −δ times a column.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from jaxlp._core.basis import AT_LOWER, AT_UPPER, BASIC
from jaxlp._core.scaling import exact_units
from jaxlp._core.task import PENDING, Task
from jaxlp._core.verify import Precision
from jaxlp._factor.cholesky import each_lane
from jaxlp._solution import Ranges
from jaxlp._tiers.basis.vertices import scaled_data

# A basis is stale if an entry is off by so many tolerances of its own size, or by so many of the
# verifier's sharp errors in its terms. Both leave a margin over what the verifier has passed.
_MOST_TOLERANCES, _MOST_ERRORS = 10.0, 1e3


def _interval(rates: Array, least: Array, most: Array, least_pivot: float) -> Array:
    """For each column of rates, the δ that keep least ≤ δ·rate ≤ most in every row."""
    least, most = jnp.minimum(least, 0)[:, None], jnp.maximum(most, 0)[:, None]
    moves = jnp.abs(rates) > least_pivot
    low, high = (
        jnp.where(rates > 0, first, second) / jnp.where(moves, rates, 1)
        for first, second in ((least, most), (most, least))
    )
    return jnp.stack([
        low.max(axis=0, initial=-jnp.inf, where=moves),
        high.min(axis=0, initial=jnp.inf, where=moves),
    ])  # fmt: skip


def _of_one(
    A: Array,
    costs: Array,
    lower: Array,
    upper: Array,
    codes: Array,
    trusted_y: Array,
    trusted_v: Array,
    tol: Array,
    precision: Precision,
) -> tuple[Array, Array]:
    """The ranges of the costs, lower and upper bounds, and fixed values; and if they hold."""
    (m, n), inf = A.shape, jnp.inf
    names = jnp.argsort(codes != BASIC, stable=True)
    (basic, others), places = jnp.split(names, [m]), jnp.argsort(names)
    whole = jnp.hstack([A, jnp.eye(m, dtype=A.dtype)])
    B, N = whole[:, basic], whole[:, others]
    T, inverse = jnp.split(jnp.linalg.solve(B, jnp.hstack([N, whole[:, n:]])), [n], axis=1)
    # One refinement keeps a huge cost, or below a huge bound, from rounding the other entries.
    u = costs[basic] @ inverse
    u += (costs[basic] - u @ B) @ inverse
    v, low, high = costs[others] - u @ N, lower[others], upper[others]

    # A slack is on its lower bound when its row is on its upper limit.
    is_fixed, code, is_slack = low == high, codes[others], others >= n
    on_lower = jnp.where(is_fixed, v >= 0, code == jnp.where(is_slack, AT_UPPER, AT_LOWER))
    on_upper = jnp.where(is_fixed, v < 0, code == jnp.where(is_slack, AT_LOWER, AT_UPPER))
    resting = jnp.where(on_lower, low, jnp.where(on_upper, high, 0))
    z = -T @ resting
    z -= inverse @ (B @ z + N @ resting)
    z_room = lower[basic] - z, upper[basic] - z
    v_room = jnp.where(is_fixed | on_upper, -inf, -v), jnp.where(is_fixed | on_lower, inf, -v)

    def by_name(on_basic: Array, on_others: Array) -> Array:
        return jnp.concatenate([on_basic, on_others], axis=-1)[..., places]

    def holds(room: tuple[Array, Array], terms: Array, trusted: Array) -> Array:
        allowed = _MOST_TOLERANCES * tol * jnp.minimum(terms, trusted)
        allowed += precision.sharp * (_MOST_ERRORS * terms + trusted)
        return ((room[0] <= allowed) & (room[1] >= -allowed)).all()

    # Each entry is judged by the terms of the equations that it depends on, and by no others.
    z_terms = jnp.abs(inverse) @ (jnp.abs(B) @ jnp.abs(z) + jnp.abs(N) @ jnp.abs(resting))
    in_columns = jnp.abs(costs) + jnp.abs(u) @ jnp.abs(whole)
    v_terms = in_columns[others] + in_columns[basic] @ jnp.abs(T)
    own_costs = jnp.stack([jnp.minimum(v_room[0], 0), jnp.maximum(v_room[1], 0)])
    of_costs = costs + by_name(_interval(-T.T, *v_room, precision.least_pivot), own_costs)
    y = jnp.clip(by_name(z, resting), lower, upper)
    moved = y + by_name(jnp.zeros((2, m), A.dtype), _interval(-T, *z_room, precision.least_pivot))
    # A bound that nothing rests on may come up to its variable. No bound may pass the other one.
    nowhere, far = jnp.zeros(m, bool), jnp.full_like(y, inf)
    of_lower = jnp.where(
        by_name(nowhere, on_lower), jnp.minimum(moved, upper), jnp.stack([-far, y])
    )
    of_upper = jnp.where(by_name(nowhere, on_upper), jnp.maximum(moved, lower), jnp.stack([y, far]))
    is_optimal = (
        ((codes == BASIC).sum() == m)
        & jnp.isfinite(resting).all()
        & holds(z_room, z_terms, trusted_y[basic])
        & holds(v_room, v_terms, trusted_v[others])
    )
    return jnp.stack([of_costs, of_lower, of_upper, moved]), is_optimal


def ranges_of(task: Task, basis: Array, sign: int) -> Ranges:
    """NaN in a lane whose basis, in the public encoding, is not an optimal one."""
    form, scales, plan = task.form, task.scales, task.form.A.plan
    n, first_inequality = plan.columns, plan.columns + plan.equalities
    unit = exact_units(scales.row, scales.column[:n])
    A = form.A.A.stacked() * unit[:n].T[:, None] / unit[n:].T[..., None]
    trusted = scales.trusted_z(unit) / unit, scales.trusted_v(unit) * unit
    vectors = (a.T for a in (*scaled_data(task, unit), basis, *trusted))
    of_one = functools.partial(_of_one, precision=task.precision)
    found, is_optimal = each_lane(
        of_one, A, *vectors, task.precision.tol, operations=max(plan.rows, 1) ** 2 * (plan.rows + n)
    )
    found = jnp.where(is_optimal & (task.status == PENDING), found.transpose(1, 3, 2, 0), jnp.nan)
    costs, (lower, upper, fixed) = found[0] / unit[:, None], found[1:] * unit[:, None]

    def negated(ranges: Array) -> Array:
        return 0 - ranges[:, ::-1]

    return Ranges(
        c=costs[:n] if sign > 0 else negated(costs[:n]),
        b_eq=negated(fixed[n:first_inequality]),
        b_ub=negated(lower[first_inequality:]),
        b_lb=negated(upper[first_inequality:]),
        lower=lower[:n],
        upper=upper[:n],
    )
