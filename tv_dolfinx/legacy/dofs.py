"""The real numbers by which the package sees a function of dolfin, or an unknown number.

An unknown number is a function in a real space. The package has its values on the root, though
dolfin has them on the last rank. A ``Constant`` has no mesh, so it can be an unknown only if the
package has made it, as it does for the numbers of a tape.
"""

from __future__ import annotations

from typing import Any

import dolfin
import numpy as np

from ..core.arrays import Floats
from ..forms import blocks
from ..handles import Constant, Function, Mesh, Space

# The attributes of a constant that hold its mesh, and its real space once it is a control.
_MESH, _SPACE = "tv_dolfinx_mesh", "tv_dolfinx_space"


def constant_on(msh: Mesh, value: float | Floats) -> Constant:
    """A constant that remembers a mesh."""
    constant = dolfin.Constant(value)
    setattr(constant, _MESH, msh)
    return constant


def space_of(item: object) -> Space | None:
    """The space of a function, or of a constant with a mesh. Collective the first time."""
    if isinstance(item, dolfin.Function):
        return item.function_space()
    if not isinstance(item, dolfin.Constant) or not hasattr(item, _MESH):
        return None
    if not hasattr(item, _SPACE):
        setattr(item, _SPACE, _real_space(item))
    return getattr(item, _SPACE)


def _real_space(constant: Constant) -> Space:
    msh, ordering = getattr(constant, _MESH), dolfin.parameters["dof_ordering_library"]
    # Some releases of SCOTCH fail on a rank that owns no dof.
    dolfin.parameters["dof_ordering_library"] = "Boost"
    try:
        return dolfin.FunctionSpace(msh, constant.ufl_element().reconstruct(cell=msh.ufl_cell()))
    finally:
        dolfin.parameters["dof_ordering_library"] = ordering


def is_number(space: Space) -> bool:
    """Whether it is a real space."""
    return isinstance(space, dolfin.FunctionSpace) and space.ufl_element().family() == "Real"


def components(space: Space) -> int:
    """See `Backend.components`."""
    if not isinstance(space, dolfin.FunctionSpace) or len(space.component()):
        return 0
    element = space.ufl_element()
    if element.degree() != 0 or element.family() in ("Real", "Mixed"):
        return 0
    shape = element.value_shape()
    return int(np.prod(shape)) if len(shape) < 2 else 0


def num_owned(space: Space) -> int:
    """How many dofs this rank owns."""
    if is_number(space):
        return 0 if space.mesh().mpi_comm().rank else int(space.dim())
    first, last = space.dofmap().ownership_range()
    return int(last - first)


def owned(space: Space, vector: Any) -> Floats:
    """This rank's share of one of dolfin's vectors. Collective."""
    values = np.asarray(vector.get_local())
    if not is_number(space):
        return values
    return np.concatenate(space.mesh().mpi_comm().allgather(values))[: num_owned(space)]


def read(function: Function) -> Floats:
    """Collective."""
    space, holder = space_of(function), blocks.holder_of(function)
    if isinstance(holder, dolfin.Constant):
        return np.array(holder.values()[: num_owned(space)])
    return owned(space, holder.vector())


def write(function: Function, values: Floats) -> None:
    """Collective."""
    space, holder = space_of(function), blocks.holder_of(function)
    assert space is not None
    if is_number(space):
        values = space.mesh().mpi_comm().bcast(values)
        if isinstance(holder, dolfin.Constant):
            # The method of dolfin-adjoint's own class would extend the tape.
            dolfin.Constant.assign(holder, dolfin.Constant(values.reshape(holder.ufl_shape)))
            return
        values = values[slice(*holder.vector().local_range())]
    holder.vector().set_local(values)
    holder.vector().apply("insert")
