"""The facets of each cell: their global indices and their true measures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl

from ...core.arrays import Floats, Ints
from ...errors import InputError
from ...forms.backend import scalar_type
from ...forms.dual_graph import edge_lengths, simplex_facet_measures
from ...handles import Expression, Mesh, MeshTags, Space
from ...interface import validation
from .. import compat

_CHUNK = 20_000  # Cells evaluated at once, to bound the memory.


def owned_cells(space: Space) -> Ints:
    """The cell of each owned dof of a DG0 space."""
    size = space.dofmap.index_map.size_local
    cells = np.empty(size, dtype=np.int32)
    cells[compat.cell_dofs(space)[:size, 0]] = np.arange(size)
    return cells


def cell_facets(msh: Mesh) -> Ints:
    """The local facets of each local cell, one cell to a row. Collective."""
    tdim, name = msh.topology.dim, compat.cell_type(msh).name
    if name not in ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron"):
        raise InputError(
            f"The control's mesh has {name} cells, which are not supported. Use intervals, "
            "triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    msh.topology.create_entities(tdim - 1)
    msh.topology.create_connectivity(tdim, tdim - 1)
    per_cell = len(basix.topology(compat.cell_type(msh))[tdim - 1])
    return np.asarray(msh.topology.connectivity(tdim, tdim - 1).array).reshape(-1, per_cell)


def global_facets(msh: Mesh) -> Ints:
    """The global index of each local facet, ghosts included."""
    index_map = msh.topology.index_map(msh.topology.dim - 1)
    return compat.global_numbers(index_map)


def facet_measures(msh: Mesh, cells: Ints, weight: Expression | float | None) -> Floats:
    """The integral of ``weight`` over each facet of ``cells``; -1 where it is negative."""
    if hasattr(weight, "indices"):
        return (
            facet_measures(msh, cells, None) * _tagged_weights(msh, weight)[cell_facets(msh)[cells]]
        )
    cell, degree = compat.cell_type(msh), compat.coordinate_element(msh).degree
    if isinstance(weight, ufl.classes.Expr) and not ufl.domain.extract_domains(weight):
        weight = validation.positive(weight, "weight")
    if weight is None or isinstance(weight, float):
        factor, weight = weight or 1.0, None
        if degree == 1 and cell.name != "hexahedron":
            return factor * _straight_measures(msh, cell, compat.cell_nodes(msh)[cells])
        return factor * _integrated_measures(msh, cells, None)
    if weight.ufl_shape != () or list(ufl.domain.extract_domains(weight)) != [msh.ufl_domain()]:
        raise InputError("weight must be scalar, and on the control's own mesh, or that of space.")
    _require_facet_values(weight)
    return _integrated_measures(msh, cells, weight)


def _tagged_weights(msh: Mesh, tags: MeshTags) -> Floats:
    """The value of each local facet's tag, on whichever rank it was given, or else one."""
    own = compat.cpp_object(getattr(tags, "topology", msh.topology))
    if tags.dim != msh.topology.dim - 1 or own is not compat.cpp_object(msh.topology):
        raise InputError(
            "Tags as weight must be on the facets of the control's own mesh, or that of space."
        )
    if tags.values.dtype.kind != "f":
        raise InputError(
            "The values of tags as weight are the weights, so they must be floats. To free the "
            "facets with the tag 7, pass mesh.meshtags(msh, tags.dim, tags.find(7), 0.0)."
        )
    cell_facets(msh)  # This creates the facets.
    local = global_facets(msh)
    given = msh.comm.allgather((local[tags.indices], np.array(tags.values)))
    numbers, values = map(np.concatenate, zip(*given, strict=True))
    _, here, there = np.intersect1d(local, numbers, return_indices=True)
    weights = np.ones(len(local))
    weights[here] = values[there]
    return weights


def is_quadrature(element: Any) -> bool:
    """Whether an element, or a part of it, has values at its quadrature points only."""
    parts, own = element.sub_elements, compat.family_name(element).lower() == "quadrature"
    return own or any(map(is_quadrature, parts() if callable(parts) else parts))


