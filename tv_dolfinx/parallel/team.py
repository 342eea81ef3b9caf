"""The root runs a method as serial code; the other ranks serve its collective calls.

Only the root takes decisions, so ranks cannot disagree on a branch. An object of which each rank
holds a part is a `Member`. The root may get one from a collective call, keep it, and pass it to
later calls, in which every rank then sees its own part.
"""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakValueDictionary

from mpi4py import MPI

from .sharing import Layout, portable, shared_errors

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")
# Waking from a sleep is slow, most of all in a virtual machine, so a brief wait only gives way.
_BRIEF = 5e-3


class _Key(NamedTuple):
    """Names a member on all ranks: the number of the call that made it, and its place there."""

    call: int
    place: int


def on_root(comm: MPI.Comm, task: Callable[[], _Value]) -> _Value:
    """Run ``task`` on the root and return its value, or raise its error, everywhere. Collective."""
    return Team(Layout(comm, 0)).lead(task)


class Team:
    """The ranks, while the root alone calls `collective` functions, inside `lead`."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.comm = layout, layout.comm
        self._members: WeakValueDictionary[_Key, Member] = WeakValueDictionary()
        self._last = _Key(0, 0)
        # While a rank serves, it keeps new members alive for as long as the root does.
        self._kept: list[Member] | None = None

    def enrol(self, member: Member) -> _Key:
        """The key by which the ranks know a new member."""
        self._last = _Key(self._last.call, self._last.place + 1)
        self._members[self._last] = member
        if self._kept is not None:
            self._kept.append(member)
        return self._last

    def lead(self, task: Callable[[], _Value]) -> _Value:
        """Run ``task`` on the root, and return its value or raise its error on every rank."""
        if self.comm.rank != 0:
            try:
                return cast(_Value, self._serve())
            finally:
                self._kept = None
        try:
            value = task()
        except BaseException as error:
            self._broadcast("raise", portable(error))
            raise
        self._broadcast("return", value)
        return value

    def call(self, function: Any, args: tuple[Any, ...], dtype: type | None) -> Any:
        """Have every rank run a function; see `collective` for ``dtype``."""
        cells = None
        if dtype is not None:
            cells, args = args[1], (args[0], *args[2:])
        self._broadcast("call", (function, args, dtype))
        return self._execute(function, args, dtype, cells)

    def _broadcast(self, action: str = "", payload: Any = None) -> Any:
        """The root's action and payload, and the keys of the members that it still holds."""
        self._last = _Key(self._last.call + 1, 0)
        if self.comm.size == 1:
            return None
        # A blocking call would spin on a core that the root's threads can use.
        request, since = self.comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            waited = time.perf_counter() - since
            if waited < _BRIEF:
                os.sched_yield()
            else:
                time.sleep(min(1e-3, 0.02 * waited))
        return self.comm.bcast((action, payload, set(self._members)))

    def _serve(self) -> Any:
        self._kept = []
        while True:
            action, payload, living = self._broadcast()
            self._kept = [member for member in self._kept if member.key in living]
            if action == "return":
                return self._resolve(payload)
            if action == "raise":
                try:
                    raise payload
                finally:
                    del payload
            function, args, dtype = payload
            try:
                self._execute(function, self._resolve(args), dtype, None)
            except Exception:
                continue  # The root has the same error, and decides what follows.

    def _resolve(self, value: Any) -> Any:
        """Replace the keys in a message by this rank's members."""
        if type(value) is tuple:
            return tuple(map(self._resolve, value))
        return self._members[value] if isinstance(value, _Key) else value

    def _execute(self, function: Any, args: tuple[Any, ...], dtype: Any, cells: Any) -> Any:
        if dtype is not None:
            args = (args[0], self.layout.scatter(cells, dtype), *args[1:])
        with shared_errors(self.comm):
            return function.__wrapped__(*args)


class Member:
    """An object of which each rank holds a part. All ranks build their members in one order."""

    def __init__(self, team: Team) -> None:
        self.team, self.layout, self.comm = team, team.layout, team.comm
        self.key = team.enrol(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the key is sent to other ranks."""
        return _Key, tuple(self.key)


def collective(cells: type | None = None) -> Callable[[_Function], _Function]:
    """Make a function or method, whose first argument is a `Member`, run on every rank.

    Only the root calls it, and never from within another such function.

    Args:
        cells: If given, the second argument has one entry for each cell, and every rank receives
            its own part of it with this dtype.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(member: Member, *args: Any) -> Any:
            return member.team.call(call, (member, *args), cells)

        return cast(_Function, call)

    return decorate
