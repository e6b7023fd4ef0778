"""Batched, differentiable linear programming in JAX, by the barrier-Newton method."""

from jaxlp import layers, losses, plot, steps
from jaxlp._batch.batch import solve_batch
from jaxlp._batch.buckets import SolutionList
from jaxlp._batch.explain import explain
from jaxlp._batch.precompile import precompile
from jaxlp._batch.ranging import ranging
from jaxlp._core.methods import Method, barrier_newton, predictor_corrector
from jaxlp._files.read import read, read_model
from jaxlp._files.text import ReadError
from jaxlp._files.write import write
from jaxlp._flow import Path, flow
from jaxlp._modelling.conflict import Conflict, conflict
from jaxlp._modelling.model import Model
from jaxlp._modelling.soft import solve_soft
from jaxlp._problem import LP
from jaxlp._solution import (
    Certificate,
    LinprogResult,
    Ranges,
    Sensitivity,
    SoftSolution,
    Solution,
    SolveError,
    Status,
    Tier,
)
from jaxlp._solve.export import register_serialisations as _register_serialisations
from jaxlp._solve.linprog import linprog
from jaxlp._solve.solve import solve
from jaxlp._solve.trace import History, trace
from jaxlp.steps import StepInfo

_register_serialisations()

__version__ = "0.5.0"

__all__ = [
    "LP",
    "Certificate",
    "Conflict",
    "History",
    "LinprogResult",
    "Method",
    "Model",
    "Path",
    "Ranges",
    "ReadError",
    "Sensitivity",
    "SoftSolution",
    "Solution",
    "SolutionList",
    "SolveError",
    "Status",
    "StepInfo",
    "Tier",
    "barrier_newton",
    "conflict",
    "explain",
    "flow",
    "layers",
    "linprog",
    "losses",
    "plot",
    "precompile",
    "predictor_corrector",
    "ranging",
    "read",
    "read_model",
    "solve",
    "solve_batch",
    "solve_soft",
    "steps",
    "trace",
    "write",
]
