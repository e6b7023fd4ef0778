"""CVXPY problems as JAX functions, and jaxlp as a CVXPY solver. Needs the `cvxpy` extra."""

from jaxlp._extras import import_extra as _import_extra

_import_extra("cvxpy", "cvxpy")

from jaxlp.cvxpy._layer import layer  # noqa: E402
from jaxlp.cvxpy._result import LayerResult  # noqa: E402
from jaxlp.cvxpy._solver import Solver  # noqa: E402

__all__ = ["LayerResult", "Solver", "layer"]
