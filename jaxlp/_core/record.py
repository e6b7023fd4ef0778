"""Per-iteration records, for `trace` and the log."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import Candidate
from jaxlp._core.form import Form, Point
from jaxlp._core.loop import State, Test
from jaxlp._core.newton import Step
from jaxlp._lanes.ops import total
from jaxlp._lanes.reductions import dot


class Stage(enum.IntEnum):
    """What made an iterate. The careful tier's attempts are described in `attempts.py`."""

    NOTHING = 0
    QUICK_IN_FLOAT32 = enum.auto()
    QUICK = enum.auto()
    EMBEDDED = enum.auto()
    EXACT_STEP = enum.auto()
    RESUMED = enum.auto()
    LEAST_SQUARES_START = enum.auto()
    BIG_M = enum.auto()
    PHASE_ONE = enum.auto()
    RECESSION_CONE = enum.auto()
    PINNED = enum.auto()
    FROM_THE_ORIGIN = enum.auto()
    SHORT_STEPS = enum.auto()
    LOOSENED = enum.auto()


class Record(NamedTuple):
    """Row k describes iterate k and the step that leaves it. A log keeps no vectors."""

    x: Array | None
    u: Array | None
    v: Array | None
    eta: Array | None
    alpha: Array
    tau: Array
    objective: Array
    gap: Array
    residual: Array
    dual_residual: Array
    stage: Array  # negative with the pivoted factor


def record_shapes(length: int, columns: int, rows: int, vectors: bool, dtype: Any) -> Record:
    def series(*shape: int) -> Any:
        return jax.ShapeDtypeStruct((length, *shape), dtype) if vectors or not shape else None

    return Record(
        series(columns),
        series(rows),
        series(columns),
        series(columns),
        *(series() for _ in range(7)),
    )


def _write(record: Record, row: Array, chosen: Array, **values: Array) -> Record:
    """Sets each chosen lane's own row."""
    lanes = jnp.arange(len(row), dtype=row.dtype)
    row = jnp.where(chosen, row, len(record.gap))
    for name, value in values.items():
        if (series := getattr(record, name)) is not None:
            by_lane = jnp.broadcast_to(value, series.shape[1:]).astype(series.dtype).T
            record = record._replace(**{name: series.at[row, ..., lanes].set(by_lane, mode="drop")})
    return record


def write_point(
    record: Record | None, row: Array, chosen: Array, form: Form, point: Point, stage: Any
) -> Record | None:
    if record is None:
        return None
    n, dual = form.A.plan.columns, form.dual_residual(point)
    primal = (form.primal_residual(point.z), *form.bound_residuals(point))
    return _write(
        record,
        row,
        chosen,
        x=point.z[:n],
        u=point.u,
        v=jnp.where(form.fixed, form.reduced_costs(point.u), form.net_dual(point.duals))[:n],
        objective=dot(form.c, point.z),
        gap=point.complementarity(),
        residual=jnp.sqrt(total(dot(r, r) for r in primal)),
        dual_residual=jnp.sqrt(dot(dual, dual)),
        stage=jnp.asarray(stage, jnp.int32),
    )


def write_exact_step(
    record: Record | None, row: Array, chosen: Array, form: Form, candidate: Candidate
) -> Record | None:
    if record is None:
        return None
    z, u, partition = form.clip(candidate.z), candidate.u, candidate.partition
    one, v = jnp.ones(len(row), z.dtype), form.reduced_costs(u)
    record = _write(
        record, row, chosen, alpha=one, tau=one, eta=one * (partition[: form.A.plan.columns] == 0)
    )
    gaps = tuple(jnp.where(side.present, side.distance(z), 1) for side in form.sides)
    duals = tuple(
        jnp.where(side.present & (partition == side.sign), side.sign * v, 0) for side in form.sides
    )
    return write_point(record, row + 1, chosen, form, Point(z, u, gaps, duals), Stage.EXACT_STEP)


def recording(test: Test, form: Form, stage: Any) -> Test:
    """The same test, which also writes each step into the record, if the state has one."""

    def record_and_test(before: State, step: Step, after: State) -> State:
        if (record := before.record) is not None:
            eta = _indicator(form, before.point, step.predictor)
            moved = after.running
            record = _write(record, before.nit, moved, alpha=step.alpha, tau=step.tau, eta=eta)
            after = after._replace(
                record=write_point(record, after.nit, moved, form, after.point, stage)
            )
        return test(before, step, after)

    return record_and_test


def _indicator(form: Form, point: Point, predictor: Point) -> Array:
    """η of (1.5), which is 1 + Δx/x, or −Δv/v where x is zero; the lesser over two sides."""
    eta = jnp.where(form.fixed, 0, jnp.where(form.free, 1, jnp.inf))
    for side, gap, dual, dgap, ddual in zip(
        form.sides, point.gaps, point.duals, predictor.gaps, predictor.duals, strict=True
    ):
        own = jnp.where(gap != 0, 1 + dgap / gap, -ddual / dual)
        eta = jnp.where(side.present, jnp.minimum(eta, own), eta)
    return eta[: form.A.plan.columns]


def continued(first: Record | None, nit: Array, second: Record | None) -> Record | None:
    """`first` up to row `nit`, and from there on `second`, which counts from 0."""

    def joined(old: Array, new: Array) -> Array:
        rows = jnp.arange(len(old)).reshape(-1, *[1] * (old.ndim - 1)) - nit
        return jnp.where(rows < 0, old, jnp.take_along_axis(new, jnp.maximum(rows, 0), axis=0))

    return jax.tree.map(joined, first, second)
