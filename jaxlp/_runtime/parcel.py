"""Many small arrays as one vector, since a program's call costs a few microseconds for each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlp._runtime.axes import AnyArray, SomeArray

# Beyond this, copying the numbers takes longer than passing the arrays. It was chosen by hand.
_MOST_ENTRIES = 2**15


class Parcel:
    """A float64 vector: one number that is its label, and then each array's entries."""

    def __init__(self, shapes: Sequence[jax.ShapeDtypeStruct]) -> None:
        self.shapes = shapes
        self._ends = list(itertools.accumulate((math.prod(s.shape) for s in shapes), initial=1))
        self.whole = jax.ShapeDtypeStruct((self._ends[-1],), np.float64)

    @property
    def pays(self) -> bool:
        is_exact = all(s.dtype.itemsize < 8 or s.dtype == np.float64 for s in self.shapes)
        return is_exact and self._ends[-1] <= _MOST_ENTRIES

    def packed(self, label: ArrayLike, arrays: Sequence[AnyArray], library: ModuleType = np) -> Any:
        parts = [a.reshape(-1) for a in (library.asarray(label), *arrays)]
        return library.concatenate(parts, dtype=np.float64)

    def unpacked(self, vector: SomeArray) -> list[SomeArray]:
        places = zip(self.shapes, self._ends, self._ends[1:], strict=False)
        return [vector[start:end].astype(s.dtype).reshape(s.shape) for s, start, end in places]
