"""Each function is run by test_link.py in a process of its own, with default XLA flags.

Nearly all use one shape, so that they find each other's programs in the cache.
"""

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

if "one_core" in sys.argv[1]:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxlp
from jaxlp._runtime import standing

jax.config.update("jax_enable_x64", True)
MU = 0.1


def costs(count, seed=0):
    return np.random.default_rng(seed).uniform(0, 1, (count, 3))


def decide(c, solve=jaxlp.solve_batch, **options):
    return solve(jaxlp.LP(c, A_eq=np.ones((1, 3)), b_eq=np.ones(1)), smoothing=MU, **options).x


def loss(c):
    return (decide(c) ** 2).sum()


def centre(c):
    """x = μ/(c − u), where Newton's method finds the u at which x adds up to 1."""
    u = c.min(axis=-1, keepdims=True) - MU
    for _ in range(12):
        x = MU / (c - u)
        u = u - (x.sum(axis=-1, keepdims=True) - 1) * MU / (x**2).sum(axis=-1, keepdims=True)
    return MU / (c - u)


def true_gradient(c):
    x = centre(np.asarray(c, float))
    return -2 * x**2 * (x - (x**3).sum(-1, keepdims=True) / (x**2).sum(-1, keepdims=True)) / MU


def close(found, right, tolerance=1e-6):
    np.testing.assert_allclose(found, right, atol=tolerance)


step = jax.jit(jax.grad(loss))


def is_linked(function, *arguments):
    return "@jaxlp_link" in jax.jit(function).lower(*arguments).as_text()


def many_threads():
    def work(seed):
        for count in (8, 500) * 10:
            close(step(c := costs(count, seed)), true_gradient(c))
        close(jax.grad(loss)(c), true_gradient(c))

    with ThreadPoolExecutor(8) as pool:
        assert len(list(pool.map(work, range(8)))) == 8


def one_core_with_a_huge_batch():
    for seed in range(2):
        close(step(c := costs(200_000, seed)), true_gradient(c))


def several_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, rows = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,)), PartitionSpec("d")
    total = jax.shard_map(
        lambda c: jax.lax.psum(loss(c), "d"), mesh=mesh, in_specs=rows, out_specs=PartitionSpec()
    )
    assert is_linked(total, costs(32))
    for count in (32, 2000):
        close(jax.jit(jax.grad(total))(c := costs(count)), true_gradient(c))
        close(jax.jit(lambda c: decide(c, devices=4))(c), centre(c))
    close(jax.pmap(decide)(c.reshape(4, -1, 3)).reshape(-1, 3), centre(c))
    for device in jax.devices():
        assert step(jax.device_put(c, device)).devices() == {device}
    # What XLA divides by itself stays inline.
    assert not is_linked(decide, jax.device_put(c, NamedSharding(mesh, rows)))


def one_shard_takes_longer_than_xla_waits_for_it():
    limit = "--xla_cpu_collective_call_{}_timeout_seconds=2"
    os.environ["XLA_FLAGS"] = f"{limit.format('terminate')} {limit.format('warn_stuck')}"
    jax.config.update("jax_num_cpu_devices", 2)
    run, delays = standing.StandingOrder._run_packed, [4, 0.5]
    standing.StandingOrder._run_packed = lambda *own: (time.sleep(delays.pop()), run(*own))
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))
    total = jax.shard_map(
        lambda c: jax.lax.psum(loss(c), "d"),
        mesh=mesh,
        in_specs=PartitionSpec("d"),
        out_specs=PartitionSpec(),
    )
    close(jax.jit(total)(costs(8)), (centre(costs(8)) ** 2).sum())


def solves_beside_matrix_products():
    @jax.jit
    def run(batches, W):
        return [(jax.grad(loss)(c), (W * k) @ W) for k, c in enumerate(batches)]

    batches, W = [costs(count, count) for count in (8, 300, 3000, 3001)], np.eye(600)
    for _ in range(5):
        for k, (gradient, product) in enumerate(run(batches, W)):
            close(gradient, true_gradient(batches[k]))
            assert product.trace() == 600 * k


def exit_with_programs_queued():
    c = jnp.asarray(costs(20_000))
    for _ in range(10):
        c = c - 1e-3 * step(c)


