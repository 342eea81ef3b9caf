"""Data that depend on time, which are read by moving the user's own constants and functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..handles import Constant
from ..parallel.sharing import anywhere, shared_errors

#: Gives the writable array behind a function, a constant or a Dirichlet condition.
Storage = Callable[[Any], Floats]


class Clock:
    """Sets the user's data to a time, and puts them back. Collective, as are the methods.

    Args:
        comm: The ranks.
        time: The user's constant for the time, or None.
        update: The user's function of the time, or None.
        data: The functions, constants and Dirichlet conditions that these may change.
        storage: How to reach their values.

    Attributes:
        moves: Whether anything may depend on time.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        time: Constant | None,
        update: Callable[[float], object] | None,
        data: Sequence[Any],
        storage: Storage,
    ) -> None:
        self._comm, self._time, self._update, self._storage = comm, time, update, storage
        self._data = [*data] if time is None else [*data, time]
        self.moves = anywhere(comm, time is not None or update is not None)
        with shared_errors(comm):
            if not (update is None or callable(update)):
                raise InputError(f"update must be a function of the time, not {update!r}.")
            if time is None:
                return
            if not (hasattr(time, "value") and getattr(time, "ufl_shape", None) == ()):
                raise InputError(f"time must be a scalar fem.Constant, not {type(time).__name__}.")
            used = (np.may_share_memory(storage(time), storage(item)) for item in data)
            if update is None and not any(used):
                raise InputError(
                    "time is in none of the forms. Write L in that very constant; for a function "
                    "that is interpolated from it, such as boundary data, pass update too."
                )

    @contextmanager
    def running(self) -> Iterator[None]:
        """The data may be `set` within this block, and are as they were after it."""
        saved = [(item, self._storage(item).copy()) for item in self._data if self.moves]
        try:
            yield
        finally:
            for item, values in saved:
                self._storage(item)[...] = values

    def set(self, time: float) -> None:
        if self._time is not None:
            self._storage(self._time)[...] = time
        with shared_errors(self._comm, InputError, f"update({time:g})"):
            if self._update is not None:
                self._update(time)
