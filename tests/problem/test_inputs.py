"""Input is read as it was meant, or refused with its cause."""

import copy
import warnings

import basix
import cases
import numpy as np
import pytest
import ufl
from cases import GHOSTS, WORLD, constant, function, solve
from dolfinx import fem, mesh

import tv_dolfinx as tv

pytestmark = pytest.mark.versions

POINTS, VALUES = [0.15, 0.55, 0.85], [0.0, -9999.0, 1.0]
MIDDLE = [False, True, False]


@pytest.fixture(params=GHOSTS)
def u(request):
    return function(
        tv.control_space(mesh.create_unit_interval(WORLD, 10, ghost_mode=request.param))
    )


def optimum(u, misfit, alpha=0.1, **options):
    return solve(tv.TVProblem(tv.Identity(u), misfit, alpha=alpha, **options)).objective


def two_sensors(weight, alpha=0.1):
    """The least J for the data 0 and 1: each plateau gives way by alpha / weight."""
    return pytest.approx(alpha - alpha**2 / weight, rel=1e-7)


def step(u):
    return function(u.function_space, lambda x: 1.0 * (x[0] > 0.5))


@pytest.mark.cases_on_ranks(7)
@pytest.mark.parametrize(
    "change",
    [
        {"values": np.ma.array(VALUES, mask=MIDDLE)},
        {"values": np.ma.masked_invalid([0, np.nan, 1])},
        {"values": [0.0, np.ma.masked, 1.0]},
        {"values": np.ma.array(VALUES, mask=MIDDLE), "std": [1, np.nan, 1]},
        {"values": [0, np.nan, 1], "weights": [1, 0, 1]},
        {"points": np.ma.array([0.15, -9999, 0.85], mask=MIDDLE)},
        {"points": [0.15, np.nan, 0.85], "weights": [1, 0, 1]},
        {"weights": np.ma.array([1, -1, 1], mask=MIDDLE)},
        {"std": np.ma.array([1, 0, 1], mask=MIDDLE)},
        {"std": [1, np.inf, 1]},
    ],
)
def test_a_sensor_is_left_out(u, change):
    sensors = tv.PointMisfit(u, **{"points": POINTS, "values": VALUES} | change)
    assert optimum(u, sensors) == two_sensors(1)
    middle = sensors.sample(u)[1]
    assert np.isnan(middle) if "points" in change else 0.1 - 1e-7 < middle < 0.9 + 1e-7


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("method", cases.METHODS)
def test_the_mask_may_change_between_solves(u, method):
    sensors = tv.PointMisfit(u, POINTS, [0.0, 1.0, 1.0])
    problem = tv.TVProblem(tv.Identity(u), sensors, alpha=0.1)
    solver = tv.FCGCG(problem, method=method, progress=False)
    assert solver.solve().objective == pytest.approx(0.1 - 0.01 * (1 / 2 + 1 / 4))
    sensors.values = np.ma.array(VALUES, mask=MIDDLE)
    assert solver.solve().objective == two_sensors(1)
    sensors.values[1] = 1.0
    assert solver.solve().objective == pytest.approx(0.1 - 0.01 * (1 / 2 + 1 / 4))
    sensors.values = [0, np.nan, 1]
    with pytest.raises(tv.InputError, match="values must be finite, but entry 1"):
        solver.solve()


def test_masks_that_cannot_be_honoured(u):
    with pytest.raises(tv.InputError, match="masked"):
        tv.Identity(u).apply(np.ma.array(cases.owned(u), mask=True))
    with pytest.raises(tv.InputError, match="alpha must be a finite number"):
        optimum(u, tv.PointMisfit(u, POINTS, VALUES), alpha=np.ma.masked)
    if WORLD.size > 1:
        with pytest.raises(tv.InputError, match="same on all ranks"):
            tv.PointMisfit(u, POINTS, np.ma.array([0, 0, 1], mask=[0, WORLD.rank, 0]))


def test_multiples_of_sensors(u):
    sensors = tv.PointMisfit(u, [0.15, 0.85], [0.0, 1.0])
    for misfit, weight in [
        (0.5 * sensors, 0.5),
        (sensors * 3, 3),
        (sensors / 2, 0.5),
        (np.float64(2) * sensors, 2),
        (np.int64(2) * (sensors + sensors / np.float32(4)), 2.5),
        (sum(w * sensors for w in np.arange(3.0)), 3),
    ]:
        assert optimum(u, misfit) == two_sensors(weight)
    form = 0.5 * (u - step(u)) ** 2 * ufl.dx
    assert optimum(u, 4 * (0 * sensors + form)) == two_sensors(2)
    for bad in (-1, np.nan, np.inf, "2", u, sensors, np.ones(2)):
        with pytest.raises(tv.InputError, match="factor of a misfit"):
            sensors * bad
    with pytest.raises(tv.InputError, match="divisor of a misfit must be positive"):
        sensors / 0


