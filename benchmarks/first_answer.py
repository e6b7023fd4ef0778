"""The CPU seconds that a new process waits for its first answers, beside another checkout's."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.timing import print_table, restart_on_cores

_PRELUDE = """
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
_SCRIPTS = [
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
note("then 8 that need the careful tier", lambda: jaxlp.solve_batch(unbounded))
note("an eager smoothed gradient, of 64", lambda: jax.grad(loss)(costs(64)))
note("then one of 24", lambda: jax.grad(loss)(costs(24)))
""",
    """
note("`jit(vmap(solve))`", exact)
note("a jitted smoothed gradient", smoothed)
note("then one of another loss and batch size", edited)
""",
]


def waits(checkout: Path, script: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as elsewhere:  # so that only PYTHONPATH finds a jaxlp
        done = subprocess.run(
            [sys.executable, "-c", f"{_PRELUDE}{script}print(json.dumps(waits))"],
            cwd=elsewhere,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve()), "JAXLP_CACHE": "off"},
            stdout=subprocess.PIPE,
            timeout=600,
            check=True,
        )
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if not (args.other / "jaxlp").is_dir():
        parser.error(f"{args.other} has no folder jaxlp")
    restart_on_cores(1)
    rows, checkouts = [], (Path(__file__).parent.parent, args.other)
    for script in _SCRIPTS:
        with ThreadPoolExecutor() as pool:  # both at once on the one core, so that noise is shared
            rounds = [list(pool.map(waits, checkouts, [script] * 2)) for _ in range(args.rounds)]
        for name in rounds[0][0]:
            own, other = np.median([[run[name] for run in pair] for pair in rounds], axis=0)
            rows.append(
                [name, f"{own:.2f}", f"{other:.2f}", f"{own / other:.2f}" if other > 0.1 else "–"]
            )
    print_table(["a 10×20 LP", "this version", "the other", "ratio"], rows)


if __name__ == "__main__":
    main()
