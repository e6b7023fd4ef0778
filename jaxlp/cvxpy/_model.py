"""A layer's work, in whichever array library the caller has."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxlp._primitives.linear import replaced
from jaxlp.cvxpy._attributes import breaches
from jaxlp.cvxpy._program import Library, Program, batch_of, flattened
from jaxlp.cvxpy._result import LayerResult

# When smoothing, a term's weight of zero is raised to this share of μ.
_LEAST_WEIGHT = 1e-7
_SMOOTHING_OPTIONS = (
    "smoothing",
    "exact_forward",
    "init",
    "verbose",
    "progress",
    "method",
    "vertex",
)


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is {type(problem).__name__}")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for name, given, own in (
        ("parameters", parameters, problem.parameters()),
        ("variables", variables, [*problem.variables(), *duals]),
    ):
        ids = [getattr(leaf, "id", None) for leaf in given]
        for leaf, key in zip(given, ids, strict=True):
            if key not in {known.id for known in own} or ids.count(key) > 1:
                raise ValueError(f"{name} holds {leaf}, twice or from outside the problem")
    if lacking := [
        p.name() for p in problem.parameters() if p.id not in {given.id for given in parameters}
    ]:
        raise ValueError(f"parameters lacks {', '.join(lacking)}; expected all of the problem's")
    if problem.is_mixed_integer():
        raise ValueError(
            "problem has integer or boolean variables, and is not a linear program. Train on its "
            "relaxation, with bounds such as 0 <= x <= 1 in their place, and judge the integer "
            "decisions by losses.normalised_regret(None, lp, x_true=..., x_pred=...)"
        )
    if any(leaf.is_complex() for leaf in (*problem.variables(), *parameters)):
        raise ValueError("problem has complex leaves, and is not a linear program")
    if not problem.is_dcp():
        raise ValueError("problem is not DCP, and so not a linear program")
    if not problem.is_dpp():
        raise ValueError("problem is not DPP: its data must be affine in the parameters")


class _Objective:
    """A piecewise-linear objective at given variables: the LP of its epigraph, with those fixed.

    A central point keeps off the epigraph's surface, so its own cost is not the objective.
    """

    def __init__(self, problem: Any, parameters: Sequence[Any]) -> None:
        variables, own = problem.objective.variables(), problem.objective.parameters()
        self._indices = [k for k, p in enumerate(parameters) if any(p is other for other in own)]
        self._program = Program(
            cp.Problem(problem.objective), [parameters[k] for k in self._indices], variables
        )
        self.variables = variables
        placing = scipy.sparse.vstack(self._program.readers).T.tocsr()
        self._is_given = placing.sum(axis=1) > 0
        self._placing = scipy.sparse.diags_array(1 / np.maximum(placing.sum(axis=1), 1)) @ placing
        # The parameters that weigh such a term.
        maps = (self._program.cost_map(k) for k in range(len(self._indices)))
        self.weights = [
            k
            for k, m in zip(self._indices, maps, strict=True)
            if m is not None and (~self._is_given[m.row]).any()
        ]

    def reader_from(self, readers: Sequence[Any]) -> Any:
        """From another program's x, given its readers of `variables`."""
        return (self._placing @ scipy.sparse.vstack(readers)).tocsr().tocoo()

    def solved(
        self, x: Any, values: Sequence[Any], library: Library, options: dict[str, Any]
    ) -> Any:
        arguments = self._program.arguments([values[k] for k in self._indices], library)
        for side in ("lower", "upper"):
            old, xp = arguments[side], np if isinstance(x, np.ndarray) else library.xp
            old = library.constant(old) if isinstance(old, np.ndarray) else old
            arguments[side] = xp.where(library.constant(self._is_given), x, old)
        return library.solve(
            arguments, {k: v for k, v in options.items() if k not in _SMOOTHING_OPTIONS}
        )


class InTermsOf(NamedTuple):
    """The LP as a function of one parameter of its objective."""

    arguments: dict[str, Any]  # of `LP`
    vector: Any  # the parameter's value, flattened
    costs_of: Callable[[Any], Any]  # such vectors
    variables_of: Callable[[Any], tuple[Any, ...]]  # the LP's x


