"""Sharpening, against planted objects and least squares on their known outlines."""

import cases
import nonlinear_cases
import numpy as np
import pytest
import tapes
import ufl
from cases import WORLD, constant, everywhere, function, integral, owned
from dolfinx import fem

import tv_dolfinx as tv
from tv_dolfinx.analysis import sharpen_fit

ALPHA = 0.02


def zones(x):
    """One in a square, two in a bar, and zero elsewhere. The outlines follow the facets."""
    square = (abs(x[0] + 0.375) < 0.375) & (abs(x[1] - 0.375) < 0.375)
    return 1.0 * square + 2.0 * ((abs(x[0] - 0.25) < 0.5) & (abs(x[1] + 0.5) < 0.25))


def planted(x):
    return np.array([0.0, 1.0, -0.7])[zones(x).astype(int)]


def noise(x):
    """It looks random, and is the same on any number of ranks."""
    return 0.2 * np.sin(1e3 * (x[0] + 0.3) ** 2 + 731 * x[1] * (x[0] + 2) + 517 * x[2])


class Picture:
    """Denoising, in which the best value of a region is the mean of its data."""

    def __init__(self, msh, unit=1.0, offset=0.0, factor=1.0):
        U = tv.control_space(msh)
        self.u, self.zones = fem.Function(U), function(U, zones)
        self.data = function(U, lambda x: offset + unit * (planted(x) + noise(x)))
        self.misfit = constant(msh, factor / unit**2 / 2) * (self.u - self.data) ** 2 * ufl.dx
        self.alpha = ALPHA * factor / unit

    def problem(self, **options):
        return tv.TVProblem(tv.Identity(self.u), self.misfit, alpha=self.alpha, **options)

    def objective(self, **options):
        volume = 4 / len(everywhere(self.u))

        def misfit(values):
            residual = values - owned(self.data)
            return WORLD.allreduce(volume * residual @ residual / 2), volume * residual

        return tv.TVProblem(tv.Objective(misfit, control=self.u), alpha=self.alpha, **options)

    def means(self):
        labels = everywhere(self.zones).astype(int)
        return np.bincount(labels, everywhere(self.data)) / np.bincount(labels)

    def assert_has(self, result, values):
        expected = np.asarray(values)[everywhere(self.zones).astype(int)]
        np.testing.assert_allclose(everywhere(result.control), expected, atol=1e-7)


@pytest.fixture(scope="module")
def msh():
    return cases.crossed(8)


@pytest.fixture
def picture(msh):
    return Picture(msh)


def sharpened(problem, **options):
    return tv.sharpen(problem, cases.solve(problem, **options), **options)


KINDS = pytest.mark.parametrize("kind", ["problem", "objective"])


@KINDS
def test_the_objects_get_their_outlines_and_the_means_of_their_data(picture, kind):
    problem = getattr(picture, kind)()
    first = cases.solve(problem)
    result = tv.sharpen(problem, first)
    assert result.regions == 3 < first.regions
    picture.assert_has(result, picture.means())
    np.testing.assert_array_equal(owned(picture.u), owned(result.control))
    assert result.misfit == pytest.approx(integral(picture.misfit))
    assert result.tv == pytest.approx(tv.total_variation(picture.u))
    assert result.objective == pytest.approx(result.misfit + ALPHA * result.tv)
    assert result.gap == result.stationarity == np.inf and not result.converged
    assert result.reason == "sharpened" and "not the minimiser" in repr(result)
    assert problem.alpha == ALPHA
    assert cases.solve(problem).objective == pytest.approx(first.objective, rel=1e-7)


@pytest.mark.parametrize("scales", [(1e-9, 0.0, 1.0), (1e6, 3e7, 1e-12), (1.0, -40.0, 1e12)])
def test_no_unit_or_offset_matters(msh, scales):
    answers = []
    for unit, offset, factor in [(1.0, 0.0, 1.0), scales]:
        picture = Picture(msh, unit, offset, factor)
        picture.alpha /= 8  # Much noise is left, so many decisions are close.
        answers.append((everywhere(sharpened(picture.problem()).control) - offset) / unit)
    np.testing.assert_allclose(*answers, atol=1e-7)


@KINDS
def test_bounds_hold(picture, kind):
    result = sharpened(getattr(picture, kind)(bounds=(-0.5, 0.95)))
    picture.assert_has(result, picture.means().clip(-0.5, 0.95))


