"""The choices of a solve that follow from its shape: the precision, the exact step, the tiles.

They are made here and nowhere else. The tiers read them, and `explain` prints them. Times are rough
figures for one CPU core; they are reckoned and never measured, so that a run repeats.
"""

from __future__ import annotations

import functools

import numpy as np

from jaxlp._core.task import Choices, Pivoting
from jaxlp._factor.costs import LANEWISE_ORDER, Machine
from jaxlp._factor.plan import Plan
from jaxlp._lanes.ops import VECTOR_LANES
from jaxlp._lanes.target import Target
from jaxlp._runtime.route import LANES_IN_A_PASS, Tiling
from jaxlp._tiers.basis import costs

# From this many rows on, one pass of the exact step can leave a dense basis short of the verifier's
# bound, so it gets two. Below that the second would be wasted.
_ROWS_FOR_TWO_PASSES = 100
# The pivoted factor touches m·n·min(m, n) entries. Up to these it is quick even in unoptimised
# code; cheap enough merely to polish an answer; and, at a few tenths of a second, bearable at all.
# Chosen by hand.
_PIVOTING_LIMITS = {Pivoting.TRIVIAL: 2.5e6, Pivoting.CHEAP: 1e7, Pivoting.LAST_RESORT: 3e8}
_LARGEST_TABLEAU = 2e6  # entries; the pivoted factor keeps six such arrays
# Where there is no pivoted factor, the simplex method is the last resort, if its tableaux take no
# more than this. It then needs up to a minute. Chosen by hand.
_SIMPLEX_BYTES = 2**29

# For the cost of a solve: a model that needs float64 takes more iterations, and each counts for
# more.
_USUAL_ITERATIONS, _FLOAT64_ITERATIONS = 8, 22
_VECTOR_NANOSECONDS = 12  # for an entry of an iteration's vectors
_EMBEDDING_COST, _CAREFUL_COST = 2, 3  # in quick solves
# An iteration's measured time over the reckoned one. The start, the exact step and the wait for a
# tile's slowest lane are worth so many more iterations.
_NETWORK_ITERATION, _TALL_ITERATION, _OTHER_ITERATION, _FIXED_ITERATIONS = 0.7, 0.5, 1.5, 4

# Tiles on CPU. A narrow one pays each operation's overhead for few instances. A wide one leaves the
# cache, and waits longer for its slowest lane.
# XLA unrolls a loop of a single pass into scalar code, so small problems get two. A tile that the
# host runs is no wider, since a small batch pays for all of it.
_FEWEST_LANES, _MOST_LANES = 2 * LANES_IN_A_PASS, 4 * LANES_IN_A_PASS
# Tiles aim at this many bytes. A sparse factor has far more operations, whose overhead wants lanes.
_DENSE_TILE, _SPARSE_TILE = 2 * 2**20, 4 * 2**20
# In bytes: a lane that wants a single pass, to stay in the cache; one of float64 that wants half a
# pass, to stay in the last cache; and one that must go alone.
_SMALL_LANE, _SMALL_FLOAT32_LANE, _VAST_LANE, _LARGEST_LANE = 2**17, 2**19, 3 * 2**19, 2**24
# Up to this order, the Gram matrices of a shared dense A are made and factored across the lanes.
# Beyond it the tile leaves the cache, and below it LAPACK's calls cost more than their work.
_LARGEST_SHARED_ORDER = 64
# One lane compiles a tenth sooner, but halves the speed of a batch that is all hard instances.
_CAREFUL_LANES = 8

# Tiles on an accelerator. These are round figures for an A100, and not from timings.
# They take this share of its memory, and no more lanes than it takes to fill it.
_MEMORY_SHARE, _MOST_ACCELERATOR_LANES, _RARE_ACCELERATOR_LANES = 0.25, 2**16, 512
# A tile that the host runs is at most as wide as it takes to hide the launches.
_HOSTED_ACCELERATOR_LANES, _HOSTED_ACCELERATOR_BYTES = 4096, 2**30
# An accelerator applies every update that there is room for, in each exchange, so the room is
# small. It was chosen by hand.
_MOST_ACCELERATOR_EXCHANGES = 32
# The room for exchanges comes in a few sizes, so that similar models share a program.
_EXCHANGE_LIMITS = (16, 32, 64, 128, 256, 512)


