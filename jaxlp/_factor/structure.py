"""The symbolic factorisation: where each entry of a factor lives, and which others update it."""

from __future__ import annotations

import numpy as np

from jaxlp._factor.ordering import Ordering


def pairs_within(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All positions first ≥ second that share one of the consecutive groups of the given sizes."""
    position = np.arange(counts.sum())
    group_start = np.repeat(np.cumsum(counts) - counts, counts)
    partners = position - group_start + 1
    first = np.repeat(position, partners)
    return first, (group_start - np.cumsum(partners) + partners)[first] + np.arange(len(first))


class Structure:
    """One triangle lives in slots: each pivot and its column, the tail's square, then one zero.

    Args:
        negative: how many of the first nodes have a negative pivot.
    """

    def __init__(self, ordering: Ordering, negative: int = 0) -> None:
        self.ordering, self.negative = ordering, negative
        pivots, tail = ordering.pivots, ordering.tail
        self.size = len(pivots) + len(tail)
        self.nodes = np.concatenate([pivots, tail]).astype(np.int32)
        self.place = np.argsort(self.nodes)
        # The node of each entry's column, and of its row, below the diagonal.
        self.cols, self.rows = np.repeat(pivots, ordering.counts), ordering.neighbours
        self._keys = np.sort(self._key(np.append(pivots, self.rows), np.append(pivots, self.cols)))
        self.tail_start = len(self._keys)
        self.zero = self.tail_start + len(tail) ** 2
        self.diagonal = self.slot(*[np.arange(self.size)] * 2).astype(np.int32)
        self.entries = self.slot(self.rows, self.cols)

    def _key(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        first, second = self.place[i], self.place[j]
        return np.minimum(first, second) * self.size + np.maximum(first, second)

    def slot(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        key, eliminated = self._key(i, j), len(self.ordering.pivots)
        col, row = key // self.size - eliminated, key % self.size - eliminated
        in_tail = self.tail_start + col * len(self.ordering.tail) + row
        return np.where(col >= 0, in_tail, np.searchsorted(self._keys, key))

    def column_places(self) -> np.ndarray:
        """The place of the pivot of each slot outside the tail."""
        return self._keys // self.size

    def updates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """In pivot order, the slots of target −= first·second, and the pivot's node."""
        first, second = pairs_within(self.ordering.counts)
        target = self.slot(self.rows[first], self.rows[second])
        return target, self.entries[first], self.entries[second], self.cols[first]
