"""Generated batches of every form of small LP, for the census.

A `Shape` fixes what a solver is compiled for, and a `Kind` only the numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from benchmarks.problems.families import Batch


class Shape(NamedTuple):
    rows: int
    columns: int
    equalities: int = 0
    free: int = 0
    boxed: int = 0  # the other variables are nonnegative
    shares_matrix: bool = False
    density: float = 1.0

    def __str__(self) -> str:
        counts = {"eq": self.equalities, "free": self.free, "boxed": self.boxed}
        parts = [f"{self.rows}x{self.columns}", *(f"{k}{name}" for name, k in counts.items() if k)]
        return "-".join(parts + ["shared"] * self.shares_matrix + ["sparse"] * (self.density < 1))


class Kind(NamedTuple):
    zero_limits: bool = False  # every inequality passes through the origin
    scale: float = 1.0  # of b and the bounds
    degenerate: bool = False  # more sides bind at the optimum than it takes
    tied: bool = False  # fewer of them have a price than it takes
    infeasible: float = 0.0  # shares of the batch
    unbounded: float = 0.0
    planted: bool = True  # or else b and c are noise, and the status is whatever comes of them
    strict: bool = False  # a ray meets no limit exactly, so that it survives rounding


KINDS = {
    "plain": Kind(),
    "zero-limits": Kind(zero_limits=True),
    "large-b": Kind(scale=1e4),
    "small-b": Kind(scale=1e-4),
    "degenerate": Kind(degenerate=True),
    "tied": Kind(tied=True),
    "degenerate-tied": Kind(degenerate=True, tied=True),
    "infeasible": Kind(infeasible=0.5),
    "infeasible-zero-limits": Kind(zero_limits=True, infeasible=0.2, scale=100),
    "unbounded": Kind(unbounded=0.5),
    "unplanted": Kind(planted=False),
}


def _in_each_style(rows: int, columns: int) -> list[Shape]:
    order = min(rows, columns)
    return [
        Shape(rows, columns, equalities=order if rows < columns else 0),
        Shape(rows, columns, free=columns if rows > columns else order // 2),
        Shape(rows, columns, equalities=order // 2, free=order - 1),
        Shape(rows, columns, equalities=3 * order // 4, free=columns // 4, boxed=columns // 2),
    ]


# The sizes lie on either side of each threshold in `Plan`, and of each change of the dense factor.
_SIZES = (3, 8), (8, 3), (9, 4), (12, 12), (10, 30), (24, 12), (25, 12), (17, 40), (40, 24), (80, 8)
SHAPES = [
    *(shape for size in _SIZES for shape in _in_each_style(*size)),
    Shape(20, 10, equalities=2, boxed=10),
    Shape(12, 30, equalities=4, free=4, boxed=10, shares_matrix=True),
    Shape(60, 12, equalities=3, free=12, shares_matrix=True),
    Shape(70, 100, equalities=35, free=10, boxed=30),
    Shape(40, 60, equalities=15, free=5, boxed=20, density=0.1),
    Shape(90, 30, equalities=5, free=15, density=0.12),
]


def _times(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (A @ x[..., None])[..., 0]


def _mapping(A: np.ndarray, x: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The nearest matrix with the same zeros that maps x to the image."""
    along = (A != 0) * x[:, None]
    lengths = np.maximum((along**2).sum(axis=2), 1e-300)
    mapped = A + ((image - _times(A, x)) / lengths)[..., None] * along
    # An entry that must vanish would be left at 1e-17, and a ray would then end after all.
    return np.where(np.abs(mapped) > 1e-14 * np.abs(A), mapped, 0)


