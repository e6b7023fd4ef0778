"""Run by test_route.py, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np
from problems import standard
from support import compilations

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp._lanes import target

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
HOST, SECOND = jax.devices()
P = standard(0, 18, 36)
SIDES = P["b_eq"] * np.random.default_rng(0).uniform(0.99, 1.01, (3000, 18))


def solved(sides, device, **options):
    solution = jaxlp.solve_batch(jaxlp.LP(**P | {"b_eq": sides}), careful=False, **options)
    assert {own for a in jax.tree.leaves(solution) for own in a.devices()} == {device}
    fun, last = np.asarray(solution.fun), np.asarray(sides)[-1]
    np.testing.assert_allclose(fun[-1], highs(P | {"b_eq": last})[1])
    assert np.mean(np.asarray(solution.tier) == jaxlp.Tier.BASIS) > 0.7


jaxlp.precompile(jaxlp.LP(**P | {"b_eq": jax.device_put(SIDES, SECOND)}), careful=False)
with compilations() as made:
    solved(jax.device_put(SIDES, SECOND), SECOND)
    solved(jax.device_put(SIDES[:2500], SECOND), SECOND)
    solved(jax.device_put(SIDES[:40], SECOND), SECOND, share_basis=True)
    solved(SIDES[:2700], SECOND, devices=[SECOND])
assert not made

with target.made_for(target.accelerator()), jax.default_device(SECOND):
    solved(jax.device_put(SIDES, SECOND), SECOND, chunk_size=64, share_basis=True)
    with compilations() as made:
        solved(SIDES[:2500], HOST, chunk_size=64)  # what is streamed does not pile up there
        solved(SIDES[:40], SECOND, chunk_size=64, share_basis=True)
assert not made