def test_a_constant_factor_is_followed(u):
    factor = constant(u.function_space.mesh, 2.0)
    sensors = tv.PointMisfit(u, [0.15, 0.85], [0.0, 1.0])
    misfit = factor * sensors + sensors / factor
    solver = tv.FCGCG(tv.TVProblem(tv.Identity(u), misfit, alpha=0.1), progress=False)
    assert solver.solve().objective == two_sensors(2.5)
    factor.value = 4.0
    assert solver.solve().objective == two_sensors(4.25)
    factor.value = -1.0
    with pytest.raises(tv.InputError, match="non-negative"):
        solver.solve()


def test_zero_terms(u):
    sensors, form = tv.PointMisfit(u, [0.15, 0.85], [0.0, 1.0]), 0.5 * (u - step(u)) ** 2 * ufl.dx
    assert optimum(u, sensors + 0.0 * form) == two_sensors(1)
    assert optimum(u, [form + 0.0 * form, 0]) == two_sensors(0.5)
    with pytest.raises(tv.InputError, match="terms are zero"):
        optimum(u, 0.0 * form)


def test_an_experiment_whose_term_is_zero():
    s = cases.poisson(cases.crossed(3))
    pde, z = cases.pde_of(s), function(s.V)
    misfit = s.misfit + 0.0 * (z**2 * ufl.dx)
    both = solve(tv.TVProblem([pde.experiment(s.L, state=z), pde], misfit, alpha=s.alpha))
    assert both.objective == pytest.approx(solve(cases.problem_of(s)).objective, rel=1e-7)
    np.testing.assert_allclose(*map(cases.owned, both.state), atol=1e-12)


def test_a_ufl_object_in_place_of_a_number(u):
    msh, sensors = u.function_space.mesh, tv.PointMisfit(u, POINTS, VALUES)
    problem, f = tv.TVProblem(tv.Identity(u), sensors, alpha=1), step(u)
    for bad in (f, 2 * f, ufl.SpatialCoordinate(msh)[0], constant(msh, [1, 2]), f * ufl.dx):
        for use in (
            lambda x: optimum(u, sensors, alpha=x),
            lambda x: optimum(u, sensors, boundary=x),
            lambda x: tv.FCGCG(problem, rtol=x),
            lambda x: tv.FCGCG(problem, max_it=x),
            lambda x: tv.alpha_path(problem, [x]),
            lambda x: tv.discrepancy_principle(problem, x),
            lambda x: tv.PointMisfit(u, POINTS, x),
            lambda x: tv.PointMisfit(u, POINTS, [0, x, 1]),
            lambda x: tv.PointMisfit(u, [[0.1], [x]], [0, 1]),
            lambda x: tv.PointMisfit(u, POINTS, VALUES, std=x),
            lambda x: tv.Identity(u).apply(x),
            lambda x: tv.anisotropy(msh, [[x]]),
        ):
            with pytest.raises(tv.InputError):
                use(bad)
    with pytest.raises(tv.InputError, match="bounds must be a pair"):
        optimum(u, sensors, bounds=f)
    with pytest.raises(tv.InputError, match="alphas must be a list"):
        tv.l_curve(problem, f)


def test_constants_are_numbers(u):
    one, pair = (constant(u.function_space.mesh, value) for value in (1.0, [0.1, 0.5]))
    sensors = tv.PointMisfit(u, [0.15, 0.85], [0.0, one], std=one)
    assert optimum(u, sensors, alpha=pair[0]) == two_sensors(1)
    bounded = optimum(u, sensors, alpha=one / 10, bounds=(None, ufl.sqrt(one / 4)))
    assert bounded == pytest.approx((0.1**2 + 0.5**2) / 2 + 0.1 * 0.4)


def test_assignments_take_effect_or_raise():
    s = cases.poisson(cases.crossed(2))
    pde, sensors = cases.pde_of(s), tv.PointMisfit(s.y, [[0, 0]], [1])
    heat = tv.TransientPDE(s.w * s.v * ufl.dx, s.a, s.L, state=s.y, control=s.u, dt=1, steps=1)
    problem, second = tv.TVProblem(pde, sensors, alpha=1), pde.experiment(s.L, state=function(s.V))
    assert pde.state is s.y is not second.state
    for item, names in [
        (problem, "bounds bound weight misfit forward boundary Alpha alhpa"),
        (pde, "a L bcs state control petsc_options solver"),
        (second, "L state"),
        (copy.copy(pde), "state"),
        (heat, "dt steps theta initial profile step"),
        (tv.Identity(s.u), "u control"),
        (sensors, "points weights std value"),
        (2 * sensors, "factor"),
        (tv.DualGraph(s.U), "num_nodes"),
    ]:
        for name in names.split():
            with pytest.raises(AttributeError):
                setattr(item, name, 2.0)
        item.label = item.alpha0 = item.true_values = "mine"
        assert item.label == "mine"
    with pytest.raises(AttributeError, match="Did you mean 'alpha'"):
        problem.alhpa = 2.0


