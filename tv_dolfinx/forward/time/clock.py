"""Data that depend on time, which are read by moving the user's own constants and functions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.checksums import checksum
from ...handles import Constant, Function
from ...interface.validation import is_ufl
from ...parallel.sharing import anywhere, shared_errors

#: Gives the writable array behind a function, a constant or a Dirichlet condition.
Storage = Callable[[Any], Floats]
#: What to do about an ``update`` that reads or writes an unknown.
UPDATE_ADVICE = (
    "update must depend on the time alone, and set only data. Write a coefficient that follows the "
    "solution or the control into the residual of a NonlinearTransientPDE, as an expression in "
    "previous, state or control. For fixed values, read a copy."
)


class Clock:
    """Sets the user's data to a time, and puts them back. Collective, as are the methods.

    Args:
        comm: The ranks.
        time: The user's constant for the time, or None.
        update: The user's function of the time, or None.
        data: The functions, constants and Dirichlet conditions that these may change.
        storage: How to reach their values.
        inputs: The functions that they must not change. These too are put back.

    Attributes:
        moves: Whether anything may depend on time.
        has_update: Whether the user's code is run for each time.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        time: Constant | None,
        update: Callable[[float], object] | None,
        data: Sequence[Any],
        storage: Storage,
        inputs: Sequence[Function] = (),
    ) -> None:
        self._inputs = blocks.parts(*inputs)
        self.has_update = anywhere(comm, update is not None)
        self._comm, self._time, self._update, self._storage = comm, time, update, storage
        self._data = [item for item in data if not any(item is own for own in self._inputs)]
        self._data += [] if time is None else [time]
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
        items = [*self._data, *self._inputs] if self.has_update else self._data
        saved = [(item, self._storage(item).copy()) for item in items if self.moves]
        try:
            yield
        finally:
            for item, values in saved:
                self._storage(item)[...] = values

    def holds_condition_in(self, function: Function) -> bool:
        """Whether the values of a Dirichlet condition are those of a function."""
        conditions = [self._storage(item) for item in self._data if not is_ufl(item)]
        arrays = [self._storage(part) for part in blocks.parts(function)]
        pairs = itertools.product(conditions, arrays)
        return anywhere(self._comm, any(itertools.starmap(np.may_share_memory, pairs)))

    def fingerprint(self) -> list[int]:
        """Checksums of the functions and constants as they stand, on this rank."""
        return [checksum(self._storage(item)) for item in self._data if is_ufl(item)]

    def are_finite(self) -> bool:
        """Whether the data are finite at present, on this rank."""
        return all(np.isfinite(self._storage(item)).all() for item in self._data)

    def set(self, time: float) -> None:
        if self._time is not None:
            self._storage(self._time)[...] = time
        with shared_errors(self._comm, InputError, f"update({time:g})"):
            if self._update is not None:
                self._update(time)
