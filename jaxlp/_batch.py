"""`solve_batch`: leading batch axes, streamed in chunks and spread over devices."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxlp._buckets import solve_in_buckets
from jaxlp._chunks import solve_in_chunks
from jaxlp._extras import import_extra
from jaxlp._options import Options, named_options, prepare
from jaxlp._problem import LP, require_lp
from jaxlp._solution import Solution
from jaxlp._solve import in_precision, thrown

# By default a chunk takes this share of `memory_limit`, were all its instances solved at once.
_CHUNK_SHARE = 1 / 8


def solve_batch(
    lp: LP | Sequence[LP],
    *,
    devices: int | Sequence[Any] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    **solve_options: Any,
) -> Any:
    """Solves a batch, and returns a `Solution` with the batch's axes. It is differentiable.

    Args:
        lp: an `LP` with leading axes on any of its arrays, which broadcast as in NumPy. Or a list
            of single `LP`s of any shapes, for which the result is a list of `Solution`s.
        devices: the devices to spread the batch over, or how many to use. Arrays that are already
            sharded along a batch axis are solved where they are, in one chunk.
        chunk_size: the most instances in one call. By default a chunk takes at most an eighth of
            `memory_limit`.
        progress: show a progress bar. Needs the `progress` extra.
        **solve_options: as for `solve`. `init` may have the batch's axes.
    """
    options = named_options(solve_options)
    if options.verbose:
        raise ValueError("verbose is for one problem; for a batch use progress=True")
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size is {chunk_size!r}; expected a positive integer")
    stream = functools.partial(_solve_stacked, mesh=_mesh(devices), chunk_size=chunk_size)
    if isinstance(lp, Sequence):
        with _progress_bar(progress, len(lp)) as advance:
            return solve_in_buckets(lp, options, functools.partial(stream, advance=advance))
    require_lp(lp)
    with _progress_bar(progress, math.prod(lp.batch_shape)) as advance:
        return stream(lp, options, advance=advance)


def _mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    if isinstance(devices, numbers.Integral):
        available = jax.local_devices()
        if not 0 < int(devices) <= len(available):
            raise ValueError(
                f"devices is {devices}, but JAX has {len(available)}; for more on CPU, call "
                f'jax.config.update("jax_num_cpu_devices", n) before JAX does anything else'
            )
        devices = available[: int(devices)]
    devices = [devices] if isinstance(devices, jax.Device) else devices
    if (
        not isinstance(devices, list | tuple | np.ndarray)
        or not len(devices)
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(
            f"devices is {devices!r}; expected a count, or a list such as jax.devices()"
        )
    return Mesh(np.array(devices), ("batch",))


@contextlib.contextmanager
def _progress_bar(shown: bool, total: int) -> Iterator[Callable[[int], Any] | None]:
    if not shown:
        yield None
        return
    with import_extra("tqdm.auto", "progress").tqdm(total=total, unit="LP") as bar:
        yield bar.update


def _solve_stacked(
    lp: LP,
    options: Options,
    *,
    mesh: Mesh | None,
    chunk_size: int | None,
    advance: Callable[[int], Any] | None,
) -> Solution:
    job = prepare(lp, options, batched=True)
    if chunk_size is None:
        each, total = (
            job.kernel.plan.bytes_needed(job.kernel.dtype.itemsize),
            max(math.prod(lp.batch_shape), 1),
        )
        chunks = math.ceil(total / max(1, int(_CHUNK_SHARE * options.memory_budget() / each)))
        chunk_size = math.ceil(total / chunks)
    run = functools.partial(solve_in_chunks, mesh=mesh, chunk_size=chunk_size, advance=advance)
    solution = in_precision(run, job)
    return thrown(solution) if options.throw else solution
