"""The programs that run outside `jit`: how hard each is optimised, and how many are kept.

A program takes the number of its instances as an argument, so it serves any batch size.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib

from jaxlp._lanes.axes import Axes, own_settings
from jaxlp._lanes.regions import in_regions
from jaxlp._lanes.tiers import Tiling, in_tiles

# Each holds tens of MB and hundreds of memory mappings, of which a process has only so many.
MOST_PROGRAMS = 24
_MOST_REMEMBERED = 1024  # programs whose work is counted
# Unoptimised code is about 20 times slower, so this much work repays the optimiser.
REPAYING_SECONDS = 0.25
# A rare tier takes so many times longer to compile. Any call counts for at least so much work.
_RARE_SIZE, _CALL_SECONDS = 3, 5e-4
# A first call for this many instances is taken for the start of real work.
_SERIOUS_BATCH = 64

UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jaxlib.__version__.startswith("0.10."):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
# A call of a tiny program costs more than its work, so here only the compile time counts.
_LEAST_OPTIMISED = UNOPTIMISED | {
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
}
# This takes half the time, and is as good for the careful tier, whose tiles are narrow.
_HALF_OPTIMISED = UNOPTIMISED | {"xla_backend_optimization_level": 1}
# The cores are shared out by chunks, so XLA's own threads would only compete for them.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class Program(NamedTuple):
    """A function of one tile, whose operands have the instances first unless they are shared."""

    function: Any  # it compares by value
    shapes: tuple[Any, ...]  # of one instance's results
    summed: tuple[bool, ...]  # the results that are added up over the batch
    dtype: Any
    tiling: Tiling
    is_rare: bool = False

    def __hash__(self) -> int:
        return hash(self.function)  # the rest follows from it


def _chunk(
    count: Any, *arrays: Any, program: Program, axes: tuple[Axes, ...], lanes: int, gathered: bool
) -> Any:
    function = in_regions(program.function) if gathered else program.function
    with own_settings(program.dtype, *(a.dtype for a in (*arrays, *program.shapes))):
        results = in_tiles(function, arrays, axes, program.shapes, lanes, count)
        if not any(axes):
            return [result[0] for result in results]
        real = jnp.arange(len(results[0])) < count
        return [
            jnp.where(real, result.T, 0).T.sum(axis=0) if summed else result
            for result, summed in zip(results, program.summed, strict=True)
        ]


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def kept_jit(
    function: Callable[..., Any], layout: Any, options: Any = (), **static: Any
) -> Callable[..., Any]:
    """A jitted function for one `layout` of its arguments. Once it is dropped, JAX frees it."""
    return jax.jit(functools.partial(function, **static), compiler_options=dict(options) or None)


def layout_of(arrays: Sequence[Any]) -> Any:
    return tuple((array.shape, array.dtype) for array in arrays)


# The work that each program has done. It is reckoned, not timed, so that runs are repeatable.
_work_done: collections.OrderedDict[Program, float] = collections.OrderedDict()
_counting = threading.Lock()


def note_work(program: Program, count: int) -> None:
    """`count` is the number of instances that wait for this call."""
    serious = not program.is_rare and count >= _SERIOUS_BATCH
    with _counting:
        done = _work_done.pop(program, REPAYING_SECONDS * serious)
        _work_done[program] = done + max(count * program.tiling.seconds, _CALL_SECONDS)
        if len(_work_done) > _MOST_REMEMBERED:
            _work_done.popitem(last=False)


def is_hot(program: Program) -> bool:
    return _work_done.get(program, 0) >= REPAYING_SECONDS * (_RARE_SIZE if program.is_rare else 1)


def compiled(
    program: Program, axes: tuple[Axes, ...], lanes: int, layout: Any
) -> Callable[..., Any]:
    """(count, *arrays) ↦ results."""
    options = UNOPTIMISED if not is_hot(program) else _HALF_OPTIMISED if program.is_rare else {}
    if options is UNOPTIMISED and not any(axes) and program.tiling.seconds < _CALL_SECONDS:
        options = _LEAST_OPTIMISED
    gathered = not options and program.tiling.is_small and not accelerated()
    options = {} if any(axes) and accelerated() else options | (_ONE_THREAD if any(axes) else {})
    return kept_jit(
        _chunk,
        layout,
        tuple(options.items()),
        program=program,
        axes=axes,
        lanes=lanes,
        gathered=gathered,
    )


def accelerated() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def running() -> Iterator[None]:
    """The operands have their final types already, and their transfers are meant.

    What one tier leaves to the next may hold a NaN, which the user never sees.
    """
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
