"""The graph whose TV hardly depends on the directions of the facets."""

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, function, mesh, serially, solve
from meshes import MESHES

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND
from tv_dolfinx.forms.dual_graph import GatheredGraph

pytestmark = pytest.mark.versions
NO_GHOSTS = mesh.GhostMode.none


def graph_of(msh, **options):
    return GatheredGraph(BACKEND, tv.control_space(msh), isotropic=True, **options).graph


def variation(msh, values, **options):
    u = function(tv.control_space(msh), values)
    graph, gathered = graph_of(msh, **options), cases.everywhere(u)
    return msh.comm.bcast(None if msh.comm.rank else graph.total_variation(gathered))


def rough(x):
    return np.sin(37 * x[0] + 23 * x[1] + 11 * x[2])


def weighted_tags(msh, where, value):
    found = mesh.locate_entities(msh, msh.topology.dim - 1, where)
    return mesh.meshtags(msh, msh.topology.dim - 1, found, np.full(len(found), value))


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("name", MESHES)
def test_the_graph_is_the_same_on_any_ranks(name):
    def figures(comm, ghosts=NO_GHOSTS):
        msh = MESHES[name](comm, ghosts)
        tags = weighted_tags(msh, lambda x: x[0] < 0.21, 0.3)
        plain = tv.total_variation(function(tv.control_space(msh), rough), isotropic=True)
        return plain, variation(msh, rough, weight=tags), comm.bcast(graph_of(msh).num_edges)

    expected = serially(figures)
    for ghosts in cases.GHOSTS:
        assert figures(WORLD, ghosts) == pytest.approx(expected, rel=1e-11)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_graph_follows_the_unit_and_ignores_the_place_of_the_mesh(name):
    msh = MESHES[name](WORLD, NO_GHOSTS)
    u, dim = function(tv.control_space(msh), rough), msh.topology.dim
    before = tv.total_variation(u, isotropic=True)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    msh.geometry.x[:, :dim] = 1e-20 * (msh.geometry.x[:, :dim] @ turn + 100)
    after = tv.total_variation(u, isotropic=True) * 1e20 ** (dim - 1)
    assert after == pytest.approx(before, rel=1e-10)


@pytest.mark.serial
def test_folding_a_surface_changes_nothing_and_nor_does_the_keyword_on_intervals():
    cells, points = cases.grid(4)
    folded = np.column_stack([points.clip(max=[0, 1]), points[:, 0].clip(min=0)])
    flat = variation(cases.from_arrays(WORLD, "triangle", cells, points), rough)
    surface = cases.from_arrays(WORLD, "triangle", cells, folded)
    assert variation(surface, lambda x: rough([x[0] + x[2], x[1], 0])) == pytest.approx(flat)
    u = function(tv.control_space(MESHES["interval"](WORLD, NO_GHOSTS)), rough)
    assert tv.total_variation(u, isotropic=True) == tv.total_variation(u)


PERIODS = {
    "default": (2, {}, 0.05),
    "crossed": (2, {"diagonal": mesh.DiagonalType.crossed}, 0.04),
    "quadrilaterals": (2, {"cell_type": mesh.CellType.quadrilateral}, 0.06),
    "tetrahedra": (3, {}, 0.11),
    "hexahedra": (3, {"cell_type": mesh.CellType.hexahedron}, 0.11),
}


@pytest.mark.parametrize("name", PERIODS)
def test_a_flat_interface_costs_about_its_area_in_every_direction(name):
    dim, options, error = PERIODS[name]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    normals = np.vstack([np.eye(dim), np.random.default_rng(0).normal(size=(8, dim))])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    period = create(WORLD, *[2] * dim, ghost_mode=NO_GHOSTS, **options)
    phi = tv.anisotropy(period, normals, isotropic=True)
    assert np.abs(phi - 1).max() < error
    if WORLD.size == 1:
        one = create(WORLD, *[1] * dim, **options)
        np.testing.assert_allclose(tv.anisotropy(one, normals, isotropic=True), phi, rtol=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["triangle", "tetrahedron"])
def test_no_edge_crosses_a_slit(kind):
    """The slit is the half of the plane x[1] = 0 on which x[0] < 0."""
    whole = cases.crossed(4) if kind == "triangle" else cases.box(4)
    dim = whole.topology.dim
    points, cells = whole.geometry.x[:, :dim], cases.compat.cell_nodes(whole)
    above = points[cells].mean(axis=1)[:, 1:2] > 0
    doubled = above & (points[cells][..., 1] == 0) & (points[cells][..., 0] < 0)
    used, cells = np.unique(cells + len(points) * doubled, return_inverse=True)
    slit = cases.from_arrays(WORLD, kind, cells.reshape(-1, dim + 1), points[used % len(points)])
    graph, x = graph_of(slit), tv.control_space(slit).tabulate_dof_coordinates()
    a, b = x[graph.tails], x[graph.heads]
    a, b = (ends[a[:, 1] * b[:, 1] < 0] for ends in (a, b))
    crossings = (a[:, 0] * b[:, 1] - b[:, 0] * a[:, 1]) / (b[:, 1] - a[:, 1])
    assert 0 < crossings.min() < 0.25


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_a_jump_along_tagged_facets_pays_their_weight(name):
    msh = cases.crossed(4) if name == "triangles" else cases.box(4)
    plain = variation(msh, lambda x: x[0] > 0)
    assert variation(msh, lambda x: x[0] > 0, weight=3.0) == pytest.approx(3 * plain)
    aside = variation(msh, lambda x: x[0] > 0.5)
    for value in (0.0, 0.1, 5.0):
        tags = weighted_tags(msh, lambda x: np.isclose(x[0], 0), value)
        assert variation(msh, lambda x: x[0] > 0, weight=tags) == pytest.approx(value * plain)
        assert variation(msh, lambda x: x[0] > 0.5, weight=tags) == pytest.approx(aside)


