"""Models of operations research and of control."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

import jaxlp
from benchmarks.problems.workloads.sources import (
    RANKS,
    Arguments,
    Random,
    icon_values,
    icon_weights,
    in_folder,
    some_days,
)


def _arguments(lp: jaxlp.LP) -> Arguments:
    given = {name: getattr(lp, name) for name in RANKS if getattr(lp, name) is not None}
    return {name: sp.csr_array(a) if sp.issparse(a) else np.asarray(a) for name, a in given.items()}


def netlib(batch: int, rng: Random, model: str, vary: str, folder: Path | None) -> Arguments:
    """Monte Carlo: each cost (`vary="c"`) or each right-hand side ("b") moves by a uniform ±3%."""
    lp = _arguments(jaxlp.read(in_folder(folder, f"{model}.mps.gz")))
    moving = [k for k in lp if k[0] == vary]
    return lp | {k: lp[k] * rng.uniform(0.97, 1.03, (batch, len(lp[k]))) for k in moving}


def nodes(batch: int, rng: Random, model: str, folder: Path | None) -> Arguments:
    """The first nodes of a breadth-first branch and bound. Some are infeasible."""
    import highspy

    path, highs = in_folder(folder, f"{model}.mps"), highspy.Highs()
    lp = _arguments(jaxlp.read(path, relax_integers=True))
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    relaxed = highs.getLp()
    is_integer, relaxed.integrality_ = np.array([int(k) == 1 for k in relaxed.integrality_]), []
    highs.passModel(relaxed)
    queue, every = [(lp["lower"], lp["upper"])], np.arange(len(is_integer), dtype=np.int32)
    for lower, upper in queue:
        if len(queue) >= batch:
            break
        highs.changeColsBounds(len(every), every, lower, upper)
        highs.run()
        x = np.array(highs.getSolution().col_value)
        away = is_integer * abs(x - x.round())
        if highs.getModelStatus().name == "kOptimal" and away.max() > 1e-6:
            chosen = every == np.argmax(away * rng.uniform(0.99, 1, len(x)))
            queue.append((lower, np.where(chosen, np.floor(x), upper)))
            queue.append((np.where(chosen, np.ceil(x), lower), upper))
    lower, upper = map(np.array, zip(*queue[:batch], strict=True))
    return lp | dict(lower=lower, upper=upper)


def revenue(batch: int, rng: Random, spokes: int = 8) -> Arguments:
    """Network revenue management on Topaloglu's hub with two fares. Seats and demands vary."""
    trips = np.array(list(itertools.permutations(range(spokes + 1), 2)))
    legs = np.concatenate([trips[:, end] == np.arange(1, spokes + 1)[:, None] for end in (0, 1)])
    A, place = np.repeat(legs, 2, axis=1) * 1.0, np.r_[[[50, 50]], rng.uniform(0, 100, (spokes, 2))]
    fare = np.kron(np.linalg.norm(place[trips[:, 0]] - place[trips[:, 1]], axis=1).round(), [1, 4])
    mean = np.kron(rng.uniform(1, 10, len(trips)), [0.75, 0.25])
    left = rng.uniform(0.1, 1, (batch, 1))
    seats = rng.poisson(left * (A @ mean) / 1.2) * 1.0
    return dict(c=-fare, A_ub=A, b_ub=seats, upper=rng.poisson(left * mean) * 1.0)


def knapsack(batch: int, rng: Random, folder: Path | None) -> Arguments:
    """Mandi et al.'s knapsack, whose values follow a day's 48 electricity prices."""
    values, weights = some_days(icon_values(folder), batch, rng), icon_weights(folder)
    return dict(c=-values, A_ub=weights[None], b_ub=np.array([120.0]), upper=np.ones(48))


def dea(batch: int, rng: Random) -> Arguments:
    """Input efficiency of synthetic firms, under variable returns. One column of A varies."""
    n = batch
    inputs = rng.lognormal(0, 0.7, (n, 1)) * rng.lognormal(0, 0.4, (n, 4))
    own = table = np.c_[-(inputs**0.22).prod(1) * np.exp(-rng.exponential(0.3, n)), inputs]
    A = np.tile(np.c_[np.zeros(5), table.T], (batch, 1, 1))
    A[:, 1:, 0] = -own[:, 1:]
    return dict(
        c=np.eye(n + 1)[0],
        A_eq=1 - np.eye(1, n + 1),
        b_eq=np.ones(1),
        A_ub=A,
        b_ub=own * np.eye(5)[0],
    )


def mpc(batch: int, rng: Random, horizon: int = 20) -> Arguments:
    """Wang and Boyd's six oscillating masses, with an l1 cost, from random initial states."""
    M = np.zeros((15, 15))
    M[:6, 6:12], M[6:12, :6] = np.eye(6), np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    M[[6, 8, 9], [12, 13, 14]], M[[7, 10, 11], [12, 13, 14]] = 1, -1
    (A, B), eye = np.hsplit(expm(0.5 * M)[:12], [12]), partial(sp.eye_array, horizon)
    K = sp.hstack([sp.eye_array(12 * horizon) - sp.kron(eye(k=-1), A), -sp.kron(eye(), B)])
    b = np.pad(rng.uniform(-1, 1, (batch, 12)) @ A.T, ((0, 0), (0, 12 * horizon - 12)))
    upper = np.tile(np.repeat([4, 0.5], [12 * horizon, 3 * horizon]), 2)
    return dict(c=np.ones(len(upper)), A_eq=sp.hstack([K, -K], "csr"), b_eq=b, upper=upper)