def generated(shape: Shape, kind: Kind, count: int, rng: np.random.Generator) -> Batch:
    """Everything is planted on z = (x, slacks), of which the first `free` have no bound."""
    m, n, equalities, free, boxed, shares_matrix, density = shape
    pattern = rng.random((m, n)) < density
    pattern[np.arange(max(m, n)) % m, np.arange(max(m, n)) % n] = True
    A = rng.normal(size=(1 if shares_matrix else count, m, n)) * pattern
    is_free, is_boxed = np.arange(n) < free, np.arange(n) >= n - boxed
    is_inequality = np.arange(m) >= equalities
    lower, upper = np.where(is_free, -np.inf, 0), np.where(is_boxed, 2.0, np.inf)
    has_side = np.r_[~is_free, is_inequality]

    def positive(*size: int) -> np.ndarray:
        return rng.uniform(0.1, 1.9, (count, *size))

    def signed(is_positive: np.ndarray) -> np.ndarray:
        size = len(is_positive)
        return np.where(is_positive, positive(size), rng.normal(size=(count, size)))

    z, prices = signed(has_side), signed(has_side)
    z[:, n:] *= is_inequality
    prices[:, :free] = 0
    if kind.degenerate or kind.tied:  # then z and the prices are an optimal pair
        rank = np.where(has_side, rng.random(z.shape), 1).argsort(axis=1).argsort(axis=1)
        needed, sides = n - equalities, has_side.sum()
        binding = needed + kind.degenerate * -((needed - sides) // 3)
        z[has_side & (rank < binding)] = 0
        prices[has_side & (rank >= (2 * needed // 3 if kind.tied else needed))] = 0
    x, slacks, v, u = z[:, :n], z[:, n:], prices[:, :n], -prices[:, n:]
    if kind.zero_limits and not shares_matrix:
        A = _mapping(A, x, np.where(is_inequality, -slacks, _times(A, x)))

    used = 1 if kind.strict else 0.7  # the share of a ray's entries that are not zero
    share = np.arange(count)[:, None] / count
    # With no more unboxed columns than equalities, rounding would leave the problem bounded.
    has_room = n - boxed > kind.strict * equalities
    is_unbounded = (share < kind.unbounded) & has_room & (not shares_matrix)
    ray, opening = signed(~is_free) * ~is_boxed, positive(m) * (rng.random((count, m)) < used)
    if is_unbounded.any():
        A = np.where(is_unbounded[..., None], _mapping(A, ray, -opening * is_inequality), A)
    b, c = _times(A, x) + slacks, _times(A.mT, u) + v
    if kind.zero_limits and not shares_matrix:
        b[:, is_inequality] = 0
    if is_unbounded.any():
        c = np.where(is_unbounded, _mapping(c[:, None], ray, -positive(1))[:, 0], c)

    is_infeasible = (share >= 1 - kind.infeasible) & (not shares_matrix)
    if is_infeasible.any():  # by a Farkas ray y, with a margin that b supplies
        y = -signed(is_inequality) * (rng.random((count, m)) < used)
        y[:, 0] = -positive()
        pull = -positive(n) * ~is_free * (rng.random((count, n)) < used)
        A = np.where(is_infeasible[..., None], _mapping(A.mT, y, pull).mT, A)
        moving = y * ((b != 0) | (np.arange(m) == 0))
        lack = positive(1) - (b * y).sum(axis=1, keepdims=True)
        b += is_infeasible * lack * moving / (moving**2).sum(axis=1, keepdims=True)
        c = np.where(is_infeasible, _times(A.mT, u) + v, c)
    if not kind.planted:
        b, c = rng.normal(m / n / 2, 1, (count, m)), rng.normal(size=(count, n))

    shared, varying = {"lower": lower, "upper": kind.scale * upper}, {"c": c}
    for name, rows in (("eq", ~is_inequality), ("ub", is_inequality)):
        if rows.any():
            varying[f"b_{name}"] = kind.scale * b[:, rows]
            (shared if shares_matrix else varying)[f"A_{name}"] = A[
                0 if shares_matrix else ..., rows, :
            ]
    return Batch(shared, varying)
