"""Equations that are given by a UFL residual, with the control anywhere in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...core.arrays import Floats
from ...core.map import Regions, batches
from ...errors import InputError, SolverError
from ...parallel.sharing import anywhere, require_finite, total
from ..state_map import failed_start
from .dirichlet import Dirichlet
from .element_matrices import ElementMatrices
from .equation import Equation, Pairs, Products, Solution, TangentEquation, Terms
from .residual import Residual
from .state_equation import Jacobian, StateEquation
from .stationary import LinearEquation


class Forms(NamedTuple):
    """The equation ``residual - load = 0``.

    Attributes:
        residual: The part with the state in it. Experiments that share a Jacobian share this too.
        load: The rest, if the residual is linear in the state and there is any.
        jacobian: The factorised derivative by the state.
        dirichlet: The boundary conditions.
        elements: If the residual is linear in the state, its derivative by the control.
    """

    residual: Residual
    load: Residual | None
    jacobian: Jacobian
    dirichlet: Dirichlet
    elements: ElementMatrices | None = None


class ResidualTangent(TangentEquation):
    """The derivatives of some forms at a solution. Each is assembled when it is first needed.

    It is built while the Jacobian is that of the solution, and has it factorised again if another
    has taken its place since. ``remainder`` is what Newton's method has left of the residual.

    Attributes:
        dominant: The rows of the Jacobian whose diagonal is clearly positive.
    """

    has_curvature = True

    def __init__(
        self, forms: Forms, control: Floats, state: Floats, remainder: Floats | None = None
    ) -> None:
        self._forms, self._control, self._state, self._remainder = forms, control, state, remainder
        self.dominant, self.iterative = forms.jacobian.dominant, forms.jacobian.solver.iterative
        self._parts = [(-1.0, forms.residual)]
        if forms.load is not None and forms.load.has_control:
            self._parts.append((1.0, forms.load))

    @cached_property
    def by_control(self) -> Terms:  # type: ignore[override]
        values = {"y": self._state, "u": self._control}
        terms = [(sign, part.at(**values).matrix("u")) for sign, part in self._parts]
        return [(sign, matrix) for sign, matrix in terms if matrix is not None]

    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        return self._jacobian().solve(loads, transposed, rtol)

    def rounding(self, costate: Floats, state: Floats) -> float:
        jacobian, comm = self._jacobian(), self._forms.jacobian.comm
        remainder = self._remainder
        unsolved = 0.0 if remainder is None else total(comm, np.vdot(costate, remainder))
        return jacobian.rounding(costate, state) + abs(unsolved) / comm.size

    @property
    def has_products(self) -> bool:  # type: ignore[override]
        elements, in_load = self._forms.elements, len(self._parts) > 1
        return elements is not None and not in_load and elements.is_available(self._control)

    def products(self, states: Floats, groups: Sequence[Pairs]) -> list[Products]:
        assert self._forms.elements is not None
        return self._forms.elements.products(self._control, states, groups)

    def curvature(self, costate: Floats, regions: Regions, changes: Floats) -> Floats:
        weights, count = regions.matrix(), regions.count
        curvature = np.zeros((count, count))
        for sign, part in self._parts:
            part.at(y=self._state, u=self._control, z=costate)
            by_control, mixed, by_state = map(part.matrix, ("uu", "uy", "yy"))
            if by_control is not None:
                curvature += sign * regions.image(by_control.combined(weights))
            if mixed is not None:
                half = mixed.combined(weights).dot(changes)
                curvature += sign * (half + half.T)
            if by_state is not None:
                for rows in batches(count, 32):
                    curvature[rows] += sign * (by_state.dot(changes[rows]) @ changes.T)
        return curvature

    def _jacobian(self) -> Jacobian:
        self._forms.jacobian.hold(self._forms.residual, self._state, self._control)
        return self._forms.jacobian


class LinearInState(LinearEquation):
    """``A(u) y = b(u)``, which takes one factorisation and one solve.

    Attributes:
        constant: The load as a vector, if it does not depend on the control.
    """

    def __init__(self, forms: Forms, affine: bool) -> None:
        self._forms, self.affine = forms, affine
        self.constant = np.zeros(len(forms.dirichlet.fixed))
        self._varying = forms.load if forms.load is not None and forms.load.has_control else None

    @property
    def boundary(self) -> Floats:  # type: ignore[override]
        return self._forms.dirichlet.values

    def refresh(self) -> None:
        """Assemble the load again, if its data have changed."""
        load = self._forms.load
        if load is not None and self._varying is None and load.checksums.stale():
            self.constant = load.vector()
            require_finite(self._forms.jacobian.comm, self.constant, "The load in F")
            load.checksums.accept()

    def signature(self) -> Floats | None:
        """See `Experiments`."""
        if self._varying is not None:
            return None
        return np.where(self._forms.dirichlet.fixed, self.boundary, self.constant)

    def load(self, control: Floats) -> Floats:
        load = self.constant if self._varying is None else self._varying.at(u=control).vector()
        if self._forms.dirichlet.homogeneous:
            return load.copy()
        return load - self._forms.residual.at(y=self.boundary, u=control).vector()

    def solve_loads(self, control: Floats, loads: Floats, near: Solution | None) -> Floats:
        jacobian = self._forms.jacobian
        with _attempt(jacobian, near):
            jacobian.hold(self._forms.residual, self.boundary, control)
            require_finite(jacobian.comm, loads, "The residual F")
            states = jacobian.solve(loads)
            require_finite(jacobian.comm, states, "The state")
        jacobian.require_admissible(states)
        return states

    def tangent(self, control: Floats, state: Floats) -> ResidualTangent:
        return ResidualTangent(self._forms, control, state)


class NonlinearInState(Equation):
    """Solved by Newton's method: from the prediction of a near solution, or else from a guess."""

    affine = False

    def __init__(self, forms: Forms, guess: Callable[[], Floats]) -> None:
        self._forms, self._guess = forms, guess

    def refresh(self) -> None:
        """Do nothing, since nothing is kept that depends on the data."""

    def solve(self, control: Floats, near: Solution | None = None) -> Solution:
        residual, _, jacobian, dirichlet, _ = self._forms
        with _attempt(jacobian, near):
            if near is None:
                guess = np.nan_to_num(self._guess(), posinf=0.0, neginf=0.0)
            else:
                step = control - near.control
                load = sum(sign * matrix.dot(step) for sign, matrix in near.tangent.by_control)
                guess = near.state + near.tangent.solve(np.array([load]))[0]
            start = np.where(jacobian.fixed, dirichlet.values, guess)
            equation = StateEquation(residual, jacobian, control)
            state, remainder = equation.solve_from(start, warm=near is not None)
            require_finite(jacobian.comm, state, "The state")
        jacobian.require_admissible(state[None])
        return Solution(control, state, ResidualTangent(self._forms, control, state, remainder))


@contextmanager
def _attempt(jacobian: Jacobian, near: Solution | None) -> Iterator[None]:
    """Report all that goes wrong in a solve as a `SolverError`, so that a step can be shortened."""
    try:
        yield
    except (InputError, SolverError) as error:  # The former, say, for a matrix with NaN in it.
        failure = error if isinstance(error, SolverError) else SolverError(str(error))
        raise (failed_start(failure) if near is None else failure) from None
    if near is not None:
        dominant = cast(ResidualTangent, near.tangent).dominant
        if anywhere(jacobian.comm, (jacobian.diagonal[dominant] <= 0).any()):
            raise SolverError("A coefficient has turned negative: so has the Jacobian's diagonal.")
