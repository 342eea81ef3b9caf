"""The real numbers by which the package sees a function of DOLFINx.

Usually they are its owned dofs. On a complex build each dof is a pair (`forms.pairs`), unless the
function is piecewise constant. A ``Constant`` that is a control has its numbers on the root. In the
package's copies of the forms, a continuous function with those values everywhere takes its place,
since UFL differentiates only by functions. `stand_ins` makes it a constant again for the compiler.
"""

from __future__ import annotations

import numpy as np
import ufl

from ...core.arrays import Floats
from ...forms import blocks, pairs
from ...handles import Constant, Expression, Function, Mesh, Space
from ...linalg.scalars import IS_COMPLEX
from .. import compat

# The attributes that tie a constant to the space of its stand-ins, and that mark such a space.
_SPACE, _MARK = "tv_dolfinx_space", "tv_dolfinx_number"
# Those that hold a stand-in's value as a constant, and that mark a function as the package's own.
_VALUE, _PRIVATE = "tv_dolfinx_value", "tv_dolfinx_private"


def number_space(constant: Constant) -> Space:
    """The space of the functions that stand in for a constant. Collective the first time."""
    if _SPACE not in vars(constant):
        space = _summing_to_one(compat.mesh_of(constant), constant.ufl_shape)
        setattr(space, _MARK, {constant.ufl_domain().ufl_id(): space})
        setattr(constant, _SPACE, space)
    return vars(constant)[_SPACE]


def moved(space: Space, msh: Mesh) -> Space:
    """A space like a `number_space`, on any mesh. Collective the first time."""
    # The hash of a domain may change on DOLFINx 0.5, and on some ranks only. Its number does not.
    by_mesh, domain = getattr(space, _MARK), msh.ufl_domain().ufl_id()
    if domain not in by_mesh:
        by_mesh[domain] = _summing_to_one(msh, ufl.TestFunction(space).ufl_shape)
    return by_mesh[domain]


def _summing_to_one(msh: Mesh, shape: tuple[int, ...]) -> Space:
    family, degree = ("Lagrange", 1) if msh.topology.dim else ("DG", 0)
    return compat.function_space(msh, family, degree, shape)


def private_function(space: Space, name: str) -> Function:
    """A zero function for the package's copies of the forms."""
    function = compat.fem.Function(space, name=name)
    setattr(function, _PRIVATE, True)
    if is_number(space):
        zero = np.zeros(function.ufl_shape, dtype=function.x.array.dtype)
        setattr(function, _VALUE, compat.fem.Constant(space.mesh, zero))
    return function


def is_private(terminal: Expression) -> bool:
    """Whether it is a `private_function`, and so no part of the user's data."""
    return hasattr(terminal, _PRIVATE)


def constant_of(item: Expression) -> Expression:
    """The constant with a stand-in's value. Anything else is returned as it is."""
    return getattr(item, _VALUE, item)


def storage(item: Expression) -> Floats:
    """The numbers of a function or a constant. Every rank has those of a stand-in."""
    return compat.storage(constant_of(item))


def space_of(function: Function) -> Space | None:
    """The space of a function, or of a constant that has been made a control."""
    if isinstance(function, compat.fem.Constant):
        return vars(function).get(_SPACE)
    return function.function_space if isinstance(function, compat.fem.Function) else None


def is_number(space: Space) -> bool:
    """Whether it is a `number_space`."""
    return hasattr(space, _MARK)


def components(space: Space) -> int:
    """See `Backend.components`."""
    if not hasattr(space, "dofmap") or len(space.component()) or compat.is_real(space):
        return 0
    degree, size = space.ufl_element().degree, int(space.dofmap.bs)
    shapes = [(size,), ()] if size == 1 else [(size,)]
    plain = ufl.TestFunction(space).ufl_shape in shapes and space.dofmap.dof_layout.num_dofs == 1
    return size if plain and (degree() if callable(degree) else degree) == 0 else 0


def width(space: Space) -> int:
    """How many real numbers each dof is."""
    return 2 if IS_COMPLEX and not (is_number(space) or components(space)) else 1


def num_dofs(space: Space) -> int:
    """How many dofs this rank owns."""
    if is_number(space):
        return 0 if space.mesh.comm.rank else int(space.dofmap.index_map_bs)
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def num_owned(space: Space) -> int:
    """How many real numbers those are."""
    return width(space) * num_dofs(space)


def read(function: Function) -> Floats:
    space, holder = space_of(function), blocks.holder_of(function)
    if holder is not function:  # A function in a real space, whose dofs any rank may own.
        shares = holder.function_space.mesh.comm.allgather(read(holder))
        return np.concatenate(shares)[: num_dofs(space)]
    dofs = storage(function).reshape(-1)[: num_dofs(space)]
    return pairs.as_pairs(dofs) if width(space) == 2 else np.array(dofs.real)


def write(function: Function, values: Floats) -> None:
    """Collective."""
    space = space_of(function)
    assert space is not None
    if is_number(space):
        values = space.mesh.comm.bcast(values)
        compat.storage(function).reshape(-1, len(values))[:] = values
        storage(blocks.holder_of(function)).reshape(-1, len(values))[:] = values
        return
    dofs = pairs.as_numbers(values) if width(space) == 2 else values
    function.x.array[: len(dofs)] = dofs
    function.x.scatter_forward()
