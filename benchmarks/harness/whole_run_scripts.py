"""The scripts that `whole_runs` times, each in a process of its own.

    python whole_run_scripts.py SCRIPT TASK.pickle

Each does its imports and returns the work to be timed, which gives one number to check. Those for
jaxlp use only its public interface, so that they run on any checkout.
"""

from __future__ import annotations

import json
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

Task = dict[str, Any]
Work = Callable[[], float]
EPOCHS, BATCH, RATE, SMOOTHING = 20, 32, 0.01, 0.1


def scenarios(task: Task) -> Work:
    import jaxlp

    return lambda: float(np.mean(jaxlp.solve_batch(jaxlp.LP(**task["shared"], **task["own"])).fun))


def scenarios_by_highs(task: Task) -> Work:
    import highspy  # noqa: F401

    from benchmarks.problems.families import Batch
    from benchmarks.reference.solvers import with_highs

    return lambda: float(np.mean(with_highs(Batch(task["shared"], task["own"]), "dual")()))


def _trained(task: Task, loss: Callable[[Any, Any, Any], Any]) -> float:
    """Fits a linear model of the costs by Adam, and gives the mean loss of the last epoch."""
    import torch

    features, costs, best = (torch.tensor(task[name]) for name in ("features", "costs", "best"))
    torch.manual_seed(0)
    model = torch.nn.Linear(features.shape[1], costs.shape[1], dtype=torch.float64)
    optimiser = torch.optim.Adam(model.parameters(), RATE)
    for _ in range(EPOCHS):
        values = []
        for k in torch.randperm(len(features))[: len(features) // BATCH * BATCH].split(BATCH):
            optimiser.zero_grad()
            value = loss(model(features[k]), costs[k], best[k]).mean()
            value.backward()
            optimiser.step()
            values.append(value.item())
    return float(np.mean(values))


def _import_torch() -> None:
    import torch

    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # which imports much more


def spo_plus(task: Task) -> Work:
    import jaxlp.torch

    def loss(predicted: Any, true: Any, best: Any) -> Any:
        lp = jaxlp.LP(true.numpy(), **task["shared"])
        return jaxlp.torch.losses.spo_plus(predicted, lp, x_true=best)

    _import_torch()
    return lambda: _trained(task, loss)


def _rows(shared: dict[str, Any], kind: str) -> tuple[Any, np.ndarray]:
    n = next(shared[name] for name in ("A_eq", "A_ub") if name in shared).shape[1]
    matrix = scipy.sparse.csr_array(shared.get(f"A_{kind}", np.zeros((0, n))))
    return matrix, shared.get(f"b_{kind}", np.zeros(0))


def spo_plus_by_pyepo(task: Task) -> Work:
    import pyepo
    from ortools.linear_solver import pywraplp

    class Model(pyepo.model.ort.optOrtModel):
        def _getModel(self) -> tuple[Any, dict[int, Any]]:
            solver = pywraplp.Solver.CreateSolver("GLOP")
            x = {j: solver.NumVar(0, np.inf, "") for j in range(task["costs"].shape[1])}
            for kind in ("eq", "ub"):
                A, b = _rows(task["shared"], kind)
                for i, limit in enumerate(b):
                    row = solver.Constraint(limit if kind == "eq" else -np.inf, limit)
                    for k in range(A.indptr[i], A.indptr[i + 1]):
                        row.SetCoefficient(x[A.indices[k]], A.data[k])
            return solver, x

    def work() -> float:
        spo = pyepo.func.SPOPlus(Model(solver="glop"))
        return _trained(task, lambda c, true, x: spo(c, true, x, (true * x).sum(1, keepdim=True)))

    _import_torch()
    return work


def layer(task: Task) -> Work:
    import jaxlp.torch

    def loss(predicted: Any, true: Any, best: Any) -> Any:
        x = jaxlp.torch.solve(predicted, **task["shared"], smoothing=SMOOTHING).x
        return (true * (x - best)).sum(-1)

    _import_torch()
    return lambda: _trained(task, loss)


def layer_by_moreau(task: Task) -> Work:
    """A quadratic term stands in for the barrier, so the loss is not the same number."""
    import cvxpy as cp
    import moreau  # noqa: F401
    from cvxpylayers.torch import CvxpyLayer

    def work() -> float:
        (E, e), (U, u) = (_rows(task["shared"], kind) for kind in ("eq", "ub"))
        x, c = cp.Variable(E.shape[1]), cp.Parameter(E.shape[1])
        rows = scipy.sparse.vstack([U, -scipy.sparse.eye_array(E.shape[1])])
        objective = cp.Minimize(c @ x + SMOOTHING * cp.sum_squares(x))
        problem = cp.Problem(objective, [E @ x == e, rows @ x <= np.r_[u, np.zeros(E.shape[1])]])
        decide = CvxpyLayer(problem, [c], [x], solver="MOREAU")
        return _trained(task, lambda c, true, best: (true * (decide(c)[0] - best)).sum(-1))

    _import_torch()
    return work


def step(task: Task) -> Work:
    """The first step of learning a grid's loads from its dispatch."""
    import jax

    import jaxlp

    jax.config.update("jax_enable_x64", True)

    def loss(loads: Any) -> Any:
        return (jaxlp.solve_batch(jaxlp.LP(**task["shared"], b_eq=loads)).x ** 2).mean()

    return lambda: float(jax.jit(jax.value_and_grad(loss))(task["own"]["b_eq"][:BATCH])[0])


def rollout(task: Task) -> Work:
    """The first gradient through 30 smoothed LPs, where each decision changes the next costs."""
    import jax

    import jaxlp

    jax.config.update("jax_enable_x64", True)

    def decide(x: Any, costs: Any) -> tuple[Any, Any]:
        x = jaxlp.solve(jaxlp.LP(costs + 0.01 * x, **task["shared"]), smoothing=SMOOTHING).x
        return x, (x**2).sum()

    def loss(costs: Any) -> Any:
        return jax.lax.scan(decide, 0 * costs[0], costs)[1].sum()

    return lambda: float(jax.jit(jax.value_and_grad(loss))(task["own"]["c"][:30])[0])


SCRIPTS: dict[str, Callable[[Task], Work]] = {
    script.__name__: script
    for script in (
        scenarios,
        scenarios_by_highs,
        spo_plus,
        spo_plus_by_pyepo,
        layer,
        layer_by_moreau,
        step,
        rollout,
    )
}

if __name__ == "__main__":
    timed = SCRIPTS[sys.argv[1]](pickle.loads(Path(sys.argv[2]).read_bytes()))
    start = time.process_time()
    answer = timed()
    print(json.dumps([time.process_time() - start, answer]))
