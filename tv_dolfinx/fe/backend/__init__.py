"""The `Backend` of DOLFINx: dofs, facets and assembly."""
