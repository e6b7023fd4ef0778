import os

import jax
import pytest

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