def test_known_cells_keep_their_values_and_set_no_scale(picture):
    U = picture.u.function_space
    known = owned(function(U, lambda x: 1.0 * (x[0] > 0.9) * (x[1] > 0.75))) > 0
    bounds = np.where(known, 500.0, -np.inf), np.where(known, 500.0, np.inf)
    result = sharpened(picture.problem(bounds=bounds))
    values = owned(result.control)
    assert (values[known] == 500).all() and result.regions == 4
    assert np.abs(values - owned(function(U, planted)))[~known].max(initial=0) < 0.05


def test_a_sloped_bound_holds(picture):
    upper = function(picture.u.function_space, lambda x: 0.8 + 0.2 * x[1])
    result = sharpened(picture.problem(bounds=(None, upper)))
    values, labels = everywhere(result.control), everywhere(picture.zones)
    assert (values <= everywhere(upper)).all() and values[labels == 1].min() > 0.8
    np.testing.assert_allclose(values[labels == 2], picture.means()[2])


@KINDS
@pytest.mark.parametrize("lower", [0.4, None])
def test_a_constraint_shifts_all_means_alike(picture, kind, lower):
    mass = 0.4 if lower else -0.1
    constraint = tv.Constraint(picture.u * ufl.dx, lower=lower, upper=mass)
    result = sharpened(getattr(picture, kind)(constraints=[constraint]))
    picture.assert_has(result, picture.means() + mass / 4 - everywhere(picture.data).mean())


def test_regions_that_constraints_keep_apart_are_not_joined(picture):
    U = picture.u.function_space
    speck = function(U, lambda x: 1.0 * (x[0] > 0.75) * (x[1] > 0.75))
    rest = function(U, lambda x: 1.0 * (x[0] < -0.75))
    constraints = [
        tv.Constraint(speck * picture.u * ufl.dx, lower=0.05 / 16),
        tv.Constraint(rest * picture.u * ufl.dx, upper=0.0),
    ]
    result = sharpened(picture.problem(constraints=constraints))
    assert integral(constraints[0].integral) >= 0.05 / 16 - 1e-12
    assert integral(constraints[1].integral) <= 1e-12
    assert result.regions <= 5


@pytest.mark.parametrize("options", [{"sparsity": 0.05}, {"boundary": True, "weight": 1.2}])
def test_a_background_that_is_held_at_zero_stays_there(picture, options):
    picture.assert_has(sharpened(picture.problem(**options)), picture.means() * [0, 1, 1])


@pytest.mark.parametrize("kind", ["forms", "objective"])
def test_several_controls_and_a_number_each_have_their_own_unit(msh, kind):
    first, second, number = Picture(msh), Picture(msh, 1e5, 1e6), constant(msh, 0.0)
    controls, alphas = [first.u, second.u, number], [first.alpha, second.alpha, 1.0]
    if kind == "forms":
        misfit = first.misfit + second.misfit + (1e6 * number - 3) ** 2 * ufl.dx(msh)
        problem = tv.TVProblem(tv.Identity(controls), misfit, alpha=alphas)
    else:
        own = 0 if WORLD.rank else 1
        data = np.concatenate([owned(first.data), owned(second.data), [3e-6] * own])
        weights = np.repeat([1 / 64, 1e-10 / 64, 1e12], [len(owned(first.u))] * 2 + [own])

        def misfit(values):
            residual = values - data
            return WORLD.allreduce(weights @ residual**2 / 2), weights * residual

        second.u.x.array[:] = 1e6
        problem = tv.TVProblem(tv.Objective(misfit, control=controls), alpha=alphas)
    result = sharpened(problem)
    labels = everywhere(first.zones).astype(int)
    np.testing.assert_allclose(everywhere(first.u), first.means()[labels], atol=1e-6)
    np.testing.assert_allclose(everywhere(second.u), second.means()[labels], atol=0.1)
    assert float(np.real(number.value)) == pytest.approx(3e-6) and result.alpha == problem.alpha


def test_a_vector_control_in_three_dimensions():
    msh = cases.box(4)
    W = cases.space(msh, "DG", 0, (2,))
    halves = function(W, lambda x: [1.0 * (x[0] > 0), 1.0 * (x[2] > 0.5)])
    u, data = fem.Function(W), function(W, lambda x: [noise(x), noise(x[::-1])])
    data.x.array[:] += halves.x.array
    problem = tv.TVProblem(tv.Identity(u), ufl.inner(u - data, u - data) * ufl.dx, alpha=0.03)
    assert sharpened(problem).regions == 4
    for component in range(2):
        found, given, half = (everywhere(f)[component::2] for f in (u, data, halves))
        means = np.where(half, given[half == 1].mean(), given[half == 0].mean())
        np.testing.assert_allclose(found, means, atol=1e-7)


