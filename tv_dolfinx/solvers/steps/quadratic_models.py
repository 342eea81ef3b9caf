"""Quadratic models of the misfit around an iterate, for a map that is not affine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, sum_by
from ...optimality.dual_newton import largest_rate
from ...optimality.feasible_set import FeasibleSet, Partition
from ...optimality.region_problem import RegionProblem
from .. import curvature
from ..iterate import Iterate
from .matrix_free import gauss_newton_problem
from .secants import Secants


class Proposal(NamedTuple):
    """The minimiser of a model plus TV, and the second-order term of the step that leads there.

    Attributes:
        values: One for each of the model's unknowns.
        used: That term in the model that was minimised, without its damping.
        gauss_newton: The same in Gauss-Newton's model.
        newton: The same with the whole Hessian.
    """

    values: Floats
    used: float
    gauss_newton: float
    newton: float


class QuadraticModel(ABC):
    """A model over the values of some pieces of the mesh.

    Attributes:
        pieces: The pieces, with their values at the iterate.
        feasible: The graph of the pieces, and their bounds.
        volumes: The measure of each piece.
        gradient: The misfit's gradient by their values.
        estimated: Whether what the Hessian adds to Gauss-Newton's comes from the last steps.
    """

    estimated = False

    def __init__(self, iterate: Iterate, pieces: Partition, feasible: FeasibleSet) -> None:
        self.iterate, self.pieces, self.feasible = iterate, pieces, feasible
        cells = iterate.point.work.model.volumes
        self.volumes = sum_by(pieces.labels[: len(cells)], cells, pieces.count)
        self.gradient = sum_by(pieces.labels, iterate.point.tangent.gradient, pieces.count)

    @abstractmethod
    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        """Minimise the model plus TV, with ``damping`` added to the Hessian's diagonal.

        Negative eigenvalues of the Hessian are replaced by their size times ``reflection``.
        None asks for Gauss-Newton's model, which has none.
        """


class DenseModel(QuadraticModel):
    """With dense matrices over few pieces. ``budget`` is as for `curvature.on_regions`."""

    def __init__(
        self, iterate: Iterate, pieces: Partition, secants: Secants, budget: float
    ) -> None:
        work, labels, count = iterate.point.work, pieces.labels, pieces.count
        super().__init__(iterate, pieces, work.model.feasible.quotient(labels, count))
        slack = max(iterate.slack / 4, 1e-13)
        self._problem = RegionProblem(self.feasible, labels, count, iterate.q, slack)
        self._gram, rest = curvature.on_regions(iterate.point, labels, count, budget)
        self.estimated = rest is None
        with work.phase("dense"):
            if rest is None:
                rest = secants.estimate(labels, work.model.volumes, self.volumes, self._gram)
            # At a minimum the Hessian is definite only among the pieces that are not at a bound.
            free = (self.feasible.lower < pieces.values) & (pieces.values < self.feasible.upper)
            self._rest = np.where(np.outer(free, free), rest, 0.0)

    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        origin, alpha = self.pieces.values, self.iterate.run.alpha
        with self.iterate.point.work.phase("dense"):
            hessian = self._gram if reflection is None else self._definite(reflection)
            damped = (hessian + np.diag(damping)) / alpha
            values = self._problem.minimise(damped, self._problem.gradient, origin)
        step = values - origin
        used, plain, rest = (float(step @ m @ step) / 2 for m in (hessian, self._gram, self._rest))
        return Proposal(values, used, plain, plain + rest)

    def _definite(self, reflection: float) -> Floats:
        hessian = self._gram + self._rest
        sizes = np.abs(self._gram.diagonal()) + np.abs(self._rest.diagonal())
        scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        eigenvalues, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        negative = vectors[:, eigenvalues < 0] * scale[:, None]
        negative_part = (negative * eigenvalues[eigenvalues < 0]) @ negative.T
        return np.asarray(hessian - (1 + reflection) * negative_part)


class CellModel(QuadraticModel):
    """Gauss-Newton's over all cells, by products alone, where the control has these ``costs``."""

    def __init__(self, iterate: Iterate, costs: Floats) -> None:
        cells = Partition(np.arange(len(iterate.values)), iterate.values)
        super().__init__(iterate, cells, iterate.point.work.model.feasible)
        self._product, self._costs = partial(curvature.product, iterate.point), costs
        # A smaller diagonal would make the dual Newton method too slow.
        self._least = largest_rate(self._product, self.gradient, self.volumes) / 1e5 * self.volumes

    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        mass = np.maximum(self._costs + damping, self._least)
        values = gauss_newton_problem(self.iterate, mass).solve(1e-3, cold=False)
        step = values - self.pieces.values
        second_order = float(step @ (self._product(step) + self._costs * step)) / 2
        return Proposal(values, second_order, second_order, second_order)
