"""A control that is nodal, or whose unknown has other cells; and a start from another mesh."""

import warnings

import cases
import conic
import dense
import numpy as np
import pytest
import reference
import ufl
from cases import GHOSTS, WORLD, compat, everywhere, function, mesh, owned, serially, solve

import tv_dolfinx as tv

ALPHA = 1e-3


def squares(n, comm=WORLD, **options):
    return cases.crossed(n, comm, cell_type=mesh.CellType.quadrilateral, **options)


def castle(msh, W):
    s = cases.poisson(msh)
    s.u = function(W)
    s.L = (s.u[0] + 0.3 * s.u[1].dx(0) if s.u.ufl_shape else s.u) * s.v * ufl.dx
    return s


def right_half(msh):
    return mesh.create_submesh(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] > -1e-9))[0]


def rim(msh):
    return mesh.create_submesh(msh, 1, cases.boundary_facets(msh))[0]


# The control's element, and the mesh of the unknown, given that of the control.
SPACES = {
    "P1": (("Lagrange", 1), lambda msh: msh),
    "P2 on another mesh": (("Lagrange", 2), lambda msh: cases.irregular(3, msh.comm)),
    "coarse": (("DG", 0), lambda msh: squares(3, msh.comm)),
    "a copy on each rank": (("DG", 0), lambda msh: squares(3, cases.MPI.COMM_SELF)),
    "finer than the control": (("Lagrange", 1), lambda msh: cases.irregular(7, msh.comm)),
    "vector": (("Lagrange", 1, (2,)), lambda msh: squares(2, msh.comm)),
    "part": (("Lagrange", 1), right_half),
    "boundary": (("Lagrange", 1), rim),
}


def pieces(name, comm=WORLD, ghosts=GHOSTS[0]):
    element, cells_of = SPACES[name]
    msh = cases.crossed(4, comm, ghosts)
    s = castle(msh, cases.space(msh, *element))
    s.space = tv.control_space(cells_of(msh))
    if name in ("part", "boundary"):
        s.u.interpolate(lambda x: 1 + x[1])
    if name == "boundary":
        s.a += s.w * s.v * ufl.ds
        s.L, s.bcs = s.L + s.u * s.v * ufl.ds, []
    return s


def dense_problem(s):
    """Q, c and the constant of the misfit by the unknown, its jump matrix, P, and what is kept."""
    P = dense.mean_matrix(s.space, s.u.function_space)
    kept = np.where(P.any(axis=1), 0.0, s.u.x.array)
    s.u.x.array[:] = kept
    (K, y0), (H, g, F0) = dense.pde_map(s), dense.form_misfit(s.misfit, s.y)
    K, D = K @ P, np.kron(ALPHA * dense.jump_matrix(s.space), np.eye(*s.u.ufl_shape or [1]))
    return K.T @ H @ K, K.T @ (H @ y0 + g), y0 @ H @ y0 / 2 + g @ y0 + F0, D, P, kept


@pytest.mark.versions
@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("name", SPACES)
def test_the_optimum_is_the_conic_solvers(name):
    if name in ("part", "boundary") and not compat.HAS_ENTITY_MAPS:
        pytest.skip(cases.needs_submeshes.kwargs["reason"])

    def optimum(comm):
        Q, c, offset, D, _, _ = dense_problem(pieces(name, comm))
        return conic.minimise(Q, c, D, -1.0, 6.0)[0] + offset

    s = pieces(name, ghosts=GHOSTS[len(name) % 2])
    problem = cases.problem_of(s, alpha=ALPHA, bounds=(-1, 6), space=s.space)
    result = dense.assert_solves(problem, serially(optimum))
    assert result.control.function_space is s.u.function_space
    assert result.piecewise.function_space.mesh is s.space.mesh
    assert result.tv == pytest.approx(tv.total_variation(result.piecewise), rel=1e-12)
    assert np.array_equal(owned(result.control), owned(s.u))
    assert -1 <= everywhere(s.u).min() <= everywhere(s.u).max() <= 6
    assert cases.integral(s.misfit) == pytest.approx(result.misfit, rel=1e-10)