def _suits_float32(plan: Plan) -> bool:
    """Whether float32 is likely to name a basis. Other sparse models are ill-conditioned."""
    return plan.pattern is None or plan.is_network


def _pivoting(plan: Plan) -> Pivoting:
    cost = plan.rows * plan.columns * min(plan.rows, plan.columns)
    if not affords_tableau(plan):
        return Pivoting.NONE
    return next((kind for kind, most in _PIVOTING_LIMITS.items() if cost <= most), Pivoting.NONE)


def affords_tableau(plan: Plan) -> bool:
    """For each instance that needs one in passing."""
    return 0 < plan.rows * plan.columns <= _LARGEST_TABLEAU


@functools.lru_cache(maxsize=256)
def choices_for(plan: Plan, dtype: np.dtype, smoothed: bool) -> Choices:
    rough, order = _suits_float32(plan), min(plan.rows, plan.columns)
    if smoothed:
        # A central point ends in the working precision. A second loop, in float32, repays its
        # compilation on all but small networks.
        is_small = Tiling(1, 1, quick_seconds(plan, Machine.VECTOR)).is_small
        rough = dtype == np.float64 and plan.is_network and not is_small
    is_well_conditioned = plan.is_network or (plan.pattern is None and order < _ROWS_FOR_TWO_PASSES)
    return Choices(
        iterates_in_float32=rough,
        embeds=False,
        exact_passes=1 if is_well_conditioned else 2,
        # After a long iteration the loop's copies cost little, and a sparse solve is much code.
        is_compact=not _suits_float32(plan),
        # That is less code, and safer on a degenerate basis. A dense factor costs too much for it.
        factors_after_exchange=plan.pattern is not None,
        pivoting=_pivoting(plan),
        finishes_by_simplex=not _pivoting(plan) and 0 < costs.tableau_bytes(plan) <= _SIMPLEX_BYTES,
    )


def on_embedding(choices: Choices) -> Choices:
    """For what the quick tier's first run leaves. That is seldom much, so its code is compact."""
    return choices._replace(
        iterates_in_float32=False,
        embeds=True,
        exact_passes=2,
        is_compact=True,
        factors_after_exchange=True,
    )


def _usual_iterations(plan: Plan) -> int:
    return _USUAL_ITERATIONS if _suits_float32(plan) else _FLOAT64_ITERATIONS


def quick_seconds(plan: Plan, machine: Machine) -> float:
    """For one easy instance."""
    vectors = _VECTOR_NANOSECONDS * (plan.columns + 2 * plan.rows)
    return 1e-9 * _usual_iterations(plan) * (vectors + plan.factor_nanoseconds(machine))


def seconds_alone(plan: Plan, quick: Tiling, iterations: float = 12) -> float:
    """The quick tier's time for an instance that takes so many iterations.

    Over the benchmark's workloads this is within a factor of two of the measured time.
    """
    share = _NETWORK_ITERATION if plan.is_network else _OTHER_ITERATION
    if plan.pattern is None and plan.by_columns:
        share = _TALL_ITERATION
    return share * quick.seconds * (iterations + _FIXED_ITERATIONS) / _usual_iterations(plan)


