"""Solves with a singular operator whose null space is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..graph.arrays import Floats
from ..solvers.parallel import anywhere, total


class NullSpace:
    """Turns solves with a pinned operator into those of the Lagrange multiplier formulation.

    With the null vectors Z and the mass matrix M, that is ``A y + M Z mu = b, Z' M y = 0``: the
    state is L2-orthogonal to Z, and the part of the load that admits no solution is taken off as a
    source in the span of Z. Collective, as are the methods.

    Args:
        comm: The ranks.
        vectors: Z, one null vector in each row.
        weighted: M Z, likewise.
    """

    def __init__(self, comm: MPI.Comm, vectors: Floats, weighted: Floats) -> None:
        self._comm, self._right, self._weighted = comm, vectors, weighted
        self._left = vectors
        self._pins = np.zeros_like(vectors)
        # Pivoted Gram-Schmidt picks dofs at which the null vectors are well independent.
        rest = vectors / np.sqrt(total(comm, (vectors**2).sum(axis=1)) + 1e-300)[:, None]
        first = 0.0
        for pin in self._pins:
            norms = np.linalg.norm(rest, axis=0)
            largest, owner = comm.allreduce((norms.max(initial=0.0), comm.rank), op=MPI.MAXLOC)
            first = first or largest
            if not largest > 1e-8 * first:
                raise InputError("nullspace must hold linearly independent, non-zero vectors.")
            if comm.rank == owner:
                pin[norms.argmax()] = 1.0
            direction = total(comm, rest @ pin) / largest
            rest = rest - np.outer(direction, direction @ rest)

    def pin(self, matrix: Any) -> None:
        """Check that the vectors are null, and make a PETSc matrix regular by a few entries."""
        x, b = matrix.createVecs()
        size, null = matrix.norm(3), True  # 3 is the maximum norm.
        for vector in self._right:
            x.array_w[:] = vector
            matrix.mult(x, b)
            null &= b.norm(3) <= 1e-11 * size * x.norm(3)
        matrix.getDiagonal(x)
        x.array_w[:] = x.array_r + size * self._pins.sum(axis=0)
        matrix.setDiagonal(x)
        x.destroy()
        b.destroy()
        if anywhere(self._comm, not null):
            matrix.destroy()
            raise InputError("nullspace has a vector that the operator a does not map to zero.")

    def find_left(self, solve_transposed: Callable[[Floats], Floats]) -> None:
        """The null vectors of the transpose are the pinned operator's answers to its pins."""
        self._left = np.stack([solve_transposed(pin) for pin in self._pins])

    def solve(self, solve: Callable[[Floats], Floats], block: Floats, transposed: bool) -> Floats:
        left, right = (self._right, self._left) if transposed else (self._left, self._right)
        solutions = solve(self._without(block, self._weighted, left))
        return self._without(solutions, right, self._weighted)

    def _without(self, block: Floats, directions: Floats, tests: Floats) -> Floats:
        """``block`` less the sum of ``directions`` that makes it orthogonal to ``tests``."""
        pairing = total(self._comm, tests @ directions.T)
        amounts = np.linalg.solve(pairing, total(self._comm, tests @ block.T))
        projected: Floats = block - amounts.T @ directions
        return projected
