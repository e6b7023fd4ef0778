"""What a layer returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from jaxlp._solution import Status, count_statuses

_IN_A_LAYER = {
    Status.INVALID_INPUT: " In a layer, so does a value that breaks its parameter's attributes.",
    Status.NO_CENTRAL_POINT: (
        " In a layer, that may be a variable that CVXPY added for a term such as abs or max, whose "
        "weight is the constant 0: drop the term, or make its weight a parameter."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LayerResult:
    """A layer's `variables` in their own shapes. It unpacks, and is indexed, as they are.

    Attributes:
        fun: the problem's objective at its variables.
        status, nit: as in a `Solution`.
        solution: that of the LP that CVXPY made, which `init=` takes up.
    """

    variables: tuple[Any, ...]
    fun: Any
    status: Any
    nit: Any = None
    solution: Any = dataclasses.field(default=None, repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.variables)

    def __getitem__(self, index: Any) -> Any:
        return self.variables[index]

    @property
    def success(self) -> Any:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL.value

    @property
    def message(self) -> str:
        """The message of each status that occurs. Not available under `jit`."""
        return " ".join(s.message + _IN_A_LAYER.get(s, "") for s in count_statuses(self.status))
