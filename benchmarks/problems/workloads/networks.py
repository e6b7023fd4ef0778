"""Traffic in a backbone network, and water and power in a hydrothermal system."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.optimize
import scipy.signal
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from benchmarks.problems.workloads.sources import Arguments, Random


def _backbone(rng: Random, nodes: int, links: int) -> sp.csr_array:
    """The lengths of a shortest spanning tree, with more links at its least connected nodes."""
    places = rng.random((nodes, 2))
    lengths = cdist(places, places)
    tree = csgraph.minimum_spanning_tree(lengths).toarray()
    linked = tree + tree.T > 0
    for _ in range(links - nodes + 1):
        lonely = linked.sum(axis=0).argmin()
        nearest = next(k for k in lengths[lonely].argsort()[1:] if not linked[lonely, k])
        linked[[lonely, nearest], [nearest, lonely]] = True
    return sp.csr_array(np.where(linked, lengths, 0))


def traffic(batch: int, rng: Random, nodes: int = 22, links: int = 36, paths: int = 4) -> Arguments:
    """The most flow on each pair's shortest paths, as in Teal, for a day of five-minute demands."""
    graph, pairs = _backbone(rng, nodes, links), list(itertools.permutations(range(nodes), 2))
    row_of = {arc: k for k, arc in enumerate(zip(*graph.nonzero(), strict=True))}
    entries, column = [], itertools.count()
    for k, (source, sink) in enumerate(pairs):
        for predecessors in csgraph.yen(graph, source, sink, paths, return_predecessors=True)[1]:
            route, j = [sink], next(column)
            while route[0] != source:
                route.insert(0, predecessors[route[0]])
            rows = [*map(row_of.get, itertools.pairwise(route)), 2 * links + k]
            entries += [(i, j) for i in rows]
    A = sp.csr_array((np.ones(len(entries)), np.transpose(entries)))
    masses = rng.lognormal(0, 0.8, nodes)
    gravity = np.array([masses[a] * masses[b] for a, b in pairs])
    shocks = rng.normal(size=(batch, len(pairs)))
    shocks[1:] *= np.sqrt(1 - 0.9**2)
    drift = scipy.signal.lfilter([1], [1, -0.9], shocks, axis=0)
    daily = 1 + 0.3 * np.sin(2 * np.pi * np.arange(batch) / 288)
    demands = np.outer(daily, 150 * gravity / gravity.sum()) * np.exp(0.3 * drift)
    limits = np.pad(demands, ((0, 0), (2 * links, 0)), constant_values=10)
    return dict(c=-np.ones(A.shape[1]), A_ub=A, b_ub=limits)


def _stage(rng: Random) -> tuple[Arguments, np.ndarray]:
    """A month in four regions of Brazil's size, and their loads. x starts with the storage."""
    load, regions = np.array([45.5, 11.7, 10.8, 6.5, 0]) * 1e3, np.eye(5, 4)
    lines = np.eye(5)[:, [0, 0, 0, 2, 3]] - np.eye(5)[:, [1, 2, 4, 4, 4]]
    plants = regions.repeat([43, 17, 33, 2], axis=1)
    kinds = [  # of columns: (in the water balance, in the power balance, cost, upper bound)
        (1, 0 * regions, 0, np.array([200, 19.6, 51.8, 12.7]) * 1e3),  # stored
        (1, 0 * regions, 1e-3, np.inf),  # spilt
        (1, regions, 0, np.array([45.4, 13.1, 9.9, 7.6]) * 1e3),  # through the turbines
        (0, plants, rng.lognormal(5.3, 0.7, 95), rng.lognormal(5, 0.8, 95)),
        *(
            (0, regions, price, share * load[:4])  # load that is shed
            for price, share in ((1140, 0.05), (2470, 0.05), (5150, 0.1), (5850, 0.8))
        ),
        (0, np.c_[lines, -lines], 1e-3, rng.uniform(2e3, 7e3, 10)),
        (0, np.zeros((5, 1)), 0.95, np.inf),  # the cost of the future, discounted
    ]
    columns = [np.r_[water * np.eye(4, power.shape[1]), power] for water, power, *_ in kinds]
    c, upper = (np.concatenate([np.full(k[1].shape[1], k[i]) for k in kinds]) for i in (2, 3))
    return dict(c=c, A_eq=sp.csr_array(np.hstack(columns)), upper=upper), load


def hydrothermal(batch: int, rng: Random, cuts: int = 300, openings: int = 20) -> Arguments:
    """A backward pass of SDDP: trial storages times inflows, under the cuts of a run so far."""
    stage, load = _stage(rng)
    n, bounds = len(stage["c"]), np.c_[0 * stage["c"], stage["upper"]]
    weather = rng.lognormal(0, 0.25, (openings, 1)) * rng.lognormal(-0.06, 0.25, (openings, 4))
    inflows = np.array([37, 9, 8, 6.5]) * 1e3 * weather
    A_ub, b_ub, trials = np.zeros((0, n)), np.zeros(0), [stage["upper"][:4] / 2]

    def each(matrix: np.ndarray) -> sp.csr_array:  # the openings are solved as one LP
        return sp.kron(sp.eye_array(openings), sp.csr_array(matrix))

    def balances(water: np.ndarray) -> np.ndarray:
        return np.c_[water, np.tile(load, (len(water), 1))]

    for _ in range(cuts):
        found = scipy.optimize.linprog(
            np.tile(stage["c"], openings),
            each(A_ub),
            np.tile(b_ub, openings),
            each(stage["A_eq"]),
            balances(trials[-1] + inflows).ravel(),
            np.tile(bounds, (openings, 1)),
        )
        slope = found.eqlin.marginals.reshape(openings, -1)[:, :4].mean(axis=0)
        A_ub = np.r_[A_ub, [np.r_[slope, np.zeros(n - 5), -1]]]
        b_ub = np.r_[b_ub, slope @ trials[-1] - found.fun / openings]
        trials.append(found.x.reshape(openings, n)[rng.integers(openings), :4])
    water = (rng.permutation(trials[1:])[:, None] + inflows).reshape(-1, 4)
    b_eq = balances(np.resize(water, (batch, 4)))
    return stage | dict(b_eq=b_eq, A_ub=sp.csr_array(A_ub), b_ub=b_ub)
