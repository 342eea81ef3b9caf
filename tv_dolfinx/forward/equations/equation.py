"""One discrete equation R(y, u) = 0 for a state y, given the control u.

`Stationary` turns an equation into a forward map, and `TimeStepping` does so for one equation in
each time step. Neither needs more than the equation's solution and its tangent linear equation.

Arrays hold the entries that this rank owns, and all methods are collective.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.map import Directions, LinearOperator, Regions

#: A sum of multiples of matrices.
Terms: TypeAlias = Sequence[tuple[float, LinearOperator]]


#: The numbers of some experiments, in ascending order, and a block of costates.
Pairs: TypeAlias = tuple[Ints, Floats]


class Products(ABC):
    """``B.T @ costate`` for each pair of an experiment and a costate; see `TangentEquation`."""

    @abstractmethod
    def gradient(self, weights: Floats) -> Floats:
        """The weighted sum of the products. Each experiment has a row of weights."""

    @abstractmethod
    def along(self, directions: Any) -> Floats:
        """This rank's share of each product times each row of a dense or sparse matrix.

        The axes are the directions, the experiments and the costates.
        """

    @abstractmethod
    def add_rows(self, matrix: Floats, weights: Any) -> None:
        """Add ``weights`` times the products to ``matrix``.

        The weights are a CSC matrix with a column for each pair, experiment after experiment.
        """


class TangentEquation(ABC):
    """How a solution changes: ``A dy = B du + sum(C[k] @ dy_previous[k])``.

    A is the derivative of R by the state. B and C are its other derivatives, with the sign changed.

    Attributes:
        by_control: B.
        by_previous: In a time step, C for each of the previous states, the newest first.
        iterative: Whether `solve` takes less time with a tolerance.
        has_curvature: Whether `curvature` is implemented.
        has_products: Whether `products` is. Asking is collective.
    """

    by_control: Terms
    by_previous: Sequence[LinearOperator] = ()
    iterative = has_curvature = has_products = False

    @abstractmethod
    def solve(self, loads: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        """Solve with A, or its transpose, for each row of ``loads``, which may be overwritten."""

    @abstractmethod
    def rounding(self, costate: Floats, state: Floats) -> float:
        """The local rounding error in ``costate @ R``, estimated from the arrays' sizes.

        That of a `LinearEquation` also takes two blocks, and sums over their rows.
        """

    def products(self, states: Floats, groups: Sequence[Pairs]) -> list[Products]:
        """Each group's products, for experiments that share A and have this block of states."""
        raise NotImplementedError

    def curvature(self, costate: Floats, regions: Regions, changes: Floats) -> Floats:
        """The local share of the second derivative of ``-costate @ R`` by the regions' values.

        Row k of ``changes`` is dy for the indicator of region k.
        """
        raise NotImplementedError


class Solution(NamedTuple):
    """The state of a control, and the equation's derivatives there."""

    control: Floats
    state: Floats
    tangent: TangentEquation


class Equation(ABC):
    """An equation with all its data.

    Attributes:
        affine: Whether the state is known to be affine in the control. The gap relies on this.
    """

    affine: bool

    @abstractmethod
    def solve(self, control: Floats, near: Solution | None = None) -> Solution:
        """Solve to rounding, or raise `SolverError`. ``near`` is a solution for another control."""


def control_loads(terms: Terms, directions: Directions) -> Floats:
    """B times each direction, as a new block. There must be a term."""
    blocks = [directions.image(matrix) for _, matrix in terms]
    for block, (factor, _) in zip(blocks, terms, strict=True):
        if factor != 1:
            block *= factor
    return sum(blocks[1:], blocks[0])


def control_gradient(terms: Terms, costate: Floats) -> Floats:
    """The transpose of B times a costate."""
    return np.asarray(sum(factor * matrix.transposed_dot(costate) for factor, matrix in terms))
