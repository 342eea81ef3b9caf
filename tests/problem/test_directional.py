"""Weights that depend on the direction of a jump, or are zero on some facets."""

import uuid

import cases
import dense
import numpy as np
import pytest
import reference
import ufl
from cases import WORLD, fem, function, mesh, serially, solve

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def layered(msh):
    n = ufl.FacetNormal(msh)
    return ufl.sqrt(n[0] ** 2 + 0.04 * n[1] ** 2)


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
def test_the_reference_value(ghosts):
    msh = cases.crossed(16, ghost_mode=ghosts)
    dense.assert_solves(cases.castle(msh, weight=layered(msh)), reference.DIRECTIONAL)


def optimum(s, weight, boundary=False):
    D = s.alpha * dense.jump_matrix(s.U, weight, boundary)
    return dense.optimum([(dense.pde_map(s), dense.form_misfit(s.misfit, s.y))], D)


MESHES = {
    "triangles": lambda comm: cases.irregular(5, comm),
    "hexahedra": lambda comm: cases.box(4, comm, cell_type=mesh.CellType.hexahedron),
    "tetrahedra": lambda comm: cases.box(3, comm),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_two_sides_are_averaged_and_the_boundary_has_its_outer_normal(name):
    def weight(msh):
        n = ufl.FacetNormal(msh)
        return 1.5 + n[0] * (1 + ufl.SpatialCoordinate(msh)[1]) / 2 + n[1] ** 2

    def best(comm):
        s = cases.poisson(MESHES[name](comm))
        return optimum(s, weight(s.msh), boundary=True)

    msh = MESHES[name](WORLD)
    dense.assert_optimal(
        solve(cases.castle(msh, weight=weight(msh), boundary=True)), serially(best)
    )


@pytest.mark.serial
def test_a_form_may_be_compiled_after_the_weight_is_made():
    msh = cases.crossed(2)
    weight = layered(msh)
    hash(weight)  # UFL keeps it.
    fem.form(uuid.uuid4().int / 2**128 * ufl.dx(domain=msh))  # No cache has this form.
    found = solve(cases.castle(msh, weight=weight))
    expected = solve(cases.castle(msh, weight=layered(msh)))
    assert found.objective == pytest.approx(expected.objective, rel=3e-8)


def on_interface(x):
    return np.isclose(np.abs(x[0]), 0.5)


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
def test_jumps_are_free_on_tagged_facets(ghosts):
    def best(comm):
        s = cases.poisson(cases.crossed(4, comm))
        D = s.alpha * dense.jump_matrix(s.U)
        x = s.U.tabulate_dof_coordinates()[:, 0]
        crosses = D @ (np.abs(x) < 0.5) != 0
        return dense.optimum([(dense.pde_map(s), dense.form_misfit(s.misfit, s.y))], D[~crosses])

    msh = cases.crossed(4, ghost_mode=ghosts)
    found = mesh.locate_entities(msh, 1, on_interface)
    owned = found[found < msh.topology.index_map(1).size_local]  # Ghosts need no tag.
    tags = mesh.meshtags(msh, 1, owned, np.zeros(len(owned)))
    dense.assert_solves(cases.castle(msh, weight=tags), serially(best))
    with pytest.raises(tv.InputError, match="must be floats"):
        cases.castle(msh, weight=mesh.meshtags(msh, 1, owned, np.ones(len(owned), np.int32)))


WEIGHTS = {
    "a function": lambda s: function(s.V, lambda x: 1.0 - on_interface(x)),
    "a direction": lambda s: ufl.FacetNormal(s.msh)[0] ** 2,
    "some cells": lambda s: function(s.U, lambda x: 1.0 * (np.hypot(x[0], x[1]) > 0.45)),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_that_vanishes_in_places(name):
    def best(comm):
        s = cases.poisson(cases.crossed(4, comm))
        return optimum(s, WEIGHTS[name](s))

    s = cases.poisson(cases.crossed(4))
    dense.assert_solves(cases.problem_of(s, weight=WEIGHTS[name](s)), serially(best))


def test_a_weight_that_is_negative_on_one_side_or_zero_everywhere():
    s = cases.poisson(cases.crossed(3))
    with pytest.raises(tv.InputError, match="not negative"):
        cases.problem_of(s, weight=0.5 + ufl.FacetNormal(s.msh)[0])
    with pytest.raises(tv.InputError, match="zero on every facet"):
        cases.problem_of(s, weight=function(s.U))
