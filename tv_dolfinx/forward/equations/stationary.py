"""The forward maps of equations without time: one alone, or experiments that share an operator."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...core.map import Adjoint, Directions, Linearisation, Map, Regions
from ...linalg.dependent import spanning_rows
from .equation import Equation, Solution, TangentEquation, control_gradient, control_loads

_BATCH = 32  # So many loads are held at a time, beside their solutions.


class Stationary(Map):
    """The map from the control to the solution of an equation. It has one output."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self.affine = equation, equation.affine

    def linearise(
        self, control: Floats, near: StationaryLinearisation | None = None
    ) -> StationaryLinearisation:
        solution = self._equation.solve(control, None if near is None else near.solutions[0])
        return StationaryLinearisation([solution], [solution.state], None, self.affine)


class StationaryLinearisation(Linearisation):
    """Column b of the derivative is ``inverse(A) @ B[b]``, with one operator A for all.

    Args:
        solutions: One for each column of ``mixing``, or the only one.
        states: One for each output.
        mixing: See `Linearisation`.
        affine: Whether the map is.
    """

    def __init__(
        self, solutions: list[Solution], states: list[Floats], mixing: Floats | None, affine: bool
    ) -> None:
        self.solutions, self.states, self.mixing, self._affine = solutions, states, mixing, affine
        self.control = solutions[0].control
        self.tangents = [solution.tangent for solution in solutions]

    def apply(self, directions: Directions, rtol: float = 0.0) -> Iterator[Floats]:
        for tangent in self.tangents:
            yield tangent.solve(control_loads(tangent.by_control, directions), rtol=rtol)

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        return self.adjoint_of(self.tangents[0].solve(np.array(loads), transposed=True))

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        costates = self.tangents[0].solve(np.array(loads), transposed=True, rtol=rtol)
        return self.adjoint_of(costates).gradient

    def adjoint_of(self, costates: Floats) -> Adjoint:
        """The adjoint, given the solutions of the transposed equations."""
        pairs = zip(self.tangents, costates, strict=True)
        gradient = sum(control_gradient(tangent.by_control, costate) for tangent, costate in pairs)
        return Adjoint(np.asarray(gradient), costates)

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        if self._affine:  # The states may be those of another control, and of any experiment.
            costate = np.abs(adjoint.costates).sum(axis=0)
            return self.tangents[0].rounding(costate, np.abs(states).max(axis=0))
        if len(self.solutions) == 1:
            return self.tangents[0].rounding(adjoint.costates[0], self.solutions[0].state)
        solved = np.array([solution.state for solution in self.solutions])
        return self.tangents[0].rounding(adjoint.costates, solved)

    def cheaper_if_inexact(self, rtol: float) -> bool:
        return self.tangents[0].iterative

    def second_order_cost(self, count: int) -> float:
        return 0.0 if self.tangents[0].has_curvature else np.inf

    def second_order(
        self, adjoint: Adjoint, regions: Regions, rtol: float
    ) -> Iterator[tuple[Floats, Floats]]:
        for tangent, costate in zip(self.tangents, adjoint.costates, strict=True):
            changes, first = np.empty((regions.count, len(costate))), 0
            for batch in regions.batches(_BATCH):
                loads = control_loads(tangent.by_control, batch)
                changes[first : first + batch.count] = tangent.solve(loads, rtol=rtol)
                first += batch.count
            yield changes, tangent.curvature(costate, regions, changes)

    def curvature(
        self, adjoint: Adjoint, regions: Regions, changes: Sequence[Floats]
    ) -> Floats | float:
        triples = zip(self.tangents, adjoint.costates, changes, strict=True)
        return sum(tangent.curvature(costate, regions, own) for tangent, costate, own in triples)


class LinearEquation(Equation):
    """An equation ``A(u) y = b(u)`` with Dirichlet data. A and b may depend on u in any way.

    Attributes:
        boundary: The Dirichlet data, and zero at the other dofs.
    """

    boundary: Floats

    @abstractmethod
    def load(self, control: Floats) -> Floats:
        """b, less A times the Dirichlet data."""

    @abstractmethod
    def solve_loads(self, control: Floats, loads: Floats, near: Solution | None) -> Floats:
        """Solve with A and zero Dirichlet data, for each row of ``loads``."""

    @abstractmethod
    def tangent(self, control: Floats, state: Floats) -> TangentEquation:
        """The derivatives at a solution."""

    def solve(self, control: Floats, near: Solution | None = None) -> Solution:
        state = self.solve_loads(control, self.load(control)[None], near)[0] + self.boundary
        return Solution(control, state, self.tangent(control, state))


class Experiments(Map):
    """Linear equations with one operator A, and so one factorisation. Each is an output.

    An experiment that is a linear combination of others costs no solve.

    Args:
        comm: The ranks.
        equations: The experiments.
        signatures: A vector for each, such as its load. If one is the sum of two others, say, then
            so must its experiment's derivative be, for every control. None stands for an
            experiment that is independent of all others.
    """

    def __init__(
        self, comm: MPI.Comm, equations: Sequence[LinearEquation],
        signatures: Sequence[Floats | None],
    ) -> None:  # fmt: skip
        self.comm, self.equations = comm, equations
        self.affine = all(equation.affine for equation in equations)
        apart = [k for k, signature in enumerate(signatures) if signature is None]
        rest = np.setdiff1d(np.arange(len(equations)), apart)
        rows, mixing = rest, np.eye(0)
        if len(rest):
            rows, mixing = spanning_rows(comm, np.array([signatures[k] for k in rest]))
        # The experiments that are solved. If all loads vanish, one is kept for its operator.
        self._basis = [*apart, *rest[rows]] or [0]
        self._mixing = np.zeros((len(equations), len(self._basis)))
        self._mixing[apart, range(len(apart))] = 1.0
        self._mixing[rest, len(apart) : len(apart) + len(rows)] = mixing

    def linearise(
        self, control: Floats, near: StationaryLinearisation | None = None
    ) -> StationaryLinearisation:
        loads, mixing = self.spanning_loads(control)
        start = None if near is None else near.solutions[0]
        states = mixing @ self.equations[0].solve_loads(control, loads, start)
        states += [equation.boundary for equation in self.equations]
        solutions = [
            Solution(control, states[k], self.equations[k].tangent(control, states[k]))
            for k in self._basis
        ]
        return StationaryLinearisation(solutions, list(states), self._mixing, self.affine)

    def spanning_loads(self, control: Floats) -> tuple[Floats, Floats]:
        """Some loads, and the coefficients that combine them into each experiment's load."""
        return np.array([self.equations[k].load(control) for k in self._basis]), self._mixing