def test_a_weight_that_varies_is_taken_where_the_jump_is():
    msh = cases.crossed(16)
    weight = function(cases.space(msh, "Lagrange", 1), lambda x: 2 + x[0] + x[1])
    ratio = variation(msh, lambda x: x[0] > 0.5, weight=weight) / variation(
        msh, lambda x: x[0] > 0.5
    )
    assert ratio == pytest.approx(2.5, rel=0.01)


def options_of(s, everything):
    weight = function(s.V, lambda x: 2 + x[0])
    return {"weight": weight, "boundary": True, "sparsity": 1e-3} if everything else {}


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("name", ["triangle", "tetrahedron"])
def test_the_optimum_is_the_conic_solver_s(name, everything):
    def best(comm):
        s = cases.poisson(cases.irregular(5, comm) if name == "triangle" else cases.box(3, comm))
        options = options_of(s, everything)
        volumes = options.pop("sparsity", 0) * dense.vector(ufl.TestFunction(s.U) * ufl.dx)
        graph, eye = graph_of(s.msh, **options), np.eye(len(volumes) + 1, len(volumes))
        D = s.alpha * graph.weights[:, None] * (eye[graph.tails] - eye[graph.heads])
        D = np.vstack([D, np.diag(volumes)[volumes > 0]])
        return dense.optimum([(dense.pde_map(s), dense.form_misfit(s.misfit, s.y))], D)

    s = cases.poisson(cases.irregular(5) if name == "triangle" else cases.box(3))
    problem, optimum = (
        cases.problem_of(s, isotropic=True, **options_of(s, everything)),
        serially(best),
    )
    for method in cases.METHODS:
        result = solve(problem, method=method)
        dense.assert_optimal(result, optimum)
    assert result.regions == result.history[-1].regions == len(tv.regions(result.control))
    if not everything:
        assert result.tv == pytest.approx(tv.total_variation(result.control, isotropic=True))


@pytest.mark.serial
def test_a_noisy_disc_comes_out_round_and_without_teeth():
    msh = cases.crossed(48, diagonal=mesh.DiagonalType.right)
    U = tv.control_space(msh)
    u, data = function(U), function(U, lambda x: np.hypot(x[0], x[1]) < 0.6)
    disc = data.x.array > 0.5
    data.x.array[:] += np.random.default_rng(0).normal(0, 0.3, len(disc))
    misfit, errors = 0.5 * (u - data) ** 2 * ufl.dx, []
    # Each level moves by alpha times the perimeter over its area.
    pull, area = 0.08 * 2 * np.pi * 0.6, np.pi * 0.6**2
    exact = np.where(disc, 1 - pull / area, pull / (4 - area))
    for isotropic in (False, True):
        solve(tv.TVProblem(tv.Identity(u), misfit, alpha=0.08, isotropic=isotropic))
        errors.append(np.abs(u.x.array - exact).mean())
    assert errors[1] < errors[0] / 2
    facets = GatheredGraph(BACKEND, U).graph
    outline = facets.crossing(u.x.array > 0.4)
    assert np.bincount(np.append(facets.tails[outline], facets.heads[outline])).max() == 1


def test_cells_that_meet_at_a_vertex_are_two_regions():
    s = cases.poisson(cases.crossed(4, cell_type=mesh.CellType.quadrilateral))
    board = function(s.U, lambda x: x[0] * x[1] > 0)
    result = solve(cases.problem_of(s, isotropic=True, bounds=(board, board)))
    assert result.regions == result.history[-1].regions == 4


def test_a_run_resumes_from_its_checkpoint(folder):
    problem = cases.castle(cases.crossed(6), isotropic=True)
    first = solve(problem, checkpoint=folder / "run.npz")
    again = solve(problem, folder / "run.npz")
    assert again.iterations <= 1 < first.iterations
    assert again.objective == pytest.approx(first.objective, rel=1e-8)


def test_what_is_refused():
    s = cases.poisson(cases.crossed(3))
    with pytest.raises(tv.InputError, match="FacetNormal cannot be combined with isotropic"):
        cases.problem_of(s, isotropic=True, weight=1 + ufl.FacetNormal(s.msh)[0] ** 2)
    for given in ("yes", None, [True], 0.5):
        with pytest.raises(tv.InputError, match="isotropic must be True or False"):
            cases.problem_of(s, isotropic=given)
    with pytest.raises(tv.InputError, match="isotropic must be True or False"):
        tv.total_variation(s.y, isotropic="yes")
