"""Which programs are compiled, when, and how hard they are optimised.

It is a matter of renting or buying. A program starts at the effort that the work in hand repays, or
at a better one that the disk has. Its account then adds up the time that better code would have
saved. Once that equals the time to compile, a spare core starts compiling; at twice that, the
better code takes over. So a run never stalls for longer than it has already lost.

The times are reckoned from counts and never measured, so the code changes at the same call in every
run, on any number of cores, and a script gives the same bits each time.
"""

from __future__ import annotations

import collections
import concurrent.futures
import math
import os
import sys
import threading
from concurrent.futures import Future

from jax.stages import Compiled

from jaxlp._runtime import disk
from jaxlp._runtime.cores import usable_cores
from jaxlp._runtime.process import in_new_thread, spare_mappings
from jaxlp._runtime.program import Effort, Program, compiled

# For a typical leg on one core: the time to compile it, and how much slower it then runs.
COMPILE_SECONDS = {Effort.DRAFT: 5.0, Effort.PLAIN: 10.0, Effort.FULL: 14.0}
_SLOWDOWN = {Effort.DRAFT: 8.0, Effort.PLAIN: 1.4, Effort.FULL: 1.0}
# A first call for this many instances is taken for the first of many, as in training, and gets no
# draft. Chosen by hand.
_SERIOUS_BATCH = 16
# Each loaded program holds tens of MB, so only so many are kept, beside those from `precompile`.
MOST_LOADED = 24
# Any of them goes to keep so many memory mappings free. That is room for a few of the largest
# programs, which take about 3,000 each, and for the user's own.
SPARE_MAPPINGS = 12_000
_MOST_ACCOUNTS = 1024
_TILES_IN_AN_ENTRY = 64  # an entry in the account takes as long as a small solve
_SILENT_SECONDS = 3.0  # of waiting, before a terminal is told why


class _Account:
    def __init__(self, program: Program) -> None:
        self.program, self.efforts, self.lost = program, program.efforts(), 0.0
        self.has_run = self.is_precompiled = False
        self.tiles = 0  # that `executable_in_use` has served
        self.loaded: dict[Effort, Future[Compiled]] = {}
        self.effort: Effort | None = None
        if (folder := disk.folder()) is not None:
            self.effort = in_new_thread(lambda: disk.best_effort(folder, program)).result()

    @property
    def is_fast(self) -> bool:
        return self.effort is not None and self.effort >= Effort.PLAIN

    def better(self) -> Effort | None:
        """The next effort, or for a program that is yet to be compiled, the first fast one."""
        return next((e for e in self.efforts if e > (self.effort or Effort.DRAFT)), None)

    def saving(self, count: int) -> float:
        """Of the better effort, on this many instances."""
        if self.effort is None or (better := self.better()) is None:
            return 0.0
        return self.program.seconds(count) * (_SLOWDOWN[self.effort] - _SLOWDOWN[better])

    def open(self, count: int) -> None:
        """Chooses the effort for a first call."""
        is_serious = count >= _SERIOUS_BATCH and not self.program.tile.leg.is_rare
        least = max(self.effort or Effort.DRAFT, Effort.PLAIN if is_serious else Effort.DRAFT)
        self.effort = min(
            (effort for effort in self.efforts if effort >= least),
            key=lambda effort: (
                COMPILE_SECONDS[effort] * (effort != self.effort)
                + _SLOWDOWN[effort] * self.program.seconds(count)
            ),
        )

    def improve_if_repaid(self, in_hand: float) -> None:
        if (better := self.better()) is None:
            return
        cost = COMPILE_SECONDS[better]
        if in_hand >= cost or self.lost >= 2 * cost:
            self.effort, self.lost = better, 0.0
        elif self.lost >= cost and usable_cores() > 1:
            self.start(better)

    def start(self, effort: Effort) -> Future[Compiled]:
        old = self.loaded.get(effort)
        if old is not None and not (old.done() and old.exception()):
            return old
        _make_room(self)
        folder, program = disk.folder(), self.program

        def obtain() -> Compiled:
            if folder is None:
                return compiled(program, effort)
            found = disk.load(folder, program, effort)
            return disk.compiled_and_stored(folder, program, effort) if found is None else found

        self.loaded[effort] = in_new_thread(obtain)
        return self.loaded[effort]