@pytest.mark.parametrize("build", [nonlinear_cases.semilinear, nonlinear_cases.darcy])
def test_exact_data_of_a_nonlinear_map_give_the_truth_back(msh, build):
    s = build(msh)
    truth = function(s.U, planted)
    pde = nonlinear_cases.pde_of(s)
    s.u.x.array[:] = truth.x.array
    data = pde.solve().copy()
    s.u.x.array[:] = 0.0
    misfit = ufl.inner(ufl.grad(s.y - data), ufl.grad(s.y - data)) * ufl.dx
    problem = tv.TVProblem(pde, misfit, alpha=3e-5)
    first = cases.solve(problem, rtol=1e-6)
    assert np.abs(everywhere(first.control) - everywhere(truth)).max() > 1e-3
    result = tv.sharpen(problem, first, rtol=1e-6)
    np.testing.assert_allclose(everywhere(result.control), everywhere(truth), atol=1e-5)
    np.testing.assert_allclose(owned(s.y), owned(data), atol=1e-6)


@tapes.needs_tapes
def test_a_tape_gives_the_means_too(picture):
    module, pyadjoint = tapes.start()
    u, data = module.Function(picture.u.function_space), tapes.copied(module, picture.data)
    J = module.assemble_scalar(0.5 * ufl.inner(u - data, u - data) * ufl.dx)
    problem = tv.TVProblem(pyadjoint.ReducedFunctional(J, pyadjoint.Control(u)), alpha=ALPHA)
    picture.assert_has(sharpened(problem), picture.means())


def test_an_object_whose_effect_saturates_is_kept(picture):
    """The linearised misfit hardly sees the value of the square, but the true one needs it."""
    truth = function(picture.u.function_space, lambda x: 3.0 * (zones(x) == 1))
    effect = np.tanh(2 * owned(truth))

    def misfit(values):
        residual = np.tanh(2 * values) - effect
        return WORLD.allreduce(residual @ residual / 2), 2 * residual / np.cosh(2 * values) ** 2

    problem = tv.TVProblem(tv.Objective(misfit, control=picture.u), alpha=0.02, bounds=(-3, 3))
    result = sharpened(problem, rtol=1e-6)
    assert result.regions == 2
    assert everywhere(picture.u)[everywhere(truth) > 0].min() > 1.5


def test_a_constant_answer_stays(picture):
    picture.alpha = 100.0
    picture.assert_has(sharpened(picture.problem()), [everywhere(picture.data).mean()] * 3)


def test_of_too_many_regions_the_largest_are_refitted(picture, monkeypatch):
    monkeypatch.setattr(sharpen_fit, "_MAX_MOVING", 2)
    sharpened(picture.problem())
    values, labels = everywhere(picture.u), everywhere(picture.zones)
    np.testing.assert_allclose(values[labels == 1], picture.means()[1])
    assert 1e-4 < abs(np.median(values[labels == 2]) - picture.means()[2]) < 0.05


def test_the_alpha_is_that_of_the_result(picture):
    problem = picture.problem()
    first = cases.solve(problem)
    problem.alpha = 100.0
    result = tv.sharpen(problem, first)
    assert (result.alpha, problem.alpha, result.regions) == (ALPHA, 100.0, 3)


def test_a_stop_a_short_run_and_an_error_are_reported(picture):
    problem = picture.problem()
    first = cases.solve(problem)
    assert tv.sharpen(problem, first, callback=lambda row: True).reason == "callback"
    with pytest.warns(tv.ConvergenceWarning, match="unfinished.*max_it"):
        tv.sharpen(problem, first, max_it=0)
    before, calls = owned(picture.u).copy(), [False] * 4
    with pytest.raises((IndexError, tv.CallbackError)):
        tv.sharpen(problem, first, callback=lambda row: calls.pop())
    np.testing.assert_array_equal(owned(picture.u), before)
    assert problem.alpha == ALPHA
    assert cases.solve(problem).objective == pytest.approx(first.objective)


def test_bad_input_is_named(picture):
    problem = picture.problem()
    result = cases.solve(problem)
    for arguments, words in [
        ((result, problem), "problem must be a TVProblem"),
        ((problem, picture.u), "result must be a Result"),
        ((picture.problem(values=[0, 1]), result), "problem with values"),
        ((Picture(cases.crossed(3)).problem(), result), "result.control must be a function on"),
    ]:
        with pytest.raises(tv.InputError, match=words):
            tv.sharpen(*arguments)
    with pytest.raises(tv.InputError, match="rtol"):
        tv.sharpen(problem, result, rtol=-1)
