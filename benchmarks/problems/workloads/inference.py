"""Problems of machine learning, statistics and signal processing."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

from benchmarks.problems.workloads.sources import (
    Arguments,
    Random,
    digits,
    optima,
    shipped,
)


def relu_bounds(batch: int, rng: Random, radius: float = 0.1) -> Arguments:
    """Both bounds of each neuron in the third hidden layer of a trained digit classifier.

    They are over the triangle relaxation of the first two. The width is batch / 2.
    """
    table = digits()
    X, Y, sizes = (
        table[:, :64] / 16,
        np.eye(10)[table[:, 64].astype(int)],
        [64, *[batch // 2] * 3, 10],
    )
    net = [
        (rng.normal(size=(o, i)) * (2 / i) ** 0.5, np.zeros(o))
        for i, o in itertools.pairwise(sizes)
    ]
    for pick in rng.integers(len(X), size=(1500, 64)):
        h = [X[pick]]
        for W, b in net:
            h.append(np.maximum(z := h[-1] @ W.T + b, 0))
        p = np.exp(z - z.max(1, keepdims=True))
        g = 0.1 * (p / p.sum(1, keepdims=True) - Y[pick]) / len(pick)
        for (W, b), below in zip(net[::-1], h[-2::-1], strict=True):
            W[:], b[:], g = W - g.T @ below, b - g.sum(0), g @ W * (below > 0)
    x, last = X[rng.integers(len(X))], np.eye(64)  # `last` maps the variables to a layer's output
    lp = dict(
        lower=(x - radius).clip(0),
        upper=(x + radius).clip(max=1),
        A_eq=np.zeros((0, 64)),
        b_eq=np.zeros(0),
        A_ub=np.zeros((0, 64)),
        b_ub=np.zeros(0),
    )
    for W, b in net[:2]:
        ends = optima(lp, np.vstack([W @ last, -W @ last])).reshape(2, -1)
        low, high = ends[0] + b, b - ends[1]
        live = high > 0
        Z, b, low, high, count = (
            np.pad(W[live] @ last, ((0, 0), (0, live.sum()))),
            b[live],
            low[live],
            high[live],
            live.sum(),
        )
        H, on, slope = np.eye(count, Z.shape[1], last.shape[1]), low >= 0, high / (high - low)
        E, U = (np.pad(lp[k], ((0, 0), (0, count))) for k in ("A_eq", "A_ub"))
        lp = dict(
            lower=np.r_[lp["lower"], low.clip(0)],
            upper=np.r_[lp["upper"], high],
            A_eq=np.vstack([E, (H - Z)[on]]),
            b_eq=np.r_[lp["b_eq"], b[on]],
            A_ub=np.vstack([U, (Z - H)[~on], (H - slope[:, None] * Z)[~on]]),
            b_ub=np.r_[lp["b_ub"], -b[~on], (slope * (b - low))[~on]],
        )
        last = np.eye(len(live))[:, live] @ H
    return lp | dict(c=np.vstack([net[2][0] @ last, -net[2][0] @ last]))


def quantile_regression(batch: int, rng: Random, bootstrap: bool) -> Arguments:
    """R quantreg's dual form, on the diabetes data: many quantiles, or bootstrapped medians."""
    X, y = (
        np.loadtxt(shipped("sklearn", f"datasets/data/diabetes_{part}.csv.gz"))
        for part in ("data_raw", "target")
    )
    X, n = np.c_[np.ones(len(y)), (X - X.mean(0)) / X.std(0)], len(y)
    if bootstrap:
        counts = rng.multinomial(n, np.full(n, 1 / n), batch) * 1.0
        return dict(c=-y, A_eq=X.T, b_eq=counts @ X / 2, upper=counts)
    return dict(
        c=-y, A_eq=X.T, b_eq=np.outer(np.linspace(0.98, 0.02, batch), X.sum(0)), upper=np.ones(n)
    )


def _marginals(n: int) -> Any:
    return sp.vstack(
        [sp.kron(sp.eye_array(n), np.ones((1, n))), sp.kron(np.ones((1, n)), sp.eye_array(n))],
        "csr",
    )


