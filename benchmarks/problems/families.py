"""The seeded batches that the benchmarks solve."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxlp._cli.grid import shortest_path_rows


@dataclasses.dataclass(frozen=True)
class Batch:
    """Arguments of `jaxlp.LP`: those that all instances share, and those with a batch axis."""

    shared: dict[str, Any]
    varying: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.varying.values())))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of each instance."""
        first = self.instance(0)
        return sum(len(first.get(name, ())) for name in ("b_eq", "b_ub")), len(first["c"])

    def instance(self, index: int) -> dict[str, Any]:
        return self.shared | {name: value[index] for name, value in self.varying.items()}

    def head(self, count: int) -> Batch:
        return Batch(self.shared, {name: value[:count] for name, value in self.varying.items()})

    def astype(self, dtype: Any) -> Batch:
        def cast(arrays: dict[str, Any]) -> dict[str, Any]:
            return {name: np.asarray(value, dtype) for name, value in arrays.items()}

        return Batch(cast(self.shared), cast(self.varying))


def dense(m: int, n: int, size: int, rng: np.random.Generator) -> Batch:
    A = rng.normal(size=(size, m, n))
    b = np.einsum("kmn,kn->km", A, rng.uniform(0.1, 2, (size, n)))
    c = np.einsum("kmn,km->kn", A, rng.normal(size=(size, m))) + rng.uniform(0.1, 2, (size, n))
    return Batch({}, {"c": c, "A_eq": A, "b_eq": b})


def grid(k: int, size: int, rng: np.random.Generator) -> Batch:
    A, b = shortest_path_rows(k)
    return Batch({"A_eq": A[:-1], "b_eq": b[:-1]}, {"c": rng.uniform(0.1, 2, (size, A.shape[1]))})


def transport(k: int, size: int, rng: np.random.Generator, redundant: bool = False) -> Batch:
    rows = 2 * k - (not redundant)
    A = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    b = k * rng.dirichlet(np.full(k, 5.0), (size, 2)).reshape(size, 2 * k)
    return Batch({"A_eq": A[:rows]}, {"c": rng.uniform(0, 1, (size, k * k)), "b_eq": b[:, :rows]})


def knapsack(items: int, size: int, rng: np.random.Generator) -> Batch:
    """The relaxation of a two-row knapsack that holds about a third of the items."""
    weights = rng.uniform(3, 8, (2, items))
    shared = {"A_ub": weights, "b_ub": weights.sum(axis=1) / 3, "upper": np.ones(items)}
    return Batch(shared, {"c": -rng.uniform(1, 10, (size, items))})


def polytope(m: int, n: int, size: int, rng: np.random.Generator) -> Batch:
    """Free variables inside many shared half-spaces around the origin."""
    shared = {"A_ub": rng.normal(size=(m, n)), "lower": np.full(n, -np.inf)}
    return Batch(shared, {"c": rng.normal(size=(size, n)), "b_ub": rng.uniform(0.5, 2, (size, m))})


def shuffled_grid(k: int, size: int, rng: np.random.Generator) -> Batch:
    batch = grid(k, size, rng)
    A, b = batch.shared["A_eq"], batch.shared["b_eq"]
    rows, columns = map(rng.permutation, A.shape)
    return Batch({"A_eq": A[rows][:, columns], "b_eq": b[rows]}, batch.varying)


def boxed_grid(k: int, size: int, rng: np.random.Generator) -> Batch:
    """Arcs with capacities, so that the flow has to split."""
    batch = grid(k, size, rng)
    return Batch(batch.shared | {"upper": np.full(2 * k * (k - 1), 0.6)}, batch.varying)


def inequality_transport(k: int, size: int, rng: np.random.Generator) -> Batch:
    """Sources with a tenth to spare, and sinks that take at least their demand."""
    batch = transport(k, size, rng, redundant=True)
    signs, spare = np.repeat([1.0, -1.0], k), np.repeat([1.1, -1.0], k)
    varying = {"c": batch.varying["c"], "b_ub": spare * batch.varying["b_eq"]}
    return Batch({"A_ub": signs[:, None] * batch.shared["A_eq"]}, varying)


