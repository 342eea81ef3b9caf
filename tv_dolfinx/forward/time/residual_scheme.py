"""The user's own scheme in time: one UFL residual, solved for the new state in each step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...core.arrays import Floats, Ints
from ...errors import InputError, SolverError
from ...linalg.matrix import Matrix
from ...parallel.sharing import anywhere, require_finite
from ..equations.equation import Equation, Solution, TangentEquation
from ..equations.residual import Residual
from ..equations.residual_equation import Forms
from ..equations.state_equation import StateEquation
from .clock import Clock
from .stepping import Scheme


class ResidualScheme(Scheme):
    """A scheme whose step is the user's residual.

    Its owner sets ``initial``, the states before the first step with the newest first.
    """

    affine = False
    initial: list[Floats]

    def __init__(self, forms: Forms, clock: Clock, dt: float, depth: int) -> None:
        self.forms, self.clock, self.dt, self.depth = forms, clock, dt, depth
        self.comm, self.lags = forms.jacobian.comm, [str(lag) for lag in range(depth)]
        self.inputs = {name: forms.residual.inputs(name) for name in ["y", *self.lags]}
        self._matrices: dict[str, tuple[object, Floats, Matrix | None]] = {}

    def equation(self, step: int, previous: Sequence[Floats]) -> Equation:
        if step == 0:
            return _Given(self.initial[0])
        return _TimeStep(self, step * self.dt, [*previous, *self.initial[1:]][: self.depth])

    def is_reusable(self, name: str) -> bool:
        """Whether the derivative by a variable is a matrix that no state enters."""
        return name in self.inputs and self.inputs[name][0] <= {"u"}

    def matrix(self, name: str, control: Floats) -> Matrix | None:
        """A reusable derivative for the present data, assembled only if it may have changed."""
        variables, checksums = self.inputs[name]
        data, known = checksums.fingerprint(), self._matrices.get(name)
        moved = known is None or ("u" in variables and known[1] is not control)
        if known is None or anywhere(self.comm, moved or known[0] != data):
            known = data, control, self.forms.residual.at(u=control).matrix(name)
            self._matrices[name] = known
        return known[2]


class _Given(Equation):
    """A state that does not depend on the control."""

    affine = True

    def __init__(self, state: Floats) -> None:
        self._state = state

    def solve(self, control: Floats, near: Solution | None = None) -> Solution:
        return Solution(control, self._state, _Constant())


class _Constant(TangentEquation):
    """``dy = 0``."""

    by_control = ()

    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        return loads

    def rounding(self, costate: Floats, state: Floats) -> float:
        return 0.0


class _TimeStep(Equation):
    """The step that ends at a ``time``."""

    affine = False

    def __init__(self, scheme: ResidualScheme, time: float, previous: list[Floats]) -> None:
        self.scheme, self._time, self._previous = scheme, time, previous
        self._token = object()  # Tells this step from all others, without keeping its states.

    @contextmanager
    def current(self) -> Iterator[Residual]:
        """Within this block, the user's data and the residual are those of this step."""
        scheme = self.scheme
        with scheme.clock.running():
            scheme.clock.set(self._time)
            yield scheme.forms.residual.at(**dict(zip(scheme.lags, self._previous, strict=True)))

    def prepare_jacobian(self) -> None:
        """Keep the factorisation, unless its data or previous states differ in this step."""
        variables, checksums = self.scheme.inputs["y"]
        step = self._token if variables & set(self.scheme.lags) else None
        self.scheme.forms.jacobian.enter((checksums.fingerprint(), step))

    def solve(self, control: Floats, near: Solution | None = None) -> Solution:
        jacobian, dirichlet = self.scheme.forms.jacobian, self.scheme.forms.dirichlet
        with self.current() as residual:
            if self.scheme.clock.moves:
                dirichlet.refresh()
            self.prepare_jacobian()
            try:
                state = self._solve(residual, control)
                require_finite(jacobian.comm, state, "The state")
            except (InputError, SolverError) as error:  # The former for a matrix with NaN, say.
                kind = type(error) if isinstance(error, SolverError) else SolverError
                raise kind(f"In the step to time {self._time:g}: {error}") from None
        jacobian.require_admissible(state[None])
        return Solution(control, state, _StepTangent(self, control, state))

    def _solve(self, residual: Residual, control: Floats) -> Floats:
        jacobian, dirichlet = self.scheme.forms.jacobian, self.scheme.forms.dirichlet
        if jacobian.constant_in_state:
            jacobian.hold(residual, dirichlet.values, control)
            load = -residual.at(y=dirichlet.values, u=control).vector()
            require_finite(jacobian.comm, load, "The residual F")
            return jacobian.solve(load[None])[0] + dirichlet.values
        start = np.where(jacobian.fixed, dirichlet.values, self._previous[0])
        warm = self._time > self.scheme.dt and jacobian.is_ready
        return StateEquation(residual, jacobian, control).solve_from(start, warm)[0]


class _StepTangent(TangentEquation):
    """The derivatives of a step. None is stored: each product assembles what it needs."""

    def __init__(self, step: _TimeStep, control: Floats, state: Floats) -> None:
        self._step, self._control, self._state = step, control, state
        self.by_control = [(1.0, _Derivative(step, control, state, "u"))]
        self.by_previous = [_Derivative(step, control, state, lag) for lag in step.scheme.lags]

    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        jacobian = self._step.scheme.forms.jacobian
        with self._step.current() as residual:
            self._step.prepare_jacobian()
            jacobian.hold(residual, self._state, self._control)
        return jacobian.solve(loads, transposed, rtol)

    def rounding(self, costate: Floats, state: Floats) -> float:
        return self._step.scheme.forms.jacobian.rounding(costate, state)


class _Derivative:
    """The derivative of a step's residual by one variable, with the sign changed."""

    def __init__(self, step: _TimeStep, control: Floats, state: Floats, name: str) -> None:
        self._step, self._control, self._state, self._name = step, control, state, name

    def dot(self, block: Floats) -> Floats:
        matrix = self._matrix()
        return -matrix.dot(block) if matrix else np.zeros((*block.shape[:-1], len(self._state)))

    def indicator_images(self, labels: Ints, count: int) -> Floats:
        matrix = self._matrix()
        if matrix is None:
            return np.zeros((count, len(self._state)))
        return -matrix.indicator_images(labels, count)

    def transposed_dot(self, vector: Floats) -> Floats:
        if self._step.scheme.is_reusable(self._name):
            matrix = self._matrix()
            image = None if matrix is None else matrix.transposed_dot(vector)
        else:
            with self._step.current() as residual:
                image = residual.at(y=self._state, u=self._control, z=vector).gradient(self._name)
        like = self._control if self._name == "u" else self._state
        return np.zeros_like(like) if image is None else -image

    def _matrix(self) -> Matrix | None:
        scheme = self._step.scheme
        with self._step.current() as residual:
            if scheme.is_reusable(self._name):
                return scheme.matrix(self._name, self._control)
            return residual.at(y=self._state, u=self._control).matrix(self._name)
