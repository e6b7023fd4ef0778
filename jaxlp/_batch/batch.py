"""`solve_batch`: leading batch axes, streamed in chunks and spread over devices."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxlp._batch.buckets import solve_in_buckets
from jaxlp._batch.devices import solve_stacked
from jaxlp._extras import import_extra
from jaxlp._lanes.chunks import Schedule
from jaxlp._problem import LP, require_lp
from jaxlp._solution import Solution
from jaxlp._solve.options import Options, named_options, prepare, switch
from jaxlp._solve.solve import in_precision, thrown


def solve_batch(
    lp: LP | Sequence[LP],
    *,
    devices: int | Sequence[Any] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    cores: int | None = None,
    share_basis: bool | None = None,
    **solve_options: Any,
) -> Any:
    """Solves a batch, and returns a `Solution` with the batch's axes. It is differentiable.

    Args:
        lp: an `LP` with leading axes on any of its arrays, which broadcast as in NumPy. Or a list
            of single `LP`s of any shapes, for which the result is a list of `Solution`s.
        devices: the devices to spread the batch over, or how many to use. Arrays that are already
            sharded along a batch axis are solved where they are.
        chunk_size: the most instances that a core or device works on at once. By default that
            follows the size of the cache, or of an accelerator's memory.
        progress: show a progress bar. Needs the `progress` extra.
        cores: how many CPU cores to use outside `jit`. By default, all that the process may use.
        share_basis: whether instances with one A start from one basis. None decides by a sample
            outside `jit`, True always tries, and False solves each instance on its own.
        **solve_options: as for `solve`. `init` may have the batch's axes.
    """
    options = named_options(solve_options)
    if options.verbose:
        raise ValueError("verbose is for one problem; for a batch use progress=True")
    schedule = Schedule(_count("cores", cores), _count("chunk_size", chunk_size))
    share_basis = None if share_basis is None else switch("share_basis", share_basis)
    stream = functools.partial(
        _solve_stacked, mesh=_mesh(devices), schedule=schedule, share_basis=share_basis
    )
    if isinstance(lp, Sequence):
        with _progress_bar(progress, len(lp)) as advance:
            return solve_in_buckets(lp, options, functools.partial(stream, advance=advance))
    require_lp(lp)
    with _progress_bar(progress, math.prod(lp.batch_shape)) as advance:
        return stream(lp, options, advance=advance)


def _count(name: str, value: Any) -> int | None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) > 0):
        raise ValueError(f"{name} is {value!r}; expected a positive integer")
    return None if value is None else int(value)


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
        bar.update(total - bar.n)  # a traced batch, or one on other devices, reports no chunks


def _solve_stacked(
    lp: LP,
    options: Options,
    *,
    mesh: Mesh | None,
    schedule: Schedule,
    share_basis: bool | None,
    advance: Callable[[int], Any] | None,
) -> Solution:
    run = functools.partial(
        solve_stacked, mesh=mesh, schedule=dataclasses.replace(schedule, advance=advance)
    )
    solution = in_precision(run, prepare(lp, options, batched=True, share_basis=share_basis))
    return thrown(solution) if options.throw else solution
