"""Finding out by experiment whether some data follow the unknowns.

Such a dependence can hide in a view, in shared memory, in a legacy ``Expression`` or in a user's
code. So the unknowns are given other values for a moment, and the data must stay as they were.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms.backend import Backend
from ...handles import Function
from ...parallel.sharing import anywhere
from ..state_map import Fingerprint

# After a trial with values like the present ones, these reach both sides of any threshold. NaN is
# the last, since a user's loop might never end on it.
_EXTREMES = (0.0, 1e30, -1e30, np.nan)
#: Data that vary in their last digits repeat by chance. So a fault must show this many times.
REPEATS = 12


class Unknown(NamedTuple):
    """A function or a constant that changes during a run.

    Attributes:
        name: What a message calls it.
        function: The user's object.
        prescribed: Takes values for it, and puts in those that no solve changes.
    """

    name: str
    function: Function
    prescribed: Callable[[Floats], Floats] = np.asarray


#: An unknown, and the values that it is given.
Trial = tuple[Unknown, Floats]


class Trials:
    """The experiments with some unknowns, which are left as they were. Methods are collective."""

    def __init__(self, backend: Backend, comm: MPI.Comm, unknowns: Sequence[Unknown]) -> None:
        self._backend, self._comm, self._unknowns = backend, comm, unknowns

    def require_independent(
        self, data: Sequence[tuple[Fingerprint, str]], thorough: bool = True
    ) -> None:
        """Refuse data that follow an unknown.

        Args:
            data: Their fingerprints, each with a message that has ``{}`` for the unknown's name.
            thorough: Whether to try extreme values too.
        """
        with self.holding([]):
            before = [fingerprint() for fingerprint, _ in data]
        self._compare(data, before, self.unlike_the_present())
        for size in _EXTREMES if thorough else ():
            self._compare(data, before, self._scattered(size))

    def require_unmoved_by(
        self, data: Sequence[tuple[Fingerprint, str]], trials: Sequence[Trial]
    ) -> None:
        """As `require_independent`, for one set of values."""
        with self.holding([]):
            before = [fingerprint() for fingerprint, _ in data]
        self._compare(data, before, trials)

    def unlike_the_present(self) -> list[Trial]:
        """Values for each unknown that have about its size, but differ from all it has."""
        trials = []
        for index, (unknown, pattern) in enumerate(self._scattered(1.0)):
            present = self._backend.read(unknown.function)
            largest = np.abs(present).max(initial=0.0, where=np.isfinite(present))
            trials.append((unknown, ((1.37 + index) * largest + 0.61 * (1 + index)) * pattern))
        return trials

    @contextmanager
    def holding(self, trials: Sequence[Trial]) -> Iterator[None]:
        """Give some unknowns other values, and afterwards put all of them back."""
        backend = self._backend
        saved = [backend.read(unknown.function) for unknown in self._unknowns]
        given = [unknown.prescribed(values) for unknown, values in trials]
        try:
            for (unknown, _), values in zip(trials, given, strict=True):
                backend.write(unknown.function, values)
            yield
        finally:
            for unknown, values in zip(self._unknowns, saved, strict=True):
                backend.write(unknown.function, values)

    def _scattered(self, size: float) -> list[Trial]:
        """Values between one and two times a size. They vary, so that their gradients do too."""
        random = np.random.default_rng(self._comm.rank)
        counts = [len(self._backend.read(unknown.function)) for unknown in self._unknowns]
        values = [size * random.uniform(1.0, 2.0, count) for count in counts]
        return list(zip(self._unknowns, values, strict=True))

    def _compare(
        self, data: Sequence[tuple[Fingerprint, str]], before: list[object], trials: Sequence[Trial]
    ) -> None:
        if not self._differs(lambda: [fingerprint() for fingerprint, _ in data], before, trials):
            return
        for (fingerprint, message), old in zip(data, before, strict=True):
            if not all(self._follows(fingerprint, old, trials) for _ in range(REPEATS)):
                continue
            alone = (trial[0].name for trial in trials if self._differs(fingerprint, old, [trial]))
            raise InputError(message.format(next(alone, "the control or a state")))

    def _follows(self, fingerprint: Fingerprint, old: object, trials: Sequence[Trial]) -> bool:
        """Whether the data change with the trials, and not by themselves."""
        return self._differs(fingerprint, old, trials) and not self._differs(fingerprint, old, [])

    def _differs(self, fingerprint: Fingerprint, old: object, trials: Sequence[Trial]) -> bool:
        with self.holding(trials), np.errstate(all="ignore"):
            try:
                changed = fingerprint() != old
            except InputError:  # The user's code has failed on these values, so it has read them.
                changed = True
        return anywhere(self._comm, changed)
