"""The cache on disk, when programs are optimised again, and `precompile`."""

import collections
import dataclasses
import enum
import functools
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from hard_problems import forbidden_pairs
from jax.experimental.compilation_cache import compilation_cache
from problems import stacked
from support import compilations, run_python

import jaxlp
from jaxlp import LP, Tier
from jaxlp._factor.pattern import Pattern
from jaxlp._lanes.target import cpu
from jaxlp._runtime import description, disk, fingerprint, program, programs
from jaxlp._runtime.program import Effort, Operand, Program
from jaxlp._runtime.route import Call, Kernel, Leg, Tiling, route_of


@dataclasses.dataclass(frozen=True)
class Doubling(Kernel):
    dtype = np.dtype(np.float64)

    def result_shapes(self):
        return jax.ShapeDtypeStruct((), self.dtype)

    def legs(self, varies, target, from_host):
        return [Leg(self, "doubled", Tiling(4, 4, 1e-2))]

    def doubled(self, operand, _):
        return 2 * operand


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """A program that compiles at once, and a function that runs it as a new process would."""
    monkeypatch.setenv("JAXLP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(description, "_KNOWN_PACKAGES", (*description._KNOWN_PACKAGES, __name__))
    (tile,) = route_of(Call(Doubling(), jax.tree.structure(0), ((0,),)), cpu(), from_host=True)
    own = Program(tile, (Operand((), Doubling.dtype, True),), 4, 4, jax.devices()[0])

    def compiles():
        monkeypatch.setattr(programs, "_accounts", collections.OrderedDict())
        with compilations() as made:
            (result,) = own.run(programs.executable(own, 4), 4, [np.arange(4.0)])
        assert result.tolist() == [0, 2, 4, 6]
        return bool(made)

    return own, compiles, tmp_path / "cache"


def test_a_damaged_entry_costs_one_compilation(tiny):
    _, compiles, folder = tiny
    assert compiles() and not compiles()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        entry.write_bytes(damaged)
        assert compiles() and not compiles()


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_what_others_can_write_is_not_read(tiny):
    _, compiles, folder = tiny
    assert compiles() and not folder.stat().st_mode & 0o077
    next(folder.iterdir()).chmod(0o666)
    assert compiles() and not compiles()
    folder.chmod(0o775)
    with pytest.warns(UserWarning, match=f"run chmod go-w {folder}") as told:
        assert compiles() and compiles()
    assert len(told) == 1 and "off, since others can write" in jaxlp.explain(LP([1]))


def test_a_cache_that_is_off_full_or_in_the_way_costs_only_time(tiny, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    _, compiles, folder = tiny
    with disk.used(False):
        assert compiles() and not folder.exists()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert compiles() and compiles() and not list(folder.iterdir())
    (folder / "a file").touch()
    with pytest.warns(UserWarning, match="a file is not a folder"):
        for setting in (folder / "a file", folder / "a file" / "below", "off"):
            monkeypatch.setenv("JAXLP_CACHE", str(setting))
            assert compiles() and compiles()
    assert "off, since JAXLP_CACHE is 'off'" in jaxlp.explain(LP([1]))


def test_an_option_that_xla_has_dropped_is_left_out(tiny, monkeypatch):
    monkeypatch.setitem(program.OPTIONS, Effort.FULL, {"xla_cpu_no_such_option": True})
    (result,) = tiny[0].run(program.compiled(tiny[0], Effort.FULL), 4, [np.arange(4.0)])
    assert result.tolist() == [0, 2, 4, 6]


def test_the_least_recently_used_go_first_and_other_files_stay(tiny, monkeypatch):
    own, compiles, folder = tiny
    assert compiles()
    (entry,) = folder.iterdir()
    for name in ("old.jaxlp", "notes.txt", "jit_step-0123-cache"):
        (folder / name).write_bytes(bytes(entry.stat().st_size))
        os.utime(folder / name, (9, 9))
    os.utime(entry, (0, 0))
    assert not compiles()
    monkeypatch.setattr(disk, "MOST_BYTES", 2.5 * entry.stat().st_size)
    programs.executable(dataclasses.replace(own, lanes=5, capacity=5), 1)
    assert entry.exists() and not (folder / "old.jaxlp").exists()
    assert (folder / "notes.txt").exists() and (folder / "jit_step-0123-cache").exists()


def test_what_jaxs_own_cache_gave_is_not_stored(tiny, tmp_path, request):
    _, compiles, folder = tiny
    for name, value in {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }.items():
        request.addfinalizer(functools.partial(jax.config.update, name, jax.config.values[name]))
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    request.addfinalizer(compilation_cache.reset_cache)
    assert compiles() and not compiles()
    next(folder.iterdir()).unlink()
    compiles()
    assert not list(folder.iterdir())


def test_many_writers_and_readers_see_only_whole_entries(tiny):
    own, _, folder = tiny
    compiled = program.compiled(own, Effort.FULL)

    def store_and_load(_):
        disk.store(folder, own, Effort.FULL, compiled)
        return disk.load(folder, own, Effort.FULL)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(store_and_load, range(32))) and len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("cores", [1, 2])
def test_better_code_takes_over_once_twice_its_cost_is_lost(tiny, cores, monkeypatch):
    own, efforts, started = tiny[0], [], []
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(programs, "usable_cores", lambda: cores)
    monkeypatch.setattr(programs, "_accounts", collections.OrderedDict())
    for _ in range(90):
        programs.executable(own, 4)
        programs.note_work(own, 4)
        efforts.append(programs._accounts[own].effort)
        started.append(Effort.PLAIN in programs._accounts[own].loaded)
    calls = programs.COMPILE_SECONDS[Effort.PLAIN] / (4 * 1e-2 * (8 - 1.4))
    assert efforts.index(Effort.PLAIN) == np.ceil(2 * calls) and efforts[0] == Effort.DRAFT
    assert started.index(True) == np.ceil((3 - cores) * calls)
    assert not tiny[1]() and programs._accounts[own].effort == Effort.PLAIN  # as the disk has it


@pytest.mark.parametrize(("terminal", "quiet"), [(True, ""), (True, "1"), (False, "")])
def test_a_long_compilation_says_so_once_on_a_terminal(tiny, terminal, quiet, monkeypatch, capsys):
    monkeypatch.setenv("JAXLP_CACHE", "off")
    monkeypatch.setenv("JAXLP_QUIET", quiet)
    monkeypatch.setattr(programs, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(programs, "_has_told", threading.Event())
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    assert tiny[1]() and tiny[1]()
    assert capsys.readouterr().err.count("jaxlp: compiling") == (terminal and not quiet)


class _Asked(Exception):
    pass


def program_of(monkeypatch, call):
    """The first that the call would run."""

    def ask(own, *_):
        raise _Asked(own)

    monkeypatch.setattr(programs, "executable", ask)
    with pytest.raises(_Asked) as asked:
        call()
    return asked.value.args[0]


def variants(value):
    """Copies that each differ in one field, however deep."""
    if isinstance(value, enum.Enum):
        yield next(other for other in type(value) if other != value)
    elif isinstance(value, bool | np.bool_):
        yield not value
    elif isinstance(value, int | float | str):
        yield value + type(value)(1)
    elif isinstance(value, np.dtype):
        yield np.dtype(np.float16)
    elif isinstance(value, Pattern):
        yield Pattern(value.rows, value.cols[::-1], value.shape)
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield jax.ShapeDtypeStruct((1, *value.shape), value.dtype)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield jax.tree.structure([value.unflatten(range(value.num_leaves))])
    elif isinstance(value, tuple):
        for k, part in enumerate(value):
            changed = ((*value[:k], other, *value[k + 1 :]) for other in variants(part))
            yield from map(getattr(value, "_make", tuple), changed)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            for other in variants(getattr(value, field.name)):
                yield dataclasses.replace(value, **{field.name: other})
    else:
        assert isinstance(value, jax.Device), f"this test cannot vary {value!r}"


SPARSE = LP(np.ones((2, 40)), A_eq=scipy.sparse.eye_array(20, 40), b_eq=np.ones(20))


def test_every_field_of_a_program_is_in_its_key(monkeypatch):
    own = program_of(monkeypatch, lambda: jaxlp.solve_batch(SPARSE))
    keys = [fingerprint.fingerprint(other) for other in (own, *variants(own))]
    assert len(set(keys)) == len(keys) > 80
    other = SPARSE.replace(c=2 * SPARSE.c, A_eq=3 * SPARSE.A_eq, b_eq=np.arange(20.0))
    again = program_of(monkeypatch, lambda: jaxlp.solve_batch(other, tol=1e-3))
    assert fingerprint.fingerprint(again) == keys[0]


def test_the_surroundings_are_in_the_key(tiny, monkeypatch):
    own = tiny[0]
    keys = [fingerprint.fingerprint(own)]
    for change in (
        lambda: monkeypatch.setattr(description, "_SOURCE", b"edited"),
        lambda: monkeypatch.setattr(fingerprint, "_processor", lambda: ("another",)),
        lambda: monkeypatch.setattr(jax, "__version__", "9"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math"),
    ):
        change()
        keys.append(fingerprint.fingerprint(own))
    with jax.threefry_partitionable(not jax.threefry_partitionable.value):
        assert len({*keys, fingerprint.fingerprint(own)}) == 6


@pytest.mark.parametrize(
    "rule", [lambda info: (0.25, 0.25), jaxlp.steps.vanishing(optax.constant_schedule(0.25))]
)
def test_a_users_own_step_rule_has_no_key(rule, monkeypatch):
    method = jaxlp.barrier_newton(rule)
    own = program_of(monkeypatch, lambda: jaxlp.solve_batch(SPARSE, method=method))
    with pytest.raises(description.UnnameableError):
        fingerprint.fingerprint(own)


_SCRIPT = """
import hashlib, jax, numpy as np, jaxlp
from jaxlp._tiers.kernel import SolveKernel
rng, traced, quick = np.random.default_rng(0), [], SolveKernel.quick
SolveKernel.quick = lambda *arguments: (traced.append(1), quick(*arguments))[1]
A = rng.normal(size=(2, 20, 30))  # too large to factor without LAPACK
A[0, 0, 0] = 1234.56789
solution = jaxlp.solve_batch(jaxlp.LP(np.ones(30), A_eq=A, b_eq=A.sum(axis=2)), careful=False)
bits = hashlib.sha256(b"".join(a.tobytes() for a in jax.tree.leaves(jax.device_get(solution))))
print(len(traced), solution.success.all(), bits.hexdigest())
"""


def test_a_second_process_traces_nothing_and_gives_the_same_bits(tmp_path):
    first, second = (run_python("-c", _SCRIPT, JAXLP_CACHE=str(tmp_path)).split() for _ in range(2))
    assert first[:2] == ["1", "True"] and second == ["0", *first[1:]]
    (entry,) = tmp_path.iterdir()
    assert np.float64(1234.56789).tobytes() not in entry.read_bytes()


def test_nothing_compiles_after_precompile(monkeypatch):
    monkeypatch.setattr(programs, "_accounts", collections.OrderedDict())
    batch = stacked([forbidden_pairs(np.random.default_rng(k))[0] for k in range(4)])
    lp = LP(batch["c"], A_eq=batch["A_eq"][0], b_eq=batch["b_eq"][0])
    easy = np.random.default_rng(0).uniform(1, 1.1, (30_000, lp.c.shape[-1]))
    jaxlp.precompile(lp, gradients=True)
    tiers = set()
    with compilations() as made:
        for costs in (batch["c"], easy, easy[:1], easy[:0]):
            solution = jaxlp.solve_batch(lp.replace(c=costs))
            tiers |= set(solution.tier.tolist())
            assert not np.asarray(solution.status).any()
        for field in ("x", "fun", "u_eq"):
            value, pullback = jax.vjp(
                lambda c, field=field: getattr(jaxlp.solve_batch(lp.replace(c=c)), field), easy[:7]
            )
            (gradient,) = pullback(np.ones(value.shape))
            assert np.asarray(gradient).any() == (field != "x")
    assert tiers == set(Tier) and not made
    with pytest.raises(ValueError, match="gradients is 'A_ub'"):
        jaxlp.precompile(lp, "A_ub")
