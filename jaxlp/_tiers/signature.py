"""What a solve's kernel takes and gives."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from jaxlp._core.goals import Linearisation
from jaxlp._core.record import Record
from jaxlp._core.task import Controls
from jaxlp._problem import Data
from jaxlp._solution import Solution


class Operands(NamedTuple):
    data: Data
    smoothing: Array | None
    controls: Controls


class Result(NamedTuple):
    solution: Solution
    # If they are kept: the quick tier's iterations, if there is that tier, and the careful tier's.
    records: tuple[Record, ...]
    linearisation: Linearisation
