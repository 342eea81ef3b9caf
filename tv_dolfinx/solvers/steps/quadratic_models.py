"""Quadratic models of the misfit around an iterate, for a map that is not affine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.arrays import Floats, sum_by
from ...optimality.feasible_set import FeasibleSet, Partition
from ...subproblems.dual_newton import largest_rate
from ...subproblems.region_problem import RegionProblem, inner_slack
from ..curvature import gauss_newton
from ..curvature.secants import Secants
from ..iterate import Iterate, Minimiser
from ..workspace import Point
from .matrix_free import gauss_newton_problem

# The model is good for one step only, so its minimum need not be exact: see `minimise_on_graph`.
_LEAST_GAIN = 0.02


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

    def saved_tv(self, values: Floats) -> float:
        """How far alpha times TV is lower at these values than at the iterate."""
        change = self.feasible.penalty_change(self.pieces.values, values)
        return -self.iterate.run.alpha * change

    @abstractmethod
    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        """Minimise the model plus TV, with ``damping`` added to the Hessian's diagonal.

        Negative eigenvalues of the Hessian are replaced by their size times ``reflection``.
        None asks for Gauss-Newton's model, which has none.
        """

    def corrected(
        self, trial: Point, values: Floats, damping: Floats, reflection: float | None
    ) -> tuple[Floats, float] | None:
        """Other values that make up for how the state has curved on the way to a trial point.

        The trial has the given values. The number is the reduction of J from there that the
        model predicts.
        """
        return None

    def minimiser(self) -> Minimiser | None:
        """That of Gauss-Newton's model, without any damping."""
        return None


class DenseModel(QuadraticModel):
    """With dense matrices over few pieces.

    Args:
        iterate: The iterate.
        pieces: Its regions, divided.
        gram: Gauss-Newton's Hessian by the values of the pieces.
        rest: What the true Hessian adds to it. If it is None, it is estimated from ``secants``.
        secants: The last steps.
        guess: A value for each piece, from which minimisations start.
    """

    def __init__(
        self, iterate: Iterate, pieces: Partition, gram: Floats, rest: Floats | None,
        secants: Secants, guess: Floats,
    ) -> None:  # fmt: skip
        point, labels, count = iterate.point, pieces.labels, pieces.count
        work = self._work = point.work
        super().__init__(iterate, pieces, work.model.feasible.quotient(labels, count))
        slack = inner_slack(iterate.slack)
        self._problem = RegionProblem(self.feasible, labels, count, iterate.q, slack)
        self._guess, self._gram, self.estimated = guess, gram, rest is None
        with work.phase("dense"):
            if rest is None:
                rest = secants.estimate(labels, work.model.volumes, self.volumes, self._gram)
            if not (work.model.misfit.sum_of_squares or work.model.forward.affine):
                rest = rest + self._drop_concave_part()
            # At a minimum the Hessian is definite only among the pieces that are not at a bound.
            free = (self.feasible.lower < pieces.values) & (pieces.values < self.feasible.upper)
            self._rest = np.where(np.outer(free, free), rest, 0.0)

    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        hessian, origin = self._hessian(reflection), self.pieces.values
        damped, start = hessian + np.diag(damping), self._guess
        step = start - origin
        if (self.gradient + damped @ step / 2) @ step >= self.saved_tv(start):
            start = origin  # For this model the guess is no better.
        values = self._minimise(damped, self.gradient, start)
        step = values - origin
        used, plain, rest = (float(step @ m @ step) / 2 for m in (hessian, self._gram, self._rest))
        return Proposal(values, used, plain, plain + rest)

    def corrected(
        self, trial: Point, values: Floats, damping: Floats, reflection: float | None
    ) -> tuple[Floats, float]:
        # The model keeps the iterate's derivative of the state, but takes the trial's residuals.
        carried = gauss_newton.gradient_with_load(self.iterate.point, trial)
        slope = sum_by(self.pieces.labels, carried, self.pieces.count)
        gradient = slope - self._gram @ (values - self.pieces.values)
        better = self._minimise(self._hessian(reflection) + np.diag(damping), gradient, values)
        change = better - values
        saved_tv = self.saved_tv(better) - self.saved_tv(values)
        return better, saved_tv - float((slope + self._gram @ change / 2) @ change)

    def minimiser(self) -> Minimiser:
        values = self._minimise(self._gram, self.gradient, self._guess, least_gain=0.0)
        step, alpha = values - self.pieces.values, self.iterate.run.alpha
        with self._work.phase("dense"):
            slope = (self.gradient + self._gram @ step) / alpha
            step += self._problem.refinement(self._gram / alpha, slope, values)
        return Minimiser(values[self.pieces.labels], step[self.pieces.labels])

    def _drop_concave_part(self) -> Floats:
        """Gauss-Newton's model keeps only the convex part of a misfit. Returns what it loses."""
        sizes = np.abs(self._gram.diagonal())
        concave = _negative_part(self._gram, sizes)
        if concave.any():
            self._gram = -_negative_part(-self._gram, sizes)
        return concave

    def _minimise(
        self, hessian: Floats, gradient: Floats, start: Floats, least_gain: float = _LEAST_GAIN
    ) -> Floats:
        """Minimise a model with that gradient at the iterate, starting from other values."""
        alpha, slope = self.iterate.run.alpha, gradient + hessian @ (start - self.pieces.values)
        with self._work.phase("dense"):
            return self._problem.minimise(hessian / alpha, slope / alpha, start, least_gain)

    def _hessian(self, reflection: float | None) -> Floats:
        if reflection is None:
            return self._gram
        return self._gram + self._rest - (1 + reflection) * self._concave

    @cached_property
    def _concave(self) -> Floats:
        sizes = np.abs(self._gram.diagonal()) + np.abs(self._rest.diagonal())
        with self._work.phase("dense"):
            return _negative_part(self._gram + self._rest, sizes)


class CellModel(QuadraticModel):
    """Gauss-Newton's over all cells, by products alone, where the control has these ``costs``."""

    def __init__(self, iterate: Iterate, costs: Floats) -> None:
        cells = Partition(np.arange(len(iterate.values)), iterate.values)
        super().__init__(iterate, cells, iterate.point.work.model.feasible)
        self._product, self._costs = partial(gauss_newton.product, iterate.point), costs
        # A smaller diagonal would make the dual Newton method too slow.
        self._least = largest_rate(self._product, self.gradient, self.volumes) / 1e5 * self.volumes

    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        mass = np.maximum(self._costs + damping, self._least)
        values = gauss_newton_problem(self.iterate, mass).solve(1e-3, cold=False)
        step = values - self.pieces.values
        second_order = float(step @ (self._product(step) + self._costs * step)) / 2
        return Proposal(values, second_order, second_order, second_order)


def _negative_part(matrix: Floats, sizes: Floats) -> Floats:
    """The part of a symmetric matrix with negative eigenvalues, for rows of these sizes."""
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    scaled = matrix / np.outer(scale, scale)
    if not scipy.linalg.lapack.dpotrf(scaled)[1]:  # It is positive definite.
        return np.zeros_like(scaled)
    eigenvalues, vectors = scipy.linalg.eigh(scaled, subset_by_value=(-np.inf, 0.0))
    negative = vectors * scale[:, None]
    return np.asarray((negative * eigenvalues) @ negative.T)
