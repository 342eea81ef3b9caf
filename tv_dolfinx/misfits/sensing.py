"""Linear measurements as combinations of the raw samples that instruments take of functions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Ints
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..forms.pairs import real_matrix
from ..handles import Function
from ..linalg.matrix import Matrix, sparse_product
from ..parallel.sharing import Layout, require_finite, total
from .readings import require_same


class Instrument:
    """Linear functionals on one space; a complex one counts as two. Collective, as is `refresh`.

    Args:
        columns: How the space's dofs are spread over the ranks.
        assemble: Gives this rank's share of a matrix with a row for each functional and a column
            for each global dof. The matrix is the sum of the shares.
        checksums: The functions and constants that the matrix depends on, if any.
    """

    def __init__(
        self, columns: Layout, assemble: Callable[[], Any], checksums: Checksums | None = None
    ) -> None:
        self.columns, self._assemble, self.checksums = columns, assemble, checksums
        self._revision = 0
        self._renew()

    def refresh(self) -> int:
        """Read the data anew. The number changes if the matrix may have."""
        if self.checksums is not None and self.checksums.stale():
            self._renew()
        return self._revision

    def _renew(self) -> None:
        rows = scipy.sparse.csr_matrix(self._assemble())
        rows.sum_duplicates()
        require_finite(self.columns.comm, rows.data, "The measurement")
        self.share, self._revision = Matrix(rows, self.columns), self._revision + 1
        if self.checksums is not None:
            self.checksums.accept()


class Sampled(NamedTuple):
    """An instrument applied to a function."""

    function: Function
    instrument: Instrument

    @property
    def size(self) -> int:
        return self.instrument.share.num_rows


class Combination(NamedTuple):
    """An array of some ``shape``: a sparse matrix times the sources' samples laid end to end.

    The samples are real. On a complex build they come in pairs, and the matrix is complex.
    """

    sources: list[Sampled]
    matrix: Any
    shape: tuple[int, ...]

    @classmethod
    def of(cls, sources: list[Sampled], shape: tuple[int, ...]) -> Combination:
        """The sum of sources of one size."""
        eye = scipy.sparse.identity(sources[0].size, format="csr")
        if sources[0].size > np.prod(shape):
            eye = eye[0::2] + 1j * eye[1::2]
        return cls(sources, scipy.sparse.hstack([eye] * len(sources), format="csr"), shape)

    @property
    def comm(self) -> MPI.Comm:
        return self.sources[0].instrument.columns.comm

    @property
    def width(self) -> int:
        """How many real numbers each entry is."""
        return 2 if self.matrix.dtype.kind == "c" else 1

    def in_reals(self) -> Combination:
        """The flat array of those."""
        matrix = real_matrix([self.matrix], paired_rows=True) if self.width == 2 else self.matrix
        return Combination(self.sources, matrix, matrix.shape[:1])

    @property
    def starts(self) -> Ints:
        """The first column of each source, and the end of the last."""
        return np.cumsum([0, *(source.size for source in self.sources)])

    @property
    def places(self) -> Ints:
        """The row of each entry."""
        return np.arange(self.matrix.shape[0]).reshape(self.shape)

    def picked(self, places: Ints) -> Combination:
        return Combination(self.sources, self.matrix[np.ravel(places)], np.shape(places))

    def require_agreed(self) -> None:
        """Collective."""
        require_same(self.comm, self.matrix, "The combination of measurements")

    def sample(self, backend: Backend) -> Floats:
        """The array for the present values of the functions. Collective."""
        self.require_agreed()
        for instrument in instruments(self.sources):
            instrument.refresh()
        shares = [own.share.dot(backend.read(function)) for function, own in self.sources]
        return np.reshape(self.matrix @ total(self.comm, np.concatenate(shares)), self.shape)


def instruments(sources: Sequence[Sampled]) -> list[Instrument]:
    return list(dict.fromkeys(source.instrument for source in sources))


def joined(parts: Sequence[Combination]) -> Combination:
    """The entries of all parts in one flat array, with each source once."""
    sources = {(id(s.function), id(s.instrument)): s for part in parts for s in part.sources}
    ends = np.cumsum([0, *(source.size for source in sources.values())])
    spans = dict(zip(sources, itertools.starmap(np.arange, itertools.pairwise(ends)), strict=True))
    blocks = []
    for part in parts:
        columns = np.concatenate([spans[id(f), id(own)] for f, own in part.sources])
        csr = part.matrix.data, columns[part.matrix.indices], part.matrix.indptr
        blocks.append(scipy.sparse.csr_matrix(csr, shape=(part.matrix.shape[0], ends[-1])))
    matrix = scipy.sparse.vstack(blocks, format="csr")
    matrix.sum_duplicates()
    return Combination(list(sources.values()), matrix, matrix.shape[:1])


def spans(comm: MPI.Comm, count: int) -> list[slice]:
    """An equal run of ``count`` items for each rank."""
    ends = (np.arange(comm.size + 1) * count // comm.size).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


class Recipe(NamedTuple):
    """A sensor matrix: a sparse matrix times the rows of some instruments."""

    instruments: tuple[Instrument, ...]
    matrix: Any

    def assemble(self) -> Matrix:
        """With its rows in `spans`. Collective."""
        columns = self.instruments[0].columns
        shares = [instrument.share.global_rows() for instrument in self.instruments]
        stacked = shares[0] if len(shares) == 1 else scipy.sparse.vstack(shares, format="csr")
        rows = sparse_product(self.matrix, stacked)
        if columns.comm.size > 1:
            parts = [rows[span] for span in spans(columns.comm, rows.shape[0])]
            first, *others = columns.comm.alltoall(parts)
            rows = sum(others, first)
        rows.sum_duplicates()  # Equal matrices are found by their entries, in order.
        return Matrix(rows, columns)


def factorised(combination: Combination) -> tuple[list[Function], list[Recipe], Any]:
    """The functions, a sensor matrix for each, and the matrix that combines what those sample.

    Each row of a distinct sensor matrix may cost an adjoint solve. So functions share a matrix of
    the raw samples that any of them needs, unless the combined samples are fewer.
    """
    matrix, starts = combination.matrix.tocsc(), combination.starts
    matrix.eliminate_zeros()
    homes: dict[int, list[int]] = {}
    for k, source in enumerate(combination.sources):
        homes.setdefault(id(source.function), []).append(k)
    functions = [combination.sources[own[0]].function for own in homes.values()]
    kinds = [tuple(combination.sources[k].instrument for k in own) for own in homes.values()]
    blocks = [
        matrix[:, np.concatenate([np.arange(starts[k], starts[k + 1]) for k in own])]
        for own in homes.values()
    ]
    needed: dict[tuple[Instrument, ...], Any] = {}
    for kind, block in zip(kinds, blocks, strict=True):
        needed[kind] = needed.get(kind, False) | (np.diff(block.indptr) > 0)
    touched = [np.unique(block.indices) for block in blocks]
    if sum(map(len, touched)) < sum(columns.sum() for columns in needed.values()):
        eye = scipy.sparse.identity(matrix.shape[0], format="csc")
        recipes = [Recipe(k, b.tocsr()[t]) for k, b, t in zip(kinds, blocks, touched, strict=True)]
        blocks = [eye[:, rows] for rows in touched]
    else:
        shared = {
            kind: Recipe(kind, scipy.sparse.identity(len(columns), format="csr")[columns])
            for kind, columns in needed.items()
        }
        recipes = [shared[kind] for kind in kinds]
        blocks = [block[:, needed[kind]] for kind, block in zip(kinds, blocks, strict=True)]
    return functions, recipes, scipy.sparse.hstack(blocks, format="csc")
