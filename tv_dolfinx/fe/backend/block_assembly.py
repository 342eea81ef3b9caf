"""Assembling blocked forms, whose blocks are compiled one by one, each on its own mesh."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.blocks import BlockFunction, BlockSpace
from ...handles import DirichletBC, Form, Mat, Space
from ...linalg.entries import to_petsc
from ...parallel.numbering import Numbering
from .. import compat
from . import dofs
from .dofs import num_owned
from .single_assembly import Piece


def main_part(space: Space) -> Space:
    """The first part whose mesh has the highest dimension."""
    return max(blocks.spaces(space), key=lambda part: part.mesh.topology.dim)


def owned_sizes(space: Space) -> list[int]:
    """How many real numbers this rank owns of each part."""
    if not isinstance(space, BlockSpace):
        return [num_owned(space)]
    copies = [space.comm.rank > 0 and part.mesh.comm.size == 1 for part in space.parts]
    return [0 if copy else num_owned(p) for copy, p in zip(copies, space.parts, strict=True)]


def comm_of(space: Space) -> MPI.Comm:
    comm: MPI.Comm = space.comm if isinstance(space, BlockSpace) else space.mesh.comm
    return comm


def block_space(function: BlockFunction, parts: list[Space], name: str) -> BlockSpace:
    """The product of the spaces of a user's list of functions, checked."""
    if not function:
        raise InputError(f"{name} must be a function or a list of them, but is an empty list.")
    if len(set(map(id, function))) < len(function):
        raise InputError(f"{name} holds one function twice. Each part needs its own.")
    if isinstance(function, blocks.Controls):
        return BlockSpace(tuple(parts), function.comm)
    compat.require_blocks(name)
    comm = parts[0].mesh.comm
    if any(
        MPI.Comm.Compare(comm, part.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT) for part in parts
    ):
        raise InputError(f"The meshes of the functions in {name} must share their ranks.")
    return BlockSpace(tuple(parts), comm)


def by_part(bcs: list[DirichletBC], state: BlockFunction) -> list[list[DirichletBC]]:
    """The conditions on each part. What is none of theirs goes to the first, to be refused."""
    spaces = [compat.cpp_object(part.function_space) for part in state]
    sorted_out: list[list[DirichletBC]] = [[] for _ in state]
    for bc in bcs:
        found = []
        if hasattr(compat.cpp_object(bc), "dof_indices"):
            own = compat.cpp_object(bc.function_space)
            found = [index for index, space in enumerate(spaces) if space.contains(own)]
        if len(found) > 1:
            raise InputError(
                f"A condition in bcs could be on state[{found[0]}] or on state[{found[1]}], which "
                "are in one space. Give each part a space of its own, with V.clone()."
            )
        sorted_out[found[0] if found else 0].append(bc)
    return sorted_out


class CompiledBlocks:
    """A form as a sum of ``pieces``, each in one block and on one mesh. Collective throughout."""

    def __init__(self, pieces: list[Form], compile_piece: Callable[[Form], Piece]) -> None:
        self._pieces = [compile_piece(piece) for piece in pieces]
        self._blocks = [[int(a.part() or 0) for a in piece.arguments()] for piece in pieces]
        self._spaces = [blocks.whole_space(argument) for argument in pieces[0].arguments()]
        self._numberings = [Numbering(comm_of(s), owned_sizes(s)) for s in self._spaces]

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
        comm = tests.layout.comm
        # Dirichlet conditions and factorisations need a stored diagonal, even in a zero block.
        own = np.arange(tests.layout.local_size if self._spaces[0] == self._spaces[1] else 0)
        triplets = [(np.zeros(len(own)), own, own + trials.layout.starts[comm.rank])]
        for (row, column), piece in zip(self._blocks, self._pieces, strict=True):
            data, local, indices = piece.entries()
            triplets.append((data, tests.starts[row] + local, trials.in_whole(column, indices)))
        data, *places = map(np.concatenate, zip(*triplets, strict=True))
        shape = tests.layout.local_size, trials.layout.size
        rows = scipy.sparse.csr_matrix((data, tuple(places)), shape=shape)
        space, block_size = self._spaces[0], 1
        if space == self._spaces[1] and not isinstance(space, BlockSpace):
            block_size = dofs.width(space) * space.dofmap.index_map_bs
        return to_petsc(rows, tests.layout, trials.layout, block_size)
