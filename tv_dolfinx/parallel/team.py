"""The root runs a method as serial code; the other ranks serve its collective calls.

Only the root takes decisions, so ranks cannot disagree on a branch.
"""

from __future__ import annotations

import functools
import itertools
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

from mpi4py import MPI

from .sharing import Layout, portable, shared_errors

_Method = TypeVar("_Method", bound=Callable[..., Any])
_Value = TypeVar("_Value")
# Waking from a sleep is slow, most of all in a virtual machine, so a brief wait only gives way.
_BRIEF = 5e-3


def on_root(comm: MPI.Comm, task: Callable[[], _Value]) -> _Value:
    """Run ``task`` on the root and return its value, or raise its error, everywhere. Collective."""
    return Team(Layout(comm, 0)).lead(task)


class Team:
    """The ranks, while the root alone calls the `collective` methods of members, inside `lead`."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.comm = layout, layout.comm
        self._members: WeakValueDictionary[int, Member] = WeakValueDictionary()
        self._numbers = itertools.count()

    def enrol(self, member: Member) -> int:
        """The number by which the ranks know a member."""
        number = next(self._numbers)
        self._members[number] = member
        return number

    def lead(self, task: Callable[[], _Value]) -> _Value:
        """Run ``task`` on the root, and return its value or raise its error on every rank."""
        if self.comm.rank != 0:
            return cast(_Value, self._serve())
        try:
            value = task()
        except BaseException as error:
            self._order(("raise", portable(error), None))
            raise
        self._order(("return", value, None))
        return value

    def call(self, member: Member, name: str, args: Any, dtype: type | None) -> Any:
        """Have every rank run a member's method; see `collective` for ``dtype``."""
        whole, rest = (None, args) if dtype is None else (args[0], args[1:])
        self._order(((member.number, name), rest, dtype))
        return self._execute(member, name, rest, dtype, whole)

    def _order(self, message: Any = None) -> Any:
        if self.comm.size == 1:
            return message
        # A blocking call would spin on a core that the root's threads can use.
        request, since = self.comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            if (waited := time.perf_counter() - since) < _BRIEF:
                os.sched_yield()
            else:
                time.sleep(min(1e-3, 0.02 * waited))
        return self.comm.bcast(message)

    def _serve(self) -> Any:
        while True:
            name, payload, dtype = self._order()
            if name == "return":
                return payload
            if name == "raise":
                try:
                    raise payload
                finally:
                    del payload
            try:
                self._execute(self._members[name[0]], name[1], payload, dtype, None)
            except Exception:
                continue  # The root has the same error, and decides what follows.

    def _execute(self, member: Member, name: str, args: Any, dtype: Any, cells: Any) -> Any:
        if dtype is not None:
            args = (self.layout.scatter(cells, dtype), *args)
        with shared_errors(self.comm):
            return getattr(type(member), name).__wrapped__(member, *args)


class Member:
    """Base class of objects with `collective` methods. Every rank builds them, in one order."""

    def __init__(self, team: Team) -> None:
        self.team, self.layout, self.comm = team, team.layout, team.comm
        self.number = team.enrol(self)


def collective(cells: type | None = None) -> Callable[[_Method], _Method]:
    """Make a `Member` method run on every rank when the root calls it.

    Args:
        cells: If given, the first argument has one entry for each cell, and every rank receives
            its own part of it with this dtype.
    """

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        def call(self: Member, *args: Any) -> Any:
            return self.team.call(self, method.__name__, args, cells)

        return cast(_Method, call)

    return decorate
