"""Which kinds of bound a batch has. A kernel that knows is shorter and faster."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxlp._core.form import INFINITE_BOUND, Bounds
from jaxlp._problem import Data

# It gives an array's values, or None if they cannot be known.
Reader = Callable[[Any], Any]


class Facts(NamedTuple):
    """Each is True only if it is known to hold in every instance."""

    is_one_sided: Array | bool
    is_nonnegative: Array | bool
    has_lower_sides: Array | bool  # every variable and slack has one
    has_upper_sides: Array | bool  # and an upper one that differs from it

    def bounds(self) -> Bounds:
        has_all = self.has_lower_sides and (self.is_one_sided or self.has_upper_sides)
        return Bounds(not self.is_one_sided, bool(self.is_nonnegative), bool(has_all))


def facts_of(data: Data, read: Reader, read_if_decisive: Reader) -> Facts:
    """The first two facts can change the iterates, and the others only spare masks.

    A NaN makes its own instance invalid in any kernel, so it counts as a side that is present.
    """

    def holds(test: Callable[..., Any], *arrays: Any, reader: Reader = read) -> Any:
        values = [None if array is None else reader(array) for array in arrays]
        return False if any(value is None for value in values) else test(*values).all()

    def is_present(side: Array) -> Array:
        return ~(abs(side) >= INFINITE_BOUND)

    def is_boxed(lower: Array, upper: Array) -> Array:
        return is_present(upper) & (lower != upper)

    is_one_sided = holds(lambda a: a >= INFINITE_BOUND, data.upper, reader=read_if_decisive)
    if data.b_lb is not None:
        is_one_sided &= holds(lambda a: a <= -INFINITE_BOUND, data.b_lb, reader=read_if_decisive)
    has_lower, has_upper = holds(is_present, data.lower), holds(is_boxed, data.lower, data.upper)
    if data.inequalities:  # a slack's lower side is the row's upper limit
        has_lower &= holds(is_present, data.b_ub)
        has_upper &= holds(is_boxed, data.b_ub, data.b_lb)
    is_nonnegative = holds(lambda a: a == 0, data.lower, reader=read_if_decisive)
    return Facts(is_one_sided, is_nonnegative, has_lower, has_upper)