_accounts: collections.OrderedDict[Program, _Account] = collections.OrderedDict()  # by last use
_lock = threading.Lock()


def _account(program: Program) -> _Account:
    if (account := _accounts.get(program)) is None:
        account = _accounts[program] = _Account(program)
    return account


def _make_room(newcomer: _Account) -> None:
    """Unloads the least recently used programs. The disk has them for their next call."""
    others = [account for account in _accounts.values() if account is not newcomer]
    ordinary = [account for account in others if not account.is_precompiled]
    for account in [account for account in ordinary if account.loaded][: 1 - MOST_LOADED]:
        account.loaded.clear()
    for account in ordinary[:-_MOST_ACCOUNTS]:
        del _accounts[account.program]
    for account in sorted(others, key=lambda account: account.is_precompiled):
        if account.loaded:
            if spare_mappings() >= SPARE_MAPPINGS:
                return
            account.loaded.clear()


_has_told = threading.Event()


def is_quiet() -> bool:
    return os.environ.get("JAXLP_QUIET", "0") not in ("", "0")


def _awaited(future: Future[Compiled]) -> Compiled:
    if future.done() or concurrent.futures.wait([future], _SILENT_SECONDS).done:
        return future.result()
    if not (is_quiet() or _has_told.is_set()) and sys.stderr and sys.stderr.isatty():
        _has_told.set()
        kept = "" if disk.folder() is None else " Later runs will find it in the cache."
        print(
            f"jaxlp: compiling a solver for this shape of problem.{kept} "
            "Set JAXLP_QUIET=1 to hide this message.",
            file=sys.stderr,
        )
    return future.result()


def executable(program: Program, count: int, repeats: bool = False) -> Compiled:
    """For a call on this many instances. One that `repeats` gets no draft."""
    with _lock:
        account = _account(program)
        if repeats and not account.is_fast:
            account.effort = account.better()
        if account.has_run:
            account.improve_if_repaid(account.saving(count))
        else:
            account.open(count)
        assert account.effort is not None
        future, account.has_run = account.start(account.effort), True
        _accounts.move_to_end(program)
        if len(account.loaded) > 1:
            account.loaded = {e: f for e, f in account.loaded.items() if e >= account.effort}
    return _awaited(future)


def executable_in_use(program: Program) -> Compiled | None:
    """The same for one tile, with the work noted; but None unless fast code has been run before."""
    with _lock:
        account = _accounts.get(program)
        if account is None or account.effort is None or not (account.has_run and account.is_fast):
            return None
        account.tiles += 1
        future = account.start(account.effort) if account.tiles % _TILES_IN_AN_ENTRY else None
    if future is not None:
        return future.result()
    note_work(program, _TILES_IN_AN_ENTRY * program.lanes)
    return executable(program, program.lanes)


def note_work(program: Program, count: int) -> None:
    with _lock:
        account = _account(program)
        account.lost += account.saving(count)


def slowdown(program: Program) -> float:
    """Of the code that this process or the disk has for it; infinite if there is none."""
    with _lock:
        effort = _account(program).effort
    return math.inf if effort is None else _SLOWDOWN[effort]


def is_fast(program: Program) -> bool:
    return slowdown(program) < _SLOWDOWN[Effort.DRAFT]


def is_repaid(program: Program, saving: float) -> bool:
    """Whether to use a program that can be done without, which would now save these seconds."""
    with _lock:
        account = _account(program)
        if not account.is_fast:
            account.improve_if_repaid(saving)
        if not account.is_fast:
            account.lost += saving
        return account.is_fast


def precompile(program: Program) -> None:
    """At its best effort. It is unloaded only if the process would run out of mappings."""
    with _lock:
        account = _account(program)
        account.effort, account.has_run, account.is_precompiled = account.efforts[-1], True, True
        future = account.start(account.effort)
        _accounts.move_to_end(program)
    _awaited(future)


def is_precompiled(program: Program) -> bool:
    return (account := _accounts.get(program)) is not None and account.is_precompiled
