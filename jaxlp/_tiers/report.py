"""A tier's outcome, in the user's terms."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlp._core.basis import NO_BASIS, UNSOUGHT, encoded, with_equalities
from jaxlp._core.goals import Linearisation
from jaxlp._core.record import Record
from jaxlp._core.task import PENDING, Outcome, Task
from jaxlp._lanes.reductions import add_up, dot
from jaxlp._solution import Certificate, Solution, Status


def unproved_if_pending(task: Task, outcome: Outcome) -> Outcome:
    """Such a lane holds an iterate, which nothing has judged."""
    pending, answer = outcome.status < 0, outcome.answer
    z, u = (jnp.where(jnp.isfinite(a), a, 0) for a in (answer.z, answer.u))
    answer = answer._replace(
        z=z,
        u=u,
        v=jnp.where(pending, 0, answer.v),
        cost=jnp.where(pending, dot(task.form.c, z), answer.cost),
        residuals=jnp.where(pending, jnp.inf, answer.residuals),
    )
    return outcome._replace(
        status=jnp.where(pending, Status.UNPROVED.value, outcome.status), answer=answer
    )


def _settled(task: Task, outcome: Outcome) -> Outcome:
    """Where the data alone gives the status, there is no point to report."""
    solved, answer = task.status == PENDING, outcome.answer
    return outcome._replace(
        status=jnp.where(solved, outcome.status, task.status),
        nit=jnp.where(solved, outcome.nit, 0),
        answer=answer._replace(
            z=jnp.where(solved, answer.z, 0), residuals=jnp.where(solved, answer.residuals, jnp.inf)
        ),
        farkas=jnp.where(solved, outcome.farkas, jnp.zeros_like(answer.u)),
    )


def _basis(task: Task, outcome: Outcome) -> Array:
    """A nondegenerate vertex needs no crossover."""
    if outcome.basis is not None:
        return outcome.basis
    form, answer, partition = task.form, outcome.answer, outcome.linearisation.partition
    is_full = add_up((partition == 0).astype(form.c.dtype)) == form.A.plan.rows
    side = jnp.where(form.fixed, jnp.where(answer.v >= 0, 1, -1), partition)
    side = with_equalities(form, side, jnp.where(answer.u[: form.A.plan.equalities] <= 0, 1, -1))
    return jnp.where(answer.vertex & is_full, encoded(form, side == 0, side), UNSOUGHT)


def reported(
    task: Task, outcome: Outcome, tier: ArrayLike, sign: int, dtype: np.dtype, with_basis: bool
) -> tuple[Solution, Linearisation]:
    outcome = _settled(task, outcome)
    status, answer, linearisation = outcome.status, outcome.answer, outcome.linearisation
    n, m_eq = task.form.A.plan.columns, task.form.A.plan.equalities

    def ended(*statuses: Status) -> Array:
        return sum(status == s.value for s in statuses) > 0  # type: ignore[return-value]

    optimal = ended(Status.OPTIMAL)
    no_duals = ended(Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT)
    top = min(float(jnp.finfo(each).max) for each in (answer.z.dtype, dtype))
    u = jnp.where(no_duals, 0, sign * answer.u)
    v = jnp.where(no_duals, 0, answer.v)
    fun = answer.cost + task.data.offset
    for code, value in (
        (Status.INFEASIBLE, jnp.inf),
        (Status.UNBOUNDED, -jnp.inf),
        (Status.INVALID_INPUT, jnp.nan),
    ):
        fun = jnp.where(ended(code), value, fun)
    farkas = jnp.where(ended(Status.INFEASIBLE), outcome.farkas, jnp.zeros_like(u))
    has_ray = ended(Status.UNBOUNDED, Status.NO_CENTRAL_POINT)
    ray = jnp.where(has_ray, outcome.ray, jnp.zeros_like(v[:n]))
    primal_residual, dual_residual, gap = answer.residuals
    solution = Solution(
        x=jnp.clip(answer.z[:n], -top, top),
        fun=sign * fun,
        status=status,
        nit=outcome.nit,
        u_eq=u[:m_eq],
        u_ub=u[m_eq:],
        v=sign * v[:n],
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        gap=gap,
        certificate=Certificate(farkas[:m_eq], farkas[m_eq:], ray),
        vertex=answer.vertex & optimal,
        basis=jnp.where(optimal, _basis(task, outcome), NO_BASIS) if with_basis else None,
        tier=jnp.full(status.shape, tier, jnp.int8),
    )
    # A fixed variable follows whichever bound its reduced cost presses on.
    partition = jnp.where(task.form.fixed, jnp.where(v >= 0, 1, -1), linearisation.partition)
    linearisation = jax.tree.map(
        lambda a: jnp.where(optimal, a, jnp.zeros_like(a)),
        linearisation._replace(partition=partition),
    )
    return solution, linearisation


def reported_record(task: Task, record: Record, sign: int) -> Record:
    return record._replace(
        objective=sign * (record.objective + task.data.offset),
        **jax.tree.map(lambda a: sign * a, {"u": record.u, "v": record.v}),
    )
