"""Helpers that several test modules share. Reusing a shape reuses its compilation."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax

import jaxlp
from jaxlp._lanes import target
from jaxlp._runtime.program import OPTIONS, Effort

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
_DEFAULTS = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}


def xla_flags(options):
    return " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())


def optimised_jit(function):
    """`jit` as users have it, whatever XLA_FLAGS says."""
    options = {name: _DEFAULTS[name] for name in OPTIONS[Effort.DRAFT]}
    options["xla_disable_hlo_passes"] = ""
    jitted, cpu = jax.jit(function, compiler_options=options), target.cpu()
    as_for_users = cpu._replace(gathers_regions=cpu.marks_kernels)
    return target.made_for(as_for_users)(lambda *arguments: jitted(*arguments))


def solve_stacked(problem, **options):
    return jax.device_get(jaxlp.solve_batch(jaxlp.LP(**problem), **options))


@contextlib.contextmanager
def traced_tiers(monkeypatch):
    """The name of each tier of the solver that gets traced, and so compiled."""
    from jaxlp._tiers.kernel import SolveKernel

    names = []
    with monkeypatch.context() as patch:
        patch.setenv("JAXLP_CACHE", "off")
        for name in ("basis", "quick", "embedded", "careful"):
            tier = getattr(SolveKernel, name)
            patch.setattr(SolveKernel, name, lambda *a, n=name, f=tier: (names.append(n), f(*a))[1])
        yield names


def run_python(*arguments, timeout=400, code=0, optimised=False, stdin=None, **environment):
    """Runs a fresh interpreter, so that a hang is a failure and settings do not leak.

    `optimised` compiles as a user's process does.
    """
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ
        | {"JAXLP_CACHE": "off"}
        | ({"XLA_FLAGS": ""} if optimised else {})
        | environment,
        input=stdin,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == code, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout + done.stderr


@contextlib.contextmanager
def compilations():
    """An entry for each program that XLA compiles, in any thread."""
    made = []

    def listen(name, *_, **details):
        if "backend_compile" in name:
            made.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield made
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
