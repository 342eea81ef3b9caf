"""A quadratic plus TV on a graph, where the Hessian is a diagonal plus a matrix of low rank."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..graph.push_relabel import PushRelabel
from .dual_newton import DualNewton
from .region_problem import RegionProblem

#: Up to this many nodes the Hessian is formed, and the minimum is exact.
DENSE = 800


class LowRankHessian:
    """``diag(diagonal) + added.T @ added - removed.T @ removed``, which is positive definite.

    Beyond `DENSE` nodes it stands for a larger matrix: in no direction is its curvature below the
    diagonal's. That shortens a few components of a step, and makes it a job for `DualNewton`.
    """

    def __init__(self, diagonal: Floats, added: Floats, removed: Floats) -> None:
        self._diagonal, self._dense = diagonal, len(diagonal) <= DENSE
        self._added, self._removed = added, removed
        if self._dense or not len(added):
            return
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        basis, factor = np.linalg.qr((np.vstack([added, removed]) / root).T)
        signs = np.repeat([1.0, -1.0], [len(added), len(removed)])
        eigenvalues, vectors = np.linalg.eigh((factor * signs) @ factor.T)
        positive = eigenvalues > 0
        self._added = (basis @ (vectors[:, positive] * np.sqrt(eigenvalues[positive]))).T * root
        self._removed = removed[:0]

    def curvature(self, step: Floats) -> float:
        """``step @ H @ step``."""
        added, removed = self._added @ step, self._removed @ step
        return float(self._diagonal @ step**2 + added @ added - removed @ removed)

    def minimise(self, problem: RegionProblem, origin: Floats, damping: Floats) -> Floats:
        """Minimise the problem's gradient and TV with this Hessian, plus a further diagonal."""
        diagonal, added, removed = self._diagonal + damping, self._added, self._removed
        if self._dense:
            hessian = np.diag(diagonal) + added.T @ added - removed.T @ removed
            return problem.minimise_definite(hessian, problem.gradient, origin)
        feasible = problem.feasible
        newton = DualNewton(
            PushRelabel(feasible.graph), feasible, lambda step: (added @ step) @ added, diagonal,
            problem.gradient, origin,
        )  # fmt: skip
        return feasible.project(newton.solve(1e-4, cold=False))