@pytest.mark.parametrize("nodal", [True, False])
def test_the_reference_values(nodal):
    msh = cases.crossed(16)
    s = castle(msh, cases.space(msh, "Lagrange", 1) if nodal else tv.control_space(msh))
    result = solve(cases.problem_of(s, space=None if nodal else tv.control_space(squares(8))))
    dense.assert_optimal(result, reference.NODAL if nodal else reference.COARSE)
    assert len(tv.regions(result.piecewise)) == result.regions


@cases.needs_submeshes
def test_a_constraint_counts_the_values_that_are_kept():
    def optimum(comm):
        s = pieces("part", comm)
        Q, c, offset, D, P, kept = dense_problem(s)
        row = dense.vector(ufl.TestFunction(s.u.function_space) * ufl.dx)
        value, _, prices = conic.programme(
            Q, c, D, A=[row @ P], least=[-np.inf], most=[3 - row @ kept]
        )
        return value + offset, prices[0]

    s, (best, price) = pieces("part"), serially(optimum)
    limit = tv.Constraint(s.u * ufl.dx, upper=3.0)
    problem = cases.problem_of(s, alpha=ALPHA, space=s.space, constraints=[limit])
    solver = tv.FCGCG(problem, progress=False)
    result = solver.solve()
    dense.assert_optimal(result, best)
    assert result.multipliers[0] == pytest.approx(price, rel=1e-5)
    s.u.x.array[:] = 2.0  # The next run keeps these.
    assert solver.solve().converged and cases.integral(s.u * ufl.dx) == pytest.approx(3.0)
    left = s.u.function_space.tabulate_dof_coordinates()[:, 0] < -0.1
    assert (s.u.x.array[left] == 2).all()


@pytest.mark.versions
@pytest.mark.parametrize("scale, offset", [(1e-7, 0.0), (0.1, 5e6)])
@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_the_means_do_not_depend_on_the_units_of_the_mesh(cell_type, scale, offset):
    """The unknown is held at given values, on cells that are stretched and sheared."""

    def control_for(scale, offset, comm=WORLD):
        msh, coarse = (
            cases.box(3, comm),
            cases.box(2, comm, cell_type=getattr(mesh.CellType, cell_type)),
        )
        u, U = function(cases.space(msh, "Lagrange", 2)), tv.control_space(coarse)
        given, weight = (
            function(U, lambda x: np.sin(3 * x[0] + x[1]) + x[2]),
            function(u.function_space),
        )
        weight.interpolate(lambda x: np.exp(x[0] + 2 * x[1] - x[2]))
        for own in (msh, coarse):
            x = own.geometry.x
            x[:] = offset + scale * x @ np.array([[1, 0.3, 0], [0, 20, 0], [0.2, 0, 1]])
        return u, U, given, weight

    def expected(comm):
        u, U, given, weight = control_for(1.0, 0.0, comm)
        return owned(weight) @ dense.mean_matrix(U, u.function_space) @ owned(given)

    u, U, given, weight = control_for(scale, offset)
    objective = tv.Objective(lambda v: (WORLD.allreduce(v @ v), 2 * v), control=u)
    solve(tv.TVProblem(objective, alpha=1.0, space=U, bounds=(given, given)))
    assert WORLD.allreduce(owned(weight) @ owned(u)) == pytest.approx(serially(expected), rel=1e-6)


def test_a_curved_cell_touches_the_points_in_its_bulge():
    corners = [[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]]
    curved = cases.from_arrays(cases.MPI.COMM_SELF, "triangle", [range(6)], corners, degree=2)
    u = function(cases.space(mesh.create_unit_square(WORLD, 10, 10), "Lagrange", 1))
    objective = tv.Objective(lambda v: (WORLD.allreduce(v @ v), 2 * v), control=u)
    solve(tv.TVProblem(objective, alpha=1.0, space=tv.control_space(curved), bounds=(1, 2)))
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    # The curved edge is (1 - t, t) + 0.8 t (1 - t) (1, 1), and there y - x = 2 t - 1.
    assert np.array_equal(u.x.array, x + y <= 1 + 0.4 * (1 - (y - x) ** 2) + 1e-9)


