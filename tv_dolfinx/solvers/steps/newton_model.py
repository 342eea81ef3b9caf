"""Gauss-Newton's and Newton's model around an iterate, for a map that is not affine.

Curvatures and decreases are in the model's unit, which is J over alpha.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.arrays import Floats
from ...subproblems.front_end import minimise
from ...subproblems.hessians import DenseHessian
from ...subproblems.pursuit import Descent
from ...subproblems.quadratic import Accuracy, Minimum, QuadraticModel
from ..choice import Linearised
from ..curvature import gauss_newton
from ..curvature.secants import Secants
from ..curvature.tangent_basis import TangentBasis, tangent_basis
from ..iterate import Iterate
from ..workspace import Point


class Proposal(NamedTuple):
    """The minimum of a model, and the second-order term of the step that leads there.

    Attributes:
        minimum: With a value for each piece.
        used: That term in the model that was minimised, without its damping.
        gauss_newton: The same in Gauss-Newton's model.
        newton: The same with the whole Hessian.
    """

    minimum: Minimum
    used: float
    gauss_newton: float
    newton: float


class NewtonModel:
    """Both models, by the values of the pieces that cut pursuit finds on Gauss-Newton's.

    Args:
        iterate: The iterate.
        problem: Gauss-Newton's model by node.
        descent: Where cut pursuit has got to on that, if it has been made.
        accuracy: How far its minimisations go.

    Attributes:
        pieces: The iterate's regions, divided.
        model: Gauss-Newton's model by their values.
        estimated: Whether what the Hessian adds to Gauss-Newton's comes from the last steps.
    """

    def __init__(
        self, iterate: Iterate, problem: Linearised, descent: Descent | None, accuracy: Accuracy
    ) -> None:
        self.iterate, self._problem, self._accuracy = iterate, problem, accuracy
        self.pieces, guess = problem.pursuit.pieces, Minimum(iterate.values, iterate.multipliers)
        if descent is not None:
            self.pieces = descent.pieces.within(iterate.regions.labels)
            guess = Minimum(descent.values, descent.minimum.multipliers)
        self._guess = Minimum(self.pieces.restricted(guess.values), guess.multipliers)
        self._rest: Floats | None = None
        self.estimated = False

    def complete(self, secants: Secants, weights: Floats, budget: float) -> None:
        """Form both Hessians. The true one may cost ``budget`` further linearisations.

        ``weights`` are those of the nodes in the size of a step.
        """
        point, alpha, pieces = self.iterate.point, self.iterate.run.alpha, self.pieces
        problem, hessian, rest = point.work.model, self._problem.pursuit.model.hessian, None
        cost = point.linearisation.second_order_cost(pieces.count)
        if 0 < pieces.count <= self._problem.max_dense and cost <= budget:
            basis = hessian if isinstance(hessian, TangentBasis) else tangent_basis(point, alpha)
            rest = basis.rest_of_hessian(pieces)
        self.model = self._problem.pursuit.model.on(pieces)
        dense = self.model.dense
        if dense is None:
            return
        if rest is None:
            self.estimated = True
            rest = secants.estimate(pieces, weights, alpha * dense.soft) / alpha
        if not (problem.misfit.never_negative or problem.forward.affine):
            # Gauss-Newton's model keeps only the convex part of a misfit.
            sizes = np.abs(dense.soft.diagonal())
            concave = _negative_part(dense.soft, sizes)
            if concave.any():
                dense, rest = DenseHessian(-_negative_part(-dense.soft, sizes)), rest + concave
        # At a minimum the Hessian is definite only among the pieces that are not at a bound.
        feasible, origin = self.model.feasible, self.model.origin
        free = ((feasible.lower < origin) & (origin < feasible.upper))[: dense.size]
        self._dense, self._rest = dense, np.where(np.outer(free, free), rest, 0.0)
        self.model = replace(self.model, hessian=dense)

    def minimise(self, damping: Floats, reflection: float | None) -> Proposal:
        """Minimise a model with ``damping`` added to the Hessian's diagonal.

        Negative eigenvalues of the Hessian are replaced by their size times ``reflection``.
        None asks for Gauss-Newton's model, which has none.
        """
        used, guess = self._reflected(reflection), self._guess
        damped = used.damped(damping)
        if (guess.values != used.origin).any() and damped.decrease(guess) > 0:
            damped = damped.moved(guess.values)
        minimum = minimise(damped, guess.multipliers, self._accuracy)
        step = minimum.values - used.origin
        plain = float(step @ self.model.product(step)) / 2
        if self._rest is None:
            return Proposal(minimum, plain, plain, plain)
        rest = float(step[: len(self._rest)] @ self._rest @ step[: len(self._rest)]) / 2
        return Proposal(minimum, float(step @ used.product(step)) / 2, plain, plain + rest)

    def corrected(
        self, trial: Point, there: Minimum, damping: Floats, reflection: float | None
    ) -> tuple[Minimum, float]:
        """Other values that make up for how the state has curved on the way to a trial point.

        The number is the decrease from the trial that the model predicts.
        """
        # The model keeps the iterate's derivative of the state, but takes the trial's residuals.
        slope = self._slope_with_load(trial)
        at_trial = replace(self.model, origin=there.values, gradient=slope)
        damped = self._reflected(reflection).damped(damping)
        step = there.values - damped.origin
        gradient = slope + (damped.product(step) - self.model.product(step))
        damped = replace(damped, origin=there.values, gradient=gradient)
        better = minimise(damped, there.multipliers, self._accuracy)
        return better, at_trial.decrease(better)

    def _slope_with_load(self, trial: Point) -> Floats:
        """The model's gradient, with the adjoint's load at a trial in the place of its own."""
        point, alpha = self.iterate.point, self.iterate.run.alpha
        hessian = self._problem.pursuit.model.hessian
        if isinstance(hessian, TangentBasis):  # The trial has taken over the factorisation.
            change = (hessian.gradient(trial) - hessian.gradient(point)) / alpha
            return self.model.gradient + np.pad(change, (0, len(self.model.origin) - len(change)))
        return self.pieces.summed(gauss_newton.gradient_with_load(point, trial)) / alpha

    def _reflected(self, reflection: float | None) -> QuadraticModel:
        if reflection is None or self._rest is None:
            return self.model
        soft = self._dense.soft + self._rest - (1 + reflection) * self._concave
        return replace(self.model, hessian=DenseHessian(soft, self._dense.stiff))

    @cached_property
    def _concave(self) -> Floats:
        assert self._rest is not None
        sizes = np.abs(self._dense.soft.diagonal()) + np.abs(self._rest.diagonal())
        return _negative_part(self._dense.soft + self._rest, sizes)


def _negative_part(matrix: Floats, sizes: Floats) -> Floats:
    """The part of a symmetric matrix with negative eigenvalues, for rows of these sizes."""
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    scaled = matrix / np.outer(scale, scale)
    if not scipy.linalg.lapack.dpotrf(scaled)[1]:  # It is positive definite.
        return np.zeros_like(scaled)
    eigenvalues, vectors = scipy.linalg.eigh(scaled, subset_by_value=(-np.inf, 0.0))
    negative = vectors * scale[:, None]
    return np.asarray((negative * eigenvalues) @ negative.T)
