"""The recipes of docs/architecture.md: a toy equation, loss and step, with nothing else changed."""

import cases
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import ufl
from cases import WORLD, function, solve
from reference import TOLERANCE, VALUES

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND
from tv_dolfinx.forward.equations.equation import Equation, Solution, TangentEquation
from tv_dolfinx.forward.equations.stationary import Stationary
from tv_dolfinx.forward.state_map import BuiltInMap, StateMap
from tv_dolfinx.forward.time.stepping import Scheme, TimeStepping
from tv_dolfinx.graph.recursive import minimise_separable
from tv_dolfinx.linalg.matrix import Matrix
from tv_dolfinx.misfits.losses import Loss
from tv_dolfinx.parallel.sharing import Layout
from tv_dolfinx.solvers.iterate import Update
from tv_dolfinx.solvers.steps import METHODS
from tv_dolfinx.solvers.steps.step import Step

# A new equation: sinh(y) = u + previous, in each cell.


class SinhTangent(TangentEquation):
    def __init__(self, state, identity, in_time):
        self._slope = np.cosh(state)
        self.by_control = [(1.0, identity)]
        self.by_previous = [identity] if in_time else []

    def solve(self, loads, transposed=False, rtol=0.0):
        return loads / self._slope

    def rounding(self, costate, state):
        return np.abs(costate) @ np.abs(self._slope * state) * 2.0**-53


class Sinh(Equation):
    affine = False

    def __init__(self, identity, previous=()):
        self._identity, self._previous = identity, previous

    def solve(self, control, near=None):
        state = np.arcsinh(control + sum(self._previous))
        return Solution(control, state, SinhTangent(state, self._identity, bool(self._previous)))


class Repeated(Scheme):
    affine = False

    def __init__(self, identity):
        self.comm, self._identity = WORLD, identity

    def equation(self, step, previous):
        return Sinh(self._identity, previous)


class SinhMap(StateMap):
    affine = False

    def __init__(self, state, control, steps):
        super().__init__(BACKEND, state, control)
        layout = Layout(self.comm, len(BACKEND.read(control)))
        first = layout.starts[self.comm.rank]
        rows = scipy.sparse.eye(layout.local_size, layout.size, first, format="csr")
        self._identity, self._steps = Matrix(rows, layout), steps

    def refresh(self):
        return None

    def map_to(self, outputs):
        if self._steps:
            return TimeStepping(Repeated(self._identity), [self._steps])
        return Stationary(Sinh(self._identity))


class SinhPDE(BuiltInMap):
    _backend = BACKEND

    def __init__(self, *, state, control, steps):
        self._hold(SinhMap(state, control, steps))


@pytest.mark.parametrize("steps", [0, 2])
def test_a_new_equation_by_itself_and_in_time(steps):
    """The data have one straight jump. So has the answer, whose two levels SciPy finds."""
    U = tv.control_space(cases.crossed(4))
    u, y, data = function(U), function(U), function(U, lambda x: 1.0 * (x[0] > 0))
    pde = SinhPDE(state=y, control=u, steps=steps)
    result = solve(tv.TVProblem(pde, 0.5 * (y - data) ** 2 * ufl.dx, alpha=0.02))

    def objective(levels):
        states = np.zeros(2)
        for _ in range(steps + 1):
            states = np.arcsinh(levels + states)
        return ((states - [0, 1]) ** 2).sum() + 0.02 * 2 * (levels[1] - levels[0])

    best = scipy.optimize.minimize(objective, [0.0, 1.0], method="Nelder-Mead", tol=1e-13)
    assert best.success and result.converged
    assert result.objective == pytest.approx(best.fun, rel=TOLERANCE)


# A new loss.


class LogCosh(Loss):
    convex = True
    never_negative = True
    quadratic = False

    def value(self, residuals):
        return np.logaddexp(residuals, -residuals) - np.log(2)

    def derivative(self, residuals):
        return np.tanh(residuals)

    def second_derivative(self, residuals):
        return 1 - np.tanh(residuals) ** 2


class LogCoshMisfit(tv.MeasurementMisfit):
    _loss = LogCosh()


@pytest.mark.parametrize("noise", [{"std": 0.5}, {"covariance": 0.25 * np.eye(3)}])
def test_a_new_loss(noise):
    """So large an alpha leaves a constant, which is the data's M-estimate."""
    u, data = function(tv.control_space(cases.crossed(4))), np.array([0.1, 0.3, 4.0])
    sensors = tv.Measurement.at(u, [[-0.6, 0.1], [0.1, 0.3], [0.7, -0.4]])
    result = solve(tv.TVProblem(tv.Identity(u), LogCoshMisfit(sensors, data, **noise), alpha=100))
    best = scipy.optimize.minimize_scalar(lambda c: np.log(np.cosh(2 * (c - data))).sum())
    assert best.success and result.converged
    assert result.objective == pytest.approx(best.fun, rel=TOLERANCE)


# A new step.


class ProximalGradient(Step):
    """With a step length of one half, for a misfit whose L2 gradient has Lipschitz constant one."""

    def advance(self, iterate, cut):
        mass = 2 * self.work.model.volumes / iterate.run.alpha
        values = minimise_separable(iterate.run.engine, mass, iterate.q + mass * iterate.values)
        return Update(self.work.evaluate(values), iterate.multipliers)


def test_a_new_step(monkeypatch):
    monkeypatch.setitem(METHODS, "proximal-gradient", ProximalGradient)
    result = solve(cases.denoise(cases.crossed(32)), method="proximal-gradient")
    assert result.converged and result.iterations > 5
    assert result.objective == pytest.approx(VALUES["denoise"][-1], rel=TOLERANCE)
