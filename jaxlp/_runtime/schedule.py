"""How a batch is to be run, which changes no program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

_HostBatch: TypeAlias = Any  # its own module imports this one


class Opening(Protocol):
    """Another way to take a `HostBatch` through its first leg, in which instances help each other.

    It compares by value.
    """

    @property
    def is_demanded(self) -> bool:
        """By the user. If not, a batch of a single tile does without it."""

    def run(self, batch: _HostBatch) -> bool:
        """False if it has left the batch untouched."""

    def precompile(self, batch: _HostBatch) -> None: ...

    def decline(self, reason: str) -> None:
        """It will not be run."""


class Schedule(NamedTuple):
    cores: int | None = None
    chunk_size: int | None = None
    inline: bool = False  # a jitted program is to hold the kernel itself
    opening: Opening | None = None
    advance: Callable[[int], object] | None = None  # is told how many more instances are done
    only_compiles: bool = False  # every program is compiled, nothing is run, and all results are 0
    repeats: bool = False  # the call is part of a jitted program, and so the first of many

    def silent(self) -> Schedule:
        return self if self.advance is None else self._replace(advance=None)

    def plain(self) -> Schedule:
        """For other work on the same batch."""
        return self._replace(opening=None, advance=None)
