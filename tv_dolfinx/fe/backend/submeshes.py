"""A guard for forms with functions on a submesh.

DOLFINx integrates such a function over entities that the submesh does not have without complaint,
and reads memory that belongs to something else.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from ...core.arrays import Ints
from ...errors import InputError
from ...handles import EntityMaps, Form, Integral, Mesh
from ...parallel.sharing import anywhere
from .. import compat


def require_covered(form: Form, entity_maps: EntityMaps) -> None:
    """Check that every integral stays within the meshes of its functions. Collective."""
    for integral in form.integrals():
        msh = integral.ufl_domain().ufl_cargo()
        for domain in _domains(integral):
            if domain == integral.ufl_domain():
                continue
            if not entity_maps:
                raise InputError(
                    "A form has functions on more than one mesh: pass the PDE "
                    f"{compat.entity_maps_usage()}."
                )
            compat.require_entity_maps(entity_maps)
            submesh = domain.ufl_cargo()
            entities = _entities(integral, msh, submesh.topology.dim)
            if anywhere(msh.comm, (compat.to_submesh(entity_maps, submesh, entities) < 0).any()):
                raise InputError(
                    "A function on a submesh is integrated beyond that submesh. Restrict the "
                    "measure to its tag, as in u * v * dx(tag), and put other terms in integrals "
                    "of their own."
                )


def _domains(integral: Integral) -> list[Any]:
    """The meshes of what is integrated, apart from constants, which are numbers on any mesh."""
    terminals = ufl.algorithms.extract_type(integral.integrand(), ufl.classes.Terminal)
    fields = [item for item in terminals if not isinstance(item, ufl.classes.Constant)]
    found = {domain for item in fields for domain in ufl.domain.extract_domains(item)}
    return sorted(found, key=lambda domain: domain.ufl_id())


def _entities(integral: Integral, msh: Mesh, dim: int) -> Ints:
    """The owned entities of dimension ``dim`` that an integral touches, as far as tags tell."""
    topology, kind, tags = msh.topology, integral.integral_type(), integral.subdomain_data()
    own_dim = topology.dim - (kind != "cell")
    if (integral.subdomain_id() != "everywhere" and not hasattr(tags, "indices")) or dim < own_dim:
        return np.empty(0, dtype=np.int32)
    topology.create_connectivity(own_dim, topology.dim)
    entities = np.arange(topology.index_map(own_dim).size_local, dtype=np.int32)
    if kind != "cell":
        exterior = np.isin(entities, compat.exterior_facets(topology))
        entities = entities[exterior == (kind == "exterior_facet")]
    if integral.subdomain_id() != "everywhere":
        tagged = tags.indices[np.isin(tags.values, integral.subdomain_id())]
        entities = np.intersect1d(entities, tagged)
    if dim > own_dim:
        cells = topology.connectivity(own_dim, dim)
        entities = cells.array[cells.offsets[entities]]
    return entities.astype(np.int32)