def eight_neighbour_grid(k: int, size: int, rng: np.random.Generator) -> Batch:
    """Shortest paths from corner to corner, with a cost for entering each cell from any side."""
    cells = np.array(list(np.ndindex(k, k)))
    tails, heads = np.nonzero(np.abs(cells[:, None] - cells).max(axis=2) == 1)
    A, b, arcs = np.zeros((k * k, len(tails))), np.zeros(k * k), np.arange(len(tails))
    A[tails, arcs], A[heads, arcs] = 1, -1
    b[0], b[-1] = 1, -1
    return Batch(
        {"A_eq": A[:-1], "b_eq": b[:-1]}, {"c": rng.uniform(0.8, 9.2, (size, k * k))[:, heads]}
    )


def battery(steps: int, size: int, rng: np.random.Generator) -> Batch:
    """Charge, discharge and level at each step, against a day of noisy prices."""
    efficiency, eye = 0.95, np.eye(steps)
    A = np.hstack([-efficiency * eye, eye / efficiency, eye - np.eye(steps, k=-1)])
    day = 50 + 20 * np.sin(np.linspace(0, 4 * np.pi, steps))
    price = day + rng.normal(0, 8, (size, steps))
    shared = {"A_eq": A, "b_eq": 2 * eye[0], "upper": np.repeat([1.0, 1.0, 4.0], steps)}
    return Batch(shared, {"c": np.hstack([price, -price, np.zeros_like(price)])})


def scenarios(m: int, n: int, size: int, rng: np.random.Generator) -> Batch:
    """One dense problem, with each entry of b moved by up to 5%."""
    base = dense(m, n, 1, rng).instance(0)
    b = base.pop("b_eq") * rng.uniform(0.95, 1.05, (size, m))
    return Batch({"A_eq": base["A_eq"]}, {"c": np.tile(base["c"], (size, 1)), "b_eq": b})


Family = tuple[Callable[[int, np.random.Generator], Batch], int]  # and its usual batch size

# The geometric mean is over these.
CORE: dict[str, Family] = {
    "dense-4x10": (partial(dense, 4, 10), 4096),
    "dense-10x20": (partial(dense, 10, 20), 1024),
    "grid-5": (partial(grid, 5), 1024),
    "transport-16": (partial(transport, 16), 256),
    "dense-50x100": (partial(dense, 50, 100), 256),
    "grid-12": (partial(grid, 12), 64),
    "dense-200x400": (partial(dense, 200, 400), 16),
}
FAMILIES: dict[str, Family] = CORE | {
    "knapsack-32": (partial(knapsack, 32), 1024),
    "polytope-200x10": (partial(polytope, 200, 10), 256),
    "dense-25x60": (partial(dense, 25, 60), 256),
    "shuffled-grid-9": (partial(shuffled_grid, 9), 256),
    "boxed-grid-8": (partial(boxed_grid, 8), 256),
    "inequality-transport-12": (partial(inequality_transport, 12), 256),
    "eight-neighbour-grid-12": (partial(eight_neighbour_grid, 12), 64),
    "battery-48": (partial(battery, 48), 256),
    "scenarios-25x60": (partial(scenarios, 25, 60), 1024),
    "grid-50": (partial(grid, 50), 1),
}


def make(name: str, size: int | None = None) -> Batch:
    build, usual_size = FAMILIES[name]
    return build(size or usual_size, np.random.default_rng(0))


def add_option(
    parser: argparse.ArgumentParser, usual: Sequence[str] = (), among: Collection[str] = FAMILIES
) -> None:
    parser.add_argument(
        "--families",
        nargs="*",
        choices=among,
        default=list(usual or among),
        metavar="NAME",
        help=", ".join(among),
    )
