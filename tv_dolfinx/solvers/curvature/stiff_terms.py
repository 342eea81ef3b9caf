"""A misfit with a term that is far stiffer than the rest, such as one very precise measurement.

In the sum of their Hessians the rest would be lost to rounding. So the stiff term is kept apart, as
a few residuals, and is minimised with multipliers. The rounding of the control's values then still
spoils those residuals, so the gradient is taken where they are as the minimisation has left them.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints, sum_by
from ...subproblems.multipliers import Slacks
from ...subproblems.region_problem import RegionProblem
from ..workspace import Point
from .basis import Basis

# A term is stiff if its curvature is so many times that of a softer one.
_STIFF = 1e9
# A stiff term of a higher rank is the misfit proper, and the rest is a small cost.
_MAX_RANK = 32
# The share of a number that is taken for its rounding.
_ROUNDING = 1e-13


class StiffTerms:
    """The Hessian over alpha as ``soft + roots.T @ roots``, for one minimisation over a basis."""

    def __init__(self, soft: Floats, roots: Floats, alpha: float) -> None:
        self._soft, self._roots, self._alpha = soft, roots, alpha

    @classmethod
    def find(cls, basis: Basis, alpha: float) -> StiffTerms | None:
        """Those of a quadratic misfit, if it has any."""
        misfit = basis.work.model.misfit
        if not misfit.quadratic or misfit.num_terms < 2:
            return None
        curvatures = basis.curvature_of_each_term()
        stiff = curvatures > _STIFF * curvatures.min(initial=np.inf, where=curvatures > 0)
        if not stiff.any():
            return None
        eigenvalues, vectors = np.linalg.eigh(basis.gram_of_terms(stiff) / alpha)
        kept = eigenvalues > 1e-13 * eigenvalues[-1]
        if kept.sum() > _MAX_RANK:
            return None
        roots = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T
        return cls(basis.gram_of_terms(~stiff) / alpha, roots, alpha)

    def minimise(self, problem: RegionProblem, start: Floats) -> Floats:
        """The best values of the regions."""
        roots = self._roots
        residuals = np.linalg.lstsq(roots.T, problem.gradient, rcond=None)[0]
        gradient, free = problem.gradient - residuals @ roots, np.full(len(roots), np.inf)
        # Far from the data, the subtraction leaves only the rounding of the stiff term.
        if np.abs(gradient).max() <= _ROUNDING * np.abs(problem.gradient).max():
            gradient[:] = 0.0
        slacks = Slacks(roots, residuals, -free, free, costs=np.ones(len(roots)))
        values, residuals = problem.minimise_stiff(slacks, self._soft, gradient, start)
        self._gradient = gradient + self._soft @ (values - start) + residuals @ roots
        return values

    def without_rounding(self, point: Point, labels: Ints) -> Point:
        """The point of that minimiser, moved by less than its values can show."""
        count, inverse = len(self._gradient), np.linalg.pinv(self._roots)
        found = sum_by(labels, point.tangent.gradient, count + 1)[:count] / self._alpha
        step = inverse @ ((self._gradient - found) @ inverse)
        step = np.append(step, 0.0)[labels]
        if np.abs(step).max() > _ROUNDING * np.abs(point.values).max():
            return point
        moved = point.linearised(step)
        moved.values = point.values
        return moved
