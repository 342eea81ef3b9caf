"""Arrays in place of functions, forms that are zero, and numbers that are not real."""

import cases
import numpy as np
import pytest
import ufl
from cases import compat, crossed, everywhere, fem, function, owned, solve, space
from ufl import dx, grad, inner

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


@pytest.fixture
def s():
    return cases.poisson(crossed(3))


def test_arrays_as_bounds_and_as_weight(s):
    """Data below a floor that lies below the ceiling, and little TV: the answer is the floor."""
    floor, weight = function(s.U, lambda x: x[0] + x[1] ** 2), function(s.U, lambda x: 2 + x[1])
    forward, misfit = tv.Identity(s.u), (s.u + 5) ** 2 * dx
    expected = solve(tv.TVProblem(forward, misfit, alpha=1e-3, bounds=(floor, 9), weight=weight))
    bounds = owned(floor), [9.0] * len(owned(floor))
    problem = tv.TVProblem(forward, misfit, alpha=1e-3, bounds=bounds, weight=owned(weight))
    bounds[0][:] = 0.0  # It was copied.
    result = solve(problem)
    assert np.array_equal(everywhere(result.control), everywhere(floor))
    assert result.tv == pytest.approx(expected.tv, rel=1e-13)


def test_arrays_as_bounds_of_vectors_and_of_several_controls(s):
    vector = function(space(s.msh, "DG", 0, (2,)))
    floors = function(vector.function_space, lambda x: np.array([x[0], 1 - x[1]]))
    floor = function(s.U, lambda x: x[0])
    misfit = ((vector[0] + 5) ** 2 + (vector[1] + 5) ** 2) * dx
    for given in (owned(floors), owned(floors).reshape(-1, 2)):
        solve(tv.TVProblem(tv.Identity(vector), misfit, alpha=1e-3, bounds=(given, None)))
        assert np.array_equal(everywhere(vector), everywhere(floors))
    forward, misfit = tv.Identity([s.u, vector]), misfit + (s.u + 5) ** 2 * dx
    solve(tv.TVProblem(forward, misfit, alpha=1e-3, bounds=(owned(floor), None)))
    assert np.array_equal(everywhere(vector), np.repeat(everywhere(floor), 2))
    solve(tv.TVProblem(forward, misfit, alpha=1e-3, bounds=[(owned(floor), None), (2, 3)]))
    assert np.array_equal(everywhere(s.u), everywhere(floor)) and (everywhere(vector) == 2).all()


def test_an_array_that_does_not_fit_on_one_rank_is_refused_on_all(s):
    ones = np.ones(len(owned(s.u)) + (cases.WORLD.rank == cases.WORLD.size - 1))
    for options in ({"bounds": (ones, None)}, {"weight": ones}):
        with pytest.raises(tv.InputError, match="one value for each cell"):
            cases.problem_of(s, **options)
    with pytest.raises(tv.InputError, match="Interpolate"):
        cases.problem_of(s, bounds=(lambda x: x[0], None))


def test_a_load_may_be_zero(s):
    nothing, slope = 0 * s.v * dx(domain=s.msh), function(s.V, lambda x: 1 + x[0])
    bcs = [cases.dirichlet(s.V, lambda x: 1 + x[0])]
    a = ufl.exp(s.u) * inner(grad(s.w), grad(s.v)) * dx
    loaded = tv.NonlinearPDE(a == s.v * dx, state=s.y, control=s.u, bcs=bcs)
    for pde in (
        tv.NonlinearPDE(a == nothing, state=s.y, control=s.u, bcs=bcs),
        tv.NonlinearPDE(ufl.action(a, s.y) - nothing, state=s.y, control=s.u, bcs=bcs),
        loaded.experiment(nothing, state=function(s.V)),
        tv.LinearPDE(s.a, s.L + 0 * s.v * ufl.ds(domain=s.msh), state=s.y, control=s.u, bcs=bcs),
    ):
        assert everywhere(pde.solve()) == pytest.approx(everywhere(slope), abs=1e-13)
    integrals = tv.Measurement.integrals([0 * s.y * dx(domain=s.msh), s.y * dx])
    assert integrals.sample() == pytest.approx([0, 4])
    with pytest.raises(tv.InputError, match="L is zero"):
        tv.LinearPDE(s.a, 0 * s.L, state=s.y, control=s.u, bcs=bcs)


