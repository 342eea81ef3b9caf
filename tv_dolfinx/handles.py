"""Names for the objects of FEniCS and PETSc that the package passes around.

Editors see DOLFINx's classes. Each alias admits any object too, since legacy FEniCS has classes of
its own and those of DOLFINx move from release to release. Nothing is imported at run time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import ufl
    from dolfinx import fem, mesh
    from petsc4py import PETSc

    Function: TypeAlias = fem.Function | Any
    Constant: TypeAlias = fem.Constant | Any
    Space: TypeAlias = fem.FunctionSpace | Any
    Mesh: TypeAlias = mesh.Mesh | Any
    MeshTags: TypeAlias = mesh.MeshTags | Any
    DirichletBC: TypeAlias = fem.DirichletBC | Any
    Form: TypeAlias = ufl.Form | Any
    Integral: TypeAlias = ufl.Integral | Any
    Expression: TypeAlias = ufl.core.expr.Expr | Any
    CompiledForm: TypeAlias = fem.Form | Any
    KSP: TypeAlias = PETSc.KSP | Any
    Mat: TypeAlias = PETSc.Mat | Any
    Vec: TypeAlias = PETSc.Vec | Any
    #: Functions that span a space of states, or PETSc's object for one.
    Span: TypeAlias = list[fem.Function] | PETSc.NullSpace | Any
    #: A list of entity maps, or on DOLFINx 0.9 a dictionary.
    EntityMaps: TypeAlias = list[mesh.EntityMap] | Any
else:
    Function = Constant = Space = Mesh = MeshTags = DirichletBC = Any
    Form = Integral = Expression = CompiledForm = KSP = Mat = Vec = Span = EntityMaps = Any

#: Options for PETSc or for a compiler, by name.
Options: TypeAlias = dict[str, Any]
