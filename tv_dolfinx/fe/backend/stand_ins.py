"""Turning the functions that stand in for unknown constants (see `dofs`) into what compiles.

A constant needs no side of a facet, and is a number on any mesh. A function is neither.
"""

from __future__ import annotations

import ufl

from ...errors import InputError
from ...forms.rewriting import kind_of, rebuilt
from ...handles import Expression, Form, Integral
from .. import compat
from . import dofs


def without_stand_ins(form: Form) -> Form:
    """The form, which is on one mesh, with a constant in the place of each stand-in. Collective.

    A test or trial function for a constant becomes one on the mesh of the integrals. Its basis
    functions add up to one, on either side of a facet.
    """
    terminals = [*form.coefficients(), *form.arguments()]
    numbers = [item for item in terminals if dofs.is_number(item.ufl_function_space())]
    if not numbers:
        return form
    msh = compat.mesh_of(form.integrals()[0])
    mapping, arguments = {}, []
    for item in numbers:
        home = item.ufl_function_space()
        if home.mesh.comm.size != msh.comm.size:
            raise InputError(
                "An unknown constant is integrated over a mesh that has other ranks than its own. "
                "Make the constant on a mesh with the ranks of its integrals, such as the state's."
            )
        if kind_of(item) == "Argument":
            mapping[item] = ufl.Argument(dofs.moved(home, msh), item.number(), item.part())
            arguments.append(mapping[item])
        else:
            mapping[item] = dofs.constant_of(item)
    return ufl.Form([_with_sides(i, arguments) for i in ufl.replace(form, mapping).integrals()])


def _with_sides(integral: Integral, arguments: list[Expression]) -> Integral:
    """The integral with a side for each of some arguments, wherever it needs and lacks one."""
    if not integral.integral_type().startswith("interior_facet"):
        return integral
    known: dict[int, Expression] = {}

    def visit(node: Expression) -> Expression:
        if kind_of(node) == "Argument":
            return node("+") if node in arguments else node
        if not node.ufl_operands or isinstance(node, ufl.classes.Restricted):
            return node
        if id(node) not in known:
            known[id(node)] = rebuilt(node, *map(visit, node.ufl_operands))
        return known[id(node)]

    return integral.reconstruct(visit(integral.integrand()))
