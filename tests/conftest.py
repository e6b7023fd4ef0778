import os

import jax
import jaxlib
import pytest

# The tests spend their time compiling, so most skip XLA's optimiser, unless XLA_FLAGS is set.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if jaxlib.__version__.startswith("0.10."):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Each holds hundreds of memory maps, of which a process has only so many."""
    yield
    jax.clear_caches()
