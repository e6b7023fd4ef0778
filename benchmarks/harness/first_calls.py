"""Scripts that note how long each first call of a new process takes."""

PRELUDE = """
import json, time, jax, numpy as np, jaxlp
jax.config.update("jax_enable_x64", True)
rng, waits = np.random.default_rng(0), {}
A = rng.normal(size=(10, 20))
b = A @ rng.uniform(0.1, 2, 20)
def costs(*batch): return rng.uniform(0.1, 2, (*batch, 20))
def lp(c): return jaxlp.LP(c, A_eq=A, b_eq=b)
def note(name, run):
    start = time.process_time()
    jax.block_until_ready(run())
    waits[name] = time.process_time() - start
def loss(c): return (jaxlp.solve_batch(lp(c), smoothing=0.1).x ** 2).sum()
def exact(): return jax.jit(jax.vmap(lambda c: jaxlp.solve(lp(c))))(costs(1000))
def smoothed(): return jax.jit(jax.grad(loss))(costs(64))
def edited(): return jax.jit(jax.grad(lambda c: loss(c**2)))(costs(24))
"""
SCRIPTS = [
    """
note("the first eager solve", lambda: jaxlp.solve(lp(costs())))
note("then one of another shape", lambda: jaxlp.solve(jaxlp.LP(costs(), A_eq=A[1:], b_eq=b[1:])))
note("then an infeasible one", lambda: jaxlp.solve(jaxlp.LP(costs(), A_eq=abs(A), b_eq=-abs(b))))
""",
    """
many = costs(1000)
note("the first eager batch, of 1,000", lambda: jaxlp.solve_batch(lp(many)))
note("then 300 of those", lambda: jaxlp.solve_batch(lp(many[:300])))
unbounded = jaxlp.LP(-many[:8], A_eq=A * (np.arange(20) > 0), b_eq=b)
note("then 8 that are unbounded", lambda: jaxlp.solve_batch(unbounded))
note("an eager smoothed gradient, of 64", lambda: jax.grad(loss)(costs(64)))
note("then one of 24", lambda: jax.grad(loss)(costs(24)))
""",
    """
note("`jit(vmap(solve))`", exact)
note("a jitted smoothed gradient", smoothed)
note("then one of another loss and batch size", edited)
""",
]
