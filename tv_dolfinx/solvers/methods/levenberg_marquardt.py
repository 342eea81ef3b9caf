"""The default method for a map that is not affine: one damped Newton step for each cut.

The damping is inside the model, weighted by volume, and is no line search: a point part of the way
along a step would have merged no regions.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...graph.arrays import Floats, sum_by
from ...optimality.active_set import minimise_on_graph, regularised
from ...optimality.certificate import CutProblem
from ...optimality.domain import Domain, Partition
from ..monitor import Monitor
from ..workspace import Evaluation
from .base import Method, coarsened
from .cut_pursuit import divide, hold_unseen_constants
from .secants import Secants

# The share of J below which a change in it is rounding.
_RESOLUTION = 1e-12
_MAX_TRIALS = 40
_MAX_START_REGIONS = 1_000
#: Beyond this many regions the dense matrices, made anew in each iteration, take too long.
MAX_REGIONS = 6_000
_URGENT = 0.01


class LevenbergMarquardt(Method):
    """Keeps no states from one iteration to the next, since the sensitivities move."""

    def _start(self, values: Floats) -> None:
        self.values = coarsened(self.domain, values, _MAX_START_REGIONS).expand()

    def run(self, monitor: Monitor) -> None:
        self._trials, self._damping, self._secants = monitor.trials, 0.0, Secants()
        self._use_curvature = False
        self._trials.attempt(self.values, True)
        point, _ = self._trials.accept()
        while True:
            regions = self.domain.partition(self.values)
            problem = CutProblem(self.domain, regions, monitor.supplies(point))
            slack = monitor.offer(self.values, point, problem, problem.variation)
            cut, certificate = problem.cut(self.engine, 1 + slack)
            tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, tighten):
                break
            urgent = cut.gain >= _URGENT * cut.gain.max()
            labels, parents = divide(self.domain, regions, cut.sides * urgent.take(regions.labels))
            if len(parents) > min(MAX_REGIONS, self.work.room):
                monitor.give_up("too many regions", tighten())
                break
            moved = self._step(
                monitor.alpha, point, Partition(labels, regions.values[parents]), slack
            )
            if moved is None:
                monitor.give_up("stalled", tighten())
                break
            point = moved
        self._trials.verify()

    def _step(
        self, alpha: float, point: Evaluation, pieces: Partition, slack: float
    ) -> Evaluation | None:
        """Move to where a damped quadratic model is least, if J falls there too."""
        labels, count, origin = pieces.labels, pieces.count, pieces.values
        quotient, cells = self.domain.quotient(labels, count), self.work.model.volumes
        sizes, volumes = (
            np.bincount(labels).astype(np.float64),
            sum_by(labels[: len(cells)], cells, count),
        )
        gradient, scales = (
            sum_by(labels, g, count) for g in (point.gradient, np.abs(point.gradient))
        )
        gram, curvature = self._trials.hessians(labels, count)
        secant = curvature is None
        with self.work.phase("dense"):
            if curvature is None:
                curvature = self._secants.estimate(labels, cells, volumes, gram)
            curvature = _where_free(quotient, origin, curvature)
        penalty = alpha * quotient.graph.total_variation(origin)
        objective, growth = point.misfit + penalty, 2.0
        for _ in range(_MAX_TRIALS):
            with self.work.phase("dense"):
                model = _definite(gram, curvature, volumes) if self._use_curvature else gram
                hessian, slope = hold_unseen_constants(
                    quotient,
                    sizes,
                    scales,
                    model + np.diag(self._damping * volumes),
                    gradient.copy(),
                )
                hessian = regularised(hessian / alpha, sizes, quotient.graph.components[0])
                target = minimise_on_graph(
                    quotient, hessian, slope / alpha, origin, max(slack / 4, 1e-13)
                )
            step = target - origin
            straight = (
                float(gradient @ step) + alpha * quotient.graph.total_variation(target) - penalty
            )
            bend = float(step @ model @ step) / 2
            promise = -(straight + bend)
            misfit = self._trials.attempt(target[labels])
            rise = misfit - point.misfit - float(gradient @ step)
            fall = -(straight + rise)
            resolved = promise > _RESOLUTION * objective
            if resolved and np.isfinite(misfit):
                # The next model is the one that would have predicted this step better.
                error = rise - step @ gram @ step / 2
                self._use_curvature = bool(abs(error - step @ curvature @ step / 2) < abs(error))
            if fall > 1e-4 * promise or (not resolved and fall >= -_RESOLUTION * objective):
                quality = fall / promise if resolved else 1.0
                self._damping *= max(0.1, 1 - (2 * min(quality, 1.0) - 1) ** 3)
                moved, carried = self._trials.accept(secant)
                if carried is not None:
                    self._secants.add(step[labels], carried - point.gradient)
                self.values = target[labels]
                return moved
            if not step.any():
                break
            # The damping that would have halved this step, had it been a Newton step.
            halving = max(promise, bend) / float(volumes @ step**2)
            self._damping, growth = max(growth * self._damping, (growth - 1) * halving), 2 * growth
        return None


def _where_free(domain: Domain, values: Floats, curvature: Floats) -> Floats:
    """The curvature among the nodes that are not at a bound. At a minimum only that is definite."""
    above, below = (domain.project(np.nextafter(values, end)) for end in (np.inf, -np.inf))
    free = (above != values) & (below != values)
    return np.asarray(curvature * np.outer(free, free))


def _definite(gram: Floats, curvature: Floats, volumes: Floats) -> Floats:
    """The Hessian, with its negative directions turned round."""
    hessian, sizes = gram + curvature, np.abs(gram.diagonal()) + np.abs(curvature.diagonal())
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    rates, directions = np.linalg.eigh(hessian / np.outer(scale, scale))
    negative = directions[:, rates < 0] * scale[:, None]
    return np.asarray(hessian - 2 * (negative * rates[rates < 0]) @ negative.T)
