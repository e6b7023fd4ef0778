"""Every tier at its highest effort, against HiGHS. It needs a process with XLA's default flags."""

import jax
import numpy as np
from problems import standard

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp._runtime import program
from jaxlp._runtime.program import Effort, Program

jax.config.update("jax_enable_x64", True)
efforts, used = Program.efforts, {}


def only_the_highest(program):
    used[program.tile.leg.name] = efforts(program)[-1]
    return efforts(program)[-1:]


Program.efforts = only_the_highest
problem, rng = standard(0), np.random.default_rng(0)
problem["A_eq"][0] = abs(problem["A_eq"][0])
problem["A_eq"][:, 0] = 0
b = rng.uniform(0.5, 1.5, (64, 9)) @ problem["A_eq"][:, 1:].T
c = np.abs(problem["c"]) + rng.uniform(0, 1, (64, 10))
b[:4, 0], c[4:8, 0] = -1, -1  # infeasible, and unbounded
lp = jaxlp.LP(c, A_eq=problem["A_eq"], b_eq=b)
statuses, funs = zip(*(highs(problem | {"c": c[k], "b_eq": b[k]}) for k in range(64)), strict=True)
assert set(statuses) == {0, 2, 3}

for tier, options in {
    jaxlp.Tier.QUICK: {"share_basis": False},
    jaxlp.Tier.BASIS: {"share_basis": True},
    jaxlp.Tier.CAREFUL: {"method": jaxlp.predictor_corrector(jaxlp.steps.fixed(0.9, 0.9))},
}.items():
    found = jaxlp.solve_batch(lp, **options)
    np.testing.assert_array_equal(found.status, statuses)
    np.testing.assert_allclose(found.fun[8:], funs[8:], rtol=1e-7)
    assert np.mean(found.tier == tier) > 0.5

cost_of_x = jax.grad(
    lambda b: (c * jaxlp.solve_batch(lp.replace(b_eq=b), share_basis=False).x).sum()
)
np.testing.assert_allclose(cost_of_x(b)[8:], found.u_eq[8:], atol=1e-6)
assert used["quick"] == used["basis"] == Effort.FULL and {"embedded", "careful"} <= used.keys()

# One tiny LP under jit runs unrolled code, which no other program has.
made_whole, as_one_region = [], program.as_one_region
program.as_one_region = lambda *arguments: made_whole.append(1) or as_one_region(*arguments)


@jax.jit
def alone(c, b):
    def cost(b):
        solution = jaxlp.solve(lp.replace(c=c, b_eq=b))
        return c @ solution.x, solution

    return jax.grad(cost, has_aux=True)(b)


for k in range(16):
    gradient, solution = alone(c[k], b[k])
    assert solution.status == statuses[k]
    if statuses[k] == 0:
        np.testing.assert_allclose(solution.fun, funs[k], rtol=1e-7)
        np.testing.assert_allclose(gradient, found.u_eq[k], atol=1e-6)
assert made_whole
