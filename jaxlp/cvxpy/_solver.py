"""jaxlp behind `problem.solve`."""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from jaxlp._problem import LP
from jaxlp._solution import Status
from jaxlp._solve.solve import solve

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.ITERATION_LIMIT: settings.USER_LIMIT,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}


class Solver(ConicSolver):
    """For `problem.solve(solver=Solver(), **solve_options)`.

    If the problem is infeasible, the constraints' dual values are a Farkas ray.
    `problem.solver_stats.extra_stats` is jaxlp's own `Solution`, with its `certificate`.
    """

    BOUNDED_VARIABLES = True

    def name(self) -> str:
        """What CVXPY calls this solver."""
        return "JAXLP"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        """The method's source."""
        return "Evtushenko et al., The use of Newton's method for linear programming, 1995"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        """CVXPY's rows are A x + s = b, with s = 0 in the first of them and s ≥ 0 in the rest."""
        A, b, equalities = data[settings.A].tocsr(), data[settings.B], data[self.DIMS].zero
        rows = {
            "A_eq": A[:equalities],
            "b_eq": b[:equalities],
            "A_ub": A[equalities:],
            "b_ub": b[equalities:],
        }
        lp = LP(
            data[settings.C],
            **rows,
            lower=data[settings.LOWER_BOUNDS],
            upper=data[settings.UPPER_BOUNDS],
        )
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        start = time.perf_counter()
        solution = jax.device_get(solve(lp, verbose=verbose, **options))
        return solution, time.perf_counter() - start

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        """CVXPY's duals have the other sign."""
        found, seconds = solution
        status = _STATUSES.get(Status(int(found.status)), settings.SOLVER_ERROR)
        figures = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.nit),
            settings.EXTRA_STATS: found,
        }

        def duals(source: Any) -> Any:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            values = -np.concatenate([source.u_eq, source.u_ub])
            return utilities.get_dual_values(values, utilities.extract_dual_value, constraints)

        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(
                status, figures, duals(found.certificate) if status == settings.INFEASIBLE else {}
            )
        value = float(found.fun) + inverse_data[settings.OFFSET]
        return Solution(
            status, value, {inverse_data[self.VAR_ID]: np.array(found.x)}, duals(found), figures
        )