def _pressing_ctrl_c(run):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        while True:
            run()
    close(step(costs(8)), true_gradient(costs(8)))


def ctrl_c():
    c = costs(8)
    close(step(c), right := true_gradient(c))
    for _ in range(5):
        _pressing_ctrl_c(lambda: close(step(c), right))


def ctrl_c_while_the_main_thread_runs_the_program():
    """Most of the time is XLA's own, so the signal is seen as the handler begins."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    run, c, W = jax.jit(lambda c, W: decide(c + (W @ W).min())), costs(8), jnp.eye(800)

    def attempt():
        try:
            close(run(c, W), centre(c))
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            assert "KeyboardInterrupt" in str(error)  # which itself follows at once

    for _ in range(3):
        close(run(c, W), centre(c))
        _pressing_ctrl_c(attempt)


def an_exception_reaches_the_caller():
    def fail(*_):
        raise MemoryError("no room for the tableau")

    run, standing.StandingOrder.run = standing.StandingOrder.run, fail
    for count in (8, 500):
        with pytest.raises(jax.errors.JaxRuntimeError, match="MemoryError: no room for the tab"):
            step(costs(count)).block_until_ready()
    standing.StandingOrder.run = run
    close(step(costs(8)), true_gradient(costs(8)))


def x64_off():
    jax.config.update("jax_enable_x64", False)
    for count in (8, 500):
        found = step(c := costs(count))
        assert found.dtype == np.float32
        close(found, true_gradient(c), 1e-4)


def donated_buffers():
    descend = jax.jit(lambda c: c - 0.1 * jax.grad(loss)(c), donate_argnums=0)
    for count in (8, 500):
        c = jnp.asarray(right := costs(count))
        for _ in range(5):
            c, right = descend(c), right - 0.1 * true_gradient(right)
        close(c, right)


def checkpoint_and_second_derivatives():
    c, direction = costs(8), costs(8, 1)
    close(jax.jit(jax.grad(jax.checkpoint(loss)))(c), true_gradient(c))
    curvature = (true_gradient(c + 1e-5 * direction) - true_gradient(c - 1e-5 * direction)) / 2e-5
    close(jax.jit(lambda c: jax.jvp(jax.grad(loss), (c,), (direction,))[1])(c), curvature, 1e-5)
    close(jax.jit(jax.grad(lambda c: (jax.grad(loss)(c) * direction).sum()))(c), curvature, 1e-5)


def store_programs(folder):
    jax.config.update("jax_compilation_cache_dir", f"{folder}/jax")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    stored = serialize_executable.serialize(jax.jit(decide).lower(costs(500)).compile())
    Path(folder, "program").write_bytes(pickle.dumps(stored))
    step.lower(costs(8)).compile()


def run_stored_programs(folder):
    stored = pickle.loads(Path(folder, "program").read_bytes())
    program = serialize_executable.deserialize_and_load(*stored)
    close(program(costs(500)), centre(costs(500)))
    jax.config.update("jax_compilation_cache_dir", f"{folder}/jax")
    events = []
    jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
    program = step.lower(costs(8)).compile()
    assert "/jax/compilation_cache/cache_hits" in events
    close(program(costs(8)), true_gradient(costs(8)))


def exit_with_a_stored_program_queued(folder):
    stored = pickle.loads(Path(folder, "program").read_bytes())
    serialize_executable.deserialize_and_load(*stored)(costs(500))


def refuse_a_program_of_another_version(folder):
    jaxlp._runtime.description._SOURCE = b"edited"
    stored = pickle.loads(Path(folder, "program").read_bytes())
    with pytest.raises(jax.errors.JaxRuntimeError, match="another version of jaxlp"):
        serialize_executable.deserialize_and_load(*stored)(costs(500)).block_until_ready()


def many_tiny_calls_draw_advice_once():
    standing.INLINE_COMPILE_SECONDS = 100 * standing._PACKED_SECONDS
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for calls, advice in ((20, 0), (200, 1), (200, 1)):
            for _ in range(calls):
                step(costs(8)).block_until_ready()
            assert sum("inline=True" in str(own.message) for own in told) == advice


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
