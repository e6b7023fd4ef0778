"""The shared basis, and the crossover to a vertex."""

import pickle

import highspy
import jax
import numpy as np
import pytest
from hard_problems import masses, power_flow, transport
from problems import general, standard
from support import solve_stacked, traced_tiers

import jaxlp
from benchmarks.reference.oracles import (
    as_rows,
    highs,
    proves_infeasible,
    proves_unbounded,
    violation,
)
from jaxlp import LP, Status
from jaxlp._cli.grid import shortest_path_rows
from jaxlp._core.basis import AT_LOWER, BASIC
from jaxlp._lanes import target
from jaxlp._runtime import chunks
from jaxlp._tiers import sharing
from jaxlp._tiers.basis.crash import Offers, crashed
from jaxlp._tiers.basis.preparation import shared_basis

COUNT = 40


def iterations_of_highs(problem, basis):
    A, low, high, lower, upper = as_rows(problem)
    (m, n), A, solver, start = A.shape, A.tocsc(), highspy.Highs(), highspy.HighsBasis()
    solver.setOptionValue("output_flag", False)
    solver.passModel(
        n,
        m,
        A.nnz,
        1,
        1,
        0.0,
        problem["c"],
        lower,
        upper,
        low,
        high,
        A.indptr,
        A.indices,
        A.data,
        np.zeros(n, np.int32),
    )
    codes = [highspy.HighsBasisStatus(int(code)) for code in basis]
    start.col_status, start.row_status, start.alien = codes[:n], codes[n:], False
    assert solver.setBasis(start) == highspy.HighsStatus.kOk
    solver.run()
    return solver.getInfo().simplex_iteration_count


def on_one_matrix(seed):
    """Costs, limits and bounds all vary, in whole numbers, so that there are ties."""
    base, rng = (
        general(seed, kind="degenerate" if seed % 2 else "mixed"),
        np.random.default_rng(seed),
    )

    def changes(size):
        return rng.integers(-1, 2, (COUNT, size)) * (
            rng.random((COUNT, size)) < rng.random((COUNT, 1)) / 2
        )

    batch = {name: base[name] + changes(len(base[name])) for name in base if name[0] != "A"}
    batch["upper"], batch["b_ub"] = (
        np.maximum(batch["upper"], batch["lower"]),
        np.maximum(batch["b_ub"], batch["b_lb"]),
    )
    batch["lower"] = np.where(rng.random((COUNT, 8)) < 0.05, -np.inf, batch["lower"])
    matrices = {name: base[name] for name in ("A_eq", "A_ub")}
    return batch | matrices, [
        {name: a[k] for name, a in batch.items()} | matrices for k in range(COUNT)
    ]


def check(problem, solution):
    status, fun = highs(problem)
    assert solution.status == status
    if status == Status.OPTIMAL:
        assert (
            solution.fun == pytest.approx(fun, abs=1e-8) and violation(problem, solution.x) < 1e-10
        )
    elif status == Status.INFEASIBLE:
        assert proves_infeasible(problem, solution.certificate)
    else:
        assert proves_unbounded(problem, solution.certificate, solution.x)


def test_sharing_changes_no_answer():
    statuses, at_once = set(), []
    for seed in range(14):
        batch, problems = on_one_matrix(seed)
        shared, alone = (solve_stacked(batch, share_basis=share) for share in (True, False))
        np.testing.assert_array_equal(shared.status, alone.status)
        np.testing.assert_allclose(shared.fun, alone.fun, atol=1e-8)
        for problem, solution in zip(problems, shared, strict=True):
            check(problem, solution)
        statuses |= set(shared.status[shared.nit <= 2])
        at_once += list(shared.nit <= 3)
    assert statuses == {0, 2, 3} and np.mean(at_once) > 0.4


