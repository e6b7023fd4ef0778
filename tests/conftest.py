import gc
import os
import tempfile
from pathlib import Path

import jax
import jaxlib
import pytest
from support import xla_flags

from jaxlp._lanes import target
from jaxlp._runtime import disk, program, programs

# The tests spend their time compiling, so most skip XLA's optimiser, unless XLA_FLAGS is set.
# The workers fill the cores, so compiling in parts would only add work.
FLAGS = program.OPTIONS[program.Effort.DRAFT] | {
    "xla_disable_hlo_passes": ",".join(program.SKIPPED_IN_DRAFT),
    "xla_cpu_parallel_codegen_split_count": 1,
}
os.environ.setdefault("XLA_FLAGS", xla_flags(FLAGS))
os.environ.setdefault("MPLBACKEND", "agg")
# The workers, which inherit the folder, share what they compile.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxlp-tests-")
    os.environ["JAXLP_CACHE"] = _cache.name
disk.MOST_BYTES = 2**32
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 50, 100)  # tracing makes many small objects that stay alive


def pytest_addoption(parser):
    parser.addoption(
        "--try-this-jaxlib", action="store_true", help="mark kernels though it is not yet approved"
    )


def pytest_configure(config):
    if config.getoption("--try-this-jaxlib"):
        target.TESTED_JAXLIBS.add(jaxlib.__version__)


@pytest.fixture
def compiling_is_free(monkeypatch):
    """A batch then does at once what it otherwise does only when that has been repaid."""
    monkeypatch.setattr(programs, "COMPILE_SECONDS", dict.fromkeys(program.Effort, 0.0))


@pytest.fixture
def as_on_an_accelerator():
    with target.made_for(target.accelerator()):
        yield


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections would outlast the time that a worker has to exit


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def release_executables():
    """Each holds hundreds of memory maps, of which a process has only so many."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
