"""What is left out of a program, and how many programs are kept."""

import hard_problems
import jax
import numpy as np
import pytest
from problems import stacked, standard
from support import optimised_jit, run_python, traced_tiers

import jaxlp
from benchmarks.reference.oracles import proves_infeasible
from jaxlp import LP, Status


def test_without_the_careful_tier_an_instance_is_right_or_unproved(monkeypatch):
    problems, funs = zip(
        *(hard_problems.forbidden_pairs(np.random.default_rng(k)) for k in range(24)), strict=True
    )
    batch = stacked(problems)
    batch["c"][::2] = np.minimum(batch["c"][::2], 50)

    def loss(b):
        solution = jaxlp.solve_batch(LP(**batch | {"b_eq": b}), careful=False)
        return (solution.x**2).sum(), solution

    with traced_tiers(monkeypatch) as tiers:
        gradient, solutions = jax.device_get(
            optimised_jit(jax.grad(loss, has_aux=True))(batch["b_eq"])
        )
    unproved = solutions.status == Status.UNPROVED
    assert (
        "careful" not in tiers
        and "quick" in tiers
        and unproved.any()
        and solutions.success[::2].sum() > 9
    )
    assert (
        np.isfinite(solutions.x).all()
        and not gradient[unproved].any()
        and "careful=False" in solutions.message
    )
    np.testing.assert_allclose(solutions.fun[~unproved], np.array(funs)[~unproved], rtol=1e-9)
    # x is homogeneous in b.
    np.testing.assert_allclose(
        (gradient * batch["b_eq"]).sum(axis=1)[~unproved],
        2 * (solutions.x[~unproved] ** 2).sum(axis=1),
    )
    with pytest.raises(ValueError, match="careful is 'no'"):
        jaxlp.solve(LP(**problems[0]), careful="no")


def test_plain_infeasibility_needs_no_careful_tier():
    batch = stacked([standard(seed) for seed in range(40)])
    batch["A_eq"][:, 0], batch["b_eq"][:, 0] = np.abs(batch["A_eq"][:, 0]), -1
    solutions = jax.device_get(jaxlp.solve_batch(LP(**batch), careful=False))
    proved = np.flatnonzero(solutions.status == Status.INFEASIBLE)
    assert len(proved) >= 36 and set(solutions.status) <= {Status.INFEASIBLE, Status.UNPROVED}
    for k in proved:
        assert proves_infeasible(
            {name: a[k] for name, a in batch.items()}, solutions[k].certificate
        )


def test_the_quick_tier_smooths_transport_with_its_dependent_row():
    rng, n = np.random.default_rng(0), 32
    left, right = rng.normal(size=(2, 32, n, 1, 64))
    costs = ((left - right.transpose(0, 2, 1, 3)) ** 2).sum(axis=-1).reshape(32, -1)
    lp = LP(**hard_problems.transport(np.ones((n, n)), *np.full((2, n), 1 / n)))

    def loss(c):
        solution = jaxlp.solve_batch(lp.replace(c=c), smoothing=1e-3, careful=False)
        return (solution.x**2).sum(), solution.status

    gradient, status = jax.grad(loss, has_aux=True)(costs)
    step = 1e-4 * rng.normal(size=costs.shape)
    difference = float(loss(costs + step)[0] - loss(costs - step)[0]) / 2
    assert not status.any() and float((gradient * step).sum()) == pytest.approx(
        difference, rel=1e-4
    )


_MANY_SHAPES = """
import jax, numpy as np, jaxlp
from jaxlp._runtime import placement, programs
programs.MOST_LOADED = 2
own = jax.jit(lambda a: a + 1)
own(1)
for n in range(3, 7):
    lp = jaxlp.LP(np.ones((2, n)), A_eq=np.ones((1, n)), b_eq=[1])
    assert jaxlp.solve_batch(lp).success.all()
    print(len(placement.private_device().client.live_executables()))
assert own._cache_size() == 1
"""


def test_the_least_recently_used_programs_are_freed():
    counts = [int(line) for line in run_python("-c", _MANY_SHAPES).split()]
    assert counts[0] < counts[1] == counts[-1]


def test_hooks_that_only_buy_speed_may_be_absent():
    script = """
import jax.experimental.layout, jax.experimental.xla_metadata, jax.interpreters.partial_eval
del jax.experimental.layout.with_layout_constraint, jax.experimental.xla_metadata.set_xla_metadata
del jax.interpreters.partial_eval.dce_rules
import jaxlp, numpy as np, scipy.sparse
A = scipy.sparse.eye_array(40, 80) + scipy.sparse.eye_array(40, 80, k=40)
print(jaxlp.solve(jaxlp.LP(np.repeat([1, 2], 40), A_eq=A, b_eq=np.ones(40))).fun)
"""
    assert float(run_python("-c", script)) == pytest.approx(40)
