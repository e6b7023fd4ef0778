"""A checked solve: every number in its operands, and all else static."""

from __future__ import annotations

import dataclasses

import jax

from jaxlp._runtime.axes import Axes
from jaxlp._runtime.schedule import Schedule
from jaxlp._tiers.kernel import SolveKernel
from jaxlp._tiers.signature import Operands

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    operands: Operands
    kernel: SolveKernel = dataclasses.field(metadata=_STATIC)
    # Of each leaf of the operands. A batch gets its own when it is laid out.
    axes: tuple[Axes, ...] = dataclasses.field(metadata=_STATIC)
    schedule: Schedule = dataclasses.field(metadata=_STATIC)
    exact_forward: bool = dataclasses.field(metadata=_STATIC)

    def on(self, operands: Operands) -> Job:
        return Job(operands, self.kernel, self.axes, self.schedule, self.exact_forward)