@pytest.mark.parametrize("kind", ["number", "constant", "function"])
def test_complex_numbers_are_refused(s, kind):
    z = {
        "number": lambda: 2 + 1j,
        "constant": lambda: fem.Constant(s.msh, np.complex128(1j)),
        "function": lambda: fem.Function(s.U, dtype=np.complex128),
    }[kind]()
    keywords, x = {"state": s.y, "control": s.u, "bcs": s.bcs}, ufl.SpatialCoordinate(s.msh)
    m, steps = s.w * s.v * dx, {"dt": 0.1, "steps": 2, **keywords}
    for build in (
        lambda: tv.LinearPDE(s.a, z * s.u * s.v * dx, **keywords),
        lambda: tv.NonlinearPDE((z * s.y**3 - s.u) * s.v * dx, **keywords),
        lambda: tv.TransientPDE(z * s.w * s.v * dx, s.a, s.L, **steps),
        lambda: tv.TransientPDE(m, s.a, s.L, initial=z * x[0], **steps),
        lambda: tv.TVProblem(cases.pde_of(s), (s.y - z) ** 2 * dx, alpha=1),
        lambda: cases.problem_of(s, bounds=(z * x[0], None)),
        lambda: cases.problem_of(s, weight=z * x[0]),
        lambda: tv.Measurement.at(z * s.y, [[0.1, 0.2]], state=s.y),
        lambda: tv.Measurement.integrals(z * s.y * dx, state=s.y),
    ):
        with pytest.raises(tv.InputError, match="the real and the imaginary part"):
            build()


def test_data_of_another_dtype_are_refused(s):
    bc = fem.dirichletbc(np.complex128(1j), np.empty(0, dtype=np.int32), s.V)
    with pytest.raises(tv.InputError, match="bcs must be real"):
        tv.LinearPDE(s.a, s.L, state=s.y, control=s.u, bcs=[*s.bcs, bc])
    s.L = fem.Constant(s.msh, np.float32(2)) * s.u * s.v * dx
    with pytest.raises(tv.InputError, match="in L must have the dtype float64"):
        cases.pde_of(s)


@pytest.mark.skipif(not compat.HAS_BLOCKS, reason="symmetric elements need DOLFINx 0.9 or later")
def test_a_symmetric_tensor_is_sampled_and_written(s, folder):
    import basix.ufl

    pyvista = pytest.importorskip("pyvista")
    V = fem.functionspace(s.msh, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True))
    y, w, v, x = (
        function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(s.msh),
    )
    stress = ufl.as_matrix([[1 + x[0], 2 * x[1]], [2 * x[1], 3]])
    pde = tv.LinearPDE(inner(w, v) * dx, s.u * inner(stress, v) * dx, state=y, control=s.u)
    misfit = inner(y - stress, y - stress) * dx + (s.u - 1) ** 2 * dx + 1 * dx(domain=s.msh)
    tv.write_result(solve(tv.TVProblem(pde, misfit, alpha=1.0)), folder / "stress.pvd")
    (path,) = folder.glob("*state*.pvtu")
    grid = pyvista.read(path)
    first, second = grid.points.T[:2]
    expected = np.column_stack([1 + first, 2 * second, 2 * second, 3 + 0 * first])
    filled = np.asarray(grid["state"])[:, grid["state"].any(axis=0)]  # VTK has nine components.
    assert filled == pytest.approx(expected, abs=1e-7)
    samples = tv.Measurement.at(y, [[0.3, -0.2]]).sample()
    assert samples.ravel() == pytest.approx([1.3, -0.4, -0.4, 3])
