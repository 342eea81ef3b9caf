"""Solves with a singular operator whose null space is known."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..parallel.sharing import Layout, anywhere, total
from .entries import Entries, Rows, with_diagonal
from .solver_protocol import Solver


class NullSpace:
    """Turns solves with a pinned operator into those of the Lagrange multiplier formulation.

    With the null vectors Z and the mass matrix M, that is ``A y + M Z mu = b, Z' M y = 0``: the
    state is L2-orthogonal to Z, and the part of the load that admits no solution is taken off as a
    source in the span of Z. Collective, as are the methods.

    Args:
        comm: The ranks.
        vectors: Z, one null vector in each row.
        weigh: Multiplies each row of a block by M.
    """

    def __init__(self, comm: MPI.Comm, vectors: Floats, weigh: Callable[[Floats], Floats]) -> None:
        self._comm = comm
        self._pins = _pivots(comm, vectors, 1e-8)
        # In echelon form, vectors that can live on separate bodies do. Otherwise the rounding of a
        # large body's load would be spread over a small one.
        values = total(comm, vectors @ self._pins.T)
        sizes = np.abs(values).max(axis=1)
        mixture = np.linalg.inv(values / sizes[:, None]) / sizes
        basis = mixture @ vectors
        basis[np.abs(basis) < 1e-14 * (np.abs(mixture) @ np.abs(vectors))] = 0.0
        self._given, self._left, self._right, self._weighted = vectors, basis, basis, weigh(basis)

    def pin(self, rows: Rows) -> Rows:
        """Check that the vectors are null, and make a matrix regular by a few entries."""
        comm, layout = self._comm, Layout(self._comm, rows.shape[0])
        entries = Entries(comm, rows)
        for vector, image in zip(self._given, entries.matrix.dot(self._given), strict=True):
            if anywhere(comm, (np.abs(image) > 1e-11 * entries.ceiling(vector, False)).any()):
                raise InputError("nullspace has a vector that the operator a does not map to zero.")
        stiffness = entries.sizes[False] / entries.units[False]
        stiffness[stiffness == 0] = 1.0
        # A stiff part that hung on a pin in a soft one would be all but free.
        self._pins = _pivots(comm, self._right * np.sqrt(stiffness), 0.0)
        dofs = np.flatnonzero(self._pins.any(axis=0))
        added = np.copysign(stiffness[dofs], entries.diagonal[dofs] + 0.0)
        return with_diagonal(rows.copy(), int(layout.starts[comm.rank]), dofs, added)

    def find_left(self, solver: Solver) -> None:
        """The null vectors of the transpose are the pinned operator's answers to its pins."""
        self._left = solver.solve(self._pins.copy(), transposed=True)

    def solve(self, solve: Callable[[Floats], Floats], block: Floats, transposed: bool) -> Floats:
        left, right = (self._right, self._left) if transposed else (self._left, self._right)
        solutions = solve(self._without(block, self._weighted, left))
        return self._without(solutions, right, self._weighted)

    def consistent(self, load: Floats) -> Floats:
        """The load less the multiplier's source. It is zero where the formulation holds."""
        return np.asarray(self._without(load[None], self._weighted, self._right)[0])

    def orthogonal(self, state: Floats) -> Floats:
        return np.asarray(self._without(state[None], self._right, self._weighted)[0])

    def _without(self, block: Floats, directions: Floats, tests: Floats) -> Floats:
        """``block`` less the sum of ``directions`` that makes it orthogonal to ``tests``."""
        pairing = total(self._comm, tests @ directions.T)
        amounts = np.linalg.solve(pairing, total(self._comm, tests @ block.T))
        projected: Floats = block - amounts.T @ directions
        return projected


def orthonormal(comm: MPI.Comm, vectors: Floats, name: str) -> Floats:
    """An orthonormal basis of the span of the rows of ``vectors``. Collective."""
    basis = vectors.copy()
    for k, vector in enumerate(basis):
        before = total(comm, vector @ vector)
        for _ in range(2):  # The second pass removes the rounding of the first.
            vector -= total(comm, basis[:k] @ vector) @ basis[:k]
        after = total(comm, vector @ vector)
        if not after > 1e-24 * before:
            raise InputError(f"{name} must hold linearly independent, non-zero vectors.")
        vector /= np.sqrt(after)
    return basis


def _pivots(comm: MPI.Comm, vectors: Floats, tolerance: float) -> Floats:
    """The indicators of dofs at which the vectors are well independent, by Gram-Schmidt."""
    pins, first = np.zeros_like(vectors), 0.0
    rest = vectors / np.sqrt(total(comm, (vectors**2).sum(axis=1)) + 1e-300)[:, None]
    for pin in pins:
        norms = np.linalg.norm(rest, axis=0)
        largest, owner = comm.allreduce((norms.max(initial=0.0), comm.rank), op=MPI.MAXLOC)
        first = first or largest
        if not largest > tolerance * first:
            raise InputError("nullspace must hold linearly independent, non-zero vectors.")
        if comm.rank == owner:
            pin[norms.argmax()] = 1.0
        direction = total(comm, rest @ pin) / largest
        rest = rest - np.outer(direction, direction @ rest)
    return pins
