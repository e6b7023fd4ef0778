"""What a user can see of a solve: `explain`, `tier`, the log, and options that have no effect."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hard_problems import forbidden_pairs, power_flow
from problems import stacked, standard
from support import compilations, run_python, solve_stacked

import jaxlp
from jaxlp import LP, Tier
from jaxlp._primitives import link

P = standard(0)
COSTS = P["c"] + np.random.default_rng(0).uniform(0, 1, (5, 10))
GRID = power_flow(np.ones((3, 81)))
BAND = np.eye(20, 40) + np.eye(20, 40, 1)


def lines(lp, **options):
    text = jaxlp.explain(lp, **options)
    return dict(map(str.strip, line.split(":", 1)) for line in text.splitlines())


@pytest.mark.parametrize(
    ("problem", "options", "topic", "words"),
    [
        (P | {"c": COSTS}, {}, "size", "5 instances, which differ in c"),
        (P, {}, "sparsity", "up to 16 rows"),
        (GRID, {}, "sparsity", "used: "),
        (standard(0, 20, 40), {}, "sparsity", "100.0% of the entries"),
        (standard(0, 20, 40) | {"A_eq": [BAND, BAND[::-1]]}, {}, "sparsity", "different patterns"),
        (standard(0, 20, 40) | {"A_eq": scipy.sparse.csr_array(BAND)}, {}, "factor", "of order 20"),
        ({"c": [1], "A_ub": np.ones((40, 1)), "b_ub": np.ones(40)}, {}, "factor", "AᵀDA"),
        (P, {}, "precision", "first iterations in float32; results in float64; tol 1e-08"),
        (P, {"careful": False, "vertex": True}, "tiers", "UNPROVED), then the crossover"),
        (P, {"method": jaxlp.barrier_newton()}, "tiers", "careful alone"),
        (P | {"c": COSTS}, {"chunk_size": 3}, "tiles", "3 in the quick tier"),
        (GRID, {}, "shared basis", "if a sample shows"),
        (GRID, {"smoothing": 0.1}, "shared basis", "no, since a smoothed solve"),
        (P, {}, "cache", "jaxlp-tests-"),
    ],
)
def test_explain_names_each_choice_and_compiles_nothing(problem, options, topic, words):
    link.is_available()  # its probe compiles once in a process, whichever test comes first
    with compilations() as made:
        assert words in lines(LP(**problem), **options)[topic] and not made


def test_explain_follows_the_device(as_on_an_accelerator):
    told = lines(LP(**GRID))
    assert "accelerator" in told["device"] and told["factor"].startswith("dense Cholesky")


def test_the_tier_is_the_one_that_was_needed():
    batch = stacked([forbidden_pairs(np.random.default_rng(k))[0] for k in range(30)])
    batch["c"][::3] = np.minimum(batch["c"][::3], 50)
    found, lean = solve_stacked(batch), solve_stacked(batch, careful=False)
    np.testing.assert_array_equal(found.tier, np.where(lean.success, Tier.QUICK, Tier.CAREFUL))
    assert found.summary() == f"30 OPTIMAL ({(~lean.success).sum()} by the careful tier)"
    assert "careful" not in lean.summary() and lean.success.any()


@pytest.mark.parametrize(
    ("problem", "stages"),
    [
        (P, ["quick, in float32", "quick, exact step"]),
        (
            {"c": [1, 1], "A_ub": [[1, -1]], "b_ub": [1], "maximize": True},
            ["quick, embedded", "quick, exact step"],
        ),
    ],
)
def test_the_log_is_of_the_solve_that_would_have_run(problem, stages, capsys):
    silent, logged = (jaxlp.solve(LP(**problem), verbose=verbose) for verbose in (False, True))
    assert (silent.nit, silent.tier, silent.status) == (logged.nit, logged.tier, logged.status)
    np.testing.assert_allclose(logged.x, silent.x, atol=1e-12)
    _, *rows, status = capsys.readouterr().out.splitlines()
    assert list(dict.fromkeys(row.split("  ")[-1] for row in rows)) == stages
    assert (
        int(rows[-1].split()[0]) == logged.nit and status == jaxlp.Status(int(logged.status)).name
    )
    if logged.success:
        assert float(rows[-1].split()[1]) == pytest.approx(logged.fun)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"share_basis": True, "smoothing": 0.1}, "a smoothed solve has no basis"),
        (
            {"A_eq": P["A_eq"] * np.arange(1, 6)[:, None, None]},
            {"share_basis": True},
            "a matrix of its own",
        ),
        ({}, {"share_basis": True, "inline": True}, "no effect, since the solver is compiled into"),
        ({}, {"cores": 2, "inline": True}, "cores has no effect"),
    ],
)
def test_an_option_that_cannot_be_honoured_says_so(changes, options, words):
    def solve(c):
        return jaxlp.solve_batch(LP(**P | changes | {"c": c}), careful=False, **options).x

    with pytest.warns(UserWarning, match=words) as caught:
        (jax.jit(solve).lower if "inline" in options else solve)(COSTS)
    assert caught[0].filename == __file__


def test_a_second_device_and_an_accelerator_get_all_of_the_eager_path():
    run_python("tests/on_a_second_device.py")
