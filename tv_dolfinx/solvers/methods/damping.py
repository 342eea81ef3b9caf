"""Damped Newton steps for a map that is not affine.

The damping is inside the model, weighted by volume, and is no line search: a point part of the way
along a step would have merged no regions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...graph.arrays import Floats, sum_by
from ...optimality.active_set import minimise_on_graph, regularised
from ...optimality.domain import Domain, Partition
from ..trials import Trials
from ..workspace import Evaluation, Workspace
from .cut_pursuit import hold_unseen_constants
from .secants import Secants

# The share of J below which a change in it is rounding.
_RESOLUTION = 1e-12
_MAX_TRIALS = 40


class Quadratic(ABC):
    """A model of the misfit over the values of a domain's nodes, each of which stands for a label.

    Attributes:
        estimated: Whether its curvature comes from the last steps.
    """

    estimated = False

    def __init__(self, work: Workspace, domain: Domain, pieces: Partition, point: Evaluation):
        self.work, self.domain, self.point, cells = work, domain, point, work.model.volumes
        self.labels, self.origin = pieces.labels, pieces.values
        self.volumes = sum_by(self.labels[: len(cells)], cells, pieces.count)
        self.gradient = sum_by(self.labels, point.gradient, pieces.count)

    @abstractmethod
    def minimise(self, alpha: float, damping: float, turn: float | None) -> Floats:
        """Where the damped model plus TV is least.

        Negative curvature is turned round, times ``turn``. None asks for Gauss-Newton's model.
        """

    @abstractmethod
    def bends(self, step: Floats) -> tuple[float, float, float]:
        """A step's second-order term: as minimised, by Gauss-Newton, and with the curvature."""


class DenseQuadratic(Quadratic):
    """With the matrices over few regions."""

    def __init__(
        self, work: Workspace, domain: Domain, pieces: Partition, point: Evaluation,
        steps: DampedSteps, slack: float,
    ) -> None:  # fmt: skip
        super().__init__(work, domain, pieces, point)
        self._sizes, self._slack = np.bincount(self.labels).astype(np.float64), slack
        self._scales = sum_by(self.labels, np.abs(point.gradient), pieces.count)
        self._gram, curvature = steps.trials.hessians(self.labels, pieces.count, steps.dear)
        self.estimated = curvature is None
        with work.phase("dense"):
            if curvature is None:
                cells = work.model.volumes
                curvature = steps.secants.estimate(self.labels, cells, self.volumes, self._gram)
            self._curvature = _where_free(domain, self.origin, curvature)

    def minimise(self, alpha: float, damping: float, turn: float | None) -> Floats:
        domain, sizes = self.domain, self._sizes
        with self.work.phase("dense"):
            gram = self._gram
            self._used = gram if turn is None else _definite(gram, self._curvature, turn)
            damped = self._used + np.diag(damping * self.volumes)
            damped, slope = hold_unseen_constants(
                domain, sizes, self._scales, damped, self.gradient.copy()
            )
            hessian = regularised(damped / alpha, sizes, domain.graph.components[0])
            return minimise_on_graph(domain, hessian, slope / alpha, self.origin, self._slack)

    def bends(self, step: Floats) -> tuple[float, float, float]:
        used, plain, rest = (
            float(step @ m @ step) / 2 for m in (self._used, self._gram, self._curvature)
        )
        return used, plain, plain + rest


class DampedSteps:
    """Carries the damping, and the choice of model, from one step to the next.

    Attributes:
        dear: Whether the true curvature is wanted, even where an estimate would spare solves.
    """

    def __init__(self, trials: Trials) -> None:
        self.trials, self.secants = trials, Secants()
        self._damping, self._curved, self._turn = 0.0, False, 1.0
        self.dear = False

    def insist(self) -> None:
        """Take full Newton steps, since J has become too flat to choose between the models."""
        self.dear = self._curved = True

    def start(self, values: Floats) -> Evaluation:
        self.trials.attempt(values, True)
        return self.trials.accept()[0]

    def take(self, alpha: float, model: Quadratic) -> tuple[Floats, Evaluation] | None:
        """Move to where the damped model is least, if J falls there too.

        Returns:
            The new values of the model's nodes, and the tangent there; None if no step helps.
        """
        point, variation = model.point, model.domain.graph.total_variation
        penalty, growth = alpha * variation(model.origin), 2.0
        rounding = _RESOLUTION * (point.misfit + penalty)
        for trial in range(_MAX_TRIALS):
            target = model.minimise(alpha, self._damping, self._turn if self._curved else None)
            step = target - model.origin
            slope, (bend, plain, curved) = float(model.gradient @ step), model.bends(step)
            promise = penalty - alpha * variation(target) - slope - bend
            rise = self.trials.attempt(target[model.labels]) - point.misfit - slope
            fall, resolved = promise + bend - rise, promise > rounding
            if resolved and np.isfinite(rise):
                # The next model is the one that would have predicted this step better.
                self._curved = abs(rise - curved) < abs(rise - plain)
            if fall > 1e-4 * promise or (not resolved and fall >= -rounding):
                quality = min(fall / promise, 1.0) if resolved else 1.0
                self._damping *= max(0.1, 1 - (2 * quality - 1) ** 3)
                if resolved and fall > 1.1 * promise:  # Near a saddle, steps would merely double.
                    self._turn = max(self._turn / 4, 1 / 64)
                elif quality < 0.7:
                    self._turn = min(self._turn * 4, 1.0)
                if trial == 0 and promise > 1e4 * rounding:
                    self.trials.failure = ""  # The run has got clear of it.
                moved, carried = self.trials.accept(model.estimated)
                if carried is not None:
                    self.secants.add(step[model.labels], carried - point.gradient)
                return target, moved
            if not step.any():
                break
            self._turn = 1.0
            # The damping that would have halved this step, had it been a Newton step.
            halving = max(promise, bend) / float(model.volumes @ step**2)
            self._damping, growth = max(growth * self._damping, (growth - 1) * halving), 2 * growth
        return None


def _where_free(domain: Domain, values: Floats, curvature: Floats) -> Floats:
    """The curvature among the nodes that are not at a bound. At a minimum only that is definite."""
    above, below = (domain.project(np.nextafter(values, end)) for end in (np.inf, -np.inf))
    free = (above != values) & (below != values)
    return np.asarray(curvature * np.outer(free, free))


def _definite(gram: Floats, curvature: Floats, turn: float) -> Floats:
    """The Hessian, with its negative directions turned round and multiplied by ``turn``."""
    hessian, sizes = gram + curvature, np.abs(gram.diagonal()) + np.abs(curvature.diagonal())
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    rates, directions = np.linalg.eigh(hessian / np.outer(scale, scale))
    negative = directions[:, rates < 0] * scale[:, None]
    return np.asarray(hessian - (1 + turn) * (negative * rates[rates < 0]) @ negative.T)
