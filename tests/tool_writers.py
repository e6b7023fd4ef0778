"""Builds a model, given as a dict of lists, in each modelling tool, and has the tool write it."""

import json
import math
import sys
from pathlib import Path


def _finite(value):
    return value if math.isfinite(value) else None


def _columns(model):
    return zip(model["names"], model["lower"], model["upper"], model["integer"], strict=True)


def _rows(model):
    return enumerate(zip(model["A"], model["low"], model["high"], strict=True))


def _linear(coefficients, variables):
    return sum(a * x for a, x in zip(coefficients, variables, strict=True) if a)


def with_highs(model, path):
    import highspy

    highs = highspy.Highs()
    highs.silent()
    for k, (name, lower, upper, integer) in enumerate(_columns(model)):
        highs.addCol(model["c"][k], lower, upper, 0, [], [])
        highs.passColName(k, name)
        if integer:
            highs.changeColIntegrality(k, highspy.HighsVarType.kInteger)
    for _, (row, low, high) in _rows(model):
        highs.addRow(low, high, len(row), list(range(len(row))), row)
    highs.changeObjectiveOffset(model["offset"])
    if model["maximize"]:
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.writeModel(path)


def with_pulp(model, path):
    import pulp

    problem = pulp.LpProblem("model", pulp.LpMaximize if model["maximize"] else pulp.LpMinimize)
    x = [
        problem.add_variable(
            name, _finite(lower), _finite(upper), "Integer" if integer else "Continuous"
        )
        for name, lower, upper, integer in _columns(model)
    ]
    problem += pulp.lpSum([_linear(model["c"], x), model["offset"]])
    for _, (row, low, high) in _rows(model):
        activity = pulp.lpSum([_linear(row, x)])
        if low == high:
            problem += activity == low
            continue
        if math.isfinite(low):
            problem += activity >= low
        if math.isfinite(high):
            problem += activity <= high
    (problem.writeLP if path.endswith(".lp") else problem.writeMPS)(path)


def with_pyomo(model, path):
    import pyomo.environ as pyo

    built = pyo.ConcreteModel()
    built.x = pyo.Var(model["names"])
    for name, lower, upper, integer in _columns(model):
        built.x[name].bounds = _finite(lower), _finite(upper)
        built.x[name].domain = pyo.Integers if integer else pyo.Reals
    x, sense = list(built.x.values()), pyo.maximize if model["maximize"] else pyo.minimize
    built.cost = pyo.Objective(expr=_linear(model["c"], x) + model["offset"], sense=sense)
    built.rows = pyo.ConstraintList()
    for _, (row, low, high) in _rows(model):
        if any(row) and (math.isfinite(low) or math.isfinite(high)):
            built.rows.add((_finite(low), _linear(row, x), _finite(high)))
    built.write(path, io_options={"symbolic_solver_labels": model["maximize"]})


def with_or_tools(model, stem):
    from ortools.linear_solver import pywraplp

    solver = pywraplp.Solver.CreateSolver("SCIP")
    x = [solver.Var(lower, upper, integer, name) for name, lower, upper, integer in _columns(model)]
    for _, (row, low, high) in _rows(model):
        constraint = solver.Constraint(low, high)
        for a, variable in zip(row, x, strict=True):
            constraint.SetCoefficient(variable, a)
    (solver.Maximize if model["maximize"] else solver.Minimize)(
        _linear(model["c"], x) + model["offset"]
    )
    stem.with_suffix(".lp").write_text(solver.ExportModelAsLpFormat(False))
    stem.with_suffix(".mps").write_text(solver.ExportModelAsMpsFormat(False, False))


if __name__ == "__main__":
    for number, given in enumerate(json.load(sys.stdin)):
        with_or_tools(given, Path(sys.argv[1], str(number)))
