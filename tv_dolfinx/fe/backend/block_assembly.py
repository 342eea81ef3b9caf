"""Assembling blocked forms, whose blocks are compiled one by one, each on its own mesh."""

from __future__ import annotations

from mpi4py import MPI

from ...errors import InputError
from ...forms import blocks
from ...forms.block_forms import BlockedForm
from ...forms.blocks import BlockFunction, BlockSpace
from ...handles import DirichletBC, Space
from ...parallel.numbering import Numbering
from .. import compat
from . import dofs
from .dofs import num_owned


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
    blocks.require_distinct(function, name)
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


class CompiledBlocks(BlockedForm):
    """See `BlockedForm`."""

    def _numbering(self, space: Space) -> Numbering:
        return Numbering(comm_of(space), owned_sizes(space))

    def _block_size(self, space: Space) -> int:
        return int(dofs.width(space) * space.dofmap.index_map_bs)