def _require_facet_values(weight: Expression | float | None) -> None:
    classes = ufl.classes
    for node in ufl.corealg.traversal.unique_pre_traversal(weight):
        if isinstance(node, classes.Coefficient) and is_quadrature(node.ufl_element()):
            raise InputError(
                "weight has a function in a quadrature space, which has no values on facets. "
                "Project it into a Lagrange or DG space."
            )
        refused = classes.Argument | classes.Restricted | classes.GeometricFacetQuantity
        if isinstance(node, refused) and not isinstance(node, classes.FacetNormal):
            raise InputError(
                "weight must be an expression in functions, constants, the position and the "
                f"normal, but has a {type(node).__name__} in it."
            )


def _straight_measures(msh: Mesh, cell: Any, nodes: Ints) -> Floats:
    x = msh.geometry.x
    if cell.name != "quadrilateral":
        return simplex_facet_measures(x, nodes)
    ends = np.array(basix.topology(cell)[1])
    return edge_lengths(x, nodes, ends)


def _integrated_measures(msh: Mesh, cells: Ints, weight: Expression | float | None) -> Floats:
    cell, tdim = compat.cell_type(msh), msh.topology.dim
    facets = np.asarray(basix.geometry(cell))[np.array(basix.topology(cell)[tdim - 1])]
    tangents = facets[:, 1:tdim] - facets[:, :1]
    points, weights = np.zeros((1, 0)), np.ones(1)
    if tdim > 1:
        shapes = {2: "interval", 3: "triangle", 4: "quadrilateral"}
        curved = compat.coordinate_element(msh).degree > 1
        order = 15 if tdim == 2 else 10 if curved else 7
        points, weights = compat.quadrature(getattr(basix.CellType, shapes[facets.shape[1]]), order)
    reference = (facets[:, :1] + points @ tangents).reshape(-1, tdim)
    jacobians = compat.evaluator(ufl.Jacobian(msh.ufl_domain()), reference, msh)
    samples = None if weight is None else _sampler(weight, reference, msh)

    measures = np.empty((len(cells), len(facets)))
    for first in range(0, len(cells), _CHUNK):
        chunk = cells[first : first + _CHUNK]
        shape = (len(chunk), len(facets), len(weights))
        jacobian = jacobians(chunk).reshape(*shape, -1, tdim)
        spans = [np.einsum("cfqgt,ft->cfqg", jacobian, t) for t in tangents.transpose(1, 0, 2)]
        density = np.ones(shape)
        if spans:
            density = np.linalg.norm(spans[0] if tdim == 2 else np.cross(*spans), axis=-1)
        values = np.ones(shape) if samples is None else samples(chunk).reshape(shape)
        # A function that vanishes on a facet is rounding there, beside its values on the others.
        largest = np.abs(values).max(axis=(1, 2), keepdims=True)
        vanishes = (np.abs(values) < 1e-14 * largest).all(axis=2)
        integrals = np.where((values >= 0).all(axis=2), (density * values) @ weights, -1.0)
        measures[first : first + _CHUNK] = np.where(vanishes, 0.0, integrals)
    return measures


def _sampler(weight: Expression, points: Floats, msh: Mesh) -> Callable[[Ints], Floats]:
    """Evaluates a weight in some cells, at as many reference points on each facet in turn."""
    domain = msh.ufl_domain()
    # A new FacetNormal need not hash as the weight's own does, since FFCx 0.5 alters the domain.
    normals = ufl.algorithms.extract_type(weight, ufl.classes.FacetNormal)
    if not normals:
        return compat.evaluator(weight, points, msh)
    # An expression has no facets. So the normal is mapped from that of the reference cell.
    cell, tdim = compat.cell_type(msh), msh.topology.dim
    vertices, outward = np.asarray(basix.geometry(cell)), []
    for corners in vertices[np.array(basix.topology(cell)[tdim - 1])]:
        normal = np.linalg.svd(corners - corners[0])[2][-1]
        outward.append(normal * np.sign(normal @ (corners[0] - vertices.mean(axis=0))))
    reference = compat.fem.Constant(msh, np.zeros(tdim, dtype=scalar_type()))
    mapped = ufl.dot(reference, ufl.JacobianInverse(domain))
    unit = ufl.real(mapped / ufl.sqrt(ufl.dot(mapped, mapped)))
    evaluate = compat.evaluator(ufl.replace(weight, dict.fromkeys(normals, unit)), points, msh)

    def sample(cells: Ints) -> Floats:
        sides = []
        for number, normal in enumerate(outward):
            reference.value[:] = normal
            sides.append(evaluate(cells).reshape(len(cells), len(outward), -1)[:, number])
        return np.stack(sides, axis=1)

    return sample