def _on_accelerator(
    target: Target, from_host: bool, size: int, most: int, seconds: float
) -> Tiling:
    """For lanes of `size` bytes."""
    room = int(_MEMORY_SHARE * target.memory)
    if from_host:
        room, most = min(room, _HOSTED_ACCELERATOR_BYTES), min(most, _HOSTED_ACCELERATOR_LANES)
    lanes = max(min(room // max(size, 1), most), 1)
    return Tiling(1, 2 ** (lanes.bit_length() - 1) if from_host else lanes, seconds)


@functools.lru_cache(maxsize=256)
def quick_tiling(
    plan: Plan, target: Target, from_host: bool, shares_matrix: bool, in_float64: bool = False
) -> Tiling:
    if target.is_accelerator:
        size, seconds = (
            plan.bytes_needed(8, Machine.ACCELERATOR),
            quick_seconds(plan, Machine.SCALAR),
        )
        return _on_accelerator(target, from_host, size, _MOST_ACCELERATOR_LANES, seconds)
    size, order = plan.bytes_needed(8, Machine.VECTOR), len(plan.gram_ordering(Machine.VECTOR).tail)
    largest_order = _LARGEST_SHARED_ORDER if shares_matrix else LANEWISE_ORDER
    if size > _LARGEST_LANE or (plan.pattern is None and order > largest_order):
        # LAPACK takes one instance at a time, so lanes only share the overhead of the rest.
        most = 1 if plan.pattern else min(max(_DENSE_TILE // size, 1), VECTOR_LANES)
        return Tiling(1, most, quick_seconds(plan, Machine.SCALAR))
    seconds, rough = quick_seconds(plan, Machine.VECTOR), _suits_float32(plan)
    if size > (_SMALL_FLOAT32_LANE if rough else _SMALL_LANE):
        is_float64 = in_float64 or not rough
        lanes = VECTOR_LANES if size > _VAST_LANE and is_float64 else LANES_IN_A_PASS
        return Tiling(lanes, lanes, seconds)
    passes = (_DENSE_TILE if plan.pattern is None else _SPARSE_TILE) // size // LANES_IN_A_PASS
    lanes = min(max(passes * LANES_IN_A_PASS, _FEWEST_LANES), _MOST_LANES)
    return Tiling(_FEWEST_LANES, _FEWEST_LANES if from_host else lanes, seconds)


def embedding_tiling(plan: Plan, target: Target, from_host: bool, shares_matrix: bool) -> Tiling:
    tiling = quick_tiling(plan, target, from_host, shares_matrix, in_float64=True)
    most = _RARE_ACCELERATOR_LANES if target.is_accelerator else LANES_IN_A_PASS
    most = min(tiling.most, most)
    return Tiling(min(tiling.fewest, most), most, _EMBEDDING_COST * tiling.seconds)


def careful_tiling(plan: Plan, target: Target, from_host: bool) -> Tiling:
    seconds = _CAREFUL_COST * quick_seconds(plan, Machine.SCALAR)
    if target.is_accelerator:
        tableaux = 8 * 6 * plan.rows * plan.columns * (_pivoting(plan) > Pivoting.NONE)
        size = plan.bytes_needed(8, Machine.ACCELERATOR) + tableaux
        return _on_accelerator(target, from_host, size, _RARE_ACCELERATOR_LANES, seconds)
    is_small = (
        len(plan.gram_ordering(Machine.SCALAR).tail) <= LANEWISE_ORDER
        and plan.bytes_needed(8, Machine.VECTOR) <= _DENSE_TILE // _CAREFUL_LANES
    )
    return Tiling(1, _CAREFUL_LANES if is_small else 1, seconds)


def most_exchanges(plan: Plan, target: Target) -> int:
    """Of the basis tier: about as many as take the time of the quick tier, on a hard instance."""
    quick = quick_tiling(plan, Target(), from_host=True, shares_matrix=True).seconds
    enough = (k for k in _EXCHANGE_LIMITS if costs.walk_seconds(plan, k) > 2 * quick)
    most = _MOST_ACCELERATOR_EXCHANGES if target.is_accelerator else _EXCHANGE_LIMITS[-1]
    return min(next(enough, most), most)


def basis_tiling(plan: Plan, target: Target, from_host: bool) -> Tiling:
    seconds = costs.walk_seconds(plan, 2)
    if not target.is_accelerator:
        return Tiling(LANES_IN_A_PASS, LANES_IN_A_PASS, seconds)
    size = 8 * 4 * _MOST_ACCELERATOR_EXCHANGES * (plan.rows + plan.columns)
    most = quick_tiling(plan, target, from_host, shares_matrix=True).most
    return _on_accelerator(target, from_host, size, most, seconds)


def crossover_tiling(plan: Plan, target: Target, from_host: bool) -> Tiling:
    seconds = costs.crossover_seconds(plan)
    if not target.is_accelerator:
        return Tiling(1, 1, seconds)
    return _on_accelerator(
        target, from_host, costs.tableau_bytes(plan), _RARE_ACCELERATOR_LANES, seconds
    )