def darcy(W, **options):
    """Sixteen readings under each of five loads, with a coefficient in the space W."""
    s, random = castle(W.mesh, W), np.random.default_rng(0)
    x, points = ufl.SpatialCoordinate(W.mesh), random.uniform(-0.9, 0.9, (16, 2))
    a = ufl.exp(s.u) * ufl.inner(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx
    waves = [cases.constant(W.mesh, k) for k in random.normal(0, 2, (5, 2))]
    loads = [ufl.cos(ufl.dot(k, x)) * s.v * ufl.dx for k in waves]
    pdes = [tv.NonlinearPDE(a == loads[0], state=s.y, control=s.u, bcs=s.bcs)]
    pdes += [pdes[0].experiment(load, state=function(s.V), bcs=s.bcs) for load in loads[1:]]
    s.u.interpolate(lambda x: 1.0 * (x[0] > 0.1))
    seen = tv.Measurement.stack([tv.Measurement.at(pde.solve(), points) for pde in pdes])
    s.misfit = tv.MeasurementMisfit(seen, seen.sample() + random.normal(0, 1e-3, (5, 16)), std=1e-3)
    s.u.x.array[:] = 0.3
    s.pdes, s.problem = pdes, tv.TVProblem(pdes, s.misfit, alpha=3.0, **options)
    return s


@pytest.mark.parametrize("nodal", [True, False])
def test_a_coefficient_with_many_measurements(nodal, tmp_path):
    msh = cases.crossed(6)
    W = cases.space(msh, "Lagrange", 1) if nodal else tv.control_space(msh)
    s = darcy(W, space=None if nodal else tv.control_space(squares(6)))
    solver = tv.FCGCG(s.problem, progress=False, checkpoint=WORLD.bcast(tmp_path) / "run.npz")
    result = solver.solve()
    assert result.converged
    # A solve for each region and each load would take far more.
    assert result.pde_solves <= 45 * (result.iterations + 1)
    assert solver.solve().iterations == 0
    for start in (result.piecewise, result.control, WORLD.bcast(tmp_path) / "run.npz"):
        assert solve(s.problem, start).iterations == 0
    slow = solve(s.problem, function(W), method="quasi-newton", rtol=1e-6)
    assert slow.objective == pytest.approx(result.objective, rel=1e-4)


def test_the_searches_and_the_analyses_work_on_the_unknown():
    s = darcy(cases.space(cases.crossed(6), "Lagrange", 1))
    result = tv.discrepancy_principle(s.problem, progress=False, rtol=1e-4)
    assert 2 * result.misfit == pytest.approx(80, rel=0.1)
    assert tv.sensitivity(s.problem).function_space is result.piecewise.function_space
    sharp = tv.sharpen(s.problem, result, rtol=1e-4)
    assert len(tv.regions(sharp.piecewise)) == sharp.regions < result.regions
    assert np.array_equal(owned(sharp.control), owned(s.u))
    found = tv.interval(s.problem, result, s.u * ufl.dx)
    assert found.lower < found.estimate < found.upper
    assert found.estimate == pytest.approx(cases.integral(result.control * ufl.dx))
    assert cases.integral(found.controls[1] * ufl.dx) == pytest.approx(found.upper, rel=0.02)
    assert tv.significance(s.problem, result, lambda x: x[0] > 0) > 3
    assert tv.critical_alpha(s.problem, progress=False) > result.alpha


@pytest.mark.versions
def test_a_list_has_a_space_for_each_control():
    def problem(space):
        s = cases.poisson(cases.crossed(4))
        nodal, number = function(s.V), cases.constant(s.msh, 0.0)
        x = ufl.SpatialCoordinate(s.msh)
        L = (s.u * x[0] + nodal + number * x[1]) * s.v * ufl.dx
        pde = tv.LinearPDE(s.a, L, state=s.y, control=[s.u, nodal, number], bcs=s.bcs)
        return tv.TVProblem(pde, s.misfit, alpha=ALPHA, space=space)

    same = tv.control_space(cases.crossed(4))  # Another mesh with the same cells.
    plain, *others = (solve(problem(own)) for own in (None, [same, None, None], same))
    assert [len(everywhere(own)) for own in plain.piecewise[:2]] == [64, 64]
    assert plain.piecewise[2].value == plain.control[2].value
    for other in others:
        assert other.objective == pytest.approx(plain.objective, rel=3e-8)
    with pytest.raises(tv.InputError, match=r"space\[2\] must be None"):
        problem([None, None, same])


@pytest.mark.versions
def test_a_start_may_be_on_another_mesh():
    coarse = solve(cases.castle(cases.crossed(4))).control
    fine = cases.poisson(cases.crossed(8))
    dense.assert_optimal(solve(cases.problem_of(fine), coarse), reference.VALUES["castle 8"][-1])

    def first_iterate(start):
        objective = tv.Objective(lambda v: (WORLD.allreduce(v @ v), 2 * v), control=fine.u)
        with pytest.warns(tv.ConvergenceWarning):
            return solve(tv.TVProblem(objective, alpha=1.0), start, max_it=0)

    nested = first_iterate(coarse)
    assert nested.tv == pytest.approx(tv.total_variation(coarse), rel=1e-12)
    assert nested.regions == len(tv.regions(coarse))
    smaller = cases.irregular(3)  # As a coarse polygon lies within a curved boundary.
    smaller.geometry.x[:] *= 0.9
    nodal = function(cases.space(smaller, "Lagrange", 1), lambda x: 0 * x[0] + 0.7)
    assert (everywhere(first_iterate(nodal).control) == 0.7).all()
    smaller.geometry.x[:] *= 0.5
    with pytest.raises(tv.InputError, match="cells lie outside its mesh"):
        solve(cases.problem_of(fine), nodal)


def test_bad_spaces_are_refused():
    s, far = cases.poisson(cases.crossed(2)), squares(2)
    far.geometry.x[:] += 5
    for space, message in [
        (s.V, "space must be DG0"),
        (s.msh, "space must be a whole function space"),
        (cases.space(far, "DG", 0, (2,)), "of the control's shape"),
        (tv.control_space(far), "No cell of space touches"),
        ([s.U], "space must be a whole function space"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            cases.problem_of(s, space=space)
    result = solve(cases.problem_of(s, space=s.U))
    assert result.piecewise is result.control


@cases.needs_submeshes
def test_a_control_that_is_only_on_the_boundary_gets_a_hint():
    s = pieces("boundary")
    s.L = s.u * s.v * ufl.ds
    with pytest.warns(UserWarning, match="only in boundary integrals.*mesh of facets"):
        cases.problem_of(s)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        cases.problem_of(s, space=s.space)


def test_a_much_finer_space_gets_a_warning():
    with pytest.warns(UserWarning, match="Only 11% of the cells of space"):
        cases.problem_of(cases.poisson(squares(2)), space=tv.control_space(squares(6)))


def test_a_mesh_from_a_file_in_single_precision_touches_its_boundary():
    msh, stored = squares(4), squares(64)
    msh.geometry.x[:] *= 0.7
    stored.geometry.x[:] = np.float32(0.7 * stored.geometry.x)
    u = function(cases.space(msh, "Lagrange", 1))
    objective = tv.Objective(lambda v: (WORLD.allreduce(v @ v), 2 * v), control=u)
    with pytest.warns(UserWarning, match="Use a coarser space"):
        solve(tv.TVProblem(objective, alpha=1.0, space=tv.control_space(stored), bounds=(1, 2)))
    assert (everywhere(u) == 1).all()