def matching(batch: int, rng: Random, n: int = 50) -> Arguments:
    """Bipartite matching. The scores are synthetic link probabilities, not Cora's."""
    left, right = rng.normal(size=(2, batch, n, 8))
    scores = 1 / (1 + np.exp(3 - left @ right.transpose(0, 2, 1) / 2))
    return dict(c=-scores.reshape(batch, -1), A_ub=_marginals(n), b_ub=np.ones(2 * n))


def warcraft(batch: int, rng: Random, side: int) -> Arguments:
    """Paths with 8 neighbours, on synthetic maps of Warcraft's five costs, with 10% error."""
    i, j = np.divmod(np.arange(side**2), side)
    tail, head = np.nonzero(np.maximum(abs(i - i[:, None]), abs(j - j[:, None])) == 1)
    height = gaussian_filter(rng.normal(size=(batch, side, side)), (0, 1.5, 1.5)).reshape(batch, -1)
    cost = np.array([7.7, 1.2, 0.8, 5.3, 9.2])[
        np.digitize(height / height.std(), [-1, -0.3, 0.5, 1.1])
    ]
    eye = sp.eye_array(side**2, format="csr")
    return dict(
        c=(cost * rng.lognormal(0, 0.1, cost.shape))[:, head],
        A_eq=(eye[tail] - eye[head]).T.tocsr(),
        b_eq=np.r_[1.0, np.zeros(side**2 - 2), -1],
    )


def transport(batch: int, rng: Random, n: int) -> Arguments:
    """Minibatch optimal transport from Gaussian noise to digit images, as in flow matching."""
    images = digits()[:, :64] / 8 - 1
    x, y = rng.normal(size=(batch, n, 64)), images[rng.integers(len(images), size=(batch, n))]
    c = (x**2).sum(2)[:, :, None] + (y**2).sum(2)[:, None] - 2 * x @ y.transpose(0, 2, 1)
    return dict(c=c.reshape(batch, -1), A_eq=_marginals(n), b_eq=np.full(2 * n, 1 / n))


def deep_emd(batch: int, rng: Random) -> Arguments:
    """DeepEMD between 5×5 maps of patches of digits: cosine costs, and cross-reference weights."""
    images = digits()[:, :64].reshape(-1, 8, 8) / 16
    patches = np.lib.stride_tricks.sliding_window_view(images, (4, 4), (1, 2)).reshape(-1, 25, 16)
    features = np.maximum((patches - 0.3) @ rng.normal(size=(16, 64)), 0)
    pair = features[rng.integers(len(features), size=(2, batch))]
    weights = np.maximum((pair * pair[::-1].mean(2, keepdims=True)).sum(3), 0) + 1e-3
    centred = pair - pair.mean(3, keepdims=True)
    left, right = centred / np.linalg.norm(centred, axis=3, keepdims=True)
    return dict(
        c=(1 - left @ right.transpose(0, 2, 1)).reshape(batch, -1),
        A_eq=_marginals(25),
        b_eq=np.hstack(25 * weights / weights.sum(2, keepdims=True)),
    )


def basis_pursuit(batch: int, rng: Random, m: int = 64, n: int = 256) -> Arguments:
    """Compressed sensing with 5 to 20 nonzeros, which is on both sides of the phase transition."""
    A, values = rng.normal(size=(m, n)) / m**0.5, rng.normal(size=(batch, n))
    x = values * (rng.random((batch, n)).argsort(1) < rng.integers(5, 21, (batch, 1)))
    return dict(c=np.ones(2 * n), A_eq=np.c_[A, -A], b_eq=x @ A.T)


def ldpc(batch: int, rng: Random, decibels: float = 2.5) -> Arguments:
    """Feldman's decoder for Tanner's (155, 64) code. By symmetry, the zero word is sent."""
    H = np.block([[np.roll(np.eye(31), 5**i * 2**j % 31, 1) for j in range(5)] for i in range(3)])
    odd = np.array([bits for bits in itertools.product((0, 1), repeat=5) if sum(bits) % 2])
    A = np.vstack([(2 * odd - 1) @ np.eye(155)[check > 0] for check in H])
    variance = 155 / (2 * 64 * 10 ** (decibels / 10))
    return dict(
        c=2 * rng.normal(1, variance**0.5, (batch, 155)) / variance,
        A_ub=sp.csr_array(A),
        b_ub=np.tile(odd.sum(1) - 1.0, len(H)),
        upper=np.ones(155),
    )
