"""Noticing that the data in a form have changed."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..handles import Form, Function, Space
from ..parallel.sharing import anywhere
from . import blocks
from .backend import Backend
from .dependence import algorithms


class Checksums:
    """Checksums of the functions and constants in some forms, which tell if those have changed.

    Attributes:
        data: Those functions and constants.
    """

    def __init__(
        self,
        backend: Backend,
        space: Space,
        forms: Iterable[Form],
        apart_from: Sequence[Function] = (),
    ) -> None:
        self._backend, self._space, self._comm = backend, space, backend.comm(space)
        extract, classes = algorithms(backend).extract_type, backend.ufl.classes
        # In UFL 2019.1 a constant is a coefficient, and has no class of its own.
        kinds = [getattr(classes, n) for n in ("Coefficient", "Constant") if hasattr(classes, n)]
        self.data = [
            terminal
            for form in forms
            for kind in kinds
            for terminal in extract(form, kind)
            if not any(terminal is function for function in blocks.parts(*apart_from))
        ]
        self._accepted: list[int] | None = None

    def fingerprint(self) -> list[int]:
        """Checksums of the present values on this rank, of those that can be sampled."""
        sums = []
        for terminal in self.data:
            with suppress(RuntimeError):  # A legacy Expression may not be defined at vertices.
                sums.append(checksum(self._backend.data(terminal, self._space)))
        return sums

    def stale(self) -> bool:
        """Whether anything differs from the last `accept`, on any rank. Collective."""
        return anywhere(self._comm, self._digest() != self._accepted)

    def accept(self) -> None:
        self._accepted = self._digest()

    def _digest(self) -> list[int]:
        return [checksum(self._backend.data(t, self._space)) for t in self.data]


def checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