def test_every_problem_with_a_vertex_gets_one():
    crossed = 0
    for seed in range(150):
        problem = general(seed, kind="degenerate")
        solution = jax.device_get(jaxlp.solve(LP(**problem), vertex=True))
        check(problem, solution)
        if not solution.success:
            assert (solution.basis == -1).all()
            continue
        A, low, high, lower, upper = as_rows(problem)
        rows, values = np.r_[np.eye(8), A.toarray()], np.r_[solution.x, A @ solution.x]
        limits = np.array([np.r_[lower, low], np.r_[upper, high]])
        has_vertex = np.linalg.matrix_rank(rows[np.isfinite(limits).any(axis=0)]) == 8
        assert solution.vertex == has_vertex and (solution.basis == 1).sum() == 8
        assert (
            np.linalg.matrix_rank(rows[(abs(values - limits) < 1e-9).any(axis=0)]) == 8
        ) == has_vertex
        assert iterations_of_highs(problem, solution.basis) == 0
        crossed += not jaxlp.solve(LP(**problem)).vertex
    assert crossed > 20


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tied_assignments_are_integral(dtype):
    rng = np.random.default_rng(0)
    for most in (0, 1, 2, 2, 3):
        problem = transport(rng.integers(0, most + 1, (6, 6)) * 1.0, *np.ones((2, 6)))
        solution = jaxlp.solve(LP(**jax.tree.map(dtype, problem)), vertex=True)
        assert set(np.asarray(solution.x)) == {0, 1} and solution.fun == highs(problem)[1]
    for _ in range(10):  # in float32, these marginals disagree
        problem = transport(rng.integers(1, 3, (6, 6)) * 1.0, *masses(rng, 6, 1e-3))
        solution = jaxlp.solve(LP(**jax.tree.map(dtype, problem)), vertex=True)
        assert solution.vertex and np.count_nonzero(solution.x) <= 11
        assert solution.fun == pytest.approx(highs(problem)[1], rel=1e-6)


@pytest.mark.parametrize("inline", [False, True])
def test_tied_paths_under_jit_and_in_a_loss(inline, x64_off):
    A, b = shortest_path_rows(5)
    costs = np.maximum(np.random.default_rng(0).integers(-1, 3, (2, COUNT, A.shape[1])), 0).astype(
        np.float32
    )

    def loss(c, true):
        lp, options = LP(true, A_eq=A, b_eq=b), {"vertex": True, "careful": False, "inline": inline}
        return jaxlp.losses.spo_plus(c, lp, **options), jaxlp.solve(lp, **options)

    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(*costs)
    assert solutions.vertex.all() and set(np.unique(solutions.x)) == {0, 1}
    assert set(np.unique(gradients)) == {-2, 0, 2}
    np.testing.assert_array_equal(
        solutions.fun, [highs({"c": c, "A_eq": A, "b_eq": b})[1] for c in costs[1]]
    )


def test_a_basis_is_taken_up_stored_and_unpadded():
    lp = LP(**transport(np.ones((3, 3)), *np.ones((2, 3))))
    first = pickle.loads(pickle.dumps(jaxlp.solve(lp, vertex=True)))
    again = jaxlp.solve(lp, init=first)
    assert again.nit == 1 and again.basis is None
    np.testing.assert_allclose(again.x, first.x, atol=1e-12)
    small, large = jaxlp.solve_batch([LP([0, 0, -1], upper=2), lp], vertex=True)
    assert (
        small.vertex
        and small.basis[2] == 2
        and len(small.basis) == 3
        and (large.basis == 1).sum() == 6
    )
    with pytest.raises(ValueError, match="never a vertex"):
        jaxlp.solve(lp, vertex=True, smoothing=0.1)


LOADS = 1.3 * np.random.default_rng(1).uniform(0.6, 1.4, (600, 81))
LOADS[::7] *= 2
GRID = power_flow(LOADS)


def test_a_batch_of_scenarios_shares_by_itself(compiling_is_free):
    solutions, again = (solve_stacked(GRID, careful=False) for _ in range(2))
    jax.tree.map(np.testing.assert_array_equal, solutions, again)
    assert np.median(solutions.nit) < 7 and solutions.status_counts()[Status.INFEASIBLE] > 50
    for k in range(0, 600, 20):
        check(GRID | {"b_eq": GRID["b_eq"][k]}, solutions[k])


