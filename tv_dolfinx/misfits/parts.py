"""A term that is written in parts of blocked functions, as a term in the whole functions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..forms import blocks
from ..forms.backend import Backend
from ..graph.arrays import Floats
from ..handles import Function
from .contract import Parts, Term


class PartsTerm(Term):
    """``term``, each of whose functions is the slice in ``places`` of one of ``wholes``."""

    def __init__(self, term: Term, wholes: list[Function], places: list[slice]) -> None:
        self._term, self.functions, self._places = term, wholes, places
        self.quadratic, self.local = term.quadratic, term.local

    def refresh(self) -> int:
        revision = self._term.refresh()
        self.sum_of_squares = self._term.sum_of_squares
        return revision

    def value(self, parts: Parts) -> float:
        return self._term.value(self._cut(parts))

    def gradient(self, parts: Parts) -> Parts:
        return self._padded(self._term.gradient(self._cut(parts)), parts)

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        apply = self._term.hessian(self._cut(parts))
        return lambda wholes: self._padded(apply(self._cut(wholes)), wholes)

    def _cut(self, wholes: Parts) -> Parts:
        return [whole[..., place] for whole, place in zip(wholes, self._places, strict=True)]

    def _padded(self, parts: Parts, like: Parts) -> Parts:
        wholes: list[Floats] = [np.zeros_like(whole) for whole in like]
        for whole, place, part in zip(wholes, self._places, parts, strict=True):
            whole[..., place] = part
        return wholes


def on_wholes(backend: Backend, term: Term, outputs: Sequence[Function]) -> Term:
    """The term as a function of those ``outputs`` that its functions are, or are parts of."""
    wholes, places = list(term.functions), [slice(None)] * len(term.functions)
    for output in outputs:
        for k, function in enumerate(term.functions):
            if isinstance(output, blocks.BlockFunction) and any(function is p for p in output):
                ends = np.cumsum([0, *(len(backend.read(part)) for part in output)])
                spans = dict(zip(map(id, output), itertools.pairwise(ends), strict=True))
                wholes[k], places[k] = output, slice(*spans[id(function)])
    return PartsTerm(term, wholes, places) if any(p != slice(None) for p in places) else term
