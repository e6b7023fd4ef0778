"""The places of a sparse matrix's entries."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np


class Pattern:
    """Where a matrix has entries. It compares by value, so it can key a compilation."""

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        self.rows = np.array(rows, np.int32)
        self.cols = np.array(cols, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (self.shape, self.rows.tobytes(), self.cols.tobytes())

    @property
    def arguments(self) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
        return self.rows, self.cols, self.shape

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]}x{self.shape[1]}, {len(self)} entries)"

    @classmethod
    def full(cls, shape: tuple[int, int]) -> Pattern:
        rows, cols = np.indices(shape).reshape(2, -1)
        return cls(rows, cols, shape)

    @cached_property
    def transposed(self) -> Pattern:
        return Pattern(self.cols, self.rows, (self.shape[1], self.shape[0]))

    @cached_property
    def merged(self) -> tuple[Pattern, np.ndarray]:
        """The pattern with repeated positions merged, and each entry's place in it."""
        width = self.shape[1]
        keys, place = np.unique(self.rows.astype(np.int64) * width + self.cols, return_inverse=True)
        return Pattern(keys // width, keys % width, self.shape), place

    @cached_property
    def longest_column(self) -> int:
        return int(np.bincount(self.merged[0].cols).max())

    def above(self, other: Pattern) -> Pattern:
        return Pattern(
            np.concatenate([self.rows, other.rows + self.shape[0]]),
            np.concatenate([self.cols, other.cols]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )
