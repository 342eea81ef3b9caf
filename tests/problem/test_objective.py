"""A functional that is a plain function."""

import warnings

import cases
import conic
import dense
import numpy as np
import pytest
from cases import WORLD, everywhere, function, serially, solve

import tv_dolfinx as tv

CENTRES = np.random.default_rng(1).uniform(-1, 1, (30, 2))


class Blur:
    """Half the squared distance of 30 local means from data: convex, and never negative."""

    def __init__(self, msh, offset=0.0, unit=1.0):
        self.comm, self.U = msh.comm, tv.control_space(msh)
        self.u, self.offset, self.unit, self.calls = function(self.U), offset, unit, 0
        self.places = self.U.tabulate_dof_coordinates()[: len(cases.owned(self.u)), :2]
        folded = (self.places + 1.5) % 3 - 1.5  # A second square is seen like the first.
        distances = np.linalg.norm(folded - CENTRES[:, None], axis=2)
        self.matrix = np.exp(-6 * distances**2) * (1 + self.places[:, 0] / 5) / 10
        self.data = 2 + np.sign(CENTRES[:, 0] + CENTRES[:, 1] / 2)

    def __call__(self, values):
        self.calls += 1
        residual = self.comm.allreduce(self.matrix @ values) / self.unit - self.data
        return residual @ residual / 2 + self.offset, residual @ self.matrix / self.unit

    def problem(self, wrapper=None, alpha=0.02, **options):
        objective = tv.Objective(wrapper or self, control=self.u)
        return tv.TVProblem(objective, alpha=alpha / self.unit, **options)


def minimum(mesh, bounds=(None, None), alpha=0.02, **options):
    def conic_minimum(comm):
        blur = Blur(mesh(comm))
        A, D = blur.matrix, dense.penalty_matrix(blur.U, alpha, **options)
        return conic.minimise(A.T @ A, -blur.data @ A, D, *bounds)[0] + blur.data @ blur.data / 2

    return serially(conic_minimum)


def square(comm=WORLD):
    return cases.irregular(6, comm)


def two_squares(comm=WORLD):
    return cases.two_squares(4, comm)


@pytest.mark.parametrize(
    ("mesh", "options"),
    [
        (square, {}),
        (two_squares, {}),
        (square, {"bounds": (1.0, 6.0)}),
        (square, {"bounds": (0.0, None), "sparsity": 0.05}),
        (square, {"boundary": True, "weight": 2.0}),
    ],
)
def test_stationarity_bounds_the_distance_to_the_minimum(mesh, options):
    best = minimum(mesh, **options)
    for max_it in (0, 5, 20, 2000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.ConvergenceWarning)
            result = solve(Blur(mesh()).problem(**options), max_it=max_it)
        assert -1e-8 * best <= result.objective - best <= result.stationarity + 1e-8 * best
    assert result.converged and result.stationarity <= 1e-8 * result.objective
    assert result.gap == np.inf and result.state == ()


@pytest.mark.parametrize(("offset", "unit"), [(-100.0, 1.0), (None, 1.0), (0, 1e-9), (0, 1e9)])
def test_neither_a_negative_value_nor_the_unit_changes_the_answer(offset, unit):
    blur, best = Blur(square(), unit=unit), minimum(square)
    blur.offset = -blur.data @ blur.data / 2 if offset is None else offset  # Zero at the start.
    result = solve(blur.problem())
    assert result.converged and result.objective - blur.offset == pytest.approx(best, rel=1e-7)
    np.testing.assert_array_equal(blur.u.x.array, result.control.x.array)


def test_a_linear_functional_between_bounds():
    """The left half gains 1 for each unit of u, and its edge costs 0.5."""
    blur = Blur(cases.crossed(4))
    slopes = np.sign(blur.places[:, 0]) / 32
    problem = blur.problem(lambda u: (WORLD.allreduce(slopes @ u), slopes), 0.25, bounds=(0, 2))
    result = solve(problem)
    assert result.converged and result.objective == pytest.approx(-1.0, rel=1e-10)


def test_a_constant_optimum_and_the_searches_for_alpha():
    blur = Blur(square())
    critical = tv.critical_alpha(blur.problem())
    above, below = tv.alpha_path(blur.problem(), [1.01 * critical, 0.99 * critical])
    assert above.converged and below.converged and above.regions == 1 < below.regions
    level = np.sqrt(above.misfit)
    result = tv.discrepancy_principle(blur.problem(), level)
    assert np.sqrt(2 * result.misfit) == pytest.approx(level, rel=0.01)
    assert result.objective == pytest.approx(minimum(square, alpha=result.alpha), rel=3e-8)


@pytest.mark.parametrize("failure", ["raises", "value", "gradient"])
def test_a_trial_point_without_a_value_shortens_the_step(failure):
    blur, failed, last = Blur(square()), [], [0.0]

    def fragile(values):
        value, gradient = blur(values)
        if WORLD.allreduce(np.any(np.abs(values - last[0]) > 0.5)):
            failed.append(1)
            if failure == "raises" and WORLD.rank == 0:
                raise FloatingPointError("too far")
            return (np.nan, gradient) if failure == "value" else (value, np.inf * gradient)
        last[0] = values
        return value, gradient

    result = solve(blur.problem(fragile))
    assert failed and result.converged
    assert result.objective == pytest.approx(minimum(square), rel=3e-8)


@pytest.mark.parametrize("factor", [18.0, 1e9, 1e-9, -1.0, 0.0])
def test_a_gradient_that_is_not_the_functionals_is_refused(factor):
    blur = Blur(square())
    with pytest.raises(tv.InputError, match=r"not that of the functional.*Riesz"):
        solve(blur.problem(lambda u: (blur(u)[0], factor * blur(u)[1])))
    assert not everywhere(blur.u).any()


@pytest.mark.serial
def test_a_noisy_gradient_ends_promptly_and_says_what_was_in_reach():
    blur, random, best = Blur(square()), np.random.default_rng(WORLD.rank), minimum(square)

    def noisy(values):
        value, gradient = blur(values)
        return value, gradient * (1 + 1e-5 * random.normal(size=len(gradient)))

    exact = solve(blur.problem(), blur.u)
    blur.u.x.array[:], blur.calls, calls = 0.0, 0, blur.calls
    with pytest.warns(tv.ConvergenceWarning, match=r"An rtol of \S+ was in reach") as caught:
        result = solve(blur.problem(noisy))
    assert exact.converged and result.reason == "stalled" and blur.calls < 3 * calls
    assert result.objective <= min(row.objective for row in result.history) * (1 + 1e-9)
    assert result.objective - best <= result.stationarity
    reach = float(str(caught[0].message).split("An rtol of ")[1].split()[0])
    blur.u.x.array[:] = 0.0
    assert reach <= 1e-2 and solve(blur.problem(noisy), rtol=reach).converged


@pytest.mark.parametrize(
    ("returns", "error", "words"),
    [
        (lambda u: 1.0, tv.InputError, "a value and a derivative"),
        (lambda u: (1.0, u[1:]), tv.InputError, "each owned dof"),
        (lambda u: (np.nan, u), tv.SolverError, "starts from"),
        (lambda u: 1 / 0, tv.SolverError, "ZeroDivisionError"),
    ],
)
def test_bad_functions(returns, error, words):
    with pytest.raises(error, match=words):
        solve(Blur(square()).problem(returns))


def test_a_misfit_is_needed_with_a_map_and_refused_with_a_functional():
    s = cases.poisson(square())
    for arguments in [(cases.pde_of(s),), (tv.Objective(len, control=s.u), s.misfit)]:
        with pytest.raises(tv.InputError, match="forward map with a misfit"):
            tv.TVProblem(*arguments, alpha=1.0)


def test_the_result_can_be_written(folder):
    tv.write_result(solve(Blur(square()).problem(), rtol=1e-2), folder / "result.pvd")
    assert any('Name="control"' in path.read_text() for path in folder.rglob("*.vtu"))


def test_a_negative_value_is_no_residual():
    with pytest.raises(tv.InputError, match="misfit is negative"):
        tv.discrepancy_principle(Blur(square(), offset=-100.0).problem(), 1.0)


@pytest.mark.parametrize("level", [0.0, 1.0, 300.0])
def test_a_minimum_of_zero_is_an_answer(level):
    u = function(tv.control_space(square()), cases.tower)

    def squares(values):
        return WORLD.allreduce((values - level) @ (values - level)), 2 * (values - level)

    result = solve(tv.TVProblem(tv.Objective(squares, control=u), alpha=0.1))
    assert result.converged and np.abs(everywhere(u) - level).max() < 1e-9


@pytest.mark.parametrize(("dtype", "offset", "rtol"), [(float, 1e4, 1e-6), (np.float32, 0, 1e-3)])
def test_a_far_control_and_single_precision(dtype, offset, rtol):
    blur = Blur(two_squares())
    blur.u.x.array[:] = offset

    def rounded(values):
        value, gradient = blur((values - offset).astype(dtype).astype(float))
        return dtype(value), gradient.astype(dtype)

    result = solve(blur.problem(rounded), rtol=rtol)
    assert result.converged and result.objective == pytest.approx(minimum(two_squares), rel=rtol)
