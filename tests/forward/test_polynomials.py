"""The short series that stands for many time steps, against the steps themselves."""

import cases
import dense
import numpy as np
import pytest
from cases import WORLD, constant, serially, solve
from ufl import dx

import tv_dolfinx as tv
from tv_dolfinx.forward.time.polynomials import ShortSeries
from tv_dolfinx.interface.facade import inside


def marched(rates, amounts, steps):
    return sum(rates ** (steps - k) * amounts[k - 1] for k in range(1, steps + 1)) + 0 * rates


@pytest.mark.parametrize("seed", range(6))
def test_the_series_keeps_its_tolerance(seed):
    random = np.random.default_rng(seed)
    steps, lowest, tolerance = random.integers(1, 900), -(seed % 2), 10 ** random.uniform(-9, -2)
    amounts, wanted = random.uniform(1, 2, size=steps), [steps, 0, random.integers(steps) + 1]
    rates = lowest + (1 - lowest) * np.sin(np.linspace(0, np.pi / 2, 3000)) ** 2
    series = ShortSeries(amounts, wanted, lowest, tolerance)
    sums = series.apply(WORLD, lambda block: rates * block, np.ones((1, len(rates))))
    for n, found in zip(wanted, sums, strict=True):
        exact = marched(rates, amounts, n)
        assert np.abs(found - exact).max() <= 2 * tolerance * np.abs(exact[rates >= 0]).min()
    assert series.degree < 7 * steps**0.5


def test_a_source_that_has_long_been_off_keeps_its_steps():
    assert ShortSeries([1.0] * 100, [100], 0.0, 0.02).pays
    assert not ShortSeries([1.0] * 50 + [0.0] * 50, [100], 0.0, 0.02).pays


@pytest.mark.parametrize("rate", [1.2, -0.5, 0.9j])
def test_other_eigenvalues_are_noticed(rate):
    series = ShortSeries([1.0] * 50, [50], 0.0, 1e-4)
    assert series.apply(WORLD, lambda block: rate * block, np.ones((1, 3), complex)) is None


def heat(comm, theta, reaction):
    s = cases.poisson(cases.crossed(5, comm=comm))
    s.pde = tv.TransientPDE(
        s.w * s.v * dx, s.a + constant(s.msh, reaction) * s.w * s.v * dx, s.L, state=s.y,
        control=s.u, bcs=s.bcs, dt=0.004, steps=100, theta=theta,
        profile=lambda t: 2 + np.sin(9 * t),
    )  # fmt: skip
    return s


def optimum(comm, theta, reaction):
    s = heat(comm, theta, reaction)
    matrix = np.array([s.pde.apply(control) for control in np.eye(len(s.u.x.array))]).T
    term = (matrix, np.zeros(len(matrix))), dense.form_misfit(s.misfit, s.y)
    return dense.optimum([term], s.alpha * dense.jump_matrix(s.U))


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize(("theta", "reaction"), [(1.0, 0.0), (0.5, 0.0), (1.0, -20.0)])
def test_rough_steps_reach_the_optimum(monkeypatch, theta, reaction):
    used, original = [], ShortSeries.apply
    monkeypatch.setattr(ShortSeries, "apply", lambda *a: used.append(a[0].degree) or original(*a))
    s = heat(WORLD, theta, reaction)
    result = solve(tv.TVProblem(s.pde, s.misfit, alpha=s.alpha))
    dense.assert_optimal(result, serially(lambda comm: optimum(comm, theta, reaction)))
    assert 0 < min(used) < 40


@pytest.mark.parametrize("steps", [[100], [100, 60]])
def test_the_short_series_gives_the_gradient_of_all_steps(monkeypatch, steps):
    used, original = [], ShortSeries.apply
    monkeypatch.setattr(ShortSeries, "apply", lambda *a: used.append(1) or original(*a))
    s = heat(WORLD, 1.0, 0.0)
    misfit = sum((s.pde.at(0.004 * step) - 1) ** 2 * dx for step in steps)
    model = inside(tv.TVProblem(s.pde, misfit, alpha=s.alpha))
    model.refresh()
    linearisation = model.forward.linearise(np.zeros(model.layout.local_size))
    load = np.random.default_rng(WORLD.rank).uniform(0, 1, len(linearisation.states[0]))
    exact, rough = (
        linearisation.adjoint([load]).gradient,
        linearisation.inexact_gradient([load], 0.01),
    )
    error, size = (WORLD.allreduce(float(each @ each)) ** 0.5 for each in (rough - exact, exact))
    assert used and 0 < error < 0.01 * size
