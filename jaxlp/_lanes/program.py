"""A program that runs outside `jit`, and how it is compiled.

It takes the number of its instances as an argument, so it serves any batch size. It holds no number
of the user's, so it is a function of the record `Program` alone, and can be found without tracing.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxlp._lanes.axes import own_settings
from jaxlp._lanes.cores import usable_cores
from jaxlp._lanes.regions import in_regions
from jaxlp._lanes.route import Tiling
from jaxlp._lanes.target import Target, made_for
from jaxlp._lanes.tiers import in_tiles

# An instance takes this many times longer alone than in a tile that vectorises.
_ALONE_SLOWDOWN = 4


class Effort(enum.IntEnum):
    """How hard XLA optimises."""

    DRAFT = 0
    PLAIN = 1
    FULL = 2


# On jaxlib 0.10 the older emitters compile in half the time. Later versions lack them.
_OLD_EMITTERS = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
# By default XLA leaves half of AVX-512 unused. On other processors this changes nothing.
_WIDEST_VECTORS = {"xla_cpu_prefer_vector_width": 512}
OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.DRAFT: {"xla_backend_optimization_level": 0, **_OLD_EMITTERS},
    # Without LLVM's costly passes it compiles a sixth sooner, and runs as fast.
    Effort.PLAIN: {
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        **_OLD_EMITTERS,
        **_WIDEST_VECTORS,
    },
    Effort.FULL: _WIDEST_VECTORS,
}
# XLA's passes over loops take a fifth of a draft's compilation, and gain it nothing.
SKIPPED_IN_DRAFT = (
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "while-loop-trip-count-annotator",
)


class TileFunction(NamedTuple):
    """A function of one tile, whose operands have the instances first unless they are shared."""

    function: Any  # an `OnTile` or the like, which compares by value
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of one instance's results
    summed: tuple[bool, ...]  # the results that are added up over the batch
    dtype: np.dtype
    tiling: Tiling
    target: Target
    is_rare: bool = False

    def __hash__(self) -> int:
        return hash(self.function)  # the rest mostly follows from it


class Operand(NamedTuple):
    shape: tuple[int, ...]  # of one instance
    dtype: np.dtype
    varies: bool


class Program(NamedTuple):
    """(count, *operands) ↦ results, for the first `count` of `capacity` instances."""

    tile: TileFunction
    operands: tuple[Operand, ...]
    lanes: int
    capacity: int
    device: jax.Device

    @property
    def is_batch(self) -> bool:
        return any(operand.varies for operand in self.operands)

    def seconds(self, count: int) -> float:
        """A rough time for this many instances, once it is fully optimised."""
        tiling = self.tile.tiling
        slowdown = _ALONE_SLOWDOWN if self.lanes == 1 < tiling.fewest else 1
        return -(-count // self.lanes) * self.lanes * tiling.seconds * slowdown

    def efforts(self) -> tuple[Effort, ...]:
        if self.tile.target.is_accelerator or _user_sets_the_level():
            return (Effort.FULL,)
        # The narrow tiles of a rare tier gain nothing from the last level.
        return (Effort.DRAFT, Effort.PLAIN) if self.tile.is_rare else tuple(Effort)


def _user_sets_the_level() -> bool:
    return "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")


def _chunk(count: Array, *arrays: Array, program: Program, effort: Effort) -> list[Array]:
    tile, axes = program.tile, [(0,) * operand.varies for operand in program.operands]
    gathers = effort is Effort.FULL and tile.tiling.is_small
    function = in_regions(tile.function) if gathers else tile.function
    with own_settings(tile.dtype, *(a.dtype for a in arrays), *(s.dtype for s in tile.shapes)):
        results = in_tiles(function, arrays, axes, tile.shapes, program.lanes, count)
        if not program.is_batch:
            return [result[0] for result in results]
        real = jnp.arange(program.capacity) < count
        return [
            jnp.where(real, result.T, 0).T.sum(axis=0) if summed else result
            for result, summed in zip(results, tile.summed, strict=True)
        ]


def arguments_of(program: Program) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct((), np.int32),
        *(
            jax.ShapeDtypeStruct((program.capacity,) * varies + shape, dtype)
            for shape, dtype, varies in program.operands
        ),
    ]


def _compiler_options(program: Program, effort: Effort) -> dict[str, Any]:
    if program.tile.target.is_accelerator:
        return {}
    options = dict(OPTIONS[effort])
    # The option would replace the user's own list.
    skipped = re.findall(r"xla_disable_hlo_passes=(\S+)", os.environ.get("XLA_FLAGS", ""))
    skipped += SKIPPED_IN_DRAFT * (effort is Effort.DRAFT)
    if program.is_batch or effort is Effort.DRAFT:
        # The cores are shared out by chunks, so XLA's own threads would only compete for them.
        options["xla_cpu_multi_thread_eigen"] = False
        skipped.append("cpu-parallel-task-assigner")
    if usable_cores() == 1:  # compiling in parts would only add work
        options["xla_cpu_parallel_codegen_split_count"] = 1
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


_refused: set[tuple[str, Any]] = set()


def _is_refused(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda a: -a).lower(np.float32(0)).compile({name: value})
    except Exception:
        return True
    return False


def compiled(program: Program, effort: Effort) -> Compiled:
    options = _compiler_options(program, effort)
    with running(), jax.default_device(program.device), made_for(program.tile.target):
        function = jax.jit(functools.partial(_chunk, program=program, effort=effort))
        lowered = function.lower(*arguments_of(program))
        try:
            return lowered.compile({k: v for k, v in options.items() if (k, v) not in _refused})
        except Exception:  # JAX does not say what it may raise
            # The options only buy speed, and any version of XLA may drop one.
            if not (refused := {pair for pair in options.items() if _is_refused(*pair)}):
                raise
        _refused.update(refused)
        return lowered.compile(dict(options.items() - refused))


_SETTINGS = ((jax.enable_x64, True), (jax.debug_nans, False), (jax.debug_infs, False))
_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)


@contextlib.contextmanager
def running() -> Iterator[None]:
    """The operands have their final types already, and their transfers are meant.

    What one tier leaves to the next may hold a NaN, which the user never sees.
    """
    with contextlib.ExitStack() as stack:
        for setting, value in _SETTINGS:
            if setting.value != value:  # setting one takes far longer than reading it
                stack.enter_context(setting(value))
        if any(guard.value not in (None, "allow") for guard in _GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        yield


@functools.lru_cache(maxsize=16)
def _kept_jit(function: Callable[..., Any], layout: Any, **static: Any) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, **static))


def jitted(function: Callable[..., Any], arrays: Sequence[Array], **static: Any) -> Any:
    """For what no `Program` can run, such as a sharded batch. Only a few are kept, each for one
    layout of its arguments, since JAX frees a jitted function's programs only with the function.
    """
    layout = tuple((array.shape, array.dtype) for array in arrays)
    return _kept_jit(function, layout, **static)(*arrays)
