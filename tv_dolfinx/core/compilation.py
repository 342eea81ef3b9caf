"""Time spent compiling: the user is told of it, and a run counts it apart."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

_NOTICE = (
    "tv_dolfinx: compiling its kernels with Numba. That takes up to half a minute, only the first "
    "time that each is needed."
)


def _is_ours(started: Any) -> bool:
    """Whether a kernel of this package is being compiled.

    The listener hears of the user's functions too, and one made by ``exec`` has no module.
    """
    function = getattr(started.data.get("dispatcher"), "py_func", None)
    module = str(getattr(function, "__module__", None))
    return module.partition(".")[0] == __name__.partition(".")[0]


class _Compiler(event.Listener):  # type: ignore[misc]
    """Numba compiles under one lock, so its events nest even if they come from threads."""

    def __init__(self) -> None:
        self.seconds, self.depth, self.since, self.announced = 0.0, 0, 0.0, False

    def on_start(self, started: Any) -> None:
        if not self.announced and _is_ours(started):
            self.announced, mpi = True, sys.modules.get("mpi4py.MPI")
            if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0:
                print(_NOTICE, file=sys.stderr, flush=True)
        self.begin()

    def on_end(self, ended: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.perf_counter() - self.since

    def begin(self) -> None:
        self.since = self.since if self.depth else time.perf_counter()
        self.depth += 1


_COMPILER = _Compiler()
event.register("numba:compile", _COMPILER)


def clock() -> float:
    """Seconds, which stand still while something is compiled."""
    return time.perf_counter() - _COMPILER.seconds


@contextmanager
def compiling() -> Iterator[None]:
    """Stop the `clock` for another compiler."""
    _COMPILER.begin()
    try:
        yield
    finally:
        _COMPILER.on_end(None)
