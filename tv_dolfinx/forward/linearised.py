"""Nonlinear experiments: their states for a trial control, and their derivatives at the last one.

With the costate z of a load, the second derivative of the load times the state is that of
``-R(y, u; z)`` along the sensitivities. So it costs assembly, and no further solve.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from ..errors import InputError, SolverError
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..linalg.dependent import spanning_rows
from ..linalg.matrix import Matrix
from ..parallel.products import dot_products
from ..parallel.sharing import anywhere, require_finite, total
from .batch import Slot, blocks
from .dirichlet import Dirichlet
from .experiments import Experiments
from .residual import Residual
from .state_equation import Jacobian, StateEquation


class Experiment(Protocol):
    """What the batches need of a `NonlinearMap`."""

    state: Function
    dirichlet: Dirichlet
    #: The part of the residual with the state in it; experiments that share a Jacobian share it.
    residual: Residual
    #: The rest with its sign changed, if the residual is linear in the state.
    load: Residual | None
    #: That as a vector, if it does not depend on the control.
    constant: Floats


class Point(NamedTuple):
    """A control, with a state and what remains of its equation for each element of the basis."""

    control: Floats
    states: Floats
    remainder: Floats | None = None


class Linearised(Experiments):
    """Subclasses solve for the states. ``convex`` says if the residuals are affine after all."""

    def __init__(self, slots: Sequence[Slot], operator: Jacobian, convex: bool) -> None:
        super().__init__(slots, operator)
        self._maps, self._jacobian = cast(list[Experiment], self.members), operator
        self._residual, self.convex = self._maps[0].residual, convex
        self._basis, self._mixing = self._maps[:1], np.ones((1, 1))
        self._point: Point | None = None
        self._many_regions = False
        self._firm = np.zeros(len(operator.fixed), dtype=np.bool_)  # Rows with a positive diagonal.

    def attempt(self, control: Floats) -> list[Floats]:
        try:
            trial = self._find_states(control.copy())
            require_finite(self.comm, trial.states, "The state")
        except InputError as error:  # Such as a matrix with NaN in it.
            raise SolverError(str(error)) from error
        firm = self._jacobian.diagonal > 1e-3 * self._jacobian.magnitudes.dot(
            np.ones(len(trial.states[0]))
        )
        if anywhere(self.comm, (self._jacobian.diagonal[self._firm] <= 0).any()):
            raise SolverError("A coefficient has turned negative: so has the Jacobian's diagonal.")
        self._trial, self._trial_firm = trial, firm
        return self._observed(trial.states)

    def accept(self) -> None:
        self._point = point = self._trial
        self._firm, self._adjoints, self._spent = self._trial_firm, None, 0
        self._couplings = []
        for member, state in zip(self._basis, point.states, strict=True):
            terms = [(-1.0, self._residual), (1.0, member.load)]
            parts = [(c, r.at(y=state, u=point.control).matrix("u")) for c, r in terms if r]
            self._couplings.append(Matrix.combined([(c, m) for c, m in parts if m is not None]))
        if self._many_regions:
            self._solve_adjoints()

    def states(self, control: Floats | None) -> list[Floats]:
        assert self._point is not None
        step = (0.0 if control is None else control) - self._point.control
        pairs = zip(self._observed(self._point.states), self.tangent(step), strict=True)
        return [state + change for state, change in pairs]

    def rounding(self, states: list[Floats]) -> float:
        assert self._point is not None
        _, bases, remainder = self._point
        pairs = zip(self._costates, bases, strict=True)
        missed = 0.0 if remainder is None else total(self.comm, self._costates[0] @ remainder)
        return sum(self._jacobian.rounding(z, y) for z, y in pairs) + abs(missed) / self.comm.size

    def outputs(self, control: Floats) -> Iterator[tuple[Function, Floats]]:
        if self._point is None or anywhere(self.comm, (control != self._point.control).any()):
            self.attempt(control)
            states = self._trial.states
        else:
            states = self._point.states
        return zip((member.state for member in self._maps), self._mixing @ states, strict=True)

    def keep_costate(self) -> None:
        self._kept = self._costates

    def second_order(
        self, labels: Ints, count: int, dear: bool
    ) -> tuple[list[Floats], Floats | None]:
        # Whether the next linearisation starts with the probes' adjoints, which then serve for all.
        self._many_regions = self._by_adjoints(count) and count * self._rank > self._num_adjoints
        fits = count <= 4 * self._num_adjoints  # One block of sensitivities, beside the adjoints.
        if self.convex or (self._many_regions and not (dear and fits)):
            return super().second_order(labels, count, dear)
        curvature = np.zeros((count, count))
        bases = (self._curved(b, labels, count, curvature) for b in range(self._rank))
        return self._observed(bases), curvature

    @abstractmethod
    def _find_states(self, control: Floats) -> Point:
        """Solve, and leave the Jacobian factorised at the answer."""

    @property
    def _num_adjoints(self) -> int:
        return sum(map(len, self._adjoints or []))

    def _ready(self) -> None:
        assert self._point is not None
        self._jacobian.hold(self._residual, self._point.states[0], self._point.control)

    def _curved(self, basis: int, labels: Ints, count: int, curvature: Floats) -> Floats:
        """The sensitivities of one element of the basis, whose curvature is added to the array."""
        assert self._point is not None
        values = {"y": self._point.states[basis], "u": self._point.control, "z": self._kept[basis]}
        states = np.empty((count, len(values["y"])))
        for first, size in blocks(count, 32):
            states[first : first + size] = self._sensitivity(basis, labels - first, size)
        for sign, residual in [(-1.0, self._residual), (1.0, self._basis[basis].load)]:
            if residual is None or not (residual.has_control or residual is self._residual):
                continue
            by_control, mixed, by_state = map(residual.at(**values).matrix, ("uu", "uy", "yy"))
            if by_control is not None:
                curvature += sign * by_control.summed(labels, count).indicator_images(labels, count)
            if mixed is not None:
                half = mixed.summed(labels, count).dot(states)
                curvature += sign * (half + half.T)
            for first, size in blocks(count if by_state is not None else 0, 32):
                rows = slice(first, first + size)
                images = cast(Matrix, by_state).dot(states[rows])
                curvature[rows] += sign * dot_products(images, states)
        return states


class LinearInState(Linearised):
    """``A(u) y = b(u)`` for each experiment: one factorisation, and a solve for each basis load."""

    def __init__(self, slots: Sequence[Slot], operator: Jacobian, convex: bool) -> None:
        super().__init__(slots, operator, convex)
        own = [k for k, m in enumerate(self._maps) if m.load is not None and m.load.has_control]
        rest = np.setdiff1d(np.arange(len(self._maps)), own)
        data = np.array(
            [np.where(operator.fixed, m.dirichlet.values, m.constant) for m in self._maps]
        )
        rows, mixing = spanning_rows(self.comm, data[rest]) if len(rest) else (rest, np.eye(0))
        chosen = [*own, *rest[rows]] or [0]
        self._basis = [self._maps[k] for k in chosen]
        self._mixing = np.zeros((len(self._maps), len(chosen)))
        self._mixing[own, range(len(own))] = 1.0
        self._mixing[rest, len(own) : len(own) + len(rows)] = mixing

    def _find_states(self, control: Floats) -> Point:
        boundary = np.array([member.dirichlet.values for member in self._basis])
        self._jacobian.hold(self._residual, boundary[0], control)
        loads = np.empty_like(boundary)
        for load, member, values in zip(loads, self._basis, boundary, strict=True):
            varies = member.load is not None and member.load.has_control
            load[:] = (
                member.load.at(u=control).vector() if member.load and varies else member.constant
            )
            if anywhere(self.comm, values.any()):
                load -= self._residual.at(y=values, u=control).vector()
        require_finite(self.comm, loads, "The residual F")
        return Point(control, self._solve(loads) + boundary)


class NonlinearInState(Linearised):
    """One experiment, solved by Newton's method from the prediction of the last linearisation."""

    def _find_states(self, control: Floats) -> Point:
        (member,), point = self._basis, self._point
        if point is None:
            guess = np.nan_to_num(self.first.backend.read(member.state), posinf=0.0, neginf=0.0)
        else:
            guess = point.states[0] + self._tangents(control - point.control)[0]
        start = np.where(self._jacobian.fixed, member.dirichlet.values, guess)
        equation = StateEquation(self._residual, self._jacobian, control, self._solve)
        state, remainder = equation.solve_from(start, warm=point is not None)
        return Point(control, state[None], remainder)
