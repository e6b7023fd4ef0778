"""Ties, degenerate vertices, huge bounds, rounded rows and failed starts, against HiGHS."""

import jax
import numpy as np
import pytest
from problems import mixed_batch, pick
from support import solve_stacked

import jaxlp
from benchmarks.reference.oracles import as_rows, highs, violation
from jaxlp import LP, Status

WAYS = {
    "shared": {"share_basis": True},
    "vertex": {"share_basis": False, "vertex": True},
    "neither": {"share_basis": False},
}


def tied(seed):
    return mixed_batch(seed, integer=True, dependent=seed % 2, empty=seed % 3 == 0)


def objectives(batch):
    found = [highs(pick(batch, k))[1] for k in range(len(batch["c"]))]
    return np.array([np.nan if fun is None else fun for fun in found])


@pytest.mark.parametrize("way", WAYS)
def test_v_is_the_reduced_cost(way):
    for batch in [*map(tied, range(8)), *(mixed_batch(seed, empty=True) for seed in range(8, 24))]:
        found = solve_stacked(batch, **WAYS[way])
        v = batch["c"] - found.u_eq @ batch["A_eq"] - found.u_ub @ batch["A_ub"]
        assert found.success.any()
        np.testing.assert_allclose(found.v[found.success], v[found.success], atol=1e-10)


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12, 1e15, 1e19])
def test_a_vertex_is_no_worse_for_huge_bounds(big):
    with_basis = []
    for seed in range(4):
        batch = tied(seed)
        batch["b_eq"], batch["b_ub"], batch["b_lb"], batch["lower"], batch["upper"] = (
            0.3 * batch[name] for name in ("b_eq", "b_ub", "b_lb", "lower", "upper")
        )
        has_optimum = solve_stacked(batch, **WAYS["neither"]).success
        boxed = batch | {name: batch[name].clip(-big, big) for name in ("lower", "upper")}
        plain, crossed = (solve_stacked(boxed, **WAYS[way]) for way in ("neither", "vertex"))
        np.testing.assert_array_equal(crossed.status, plain.status)
        np.testing.assert_allclose(crossed.fun[has_optimum], plain.fun[has_optimum], atol=1e-7)
        with_basis += list(crossed.basis[has_optimum, 0] >= 0)
    assert np.mean(with_basis) > 0.5
    lp = LP([1, -1], A_ub=[[-1, 1]], b_ub=[-0.3], lower=-big, upper=big)
    solution = jaxlp.solve(lp, vertex=True)
    assert solution.fun == pytest.approx(0.3, abs=1e-8)
    assert solution.x[0] - solution.x[1] == pytest.approx(0.3, abs=1e-8)


@pytest.fixture(scope="module")
def slopes():
    """Batches, a change of b_eq, and the slope of HiGHS's objective where both sides agree."""
    cases = []
    for seed in range(4):
        batch, rng = tied(seed), np.random.default_rng(seed)
        db = (rng.integers(-1, 2, batch["c"].shape) * (rng.random(batch["c"].shape) < 0.1)) @ batch[
            "A_eq"
        ].T
        down, here, up = (
            objectives(batch | {"b_eq": batch["b_eq"] + h * db}) for h in (-1e-4, 0, 1e-4)
        )
        agree = np.abs(up - 2 * here + down) < 1e-10
        cases.append((batch, db, np.where(agree, (up - down) / 2e-4, np.nan)))
    assert sum((np.isfinite(slope) & db.any(axis=1)).sum() for _, db, slope in cases) > 30
    return cases


@pytest.mark.parametrize("way", WAYS)
def test_x_moves_at_the_cost_that_highs_finds(way, slopes):
    for batch, db, slope in slopes:

        def x(b, batch=batch):
            return jaxlp.solve_batch(LP(**batch | {"b_eq": b}), **WAYS[way]).x

        _, along = jax.linearize(x, batch["b_eq"])
        dx, (pulled,) = along(db), jax.linear_transpose(along, db)(batch["c"])
        known = np.isfinite(slope)
        np.testing.assert_allclose((dx @ batch["A_eq"].T)[known], db[known], atol=1e-7)
        for rate in ((batch["c"] * dx).sum(axis=1), (pulled * db).sum(axis=1)):
            np.testing.assert_allclose(rate[known], slope[known], atol=1e-5)


def test_twin_generators_move_before_a_dear_one():
    def x(load, **options):
        return jaxlp.solve(LP([10, 10, 50], A_eq=[[1, 1, 1]], b_eq=[load], upper=1), **options).x

    vertex = jaxlp.solve(LP([10, 10, 50], A_eq=[[1, 1, 1]], b_eq=[1], upper=1), vertex=True)
    for options in ({"vertex": True}, {"init": vertex}):
        dx = jax.jacfwd(x)(1.0, **options)
        assert dx[2] == 0 and dx.sum() == pytest.approx(1)


def test_a_free_variable_outside_the_basis_is_at_zero():
    outside = 0
    for batch in map(tied, range(1, 8, 2)):
        batch["lower"][:, :2], batch["upper"][:, :2] = -np.inf, np.inf  # their columns are equal
        batch["c"][:, 0] = batch["c"][:, 1]
        found = solve_stacked(batch, **WAYS["vertex"])
        for k in np.flatnonzero(found.success):
            problem = pick(batch, k)
            values = np.r_[found.x[k], as_rows(problem)[0] @ found.x[k]]
            assert np.abs(values[found.basis[k] == 3]).max() < 1e-12
            assert violation(problem, found.x[k]) < 1e-12
            outside += 1
    assert outside > 50


def rounded(batch):
    return {name: a.astype(np.float32) for name, a in batch.items()}


def test_rows_that_are_dependent_until_rounded_stay_so():
    undecided = {"shared": 0, "neither": 0}
    for seed in range(6):
        batch = mixed_batch(seed, dependent=True)
        fun = objectives(batch)
        for way in undecided:
            found = solve_stacked(rounded(batch), **WAYS[way])[np.isfinite(fun)]
            gave_up = found.status == Status.NUMERICAL_ERROR
            np.testing.assert_allclose(
                found.fun[~gave_up], fun[np.isfinite(fun)][~gave_up], rtol=1e-3, atol=1e-3
            )
            undecided[way] += gave_up.sum()
    # Rounding the costs can tilt an unbounded optimal face, which leaves no right answer.
    assert undecided["shared"] <= undecided["neither"] <= 3  # of some 300


def test_rounding_dependent_rows_leaves_the_central_point():
    batch = mixed_batch(0, dependent=True)
    batch |= {name: batch[name].clip(-20, 20) for name in ("lower", "upper")}
    exact, coarse = (solve_stacked(p, smoothing=0.1) for p in (batch, rounded(batch)))
    assert exact.success.sum() > 40 and coarse.success[exact.success].all()
    np.testing.assert_allclose(coarse.x[exact.success], exact.x[exact.success], atol=1e-2)


def test_a_failed_init_is_no_init():
    batch = tied(3)
    cold = solve_stacked(batch, careful=False, share_basis=False)
    infeasible = solve_stacked(batch, share_basis=False)
    infeasible = infeasible[np.flatnonzero(infeasible.status == Status.INFEASIBLE)[0]]
    for_each = jax.tree.map(lambda a: np.broadcast_to(a, (len(cold.x), *a.shape)), infeasible)
    for init in (infeasible, for_each):
        warm = solve_stacked(batch, init=init, careful=False, share_basis=False)
        np.testing.assert_array_equal(warm.status, cold.status)
        np.testing.assert_array_equal(warm.nit[cold.success], cold.nit[cold.success])
