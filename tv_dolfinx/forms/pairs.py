"""Complex numbers as pairs of real ones.

On a complex build of PETSc the package sees a complex array as a real one of twice the length, with
each real part followed by its imaginary part. The transpose of a matrix is then its adjoint.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..errors import InputError
from ..handles import Space
from .backend import Backend

#: An imaginary part below this share of the real one is rounding.
IMAGINARY = 1e-9
REAL_CELLS = (
    "A piecewise constant function that is a control or a state holds real numbers only, as does "
    "an unknown constant. A complex material is two controls, as in u + 1j * loss, and a complex "
    "state of that kind can be part of a mixed element."
)


def has_imaginary_part(comm: MPI.Comm, arrays: Sequence[Any]) -> bool:
    """Whether one of some distributed arrays has one that is more than rounding. Collective."""
    peaks = [[np.abs(part).max(initial=0.0) for part in (a.real, a.imag)] for a in arrays]
    real, imaginary = np.max(comm.allgather(np.reshape(peaks, (-1, 2))), axis=0).T
    return bool((imaginary > IMAGINARY * real).any())


def as_pairs(numbers: Any) -> Floats:
    """Complex numbers, along the last axis, as a new array of pairs."""
    return np.array(numbers, dtype=np.complex128, order="C").view(np.float64)


def as_numbers(pairs: Floats) -> Any:
    """The inverse of `as_pairs`."""
    return np.array(pairs, dtype=np.float64, order="C").view(np.complex128)


def real_matrix(images: list[Any], paired_rows: bool) -> Any:
    """The real sparse matrix of a map A that gives complex numbers. Stored zeros are kept.

    Args:
        images: A matrix whose column j is A(e_j). If A takes complex numbers, there is a second
            one, whose column j is A(i e_j).
        paired_rows: Whether the imaginary parts of what it gives are kept.
    """
    width, parts = len(images), [np.real, np.imag][: 1 + paired_rows]
    triplets = [
        (part(image.data), len(parts) * image.row + row, width * image.col + column)
        for column, image in enumerate(map(scipy.sparse.coo_matrix, images))
        for row, part in enumerate(parts)
    ]
    data, *places = map(np.concatenate, zip(*triplets, strict=True))
    shape = len(parts) * images[0].shape[0], width * images[0].shape[1]
    return scipy.sparse.csr_matrix((data, tuple(places)), shape=shape)


def num_dofs(backend: Backend, space: Space) -> int:
    """How many dofs this rank owns, as the user counts them."""
    return sum(np.floor_divide(backend.sizes(space), backend.widths(space)).tolist())


def from_dofs(backend: Backend, space: Space, dofs: Any) -> Floats:
    """The package's array for one with a real or complex number for each owned dof."""
    widths = backend.widths(space)
    parts = np.split(dofs, np.cumsum(np.floor_divide(backend.sizes(space), widths))[:-1])
    if any(width == 1 and part.imag.any() for width, part in zip(widths, parts, strict=True)):
        raise InputError(REAL_CELLS)
    return np.concatenate(
        [as_pairs(p) if width == 2 else p.real for width, p in zip(widths, parts, strict=True)]
    )


def to_dofs(backend: Backend, space: Space, values: Floats) -> Any:
    """The inverse of `from_dofs`, as a new array. It is real if the space is."""
    parts = np.split(values, np.cumsum(backend.sizes(space))[:-1])
    pairs = zip(backend.widths(space), parts, strict=True)
    return np.concatenate([as_numbers(part) if width == 2 else part for width, part in pairs])


def complex_span(backend: Backend, space: Space, vectors: list[Floats]) -> list[Floats]:
    """Each vector, followed by its product with the imaginary unit if the space is complex."""
    if set(backend.widths(space)) == {1}:
        return vectors
    paired = np.repeat(backend.widths(space), backend.sizes(space)) == 2
    found = []
    for vector in vectors:
        turned = np.zeros(len(vector))
        turned[paired] = as_pairs(1j * as_numbers(vector[paired]))
        found += [vector, turned]
    return found