def test_a_long_walk_moves_the_shared_basis(monkeypatch, compiling_is_free):
    bases = []
    monkeypatch.setattr(sharing, "_LONG_OVER_MEDIAN", 1)
    monkeypatch.setattr(sharing, "_MARGIN", 1e3)
    monkeypatch.setattr(
        sharing, "shared_basis", lambda *a: (bases.append(a[1]), shared_basis(*a))[1]
    )
    solutions = solve_stacked(GRID, careful=False)
    assert len(bases) == 2 and (bases[0] != bases[1]).any()
    for k in range(0, 600, 20):
        check(GRID | {"b_eq": GRID["b_eq"][k]}, solutions[k])


@pytest.mark.parametrize("m", [30, 300])
def test_the_tableau_is_the_inverse_basis_times_the_rest(m):
    rng = np.random.default_rng(m)
    A = rng.normal(size=(m, 2 * m)) * (rng.uniform(size=(m, 2 * m)) < 2 / m)
    A[rng.permutation(m), np.arange(m)] = 3
    basis = np.repeat([BASIC, AT_LOWER], [m, 2 * m])

    def prepared():
        lp = LP(np.ones((2, 2 * m)), A_eq=A, b_eq=np.ones(m))
        return shared_basis(lp._data, basis, np.dtype(float))

    shared = prepared()
    tableau = shared.by_rows * shared.units[:m, None] / shared.units[m:]
    np.testing.assert_allclose(A[:, :m] @ tableau, np.c_[A[:, m:], np.eye(m)], atol=1e-11)
    A[0, :m] = 0
    assert prepared() is None


def test_one_init_shares_under_jit_with_derivatives(monkeypatch):
    grid, b = LP(**GRID)[1], GRID["b_eq"][1:41].copy()
    b[3, 0] = np.nan

    def cost(b, init):
        solution = jaxlp.solve(grid.replace(b_eq=b), init=init, inline=True)
        return solution.fun, solution

    base = jaxlp.solve(grid, vertex=True)
    with traced_tiers(monkeypatch) as tiers:
        prices, solutions = jax.device_get(
            jax.jit(jax.vmap(jax.grad(lambda b: cost(b, base), has_aux=True)))(b)
        )
    assert (
        "basis" in tiers and solutions.nit[0] == 1 and solutions.status[3] == Status.INVALID_INPUT
    )
    assert np.isfinite(solutions.x).all()
    np.testing.assert_array_equal(prices, np.where(solutions.success[:, None], solutions.u_eq, 0))
    for k in np.delete(np.arange(40), 3):
        check(GRID | {"b_eq": b[k]}, solutions[k])


def test_derivatives_on_degenerate_bases():
    rng = np.random.default_rng(0)
    problem = transport(rng.uniform(size=(4, 4)), *np.ones((2, 4)))
    c, db = problem["c"] * rng.uniform(0.5, 1.5, (COUNT, 16)), problem["A_eq"] @ rng.normal(size=16)

    def along(share):
        def solved(b):
            solution = jaxlp.solve_batch(LP(c, A_eq=problem["A_eq"], b_eq=b), share_basis=share)
            return solution.x, solution.nit

        return jax.jvp(solved, (problem["b_eq"],), (db,), has_aux=True)

    (x, dx, nit), (own_x, own_dx, _) = along(True), along(False)
    assert (nit == 1).any()
    np.testing.assert_allclose(x, own_x, atol=1e-9)
    # In such a direction there is no derivative, and the two may choose differently.
    np.testing.assert_allclose(
        np.array([dx, own_dx]) @ problem["A_eq"].T, np.tile(db, (2, COUNT, 1)), atol=1e-9
    )


def test_nothing_is_shared_unasked_or_beyond_the_memory(monkeypatch):
    problem = standard(0, 60, 200)
    lp = LP(
        **problem
        | {
            "A_eq": np.eye(60, 200) + np.eye(60, 200, 70),
            "b_eq": np.ones((8, 60)),
            "c": np.abs(problem["c"]),
        }
    )
    with traced_tiers(monkeypatch) as tiers:
        jax.jit(lambda b: jaxlp.solve_batch(lp.replace(b_eq=b), careful=False, inline=True)).lower(
            lp.b_eq
        )
        with pytest.warns(UserWarning, match="over memory_limit"):
            assert jaxlp.solve_batch(lp, share_basis=True, memory_limit=150_000).success.all()
    assert set(tiers) == {"quick"}


