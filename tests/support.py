"""Helpers that several test modules share. Reusing a shape reuses its compilation."""

import os
import subprocess
import sys
from pathlib import Path

import jax

import jaxlp

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


@jax.jit
@jax.vmap
def solve_stacked(problem):
    return jaxlp.solve(jaxlp.LP(**problem))


def member(tree, index):
    return jax.tree.map(lambda a: a[index], tree)


def run_python(*arguments, timeout=400, code=0, optimised=False):
    """Runs a fresh interpreter, so that a hang is a failure and settings do not leak.

    `optimised` compiles as a user's process does.
    """
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | ({"XLA_FLAGS": ""} if optimised else {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == code, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout + done.stderr
