"""What a solve's kernel takes and gives."""

from __future__ import annotations

from typing import Any, NamedTuple

from jaxlp._core.goals import Linearisation
from jaxlp._core.record import Record
from jaxlp._core.task import Controls
from jaxlp._problem import Data
from jaxlp._solution import Solution

Operands = tuple[Data, Any, Controls]  # and the smoothing, or None


class Result(NamedTuple):
    solution: Solution
    record: Record | None
    linearisation: Linearisation
