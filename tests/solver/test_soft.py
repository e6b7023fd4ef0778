"""`solve_soft`, against HiGHS on a problem that is padded by hand, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxlp

COUNT, N = 16, 5


def rows_that_conflict(seed=0):
    rng = np.random.default_rng(seed)
    middle = rng.normal(0, 2, (COUNT, 3))
    return {
        "c": rng.normal(size=(COUNT, N)),
        "A_eq": rng.normal(size=(2, N)),
        "b_eq": rng.normal(0, 2, (COUNT, 2)),
        "A_ub": rng.normal(size=(3, N)),
        "b_ub": middle + np.array([0.5, 0.5, np.inf]),
        "b_lb": middle - np.array([0.5, np.inf, 0.5]),
        "upper": np.ones(N),
    }


def by_highs(problem, k, eq, ub, sense=1):
    """The columns are x; then for each row what is above its limit; then what is below."""
    prices = np.tile(np.r_[np.broadcast_to(eq, 2), np.broadcast_to(ub, 3)], 2)
    A = np.c_[np.r_[problem["A_eq"], problem["A_ub"]], -np.eye(5), np.eye(5)]
    low, high = (np.r_[problem["b_eq"][k], problem[side][k]] for side in ("b_lb", "b_ub"))
    found = scipy.optimize.milp(
        np.r_[sense * problem["c"][k], np.where(np.isinf(prices), 0, prices)],
        constraints=(A, low, high),
        bounds=(0, np.r_[problem["upper"], np.where(np.isinf(prices), 0, np.inf)]),
    )
    if not found.success:
        return sense * np.inf, None, None
    return sense * found.fun, found.x[:N], found.x[N : N + 5] - found.x[N + 5 :]


EACH = np.where(np.arange(COUNT)[:, None] % 3, np.linspace(1, 4, COUNT)[:, None], np.inf)


@pytest.mark.parametrize(
    ("penalty", "maximize", "sparse"),
    [
        (3.0, False, False),
        (1e6, False, False),
        (0.0, False, False),
        ({"eq": 3}, False, False),
        ({"eq": [2, 5], "ub": EACH}, False, False),
        ({"eq": 4, "ub": [1, np.inf, 7]}, True, True),
    ],
    ids=range(6),
)
def test_it_agrees_with_highs(penalty, maximize, sparse):
    problem = rows_that_conflict()
    matrices = {key: scipy.sparse.csr_array(problem[key]) for key in ("A_eq", "A_ub") if sparse}
    soft = jaxlp.solve_soft(jaxlp.LP(**problem | matrices, maximize=maximize), penalty)
    blocks = penalty if isinstance(penalty, dict) else {"eq": penalty, "ub": penalty}
    eq, ub = (np.broadcast_to(blocks.get(k, np.inf), (COUNT, m)) for k, m in (("eq", 2), ("ub", 3)))
    assert soft.x.shape == soft.v.shape == soft.certificate.x.shape == (COUNT, N)
    assert np.any(soft.violation_eq[soft.success])
    for k in range(COUNT):
        fun, x, violation = by_highs(problem, k, eq[k], ub[k], -1 if maximize else 1)
        np.testing.assert_allclose(soft.fun[k], fun, rtol=1e-8, atol=1e-9)
        if x is not None and penalty != 0:
            found = np.r_[soft.violation_eq[k], soft.violation_ub[k]]
            np.testing.assert_allclose(np.r_[soft.x[k], found], np.r_[x, violation], atol=1e-7)
            np.testing.assert_array_equal(found != 0, np.abs(violation) > 1e-9)


@pytest.mark.parametrize("smoothing", [None, 0.05])
def test_derivatives_under_jit_agree_with_finite_differences(smoothing):
    problem, rng = rows_that_conflict(), np.random.default_rng(1)

    def loss(problem, penalty):
        soft = jaxlp.solve_soft(jaxlp.LP(**problem), penalty, smoothing=smoothing)
        parts = soft.fun, soft.x, soft.violation_eq, soft.violation_ub
        return sum(jnp.sin(part).sum() for part in parts)

    point = problem, {"eq": np.array([2.0, 3]), "ub": np.array([1.5, np.inf, 2.5])}
    hard = {"b_lb": problem["b_lb"], "b_ub": problem["b_ub"] + [0, 20, 0]}  # row 1 can be met
    point = problem | hard, point[1]
    step = jax.tree.map(lambda a: 1e-6 * rng.normal(size=a.shape), point)
    gradient = jax.jit(jax.grad(loss, (0, 1)))(*point)
    ahead, behind = (loss(*jax.tree.map(lambda a, d, s=s: a + s * d, point, step)) for s in (1, -1))
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(step)))
    np.testing.assert_allclose(slope, (ahead - behind) / 2, rtol=1e-4)
    assert np.all(gradient[1]["eq"] != 0) and gradient[1]["ub"][1] == 0


@pytest.mark.parametrize("maximize", [False, True])
def test_a_feasible_instance_breaks_a_row_only_where_that_pays(maximize):
    problem, sense = rows_that_conflict(), -1 if maximize else 1
    x = np.random.default_rng(1).uniform(0.2, 0.8, (COUNT, N))
    middle = x @ problem["A_ub"].T
    problem |= {"b_eq": x @ problem["A_eq"].T, "b_lb": middle - 0.1, "b_ub": middle + 0.1}
    lp = jaxlp.LP(**problem, maximize=maximize)
    hard, soft = jaxlp.solve_batch(lp), jaxlp.solve_soft(lp, 1.5)
    assert hard.success.all() and 0 < np.isclose(hard.fun, soft.fun).sum() < COUNT
    right = [by_highs(problem, k, 1.5, 1.5, sense)[0] for k in range(COUNT)]
    np.testing.assert_allclose(soft.fun, right, rtol=1e-8)


def test_a_smoothed_violation_is_that_of_x():
    problem = rows_that_conflict()
    soft = jax.device_get(jaxlp.solve_soft(jaxlp.LP(**problem), 3.0, smoothing=0.05))
    activity = soft.x @ problem["A_ub"].T
    beyond = activity - np.clip(activity, problem["b_lb"], problem["b_ub"])
    np.testing.assert_allclose(soft.violation_ub, beyond, atol=1e-12)
    missed = soft.x @ problem["A_eq"].T - problem["b_eq"]
    np.testing.assert_allclose(soft.violation_eq, missed, atol=1e-7)


def test_a_vertex_is_a_start_for_the_next_solve():
    lp = jaxlp.LP(**rows_that_conflict())
    first = jaxlp.solve_soft(lp, 3.0, vertex=True)
    assert first.basis.shape == (COUNT, N + 5) and np.all((first.basis == 1).sum(axis=1) == 5)
    again = jaxlp.solve_soft(lp, 3.0, init=first, vertex=True)
    np.testing.assert_allclose(again.x, first.x, atol=1e-12)
    assert np.all(again.nit == 1)


def test_a_traced_penalty_with_x64_off(x64_off):
    lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[3], upper=1)
    found = jax.vmap(lambda price: jaxlp.solve_soft(lp, price))(np.array([10, np.inf, np.nan]))
    assert found.status.tolist() == [0, 2, 5] and found.fun[0] == 13


def test_a_list_gives_a_list():
    lp = jaxlp.LP(**rows_that_conflict())
    each, whole = jaxlp.solve_soft([lp[k] for k in range(COUNT)], 3.0), jaxlp.solve_soft(lp, 3.0)
    np.testing.assert_allclose([one.violation_ub for one in each], whole.violation_ub, atol=1e-9)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (-1, "penalty contains -1.0"),
        ({"eq": [1, np.nan]}, r"penalty\['eq'\] contains nan"),
        ({"ineq": 1}, "penalty has the key 'ineq'"),
        ({"ub": np.ones(COUNT)}, r"penalty\['ub'\] has shape \(16,\), but A_ub has 3 rows"),
        (np.ones((5, 1)), r"penalty has the batch axes \(5,\)"),
        ("high", "penalty must hold real numbers"),
        (None, "penalty must be"),
    ],
)
def test_a_bad_penalty_is_named(penalty, message):
    with pytest.raises(ValueError, match=message):
        jaxlp.solve_soft(jaxlp.LP(**rows_that_conflict()), penalty)


def test_from_pytorch():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    import jaxlp.torch

    problem = rows_that_conflict()
    b_eq, penalty = (torch.tensor(a, requires_grad=True) for a in (problem["b_eq"], np.array(3.0)))
    soft = jaxlp.torch.solve_soft(**problem | {"b_eq": b_eq}, penalty=penalty)
    soft.fun.sum().backward()
    np.testing.assert_allclose(b_eq.grad, soft.u_eq.detach(), atol=1e-9)
    broken = soft.violation_eq.abs().sum() + soft.violation_ub.abs().sum()
    np.testing.assert_allclose(penalty.grad, broken.detach())
    assert soft.violation_ub.requires_grad
