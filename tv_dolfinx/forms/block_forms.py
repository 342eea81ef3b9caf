"""Assembling a blocked form from pieces that a stack has compiled one by one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..handles import Form, Mat, Space
from ..linalg.entries import to_petsc
from ..parallel.numbering import Numbering
from . import blocks


class CompiledPiece(Protocol):
    """A form in one block and on one mesh. The methods are collective."""

    def scalar(self) -> float: ...

    def vector(self) -> Floats: ...

    def entries(self) -> tuple[Any, Any, Any]:
        """The values, local rows and global columns of a matrix. Places may repeat."""


class BlockedForm(ABC):
    """A form as a sum of ``pieces``, each in one block and on one mesh. Collective throughout."""

    def __init__(self, pieces: list[Form], compile_piece: Callable[[Form], CompiledPiece]) -> None:
        self._pieces = [compile_piece(piece) for piece in pieces]
        self._blocks = [[int(a.part() or 0) for a in piece.arguments()] for piece in pieces]
        self._spaces = [blocks.whole_space(argument) for argument in pieces[0].arguments()]
        self._numberings = [self._numbering(space) for space in self._spaces]

    @abstractmethod
    def _numbering(self, space: Space) -> Numbering:
        """Where the dofs of a space's parts are among those of the whole."""

    @abstractmethod
    def _block_size(self, space: Space) -> int:
        """The size of PETSc's blocks in a square matrix on one of the stack's own spaces."""

    def scalar(self) -> float:
        return sum(piece.scalar() for piece in self._pieces)

    def vector(self) -> Floats:
        starts = self._numberings[0].starts
        values = np.zeros(starts[-1])
        for (row,), piece in zip(self._blocks, self._pieces, strict=True):
            values[starts[row] : starts[row + 1]] += piece.vector()
        return values

    def matrix(self) -> Mat:
        tests, trials = self._numberings
        comm, space = tests.layout.comm, self._spaces[0]
        square = space == self._spaces[1]
        # Dirichlet conditions and factorisations need a stored diagonal, even in a zero block.
        own = np.arange(tests.layout.local_size if square else 0)
        triplets = [(np.zeros(len(own)), own, own + trials.layout.starts[comm.rank])]
        for (row, column), piece in zip(self._blocks, self._pieces, strict=True):
            data, local, indices = piece.entries()
            triplets.append((data, tests.starts[row] + local, trials.in_whole(column, indices)))
        data, *places = map(np.concatenate, zip(*triplets, strict=True))
        shape = tests.layout.local_size, trials.layout.size
        rows = scipy.sparse.csr_matrix((data, tuple(places)), shape=shape)
        plain = square and not isinstance(space, blocks.BlockSpace)
        return to_petsc(rows, tests.layout, trials.layout, self._block_size(space) if plain else 1)