def test_the_gradient_of_fun_needs_no_factor():
    def loops(function):
        return jax.jit(function).lower(problem["b_eq"]).as_text().count("stablehlo.while")

    def fun(b):
        return jaxlp.solve(LP(**problem | {"b_eq": b}), inline=True).fun

    problem = standard(0)
    assert loops(jax.grad(fun)) == loops(fun) > 0


@pytest.mark.parametrize("shares", [False, True])
def test_what_idle_cores_solve_beside_a_sample_changes_nothing(shares, monkeypatch, capsys):
    monkeypatch.setattr(chunks.Runner, "narrow", None)
    monkeypatch.setattr(sharing._Sharing, "is_worth_trying", lambda *_: shares)
    one, three = (solve_stacked(GRID, careful=False, cores=k, progress=True) for k in (1, 3))
    jax.tree.map(np.testing.assert_array_equal, one, three)
    assert (np.median(one.nit) < 7) == shares
    assert [
        bar.split("\r")[-1].count("600/600") for bar in capsys.readouterr().err.split("\n")[:2]
    ] == [1, 1]


def with_changed_lines(kind, count=48):
    """Each instance has a row, or a column, of its own. In some it is all zeros."""
    rng = np.random.default_rng(1)
    A = np.tile(rng.uniform(0, 1, (9, 12)), (count, 1, 1))
    for k, own in enumerate(A):
        line = own[k % 9] if kind == "row" else own[:, k % 12]
        line *= rng.uniform(0.5, 1.5, len(line)) * (k % 5 > 0)
    return {
        "c": -rng.uniform(1, 1.2, 12),
        "A_ub": A,
        "b_ub": np.full(9, 9.0),
        "upper": np.full(12, 4.0),
    }


@pytest.mark.parametrize("kind", ["row", "column"])
def test_a_matrix_that_varies_in_a_line_shares_its_basis(kind):
    batch = with_changed_lines(kind)
    solutions = solve_stacked(batch, share_basis=True, careful=False)
    assert (
        np.mean(solutions.tier == jaxlp.Tier.BASIS) > 0.6 and len(set(solutions.fun.round(6))) > 16
    )
    for A, solution in zip(batch["A_ub"], solutions, strict=True):
        check(batch | {"A_ub": A}, solution)


def test_a_failing_trial_ends_early(monkeypatch, compiling_is_free):
    walked, walk = [], sharing._Sharing.walk
    monkeypatch.setattr(sharing._Sharing, "is_worth_trying", lambda *_: True)
    monkeypatch.setattr(sharing._Sharing, "walk_seconds", lambda _, exchanges: 1 + exchanges)
    monkeypatch.setattr(sharing._Sharing, "may_pay", lambda _: True)
    monkeypatch.setattr(
        sharing._Sharing, "walk", lambda *a, **k: (walked.append(len(a[2])), walk(*a, **k))
    )
    solutions = solve_stacked(GRID, careful=False)
    assert walked == [4] and (solutions.tier == jaxlp.Tier.BASIS).sum() <= 4
    np.testing.assert_allclose(
        solutions.fun, solve_stacked(GRID, careful=False, share_basis=False).fun
    )


@pytest.mark.parametrize("device", [target.cpu(), target.accelerator()], ids=["cpu", "accelerator"])
def test_the_crash_gives_the_tableau_of_its_basis(device):
    """It has several blocks of pivots, and slacks that leave the basis and come back."""
    rng, (m, n) = np.random.default_rng(0), (90, 120)
    A, order = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.1), rng.permutation(m + n)
    offers = Offers(order.astype(np.uint32), np.uint32(m + n), np.full(m + n, 0.01), np.ones(m))
    with target.made_for(device):
        tableau, names, places = jax.jit(lambda *a: crashed(*a, 1e-14))(A, offers)
    whole, basic = np.c_[A, np.eye(m)], np.asarray(names[:m])
    assert (basic < n).sum() > 32 and (basic != n + np.arange(m))[basic >= n].any()
    assert np.isin(order[:10], basic).all() and (places[names] == np.arange(m + n)).all()
    np.testing.assert_allclose(whole[:, basic] @ tableau, whole[:, names[m:]], atol=1e-9)
