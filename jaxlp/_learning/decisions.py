"""The decision that a predicted cost vector leads to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlp._inputs import known_value, reject_nan
from jaxlp._problem import LP

# (an array whose type it takes, a shape) ↦ random numbers.
Noise = Callable[[Any, tuple[int, ...]], Any]


class Decision(NamedTuple):
    x: Any
    status: Any


class Library(NamedTuple):
    """The caller's arrays: JAX's and NumPy's, or PyTorch's."""

    xp: Any  # has where, isfinite, log, maximum, amax, stack and broadcast_to, as NumPy does
    array: Callable[[str, Any], Any]  # (name, value)
    frozen: Callable[[Any], Any]  # without a gradient
    decide: Callable[..., Decision]  # (lp, c, **options), with any leading axes on c
    product: Callable[[Any, Any], Any]  # of an `LP`'s matrix with x
    on_host: Callable[[Any], np.ndarray | None]  # None if it is traced
    # (x, c, pullback, saved) ↦ x, whose cotangent g gives c the gradient pullback(saved, g).
    with_pullback: Callable[[Any, Any, Callable[[Any, Any], Any], Any], Any]


def over_variables(library: Library, lp: LP, name: str, value: Any) -> Any:
    array, n = library.array(name, value), lp.c.shape[-1]
    if tuple(array.shape[-1:]) != (n,):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; expected ({n},), as lp.c has")
    return array


def with_batch_of(library: Library, lp: LP, vectors: Any) -> Any:
    """The vectors, with every batch axis of `lp` too. A further axis can then go in front."""
    shape = np.broadcast_shapes((*lp.batch_shape, 1), tuple(vectors.shape))
    return (np if isinstance(vectors, np.ndarray) else library.xp).broadcast_to(vectors, shape)


def decision(library: Library, lp: LP, cost: Any, options: dict[str, Any]) -> Decision:
    """A NaN prediction fails alone, whether or not it is traced."""
    if options.get("throw"):
        reject_nan("c", library.on_host(cost), allow_inf=False)
    return library.decide(lp, cost, **options)


def finite_part(library: Library, values: Any) -> Any:
    """Keeps a failed instance's NaN out of the arithmetic, and so out of a shared gradient."""
    return library.xp.where(library.xp.isfinite(values), values, 0)


def sense(lp: LP) -> int:
    return -1 if lp.maximize else 1


def check_positive(library: Library, name: str, value: Any) -> None:
    known = known_value(value) if isinstance(value, int | float) else library.on_host(value)
    if known is not None and not ((known > 0) & (known < np.inf)).all():
        raise ValueError(f"{name} is {value}; expected a positive, finite number")


def check_sample_count(count: Any) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"num_samples is {count}; expected at least 1, as an integer")