def test_a_subclass_keeps_its_own_attributes(u):
    class Mine(tv.TVProblem):
        def __init__(self, misfit, bounds):
            self.misfit = misfit
            super().__init__(tv.Identity(u), misfit, alpha=0.1, bounds=bounds)
            self.bounds = bounds

    problem = Mine(tv.PointMisfit(u, [0.15, 0.85], [0.0, 1.0]), (0, 1))
    assert problem.bounds == (0, 1)
    assert solve(problem).objective == two_sensors(1)
    with pytest.raises(AttributeError, match="weight"):
        problem.weight = 2


def tagged(msh, name, dim, where):
    msh.topology.create_connectivity(dim, msh.topology.dim)
    entities = np.sort(mesh.locate_entities(msh, dim, where))
    tags = mesh.meshtags(msh, dim, entities, np.ones(len(entities), dtype=np.int32))
    return ufl.Measure(name, domain=msh, subdomain_data=tags)


def test_a_tag_that_marks_nothing(u):
    U, msh = u.function_space, u.function_space.mesh
    y, w, v = function(U), ufl.TrialFunction(U), ufl.TestFunction(U)
    dx = tagged(msh, "dx", 1, lambda x: x[0] < 0.11)  # One cell, so on one rank.
    ds = tagged(msh, "ds", 0, lambda x: np.isclose(x[0], 0.5))

    def build(source=dx(1), observed=dx(1), extra=dx(1)):  # noqa: B008
        pde = tv.LinearPDE(w * v * dx + w * v * extra, u * v * source, state=y, control=u)
        tv.TVProblem(pde, y**2 * observed, alpha=1)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        build()
    for change, words in [
        ({"source": dx(7)}, r"dx\(7\) is zero: no cell has the tag 7"),
        ({"extra": dx(7)}, r"dx\(7\)"),
        ({"observed": dx((1, 7))}, r"dx\(7\)"),
        ({"observed": ufl.dx(1)}, "has no tags"),
        ({"observed": ds(1)}, "no boundary facet"),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            with pytest.raises(UserWarning, match=words):
                build(**change)
    with pytest.warns(UserWarning, match="has no tags") as caught:
        build(observed=ufl.dx(1))
    assert {w.filename for w in caught if w.category is UserWarning} == {__file__}
    with pytest.raises(tv.InputError, match="dimension"):
        build(observed=tagged(msh, "ds", 1, lambda x: x[0] < 2)(1))


def test_prisms_are_named():
    if not hasattr(fem, "functionspace"):
        pytest.skip("this DOLFINx has no spaces on prisms")
    u = function(tv.control_space(mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.prism)))
    for use in (tv.total_variation, tv.regions, lambda u: tv.DualGraph(u.function_space)):
        with pytest.raises(tv.InputError, match="prism"):
            use(u)


def test_weights_without_values_on_facets(u):
    msh, sensors = u.function_space.mesh, tv.PointMisfit(u, POINTS, VALUES)
    if hasattr(ufl, "FiniteElement"):
        element = ufl.FiniteElement("Quadrature", msh.ufl_cell(), 2, quad_scheme="default")
        q = function(fem.FunctionSpace(msh, element))
    else:
        q = function(fem.functionspace(msh, basix.ufl.quadrature_element("interval", degree=2)))
    for weight, words in [
        (1 + q, "weight has a function in a quadrature space"),
        (2 + ufl.FacetArea(msh), "FacetArea"),
        (0 * step(u), "weight must be positive"),
    ]:
        with pytest.raises(tv.InputError, match=words):
            optimum(u, sensors, weight=weight)
    with pytest.raises(tv.InputError, match="quadrature space"):
        tv.PointMisfit(q, POINTS, VALUES)


@pytest.mark.cases_on_ranks("all")
@cases.needs_submeshes
@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("dim", [1, 2])
def test_a_cost_on_the_submeshs_own_measure(dim, ghosts):
    s = cases.poisson(cases.crossed(4, WORLD, ghosts))
    measure = tagged(s.msh, "dx" if dim == 2 else "ds", dim, lambda x: x[1] > 1.49 - dim / 2)
    part, maps = cases.submesh(s.msh, dim, measure.subdomain_data().indices)
    u, a = function(tv.control_space(part)), s.a + s.w * s.v * ufl.dx
    pde = tv.LinearPDE(a, u * s.v * measure(1), state=s.y, control=u, entity_maps=maps)
    own, area = ufl.dx(domain=part), 2.0 if dim == 1 else 1.0

    def least(misfit):
        return solve(tv.TVProblem(pde, misfit, alpha=1e-3)).objective

    expected = least([s.misfit, 0.1 * u**2 * measure(1)])
    assert expected > 1.001 * least(s.misfit)
    assert least([s.misfit, 0.1 * u**2 * own]) == pytest.approx(expected, rel=1e-7)
    assert least(s.misfit + 0.1 * u**2 * own) == pytest.approx(expected, rel=1e-7)
    assert least(s.misfit + 1 * own) == pytest.approx(least(s.misfit) + area, rel=1e-7)
    with pytest.raises(tv.InputError, match="L has measures of several meshes"):
        tv.LinearPDE(a, u * s.v * own + s.v * ufl.dx(s.msh), state=s.y, control=u, entity_maps=maps)
