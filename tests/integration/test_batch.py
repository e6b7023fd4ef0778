import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from problems import general, standard
from support import run_python, traced_tiers

import jaxlp
from benchmarks.reference.oracles import highs
from jaxlp import LP, Status
from jaxlp._runtime import cores

P = standard(0)
COSTS = P["c"] + np.random.default_rng(0).uniform(0, 1, (3, 1, 10))
SIDES = np.random.default_rng(1).uniform(0.1, 2, (7, 10)) @ P["A_eq"].T
EXPECTED = [[highs(P | {"c": c, "b_eq": b})[1] for b in SIDES] for c in COSTS[:, 0]]


@pytest.mark.parametrize("chunk_size", [None, 4])
def test_axes_broadcast_and_chunks_join(chunk_size, capsys):
    lp = LP(COSTS, A_eq=P["A_eq"][None, None], b_eq=SIDES)
    solution = jaxlp.solve_batch(lp, chunk_size=chunk_size, progress=True)
    np.testing.assert_allclose(solution.fun, EXPECTED, rtol=1e-9)
    assert solution.x.shape == (3, 7, 10) and solution.status_counts() == {Status.OPTIMAL: 21}
    assert "21/21" in capsys.readouterr().err and "21 OPTIMAL" in repr(solution)


def test_gradients_count_each_instance_once():
    def total(c, b):
        solution = jaxlp.solve_batch(LP(c, A_eq=P["A_eq"], b_eq=b), chunk_size=4)
        return solution.fun.sum(), solution

    (in_c, in_b), solution = jax.grad(total, (0, 1), has_aux=True)(COSTS, SIDES)
    np.testing.assert_allclose(in_c, solution.x.sum(axis=1, keepdims=True), atol=1e-12)
    np.testing.assert_allclose(in_b, solution.u_eq.sum(axis=0), atol=1e-12)


def test_a_batched_warm_start_and_an_empty_batch():
    lp = LP(COSTS, A_eq=P["A_eq"], b_eq=SIDES)
    assert (jaxlp.solve_batch(lp, init=jaxlp.solve_batch(lp)).nit == 1).all()
    assert jaxlp.solve_batch(LP(np.ones((0, 3)))).x.shape == (0, 3)


def test_a_solution_is_indexed_along_its_batch_axes():
    solution = jaxlp.solve_batch(LP(COSTS, A_eq=P["A_eq"], b_eq=SIDES))
    assert solution[1, -2].fun == solution.fun[1, -2] and solution[1, -2].x.shape == (10,)
    np.testing.assert_array_equal(solution[..., 3].x, solution.x[:, 3])
    assert solution[solution.fun > solution.fun.min()].certificate.u_eq.shape == (20, 4)
    assert len(list(solution)) == 3
    with pytest.raises(IndexError):
        solution[0, 0, 0]
    with pytest.raises(TypeError, match="no batch axes"):
        solution[0, 0][0]


def many(size):
    rng = np.random.default_rng(size)
    return P["c"] + rng.uniform(0, 1, (size, 10)), rng.uniform(0.1, 2, (size, 10)) @ P["A_eq"].T


def test_another_batch_size_compiles_no_solver(monkeypatch):
    for size in (21, 3, 700):
        c, b = many(size)
        b[1] = np.nan if size == 21 else b[1]
        with traced_tiers(monkeypatch) as traced:
            solution = jax.vmap(lambda c, b: jaxlp.solve(LP(c, A_eq=P["A_eq"], b_eq=b)))(c, b)
        assert size == 21 or (not traced and solution.success.all())


def test_results_do_not_depend_on_the_cores():
    c, b = many(3000)

    def run(cores):
        def loss(A, b):
            solution = jaxlp.solve_batch(LP(c, A_eq=A, b_eq=b), cores=cores)
            return (solution.x**2).sum(), solution

        return jax.grad(loss, (0, 1), has_aux=True)(P["A_eq"], b)

    ((in_A, in_b), solution), *others = map(run, (1, 2, 5))
    for other in others:
        jax.tree.map(np.testing.assert_array_equal, ((in_A, in_b), solution), other)
    np.testing.assert_allclose(in_A, -in_b.T @ solution.x, rtol=1e-9)  # as dx = −B⁻¹·dA·x


def test_an_interrupt_stops_every_core():
    started, done = [], []

    def work(piece):
        started.append(piece)
        if threading.current_thread() is threading.main_thread() and len(started) > 5:
            raise KeyboardInterrupt
        time.sleep(0.002)
        done.append(piece)

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        cores.in_threads(work, 10_000, 3)
    assert len(started) == len(done) + 1 < 1000 and threading.active_count() == threads


def test_a_list_of_different_shapes():
    problems = [general(seed, (seed % 4, seed % 5, 2 + seed % 7)) for seed in range(30)] + [
        standard(0)
    ]
    lps = [LP(**problem) for problem in problems]
    lps[-1] = lps[-1].replace(A_eq=scipy.sparse.csr_array(P["A_eq"]))
    solutions = jaxlp.solve_batch(lps)
    assert len(solutions.status_counts()) == 3
    for problem, solution in zip(problems, solutions, strict=True):
        status, fun = highs(problem)
        assert (solution.status, solution.x.shape, solution.u_eq.shape) == (
            status,
            problem["c"].shape,
            problem["b_eq"].shape,
        )
        assert fun is None or solution.fun == pytest.approx(fun, abs=1e-7)


def test_a_list_is_differentiable():
    def total(c):
        return sum(
            s.fun for s in jaxlp.solve_batch([LP(c, upper=1), LP(c[:2], A_ub=[[1, 1]], b_ub=[3])])
        )

    np.testing.assert_allclose(jax.grad(total)(jnp.array([-1.0, -2, 3])), [1, 4, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 99}, "jax_num_cpu_devices"),
        ({"devices": "gpu"}, "devices is 'gpu'"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"cores": 1.5}, "cores is 1.5"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jaxlp.solve_batch(LP(**P), **options)


def test_several_devices_agree_with_one():
    run_python("tests/on_four_devices.py")


def test_two_processes_agree_with_one():
    assert run_python("docs/multi_host.py", "--local", "2").count("agrees with one process") == 2


def blas_threads():
    return {
        library["num_threads"]
        for library in threadpoolctl.threadpool_info()
        if "scipy.libs" in library["filepath"]
    }


def test_overlapping_batches_leave_lapack_as_they_found_it():
    limited = cores.single_threaded_blas()(cores.in_threads)

    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first():
        limited(lambda _: (first_began.set(), second_began.wait(9)), 1, 1)
        first_ended.set()

    def second_work(_):
        second_began.set()
        first_ended.wait(9)
        seen.append(blas_threads())
        raise KeyError

    def own_limit():
        with threadpoolctl.threadpool_limits(3, "blas"):
            return blas_threads()

    seen, original = [], blas_threads()
    if original <= {1}:
        pytest.skip("SciPy's LAPACK has no threads of its own")
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:  # their threads live on
        one.submit(first)
        first_began.wait(9)
        with pytest.raises(KeyError):
            other.submit(limited, second_work, 1, 1).result()
        assert seen == [{1}] and blas_threads() == original
        assert own_limit() == one.submit(own_limit).result() == {3}
    assert blas_threads() == original


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "400000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota_limits_the_cores(files, quota, tmp_path, monkeypatch):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (paths | {"proc/self/cgroup": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(cores, "_own_quota", lambda: 0.5)
    assert cores.usable_cores() == 1
