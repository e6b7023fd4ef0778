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

from jaxlp._batch.buckets import solve_in_buckets
from jaxlp._batch.devices import solve_stacked
from jaxlp._extras import import_extra
from jaxlp._problem import LP, require_lp
from jaxlp._runtime.schedule import Schedule
from jaxlp._solution import Solution
from jaxlp._solve.options import Options, named_options, prepare, switch
from jaxlp._solve.solve import in_precision, solve
from jaxlp._solve.throw import thrown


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
            follows the size of the processor's cache, or of an accelerator's memory.
        progress: show a progress bar. Needs the `progress` extra.
        cores: how many CPU cores to use. By default, all that the process may use.
        share_basis: whether instances with one A start from one basis. None decides by a sample,
            True always tries and warns if it cannot, and False solves each instance on its own.
        **solve_options: as for `solve`. `init` may have the batch's axes.

    Returns:
        A `Solution` whose arrays have the batch's axes first, or for a list a `SolutionList`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.solve_batch(lp.replace(c=[[1, 2], [4, 3]])).fun)
        [1. 3.]
    """
    options = batch_options(
        devices=devices,
        chunk_size=chunk_size,
        cores=cores,
        share_basis=share_basis,
        **solve_options,
    )
    if options.verbose:
        raise ValueError("verbose is for one problem; for a batch use progress=True")
    if not isinstance(lp, Sequence):
        require_lp(lp)
    total = len(lp) if isinstance(lp, Sequence) else math.prod(lp.batch_shape)
    with _progress_bar(progress, total) as advance:
        return solve_with(lp, options._replace(schedule=options.schedule._replace(advance=advance)))


def solve_any(lp: LP, options: dict[str, Any]) -> Solution:
    """`solve_batch`, except that only `solve` can print a log."""
    return (solve if options.get("verbose") else solve_batch)(lp, **options)


def batch_options(
    *,
    devices: Any = None,
    chunk_size: Any = None,
    cores: Any = None,
    share_basis: Any = None,
    progress: bool = False,
    **solve_options: Any,
) -> Options:
    """From the arguments of `solve_batch`."""
    return named_options(solve_options)._replace(
        mesh=_mesh(devices),
        schedule=Schedule(_count("cores", cores), _count("chunk_size", chunk_size)),
        share_basis=None if share_basis is None else switch("share_basis", share_basis),
    )


def solve_with(lp: LP | Sequence[LP], options: Options) -> Any:
    if isinstance(lp, Sequence):
        return solve_in_buckets(lp, options, solve_with)
    run = functools.partial(solve_stacked, mesh=options.mesh)
    solution = in_precision(run, prepare(lp, options, batched=True))
    return thrown(solution) if options.throw else solution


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
