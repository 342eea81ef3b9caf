"""A term that is written in parts of blocked functions, as a term in the whole functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..forms import blocks
from ..forms.backend import Backend
from ..handles import Function
from ..linalg.matrix import Matrix
from ..parallel.numbering import Numbering
from .term import Parts, Term


class Place(NamedTuple):
    """A function as a part of a ``whole``, of which it may be the only one."""

    whole: Function
    numbering: Numbering
    part: int
    #: Whether each rank has a copy of the part, whose dofs the root owns.
    copied: bool

    @property
    def span(self) -> slice:
        return slice(*self.numbering.starts[self.part : self.part + 2])

    def cut(self, whole: Floats) -> Floats:
        """The part's values, from those of the whole or a block of them. Collective."""
        own = whole[..., self.span]
        return np.asarray(self.numbering.layout.comm.bcast(own)) if self.copied else own

    def padded(self, part: Floats, like: Floats) -> Floats:
        """Values for the whole, which are zero outside the part."""
        whole = np.zeros_like(like)
        if not (self.copied and self.numbering.layout.comm.rank):
            whole[..., self.span] = part
        return whole

    def widened(self, sensors: Matrix | None) -> Matrix:
        """Sensors of the part, or else all its dofs, as sensors of the whole. Collective."""
        layout = self.numbering.layout
        if sensors is None:
            own = layout.starts[layout.comm.rank] + np.arange(layout.local_size)[self.span]
            csr = np.ones(len(own)), own, np.arange(len(own) + 1)
        else:
            rows = sensors.global_rows()
            csr = rows.data, self.numbering.in_whole(self.part, rows.indices), rows.indptr
        return Matrix(scipy.sparse.csr_matrix(csr, shape=(len(csr[2]) - 1, layout.size)), layout)


class PartsTerm(Term):
    """``term``, whose functions are in ``places``. Collective."""

    def __init__(self, term: Term, places: list[Place]) -> None:
        self._term, self._places = term, places
        self.functions = [place.whole for place in places]
        self.quadratic, self.local = term.quadratic, term.local
        self.never_negative, self.convex = term.never_negative, term.convex
        self._narrow: list[Matrix] = []
        self._copied = any(place.copied for place in places)
        if self._copied:
            return
        if term.sensor_matrices is not None:
            self._follow_sensors()
        elif all(2 * p.numbering.sizes[p.part] < p.numbering.layout.size for p in places):
            # A small part, such as the voltages of electrodes, is kept without the rest.
            self.sensor_matrices, self.of_samples = [place.widened(None) for place in places], term

    def refresh(self) -> int:
        revision, self.expected_fit = self._term.refresh(), self._term.expected_fit
        self.never_negative = self._term.never_negative
        if self._term.sensor_matrices is not None and not self._copied:
            self._follow_sensors()
        return revision

    def _follow_sensors(self) -> None:
        narrow, self.of_samples = self._term.sensor_matrices or [], self._term.of_samples
        if narrow != self._narrow:
            self.sensor_matrices = [p.widened(m) for p, m in zip(self._places, narrow, strict=True)]
            self._narrow = list(narrow)

    def value(self, parts: Parts) -> float:
        value = self._term.value(self._cut(parts))
        return self._places[0].numbering.layout.comm.bcast(value) if self._copied else value

    def gradient(self, parts: Parts) -> Parts:
        return self._padded(self._term.gradient(self._cut(parts)), parts)

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        apply = self._term.hessian(self._cut(parts))
        return lambda wholes: self._padded(apply(self._cut(wholes)), wholes)

    def fit(self, parts: Parts) -> float:
        return self._term.fit(self._cut(parts))

    def linearised(self, parts: Parts, reweighting: float) -> Term | None:
        return self.around("_term", self._term.linearised(self._cut(parts), reweighting))

    def _cut(self, wholes: Parts) -> Parts:
        return list(map(Place.cut, self._places, wholes))

    def _padded(self, parts: Parts, like: Parts) -> Parts:
        return list(map(Place.padded, self._places, parts, like))


def on_wholes(backend: Backend, term: Term, outputs: Sequence[Function]) -> Term:
    """The term as a function of those ``outputs`` that its functions are, or are parts of."""
    wholes = [whole for whole in outputs if isinstance(whole, blocks.BlockFunction)]
    if not set(map(id, term.functions)) & set(map(id, blocks.parts(*wholes))):
        return term
    return PartsTerm(term, [place_of(backend, function, outputs) for function in term.functions])


def place_of(backend: Backend, function: Function, outputs: Sequence[Function]) -> Place:
    """Where a function is in one of the ``outputs``; or in itself, if it is in none. Collective."""
    homes = {id(p): (whole, k) for whole in outputs for k, p in enumerate(blocks.parts(whole))}
    whole, k = homes.get(id(function), (function, 0))
    space = backend.space(whole, "function")
    copied = blocks.is_copied(backend, blocks.spaces(space)[k], space)
    return Place(whole, blocks.numbering(backend, whole), k, copied)
