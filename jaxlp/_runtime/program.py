"""A program that the host runs, and how it is compiled.

It takes the number of its instances as an argument, so it serves any batch size. It holds no number
of the user's, so it is a function of the record `Program` alone, and can be found without tracing.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxlp._lanes.regions import as_one_region
from jaxlp._lanes.target import made_for
from jaxlp._runtime.axes import AnyArray, own_settings
from jaxlp._runtime.cores import usable_cores
from jaxlp._runtime.parcel import Parcel
from jaxlp._runtime.route import OnTile, route_of
from jaxlp._runtime.tiles import in_tiles

# An instance takes this many times longer alone than in a tile that vectorises.
_ALONE_SLOWDOWN = 4
# The longest axis of a tiny LP's arrays, and their entries in all. Unrolled, the grid-5 family and
# a dense 24×12 LP took at least half as long again to compile, and ran no faster.
_LONGEST_TINY, _MOST_TINY_ENTRIES = 24, 300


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


class Operand(NamedTuple):
    shape: tuple[int, ...]  # of one instance
    dtype: np.dtype
    varies: bool


@dataclasses.dataclass(frozen=True)
class Program:
    """(count, *operands) ↦ results, for the first `count` of `capacity` instances."""

    tile: OnTile
    operands: tuple[Operand, ...]
    lanes: int
    capacity: int
    device: jax.Device

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.tile, self.operands, self.lanes, self.capacity))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def is_batch(self) -> bool:
        return any(operand.varies for operand in self.operands)

    @functools.cached_property
    def operand_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct((self.capacity,) * varies + shape, dtype)
            for shape, dtype, varies in self.operands
        ]

    @functools.cached_property
    def result_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return self.tile.call.shapes_over(self.capacity)

    @functools.cached_property
    def parcels(self) -> tuple[Parcel, Parcel] | None:
        """A program of one small tile takes one parcel and gives one.

        The first is labelled with the count. The second says whether a later leg is needed.
        """
        if self.tile.target.is_accelerator or self.capacity > self.lanes:
            return None
        taken, given = Parcel(self.operand_shapes), Parcel(self.result_shapes)
        return (taken, given) if taken.pays and given.pays else None

    @property
    def is_one_tiny_lp(self) -> bool:
        shapes = [operand.shape for operand in self.operands]
        is_short = all(length <= _LONGEST_TINY for shape in shapes for length in shape)
        return self.lanes == 1 and is_short and sum(map(math.prod, shapes)) <= _MOST_TINY_ENTRIES

    def signature(self) -> tuple[list[jax.ShapeDtypeStruct], list[jax.ShapeDtypeStruct]]:
        """What the compiled function takes and gives."""
        if self.parcels:
            return [self.parcels[0].whole], [self.parcels[1].whole]
        return [jax.ShapeDtypeStruct((), np.int32), *self.operand_shapes], self.result_shapes

    def run(
        self, executable: Compiled, count: int, operands: Sequence[AnyArray]
    ) -> list[np.ndarray]:
        if self.parcels:
            taken, given = self.parcels
            return given.unpacked(np.asarray(executable(taken.packed(count, operands))[0]))
        results = executable(np.int32(count), *operands)
        if self.tile.target.is_accelerator:
            return jax.device_get(results)  # which starts every transfer before it waits for one
        return [np.asarray(result) for result in results]

    def seconds(self, count: int) -> float:
        """A rough time for this many instances, once it is fully optimised."""
        tiling = self.tile.leg.tiling
        slowdown = _ALONE_SLOWDOWN if self.lanes == 1 < tiling.fewest else 1
        return -(-count // self.lanes) * self.lanes * tiling.seconds * slowdown

    def efforts(self) -> tuple[Effort, ...]:
        if self.tile.target.is_accelerator or _user_sets_the_level():
            return (Effort.FULL,)
        # The narrow tiles of a rare leg gain nothing from the last level.
        return (Effort.DRAFT, Effort.PLAIN) if self.tile.leg.is_rare else tuple(Effort)


def _user_sets_the_level() -> bool:
    return "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")


def _chunk(count: Array, *arrays: Array, program: Program, effort: Effort) -> list[Array]:
    tile, axes = program.tile, [(0,) * operand.varies for operand in program.operands]
    gathers = effort is Effort.FULL and tile.leg.tiling.is_small and not tile.target.unrolls
    function, call = tile.function(gathers), tile.call
    with own_settings(
        call.kernel.dtype, *(a.dtype for a in arrays), *(s.dtype for s in call.shapes)
    ):
        results = in_tiles(function, arrays, axes, call.shapes, program.lanes, count)
        real = jnp.arange(program.capacity) < count
        return [
            jnp.where(real, result.T, 0).T.sum(axis=0) if summed else result
            for result, summed in zip(results, call.summed, strict=True)
        ]


def _chunk_in_parcels(vector: Array, *, program: Program, effort: Effort) -> list[Array]:
    assert program.parcels is not None
    (taken, given), (call, _, target) = program.parcels, program.tile

    def in_parcels(vector: Array) -> list[Array]:
        count, arrays = vector[0].astype(np.int32), taken.unpacked(vector)
        results = _chunk(count, *arrays, program=program, effort=effort)
        later = route_of(call, target, from_host=True)[1:]
        is_left = jnp.array([call.pending(tile.leg, results) for tile in later], bool).any()
        return [given.packed(is_left, results, jnp)]

    with own_settings(np.float64):
        return as_one_region(in_parcels, vector) if target.unrolls else in_parcels(vector)


def _with_cheap_calls(program: Program, effort: Effort) -> Program:
    """One tiny LP takes less time to solve than XLA takes to call an ordinary program.

    XLA allocates for each reducer, and hands a program of many kernels to another thread. So this
    one is unrolled, and made a single kernel. The rollout in `benchmarks.linked` shows the gain.
    """
    tile = program.tile
    is_optimised = tile.target.gathers_regions and effort > Effort.DRAFT and not tile.leg.is_rare
    if not (is_optimised and program.parcels and program.is_one_tiny_lp):
        return program
    target = tile.target._replace(unrolls=True)
    return dataclasses.replace(program, tile=tile._replace(target=target))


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
    if program.is_batch or program.parcels:
        # Fewer operations are then ready at once, for XLA to wake another thread for.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if not program.is_batch and program.tile.leg.tiling.is_small:
        # A call of XLA's library of products takes longer than so small a product.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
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
    options, program = _compiler_options(program, effort), _with_cheap_calls(program, effort)
    with running(), jax.default_device(program.device), made_for(program.tile.target):
        chunk: Any = _chunk_in_parcels if program.parcels else _chunk
        function = jax.jit(functools.partial(chunk, program=program, effort=effort))
        lowered = function.lower(*program.signature()[0])
        try:
            return lowered.compile({k: v for k, v in options.items() if (k, v) not in _refused})
        except Exception:  # JAX does not say what it may raise
            # The options only buy speed, and any version of XLA may drop one.
            if not (refused := {pair for pair in options.items() if _is_refused(*pair)}):
                raise
        _refused.update(refused)
        return lowered.compile(dict(options.items() - refused))


_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)
# Each with the values that will do, of which the first is set.
_SETTINGS: tuple[tuple[Any, tuple[Any, ...]], ...] = (
    (jax.enable_x64, (True,)),
    (jax.debug_nans, (False,)),
    (jax.debug_infs, (False,)),
    *((guard, ("allow", None)) for guard in _GUARDS),
)


def changes_for_running() -> list[contextlib.AbstractContextManager[Any]]:
    """Only what differs, since setting one takes far longer than reading it."""
    changes = [setting(good[0]) for setting, good in _SETTINGS if setting.value not in good]
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return [*changes, jax.disable_jit(False)] if is_disabled else changes


@contextlib.contextmanager
def running() -> Iterator[None]:
    """The operands have their final types already, and their transfers are meant.

    What one leg leaves to the next may hold a NaN, which the user never sees.
    """
    with contextlib.ExitStack() as stack:
        for change in changes_for_running():
            stack.enter_context(change)
        yield
