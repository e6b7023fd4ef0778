"""One conformance test for every Gram back end, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxlp
from benchmarks.problems import families
from benchmarks.reference.oracles import highs
from jaxlp._cli.grid import shortest_path_rows
from jaxlp._factor.costs import Machine
from jaxlp._factor.dense import dense_gram
from jaxlp._factor.interface import Pivots
from jaxlp._factor.ordering import order_augmented, order_gram
from jaxlp._factor.plan import plan_for
from jaxlp._factor.sparse import SparseGram
from jaxlp._factor.structure import Structure
from jaxlp._sparse import Pattern


def mask_of(kind, rng):
    if kind == "grid":
        return shortest_path_rows(6)[0] != 0
    m = {"small": 7, "large": 37, "tail": 150}[kind]
    mask = np.eye(m, 2 * m + 3, dtype=bool) | (
        rng.random((m, 2 * m + 3)) < (0.03 if kind == "tail" else 0.6)
    )
    mask[: m // 2, -1] = True  # a dense column
    return mask


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("back_end", "kind", "machine"),
    [
        ("dense", "small", "SCALAR"),
        ("dense", "large", "SCALAR"),
        ("dense", "large", "VECTOR"),
        ("dense", "large", "ACCELERATOR"),
        ("sparse", "grid", "SCALAR"),
        ("sparse", "tail", "SCALAR"),
        ("sparse", "tail", "VECTOR"),
        ("sparse", "tail", "ACCELERATOR"),
    ],
)
def test_conformance(back_end, kind, machine, shared, request):
    lanes = 32 if machine == "VECTOR" else 3
    if machine == "ACCELERATOR":
        request.getfixturevalue("as_on_an_accelerator")
    rng = np.random.default_rng(0)
    mask = mask_of(kind, rng)
    mask[1], mask[3] = False, mask[2]
    (m, n), pattern = mask.shape, Pattern(*np.nonzero(mask), mask.shape)
    A = (
        mask[..., None]
        * rng.normal(size=(m, n, 1 if shared else lanes))
        * 10 ** rng.uniform(-3, 3, (m, 1, 1))
    )
    A[3] = 2 * A[2]  # so row 1 is zero and row 3 dependent
    x, u, d = (
        rng.normal(size=(n, lanes)),
        rng.normal(size=(m, lanes)),
        rng.uniform(0.1, 10, (n, lanes)),
    )
    full = np.broadcast_to(A, (m, n, lanes))
    M = np.einsum("ikl,kl,jkl->ijl", full, d, full)
    size = np.sqrt(np.einsum("iil->il", M)) + ~mask.any(axis=1, keepdims=True)
    e, in_range = rng.uniform(0.1, 1, (m, lanes)) * size**2, np.einsum("ijl,jl->il", M, u / size)

    def gram_of(A):
        return dense_gram(A) if back_end == "dense" else SparseGram(A[mask], pattern)

    @jax.jit
    def products(A, x, u):
        gram = gram_of(A)
        absolute = gram.map_entries(abs).matvec(x)
        return gram.matvec(x), gram.rmatvec(u), gram.transpose().matvec(u), absolute

    def solved(e, pivots, r):
        """One at a time: on CPU, two of the accelerator's batched factors at once can deadlock."""
        return np.asarray(
            jax.jit(lambda A, d, e, r: gram_of(A).factor(d, e, pivots)(r))(A, d, e, r)
        )

    Ax, Atu, transposed, absolute = jax.device_get(products(A, x, u))
    regular = solved(e, Pivots.BOLD, u * size)
    singular = [solved(0 * e, pivots, in_range) for pivots in (Pivots.SHIFT, Pivots.DROP)]
    np.testing.assert_allclose(Ax, np.einsum("ijl,jl->il", full, x), atol=1e-10)
    np.testing.assert_allclose(absolute, np.einsum("ijl,jl->il", abs(full), x), atol=1e-10)
    np.testing.assert_allclose(
        [Atu, transposed], [np.einsum("ijl,il->jl", full, u)] * 2, atol=1e-10
    )
    np.testing.assert_allclose(
        (np.einsum("ijl,jl->il", M, regular) + e * regular) / size, u, atol=1e-11
    )
    for solution in singular:
        np.testing.assert_allclose(
            (np.einsum("ijl,jl->il", M, solution) - in_range) / size, 0, atol=1e-11
        )
        assert not solution[1].any()
    assert not (singular[1][2] * singular[1][3]).any()
    if kind == "tail":
        ordering = order_gram(pattern, Machine.SCALAR)
        assert len(ordering.pivots) and len(ordering.tail) and len(ordering.dense_columns)


@pytest.mark.parametrize(("lanes", "shared"), [(1, True), (32, True), (32, False)])
def test_the_factor_of_w_takes_free_and_fixed_variables(lanes, shared):
    rng = np.random.default_rng(0)
    mask = mask_of("grid", rng)
    (m, n), pattern = mask.shape, Pattern(*np.nonzero(mask), mask.shape)
    A = mask[..., None] * rng.normal(size=(m, n, 1 if shared else lanes))
    curvature, e, r = (
        rng.uniform(0.1, 10, (n, lanes)),
        rng.uniform(0.1, 1, (m, lanes)),
        rng.normal(size=(n + m, lanes)),
    )
    curvature[0], curvature[1] = 1e-7, np.inf
    structure = Structure(order_augmented(pattern, 10**6), negative=n)
    found = jax.jit(lambda A: SparseGram(A, pattern).factor_augmented(structure, curvature, e)(r))(
        A[mask]
    )
    curvature[1] = 1e30
    for k in (0, -1):
        W = np.block([[np.diag(curvature[:, k]), A[..., k].T], [-A[..., k], np.diag(e[:, k])]])
        np.testing.assert_allclose(found[:, k], np.linalg.solve(W, r[:, k]), atol=1e-6)


def test_a_sparse_factor_survives_many_dependent_rows():
    rng = np.random.default_rng(0)
    blocks = [np.outer(rng.choice([0.1, 1, 3], 36), rng.uniform(0.1, 1, 100)) for _ in range(10)]
    A = scipy.sparse.block_diag(blocks).tocoo()
    r, pattern = A @ rng.normal(size=(1000, 1)), Pattern(A.row, A.col, A.shape)

    @jax.jit
    def solve(values):
        gram = SparseGram(values[:, None], pattern)
        return gram.factor(np.ones((1000, 1)), 0 * r, Pivots.SHIFT)(r)

    np.testing.assert_allclose(A @ (A.T @ np.asarray(solve(A.data))), r, atol=1e-11)


def test_the_factor_follows_shape_and_sparsity():
    assert plan_for(10, None, 200).by_columns
    assert not plan_for(200, None, 10).by_columns
    A = scipy.sparse.csr_array(shortest_path_rows(50)[0])
    shuffled = A[np.random.default_rng(0).permutation(2500)].tocoo()
    ordering = order_gram(Pattern(shuffled.row, shuffled.col, A.shape), Machine.SCALAR)
    assert ordering.fill + len(ordering.tail) ** 2 / 2 < 0.03 * 2500**2 / 2


@pytest.mark.parametrize("name", ["knapsack-32", "polytope-200x10", "boxed-grid-8", "grid-50"])
def test_each_back_end_solves_its_family(name):
    batch = families.make(name, 2)
    solutions = jaxlp.solve_batch(jaxlp.LP(**batch.shared, **batch.varying))
    np.testing.assert_allclose(
        solutions.fun, [highs(batch.instance(k))[1] for k in range(2)], rtol=1e-9
    )
