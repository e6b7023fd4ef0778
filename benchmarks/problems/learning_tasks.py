"""The tasks of the learning benchmark: their data, their LPs, and their integer decisions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

import jaxlp
from benchmarks.problems.workloads.sources import icon_values, icon_weights, in_folder
from jaxlp._cli.grid import shortest_path_rows

_SIDE, _FEATURES, _PATHS = 5, 5, 1000
_A, _B = shortest_path_rows(_SIDE)
_DAYS = (550, 100, 139)


class Dataset(NamedTuple):
    features: Any
    costs: Any
    relaxed: Any  # the LP's solutions, to train with
    best: Any  # the integer ones, to judge by


class Task(NamedTuple):
    """Costs are in units of about 1, so that the tasks can share their settings."""

    training: Dataset
    validation: Dataset
    test: Dataset
    problem: Partial  # costs ↦ the LP
    decide: Callable[[np.ndarray], np.ndarray]  # costs ↦ the best integer decisions
    test_means: np.ndarray | None = None  # the costs without their noise, where those are known


def _with_constant(features: np.ndarray) -> np.ndarray:
    return np.concatenate([features, np.ones_like(features[..., :1])], axis=-1)


def _task(parts: list[tuple[Any, Any]], problem: Any, decide: Any) -> Task:
    def dataset(features: np.ndarray, costs: np.ndarray) -> Dataset:
        relaxed = np.asarray(jaxlp.solve_batch(problem(costs), throw=True).x)
        return Dataset(features, costs, relaxed, decide(costs))

    return Task(*(dataset(*part) for part in parts), problem, decide)


def _path_problem(costs: Any) -> jaxlp.LP:
    return jaxlp.LP(costs, A_eq=_A, b_eq=_B)


def _all_paths() -> np.ndarray:
    tails, heads, ways = _A.argmax(0), _A.argmin(0), {0: np.zeros((1, _A.shape[1]))}
    for node in range(1, len(_A)):
        arcs = np.flatnonzero(heads == node)
        ways[node] = np.vstack([ways[tails[arc]] + np.eye(1, len(heads), arc) for arc in arcs])
    return ways[len(_A) - 1]


def paths(degree: int, seed: int) -> Task:
    """PyEPO's shortest paths on a 5×5 grid, whose costs are a noisy polynomial of 5 features."""
    rng, every = np.random.default_rng(seed), _all_paths()
    mixing, z = (
        rng.binomial(1, 0.5, (_A.shape[1], _FEATURES)),
        rng.normal(size=(3, _PATHS, _FEATURES)),
    )
    means = ((z @ mixing.T / np.sqrt(_FEATURES) + 3) ** degree + 1) / 3.5**degree
    parts = list(zip(_with_constant(z), means * rng.uniform(0.5, 1.5, means.shape), strict=True))
    task = _task(parts, Partial(_path_problem), lambda costs: every[(costs @ every.T).argmin(-1)])
    return task._replace(test_means=means[-1])


def _knapsack_problem(weights: Any, capacity: Any, values: Any) -> jaxlp.LP:
    return jaxlp.LP(values, A_ub=weights[None], b_ub=capacity, upper=1.0, maximize=True)


def best_knapsacks(weights: np.ndarray, capacity: int, values: np.ndarray) -> np.ndarray:
    """By dynamic programming, for whole weights."""
    flat, weights = values.reshape(-1, len(weights)), weights.astype(int)
    best, taken = np.zeros((len(flat), capacity + 1)), []
    for value, weight in zip(flat.T, weights, strict=True):
        with_it = np.full_like(best, -np.inf)
        with_it[:, weight:] = best[:, :-weight] + value[:, None]
        taken.append(with_it > best)
        best = np.maximum(best, with_it)
    chosen, room = np.zeros_like(flat), np.full(len(flat), capacity)
    for item in reversed(range(len(weights))):
        chosen[:, item] = taken[item][np.arange(len(flat)), room]
        room -= weights[item] * (chosen[:, item] > 0)
    return chosen.reshape(values.shape)


def knapsack(capacity: int, seed: int, folder: Path | None, knows_weights: bool) -> Task:
    """The ICON knapsack. Each of a day's 48 items has 8 features, and the seed splits the days.

    An item's value is a price times its weight. As in the papers, a model cannot express that,
    unless it `knows_weights`.
    """
    features = np.load(in_folder(folder, "icon_features.npz"))["features"]
    values, weights = icon_values(folder), icon_weights(folder)
    days = np.split(np.random.default_rng(seed).permutation(len(values)), np.cumsum(_DAYS)[:-1])
    seen = features[days[0]]
    features = _with_constant((features - seen.mean((0, 1))) / seen.std((0, 1)))
    features *= weights[:, None] / weights.mean() if knows_weights else 1
    parts = [(features[own], values[own] / values[days[0]].mean()) for own in days]
    problem = Partial(_knapsack_problem, weights, np.array([capacity * 1.0]))
    return _task(parts, problem, partial(best_knapsacks, weights, capacity))
