"""The theta scheme for ``M dy/dt + A y = L(t; u)``, from assembled matrices and vectors.

A step solves ``(M + theta dt A) y = (M - (1 - theta) dt A) y_previous + dt mean(L)``, where the
mean gives the end of the step the weight theta.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Ints
from ...core.map import LinearOperator
from ...errors import SolverError
from ...linalg.matrix import Matrix
from ...parallel.sharing import anywhere
from ..equations.affine_equation import AffineEquation, AffineTangent
from ..equations.operator import Operator
from .polynomials import SeriesShortcut, ShortSeries
from .stepping import Scheme, Shortcut


class TimeLevel(NamedTuple):
    """The data at one time. What has not changed since the last is the same object.

    Attributes:
        load: L for the zero control.
        coupling: Its derivative by the control.
        scheduled: The load that each control in time scales.
        boundary: The Dirichlet data.
        lifting: The implicit operator applied to them.
    """

    load: Floats | float
    coupling: Matrix | None
    scheduled: list[Floats]
    boundary: Floats
    lifting: Floats


class ThetaScheme(Scheme):
    """`update` must give it its data before it is used.

    Args:
        implicit: ``M + theta dt A``.
        dt: The time step.
        theta: The weight of the end of a step.
        schedules: For each control in time, a matrix whose row k integrates it over step k + 1.
    """

    affine = True

    def __init__(
        self, implicit: Operator, dt: float, theta: float, schedules: Sequence[Matrix]
    ) -> None:
        self.comm, self._implicit, self._dt, self._theta = implicit.comm, implicit, dt, theta
        self._integrals = [
            [matrix.combined(unit) for unit in scipy.sparse.identity(matrix.num_rows, format="csr")]
            for matrix in schedules
        ]

    def update(
        self,
        explicit: Matrix,
        levels: list[TimeLevel],
        profile: Floats,
        initial: AffineEquation | None,
    ) -> None:
        """Take the data of the present.

        Args:
            explicit: ``M - (1 - theta) dt A``.
            levels: One for each time, from zero on.
            profile: The factor of the control in L at each time.
            initial: The equation of the initial state; None if that is zero.
        """
        self._explicit, self._levels = explicit, levels
        boundary = levels[0].boundary
        at_rest = AffineEquation(AffineTangent(self._implicit, []), 0 * boundary, boundary)
        self._initial = initial or at_rest
        kind = AffineTangent if self._theta >= 0.5 else _ConditionallyStable
        self._tangents = [
            kind(self._implicit, self._by_control(step, profile), [explicit])
            for step in range(1, len(levels))
        ]

    @property
    def tangents(self) -> list[AffineTangent]:
        """The tangent equations of all steps, from 0 on. They do not depend on the states."""
        return [self._initial.matrices, *self._tangents]

    def equation(self, step: int, previous: Sequence[Floats]) -> AffineEquation:
        if step == 0:
            return self._initial
        new, old = self._levels[step], self._levels[step - 1]
        constant = self._explicit.dot(previous[0])
        constant += self._dt * self._mean(new.load, old.load) - new.lifting
        return AffineEquation(self._tangents[step - 1], constant, new.boundary)

    def shortcut(self, steps: Sequence[int], rtol: float) -> Shortcut | None:
        """A Chebyshev series, if the steps' eigenvalues are real and one matrix has the control."""
        matrices = {matrix for tangent in self._tangents for _, matrix in tangent.by_control}
        if len(matrices) != 1 or self._initial.matrices.by_control:
            return None
        if self._theta < 0.5 or not self._implicit.solver.symmetric:
            return None
        factors = [sum(factor for factor, _ in tangent.by_control) for tangent in self._tangents]
        series = ShortSeries(factors, steps, 1 - 1 / self._theta, rtol)

        def solve(loads: Floats) -> Floats:
            return self._implicit.solve(loads, rtol=rtol / len(self._tangents))

        if not series.pays:
            return None
        return SeriesShortcut(self.comm, series, solve, self._explicit, *matrices)

    def _by_control(self, step: int, profile: Floats) -> list[tuple[float, LinearOperator]]:
        factors: dict[LinearOperator, float] = {}
        for level, share in ((step, self._theta), (step - 1, 1 - self._theta)):
            matrix = self._levels[level].coupling
            if share and matrix is not None:
                factors[matrix] = factors.get(matrix, 0.0) + self._dt * share * profile[level]
        loads = map(self._mean, self._levels[step].scheduled, self._levels[step - 1].scheduled)
        for load, integrals in zip(loads, self._integrals, strict=True):
            factors[_OuterProduct(load, integrals[step - 1])] = 1.0
        return [(factor, matrix) for matrix, factor in factors.items()]

    def _mean(self, new: Floats | float, old: Floats | float) -> Any:
        if new is old or self._theta == 1:
            return new
        return self._theta * new + (1 - self._theta) * old


class _OuterProduct:
    """The matrix ``column @ row``. Every rank has the whole row."""

    def __init__(self, column: Floats, row: Matrix) -> None:
        self._column, self._row = column, row

    def dot(self, block: Floats) -> Floats:
        return self._row.dot(block) * self._column

    def indicator_images(self, labels: Ints, count: int) -> Floats:
        return self._row.indicator_images(labels, count) * self._column

    def transposed_dot(self, vector: Floats) -> Floats:
        return self._row.transposed_dot(np.array([self._column @ vector]))


class _ConditionallyStable(AffineTangent):
    """A step with theta below one half, which blows up if dt is too long."""

    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        if anywhere(self.operator.comm, not np.abs(loads).max(initial=0.0) < 1e150):
            raise SolverError(
                "The time steps blow up: this theta is unstable with so long a dt. "
                "Take a shorter step, or theta >= 0.5."
            )
        return super().solve(loads, transposed, rtol)
