"""Collective destruction of PETSc objects whose owner was dropped without ``close()``.

Ranks collect garbage at different moments, while destroying a factorisation needs them all. So a
dropped owner only marks its objects, and the next owner on the same ranks destroys those that
every rank has marked.
"""

from __future__ import annotations

import weakref
from typing import Any

from mpi4py import MPI

from ..handles import Mesh
from ..parallel.sharing import total

_LIVING: list[PetscObjects] = []


class PetscObjects:
    """PETSc objects that end with ``owner``. Collective.

    Args:
        owner: The object whose end releases them.
        comm: Their communicator.
        mesh: Kept until then, because it owns ``comm``.
    """

    def __init__(self, owner: object, comm: MPI.Comm, mesh: Mesh) -> None:
        self.comm, self._mesh = comm, mesh
        self._objects: list[Any] = []
        self.dropped = False
        if comm.size > 1:
            _sweep(comm)
            _LIVING.append(self)
        weakref.finalize(owner, self._drop).atexit = False

    def keep(self, petsc: Any) -> Any:
        self._objects.append(petsc)
        return petsc

    def release(self, *objects: Any) -> None:
        """Destroy some of the objects now. Collective."""
        self._objects = [kept for kept in self._objects if not any(kept is o for o in objects)]
        for petsc in objects:
            petsc.destroy()

    def destroy(self) -> None:
        """Destroy the objects now. Collective."""
        while self._objects:
            self._objects.pop().destroy()
        if self in _LIVING:
            _LIVING.remove(self)

    def _drop(self) -> None:
        self.dropped = True
        if self not in _LIVING:
            self.destroy()


def _sweep(comm: MPI.Comm) -> None:
    alike = (MPI.IDENT, MPI.CONGRUENT)
    peers = [h for h in _LIVING if MPI.Comm.Compare(h.comm, comm) in alike]
    for objects, in_use in zip(peers, total(comm, [not h.dropped for h in peers]), strict=True):
        if not in_use:
            objects.destroy()
