"""The equation ``A y = b + B u``, whose operator is factorised once."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.arrays import Floats
from ...core.map import LinearOperator
from ...parallel.sharing import anywhere
from .equation import Solution, TangentEquation, Terms
from .operator import Operator
from .stationary import LinearEquation


class AffineTangent(TangentEquation):
    """The matrices of such an equation, which are its derivatives at every solution."""

    def __init__(
        self, operator: Operator, by_control: Terms, by_previous: Sequence[LinearOperator] = ()
    ) -> None:
        self.operator, self.by_control, self.by_previous = operator, by_control, by_previous
        self.iterative = operator.solver.iterative

    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        return self.operator.solve(loads, transposed, rtol)

    def rounding(self, costate: Floats, state: Floats) -> float:
        return self.operator.rounding(costate, state)


class AffineEquation(LinearEquation):
    """An equation that is affine in the control. Its owner replaces the data when they change.

    Attributes:
        matrices: A and B.
        constant: b, less A times the Dirichlet data.
    """

    affine = True

    def __init__(self, matrices: AffineTangent, constant: Floats, boundary: Floats) -> None:
        self.matrices, self.constant, self.boundary = matrices, constant, boundary

    def load(self, control: Floats) -> Floats:
        load = self.constant.copy()
        for factor, matrix in self.matrices.by_control:
            load += factor * matrix.dot(control)
        return load

    def solve_loads(self, control: Floats, loads: Floats, near: Solution | None) -> Floats:
        nonzero = anywhere(self.matrices.operator.comm, loads.any())
        states = self.matrices.solve(loads) if nonzero else loads
        self.matrices.operator.require_admissible(states)
        return states

    def tangent(self, control: Floats, state: Floats) -> AffineTangent:
        return self.matrices
