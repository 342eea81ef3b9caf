"""The interface of a forward map. Every kind of map implements it, and the solvers use no other.

A `Map` takes a control u to a list of states. `Map.linearise` returns a `Linearisation`, a value
that holds those states and multiplies by their derivative K and by its transpose. It stays valid
while other linearisations are made, until the user's data change.

Arrays hold the entries that this rank owns. A block is a matrix with one vector in each row.
Methods are collective. The gap is the proven bound on J(u) - min J.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from .arrays import Floats, Ints


class LinearOperator(Protocol):
    """A distributed matrix, such as `linalg.matrix.Matrix`."""

    def dot(self, block: Floats) -> Floats:
        """The product with a vector, or with each row of a block."""

    def indicator_images(self, labels: Ints, count: int) -> Floats:
        """The product with the indicator function of each label in ``range(count)``."""

    def transposed_dot(self, vector: Floats) -> Floats:
        """The product of the transpose with a vector, or with each column of an array."""


@dataclass(frozen=True)
class Vectors:
    """Directions in which the control changes, given as the rows of a block."""

    block: Floats

    @property
    def count(self) -> int:
        return len(self.block)

    def image(self, operator: LinearOperator) -> Floats:
        return operator.dot(self.block)

    def dense(self) -> Floats:
        return self.block

    def matrix(self) -> Any:
        return self.block


@dataclass(frozen=True)
class Indicators:
    """Directions that are the indicator functions of regions.

    Region k consists of the cells whose label is k. Labels outside ``range(count)`` are ignored.
    """

    labels: Ints
    count: int

    def image(self, operator: LinearOperator) -> Floats:
        """The operator's product with each direction, as a block."""
        return operator.indicator_images(self.labels, self.count)

    def dense(self) -> Floats:
        """The directions as a block."""
        return np.asarray(self.labels == np.arange(self.count)[:, None], dtype=np.float64)

    def matrix(self) -> Any:
        """The directions as the rows of a sparse matrix."""
        cells = np.flatnonzero((self.labels >= 0) & (self.labels < self.count))
        entries = np.ones(len(cells)), (self.labels[cells], cells)
        return scipy.sparse.csr_matrix(entries, shape=(self.count, len(self.labels)))

    def batches(self, size: int) -> Iterator[Indicators]:
        """The same directions in order, at most ``size`` at a time."""
        for rows in batches(self.count, size):
            yield Indicators(self.labels - rows.start, rows.stop - rows.start)


@dataclass(frozen=True)
class MappedIndicators:
    """Directions that are a matrix times the indicator functions of regions, and so are sparse."""

    operator: LinearOperator
    regions: Regions

    @property
    def count(self) -> int:
        return self.regions.count

    def image(self, operator: LinearOperator) -> Floats:
        return operator.dot(self.dense())

    def dense(self) -> Floats:
        return self.regions.image(self.operator)

    def matrix(self) -> Any:
        parts = [scipy.sparse.csr_matrix(batch.dense()) for batch in self.batches(32)]
        return scipy.sparse.vstack(parts, "csr") if parts else scipy.sparse.csr_matrix(self.dense())

    def batches(self, size: int) -> Iterator[MappedIndicators]:
        return (MappedIndicators(self.operator, batch) for batch in self.regions.batches(size))


#: Directions that stand for regions. There may be thousands, so they are taken in batches.
Regions: TypeAlias = Indicators | MappedIndicators
Directions: TypeAlias = Vectors | Regions


def batches(count: int, size: int) -> Iterator[slice]:
    """Divide ``range(count)`` into parts of ``size`` items, and a last one with the rest."""
    for first in range(0, count, size):
        yield slice(first, min(first + size, count))


class Adjoint(NamedTuple):
    """The solution of the adjoint equation for some loads.

    Attributes:
        gradient: The transpose of K times the loads: one value for each value of the control.
        costates: Whatever the linearisation that solved for it needs to see again.
    """

    gradient: Floats
    costates: Any = None


class Linearisation(ABC):
    """The states of a map at one control, and their derivative K by the control.

    Attributes:
        control: That control.
        states: One array for each output of the map.
        mixing: Usually None. If experiments depend on each other, output i has the derivative
            ``sum(mixing[i, b] * K[b])`` for a few matrices K[b]. Then "each output" below means
            each of those, and `forward.observed` does the mixing.
    """

    control: Floats
    states: list[Floats]
    mixing: Floats | None = None

    @abstractmethod
    def apply(self, directions: Directions, rtol: float = 0.0) -> Iterable[Floats]:
        """K times the directions: a block for each output.

        If ``rtol`` is not zero, the blocks may have about that relative error.
        """

    @abstractmethod
    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        """The transpose of K, applied to one load for each output."""

    @abstractmethod
    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        """An estimate of the error in ``loads @ states`` that rounding in the equations causes.

        The loads are those of ``adjoint``. The sum of the ranks' values is added to the gap.
        """

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        """The gradient of `adjoint`, with about that relative error. It can prove nothing."""
        return self.adjoint(loads).gradient

    def cheaper_if_inexact(self, rtol: float) -> bool:
        """Whether `apply` takes less time with this tolerance than with none."""
        return False

    def second_order_cost(self, count: int) -> float:
        """The price of `second_order` for so many regions, in further linearisations.

        It is zero if that method needs no more solves than `apply`, and infinite if it is missing.
        """
        return np.inf

    def second_order(
        self, adjoint: Adjoint, regions: Regions, rtol: float
    ) -> Iterable[tuple[Floats, Floats | float]]:
        """Pairs of a block of `apply`, and a matrix with a row and a column for each region.

        Summed over pairs and ranks, those are the second derivative of ``loads @ states`` by the
        values of the regions, for the loads of ``adjoint``.
        """
        raise NotImplementedError

    def curvature(
        self, adjoint: Adjoint, regions: Regions, changes: Sequence[Floats]
    ) -> Floats | float:
        """This rank's sum of the matrices of `second_order`, given the blocks of `apply`.

        It needs no solve. Only whole states will do, not the readings of sensors.
        """
        raise NotImplementedError

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        """Whether `jacobian` is cheaper than `apply` for so many regions. Not collective.

        A result with that many rows must also fit into so many bytes.
        """
        return False

    def jacobian(self, weights: Any) -> Any:
        """``weights @ K``, as an array or a CSR matrix on the root.

        The weights are a sparse matrix. Its columns are the entries that this rank owns of the
        first output, then those of the second, and so on.
        """
        raise NotImplementedError

    def verify(self) -> None:
        """Raise `InputError` if the derivative comes from the user and fails its tests."""
        return


class Map(ABC):
    """A differentiable map from the control to one or more states.

    Attributes:
        affine: Whether it is known to be affine. The gap relies on this, so it has no default.
    """

    affine: bool

    @abstractmethod
    def linearise(self, control: Floats, near: Any = None) -> Linearisation:
        """Solve for the states of a control.

        Args:
            control: This rank's values.
            near: An earlier linearisation of this map, from which an iteration may start.

        Raises:
            SolverError: If the control has no state.
        """
