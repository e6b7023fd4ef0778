"""Small problems of any shape, restated in a few standard ones, so that they share compilations.

The stand-in is a minimisation with only two-sided rows. Further rows have no limits, and further
variables are fixed at zero. This runs on the host, on one instance.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlp._core.basis import AT_LOWER, BASIC
from jaxlp._core.form import Bounds
from jaxlp._factor.plan import Plan, plan_for
from jaxlp._problem import Data
from jaxlp._solution import Certificate
from jaxlp._sparse import to_dense
from jaxlp._tiers.signature import Operands, Result

# Rows and columns. Chosen by hand.
_SHAPES = ((8, 16), (32, 64))
STANDARD_BOUNDS = Bounds(two_sided=True, nonnegative=False, all_present=False)


class Restated(NamedTuple):
    plan: Plan
    operands: Operands
    restore: Callable[[Result, Bounds], Result]  # for the original problem, of these bounds


def restated(operands: Operands, plan: Plan, sign: int, dtype: np.dtype) -> Restated | None:
    data, mu, controls = operands
    m, m_eq, n = plan.rows, plan.equalities, plan.columns
    shape = next(((rows, columns) for rows, columns in _SHAPES if m <= rows and n <= columns), None)
    if shape is None:
        return None
    rows, columns = shape

    def filled(fill: float, size: tuple[int, ...], *blocks: Any) -> Any:
        """The equalities' block, and then the inequalities'."""
        whole = np.full(size, fill, np.promote_types(dtype, data.c.dtype))
        for start, block in zip((0, m_eq), blocks, strict=False):
            if block is not None:
                block = np.asarray(to_dense(block))
                whole[start:][tuple(map(slice, block.shape))] = block
        return whole

    padded = Data(
        sign * filled(0, (columns,), data.c),
        None,
        None,
        filled(0, shape, data.A_eq, data.A_ub),
        filled(np.inf, (rows,), data.b_eq, data.b_ub),
        filled(-np.inf, (rows,), data.b_eq, data.b_lb),
        filled(0, (columns,), data.lower),
        filled(0, (columns,), data.upper),
        sign * np.asarray(data.offset),
    )
    places = np.r_[:n, columns : columns + m]
    if (init := controls.init) is not None:
        init = init._replace(x=filled(0, (columns,), init.x), u=sign * filled(0, (rows,), init.u))
        if init.basis is not None:
            basis: Any = np.repeat(np.array([AT_LOWER, BASIC], np.int8), [columns, rows])
            basis[places] = init.basis
            init = init._replace(basis=basis)
        controls = controls._replace(init=init)

    def restore(result: Result, bounds: Bounds) -> Result:
        found, (partition, root_weights, gaps, is_basis) = result.solution, result.linearisation
        u, farkas, own = (
            sign * found.u_ub,
            found.certificate.u_ub,
            np.r_[:n, columns + m_eq : columns + m],
        )
        solution = dataclasses.replace(
            found,
            x=found.x[:n],
            fun=sign * found.fun,
            u_eq=u[:m_eq],
            u_ub=u[m_eq:m],
            v=sign * found.v[:n],
            basis=None if found.basis is None else found.basis[places],
            certificate=Certificate(farkas[:m_eq], farkas[m_eq:m], found.certificate.x[:n]),
        )
        gaps = tuple(gap[own] for gap in gaps[: 1 + bounds.two_sided])
        linearisation = type(result.linearisation)(
            partition[own], root_weights[own], gaps, is_basis
        )
        records = tuple(r._replace(objective=sign * r.objective) for r in result.records)
        return Result(solution, records, linearisation)

    return Restated(plan_for(columns, None, rows), Operands(padded, mu, controls), restore)
