"""Forks, Ctrl-C, one core and many models: what could hang or crash the whole process."""

import multiprocessing
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import run_python

import jaxlp
from jaxlp import LP, layers, losses

LP_OF_TWO, COSTS = LP([1.0, 2], A_eq=[[1.0, 1]], b_eq=[1.0]), np.array([2.0, 1])
ON_ONE_CORE = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"


@pytest.mark.filterwarnings("ignore:os.fork", "ignore:This process")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_everything_that_computes_refuses_a_forked_worker():
    key, solution = jax.random.key(0), jaxlp.solve(LP_OF_TWO, vertex=True)
    calls = [
        *(lambda name=name: getattr(losses, name)(COSTS, LP_OF_TWO) for name in losses.__all__),
        lambda: losses.fenchel_young(COSTS, LP_OF_TWO, key=key, x_true=[1, 0]),
        lambda: layers.perturbed(COSTS, LP_OF_TWO, key=key),
        lambda: layers.blackbox(COSTS, LP_OF_TWO, step=1),
        lambda: jaxlp.flow(LP_OF_TWO, x0=[1, 1], u0=[0], ts=[0, 1]),
        lambda: jaxlp.ranging(LP_OF_TWO, solution),
        lambda: jaxlp.solve_batch([LP_OF_TWO]),
        lambda: jaxlp.linprog(COSTS),
        lambda: jaxlp.trace(LP_OF_TWO),
        lambda: jaxlp.precompile(LP_OF_TWO, gradients=True),
    ]

    def work():
        for call in calls:
            with pytest.raises(RuntimeError, match="spawn"):
                call()
        sys.exit(0)

    (worker := multiprocessing.get_context("fork").Process(target=work)).start()
    worker.join(60)
    worker.kill()
    assert worker.exitcode == 0


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_second_ctrl_c_ends_the_process_as_the_first_would():
    script = """
import os, signal, threading, time, jax, jaxlp
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt():
    for _ in range(2):
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)
compile = jax.stages.Lowered.compile
def interrupted(*arguments):
    threading.Thread(target=interrupt, daemon=True).start()
    return compile(*arguments)
jax.stages.Lowered.compile = interrupted
print("kept", end="")
jaxlp.solve(jaxlp.LP([1.0, 2], A_eq=[[1.0, 1]], b_eq=[1.0]))
"""
    output = run_python("-c", script, code=-signal.SIGINT, timeout=120)
    assert "kept" in output and "terminate" not in output and "Fatal" not in output


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_throw_on_one_core_with_a_huge_batch():
    run_python("-c", ON_ONE_CORE + """
import jax, numpy as np, pytest, jaxlp
def solve(b, solver):
    return solver(jaxlp.LP([1.0, 2], A_eq=[[1.0, 1]], b_eq=b), throw=True, careful=False).fun
for run in (lambda b: solve(b, jaxlp.solve_batch), jax.vmap(lambda b: solve(b, jaxlp.solve))):
    b, run = np.ones((100_000, 1), np.float32), jax.jit(run)
    for _ in range(3):
        assert (run(b) == 1).all()
    b[7] = np.nan
    with pytest.raises(Exception, match="INVALID_INPUT in 1 of 100000"):
        run(b).block_until_ready()
""", timeout=200)  # fmt: skip


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_precompiled_programs_give_way_before_the_mappings_run_out(tmp_path):
    run_python("-c", """
import numpy as np, jaxlp
from jaxlp._runtime import process, programs
from support import compilations
models = [jaxlp.LP(np.ones(n), lower=np.ones((2, n))) for n in range(1, 5)]
options, spare = dict(careful=False, chunk_size=1), []
for lp in models:
    jaxlp.precompile(lp, **options)
    spare.append(process.spare_mappings())
    programs.SPARE_MAPPINGS = spare[1] + 20 if spare[1:] else 0
each = spare[0] - spare[1]
assert each > 50 and min(spare) > spare[1] - each / 2, spare
with compilations() as made:
    for lp in models:
        assert (np.asarray(jaxlp.solve_batch(lp, **options).fun) == len(lp.c)).all()
assert not made
""", JAXLP_CACHE=str(tmp_path), PYTHONPATH="tests")  # fmt: skip
