"""Run by test_batch.py, since the number of devices is fixed when JAX starts."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from problems import standard

import jaxlp

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
P = standard(0, 18, 36)
SIDES = np.random.default_rng(0).uniform(0.1, 2, (259, 36)) @ P["A_eq"].T


def solve(b, A=P["A_eq"], **options):
    return jaxlp.solve_batch(jaxlp.LP(P["c"], A_eq=A, b_eq=b), **options)


def with_gradients(**options):
    def loss(b, A):
        solution = solve(b, A, **options)
        return (solution.x**2).sum(), solution.x

    return jax.grad(loss, (0, 1), has_aux=True)(SIDES, P["A_eq"])


def assert_close(actual, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10), actual, expected
    )


expected = with_gradients()
assert_close(with_gradients(devices=4, chunk_size=40), expected)
assert_close(with_gradients(devices=4, inline=True), expected)
assert_close(solve(SIDES[:3], devices=jax.devices()[:2]).x, expected[1][:3])

for axis_type in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(axis_type,))
    sharded = jax.device_put(SIDES[:256], NamedSharding(mesh, PartitionSpec("data")))
    x = solve(sharded).x
    assert [len(shard.data) for shard in x.addressable_shards] == [64] * 4
    assert_close(x, expected[1][:256])
assert_close(jax.vmap(lambda b: solve(b).x)(sharded), expected[1][:256])

# A user's own shard_map around vmap, with a gradient for data that the devices share.
mesh, rows = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,)), PartitionSpec("data")
own = jax.shard_map(
    jax.vmap(lambda b, A: jaxlp.solve(jaxlp.LP(P["c"], A_eq=A, b_eq=b)).x, (0, None)),
    mesh=mesh,
    in_specs=(rows, PartitionSpec()),
    out_specs=rows,
)
padded = np.vstack([SIDES, SIDES[:1]])
in_A = jax.jit(jax.grad(lambda A: (own(padded, A)[:-1] ** 2).sum()))(P["A_eq"])
assert_close(in_A, expected[0][1])

text = jax.jit(lambda b: solve(b, devices=4, inline=True)).lower(SIDES[:256]).compile().as_text()
assert "while(" in text and not re.search(r"all-(reduce|gather|to-all)|collective-permute", text)
