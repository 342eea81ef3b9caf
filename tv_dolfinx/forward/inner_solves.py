"""Notes of the solves that a user's map makes with the package's own operators.

A map shows only its answers, and those of a rounded operator are as linear and as adjoint as those
of the true one. So what the rounding does to them has to be learnt from the operator.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeAlias

import numpy as np

from ..core.arrays import Floats


class Rounded(Protocol):
    """An operator that can tell what its rounding does; see `Operator.rounding`."""

    def rounding(self, adjoint: Floats, state: Floats) -> float: ...


#: For each operator, the largest magnitude of its solutions at each dof, and their sum.
Notes: TypeAlias = dict[Rounded, tuple[Floats, Floats]]
_OPEN: ContextVar[Notes | None] = ContextVar("inner_solves", default=None)


@contextmanager
def noting() -> Iterator[Notes]:
    """Take notes of the solves that are made within the block."""
    notes: Notes = {}
    token = _OPEN.set(notes)
    try:
        yield notes
    finally:
        _OPEN.reset(token)


def note(operator: Rounded, solutions: Floats) -> None:
    """Add a block of solutions to the notes, if any are being taken."""
    notes = _OPEN.get()
    if notes is not None:
        sizes, zeros = np.abs(solutions), np.zeros(solutions.shape[1])
        peaks, sums = notes.get(operator, (zeros, zeros))
        notes[operator] = np.maximum(peaks, sizes.max(axis=0)), sums + sizes.sum(axis=0)


def rounding(forward: Notes, adjoint: Notes) -> float:
    """See `Linearisation.rounding`. The notes are those of the state's solve and the adjoint's."""
    return sum(
        operator.rounding(adjoint[operator][1], peaks)
        for operator, (peaks, _) in forward.items()
        if operator in adjoint
    )