class Model:
    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        self.parameters, self._count = list(parameters), len(variables := list(variables))
        _check(problem, self.parameters, variables)
        self._objective = (
            None if problem.objective.expr.is_affine() else _Objective(problem, self.parameters)
        )
        further = [] if self._objective is None else self._objective.variables
        self._program = Program(problem, self.parameters, [*variables, *further])
        if self._objective is not None:
            self._objective_reader = self._objective.reader_from(
                self._program.readers[self._count :]
            )

    def _check_shapes(self, values: Sequence[Any]) -> None:
        if len(values) != len(self.parameters):
            names = ", ".join(p.name() for p in self.parameters)
            raise TypeError(
                f"expected {len(self.parameters)} values, for {names}, but got {len(values)}"
            )
        pairs = list(zip(self.parameters, values, strict=True))
        for parameter, value in pairs:
            if tuple(value.shape[max(value.ndim - parameter.ndim, 0) :]) != parameter.shape:
                raise ValueError(
                    f"the value of {parameter.name()} has shape {tuple(value.shape)}; "
                    f"expected {parameter.shape}"
                )
        batches = [batch_of(*pair) for pair in pairs]
        whole = np.broadcast_shapes(*batches)
        for parameter, own in zip(self.parameters, batches, strict=True):
            is_column = not parameter.ndim and len(own) > 1 and own[-1] == 1 < own[-2]
            if is_column and own[:-1] in batches:
                warnings.warn(
                    f"the value of the scalar {parameter.name()} has shape {own}, so the batch has "
                    f"shape {whole}. For one value an instance, pass value.squeeze(-1)",
                    stacklevel=5,
                )

    def _arguments(self, values: Sequence[Any], library: Library) -> dict[str, Any]:
        """A value that breaks a promise raises if it is concrete, or else fails its instance."""
        self._check_shapes(values)
        arguments, broken = self._program.arguments(values, library), []
        for parameter, value in zip(self.parameters, values, strict=True):
            if (readable := library.on_host(value)) is None:
                broken += [
                    where for _, where in breaches(parameter, value, library.xp, library.constant)
                ]
                continue
            for words, where in breaches(parameter, readable, np, np.asarray):
                if where.any():
                    raise ValueError(f"the value of {parameter.name()} {words}")
        if broken:
            offset = arguments["offset"]
            offset = library.constant(offset) if isinstance(offset, np.ndarray) else offset
            arguments["offset"] = library.xp.where(
                functools.reduce(library.xp.logical_or, broken), np.nan, offset
            )
        return arguments

    def _with_least_weights(self, values: Sequence[Any], mu: Any) -> list[Any]:
        """With no cost, a term's epigraph variable would have no centre."""
        assert self._objective is not None
        raised = list(values)
        for k in self._objective.weights:
            sign = self.parameters[k].is_nonneg() - self.parameters[k].is_nonpos()
            least = (values[k] == 0) * (sign * _LEAST_WEIGHT * mu)
            raised[k] = values[k] + (
                least.astype(values[k].dtype)
                if hasattr(least, "astype")
                else least.to(values[k].dtype)
            )
        return raised

    def solved(
        self, values: Sequence[Any], library: Library, options: dict[str, Any]
    ) -> LayerResult:
        arguments, mu = self._arguments(values, library), options.get("smoothing")
        if isinstance(options.get("init"), LayerResult):
            options = options | {"init": options["init"].solution}
        if mu is not None and self._objective is not None:
            arguments["c"] = self._program.array("c", self._with_least_weights(values, mu), library)
        found = library.solve(arguments, options)
        fun = found.fun
        if mu is not None and self._objective is not None and not options.get("exact_forward"):
            own = self._objective.solved(
                library.product(self._objective_reader, found.x), values, library, options
            )
            xp = np if isinstance(fun, np.ndarray) else library.xp
            fun = xp.where(found.success & own.success, own.fun, fun)
        variables = self._program.variable_values(found, library)[: self._count]
        return LayerResult(variables, fun, found.status, found.nit, found)

    def _cost_index(self, parameter: Any) -> int:
        index = next((k for k, own in enumerate(self.parameters) if own is parameter), None)
        if index is None:
            raise ValueError(f"{parameter} is not one of the layer's parameters")
        if self._program.moved_by(index) - {"c", "offset"}:
            raise ValueError(
                f"{parameter.name()} enters a constraint or the inside of a nonlinear term, and "
                "this is for costs; train through the layer with smoothing instead"
            )
        return index

    def in_terms_of(self, parameter: Any, values: Sequence[Any], library: Library) -> InTermsOf:
        index, arguments = self._cost_index(parameter), self._arguments(values, library)
        if any(self._program.is_dual[: self._count]):
            raise ValueError("variables holds a dual; expected only the problem's own variables")

        def costs_of(vectors: Any) -> Any:
            value = vectors.reshape((*vectors.shape[:-1], *parameter.shape))
            return self._program.array("c", replaced(values, [index], [value]), library)

        def variables_of(x: Any) -> tuple[Any, ...]:
            pairs = zip(self._program.variables[: self._count], self._program.readers, strict=False)
            return tuple(library.product(r, x).reshape((*x.shape[:-1], *v.shape)) for v, r in pairs)

        return InTermsOf(arguments, flattened(parameter, values[index]), costs_of, variables_of)

    def prediction(
        self, parameter: Any, predicted: Any, values: Sequence[Any], library: Library
    ) -> tuple[Any, dict[str, Any]]:
        """The predicted costs, and the arguments of the true `LP`."""
        index = self._cost_index(parameter)
        arguments, guessed = (
            self._arguments(values, library),
            [*values[:index], predicted, *values[index + 1 :]],
        )
        self._check_shapes(guessed)
        return self._program.array("c", guessed, library), arguments
