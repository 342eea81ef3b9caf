"""A model with a dense Hessian, by the active-set method and the method of multipliers.

Each linear constraint gets a slack variable, which is one more node of the graph, with no edges and
with the constraint's limits as its bounds. So does each stiff row of the Hessian, whose slack has a
cost instead. A moderate penalty ties a slack to its linear function, and a multiplier removes what
the penalty leaves (Hestenes, Powell). Without any slacks, one round is all.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..core.arrays import Floats, Ints, max_by, sum_by
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from ..optimality.tolerances import UNSEEN_STATE
from .active_set import minimise_on_graph, pull_at, regularised, summation
from .hessians import DenseHessian
from .quadratic import Accuracy, Minimum, QuadraticModel

_MAX_ROUNDS = 40
# The first penalty over the quadratic's curvature. Each round gains about that factor.
_PENALTY = 1e3
# The mismatch that ends the rounds, against the terms of a function; and one that may be rounding.
_EXACT, _ROUNDING = 1e-15, 2e-13


class DenseProblem:
    """The unknowns are the slacks of the stiff rows, those of the constraints, and the values."""

    def __init__(self, model: QuadraticModel, hessian: DenseHessian) -> None:
        feasible, linear, size = model.feasible, model.feasible.linear, hessian.size
        self._model, self._num_stiff = model, len(hessian.stiff)
        rows = np.vstack([hessian.stiff, linear.matrix[:, :size]])
        count = self._count = len(rows)
        self._ties = np.hstack([-np.eye(count), rows])

        # Each set of nodes that TV joins has a scale of its own, and so has each control.
        keys = np.where(feasible.lower < feasible.upper, 0.0, np.nan)
        components = feasible.graph.pieces(keys)[0][:size]
        self._components = np.append(np.arange(count), count + components)
        self._scales = _inverse_norms(hessian.stiff, components)
        residuals, gradient = _without_stiff_part(
            hessian.stiff, model.gradient[:size], self._scales
        )
        soft = hessian.soft.copy()
        soft[np.diag_indices(size)] += model.mass[:size]
        if self._num_stiff:
            soft[np.diag_indices(size)] += _against_rounding(hessian, model)
        _hold_unseen_constants(model, soft, gradient, rows)
        forces = np.abs(gradient) + feasible.graph.degrees()[:size]
        _curve_flat_components(soft, forces, model.origin[:size], components)
        self._penalties = _first_penalties(model, soft, forces, rows, components)

        unlimited = np.full(self._num_stiff, np.inf)
        lower, upper = np.append(-unlimited, linear.lower), np.append(unlimited, linear.upper)
        self._feasible = _with_slacks(feasible, lower, upper)
        self._offsets = np.append(residuals, linear.matrix @ model.origin)
        self._start = np.append(np.clip(self._offsets, lower, upper), model.origin[:size])
        self._gradient = np.concatenate([residuals, np.zeros(len(linear.lower)), gradient])
        costs = np.diag(1.0 * (np.arange(count) < self._num_stiff))
        self._hessian = scipy.linalg.block_diag(costs, soft) if count else soft

    def minimise(self, multipliers: Floats, accuracy: Accuracy) -> Minimum:
        """The minimum, given a guess of the constraints' multipliers."""
        count, ties, start, penalties = self._count, self._ties, self._start, self._penalties
        multipliers = np.append(np.zeros(self._num_stiff), multipliers)
        slack = max(accuracy.slack / 4, 1e-13)  # Well within the proof's, but above rounding.
        least_gain = 0.0 if count else accuracy.least_gain / 2
        unknowns, last = start, np.full(count, np.inf)
        mismatch = self._offsets - start[:count]
        for _ in range(_MAX_ROUNDS):
            slope = self._gradient + self._hessian @ (unknowns - start)
            slope[: self._num_stiff] = unknowns[: self._num_stiff]
            slope += (multipliers + penalties * mismatch) @ ties
            hessian = self._augmented(penalties)
            unknowns = minimise_on_graph(
                self._feasible, hessian, slope, unknowns, slack, least_gain
            )
            mismatch = self._offsets + ties[:, count:] @ (unknowns - start)[count:]
            mismatch -= unknowns[:count]
            multipliers = multipliers + penalties * mismatch
            terms = np.abs(ties) @ (np.abs(start) + np.abs(unknowns))
            shares = np.abs(mismatch) / np.where(terms > 0, terms, 1.0)
            slow = shares > last / 30
            if ((shares <= _EXACT) | (slow & (shares <= _ROUNDING))).all():
                break
            penalties, last = np.where(slow & (shares > _ROUNDING), 10, 1) * penalties, shares
        # A constraint has a multiplier only if a limit holds its slack back.
        least = np.where(unknowns[:count] <= self._feasible.lower[:count], -np.inf, 0.0)
        most = np.where(unknowns[:count] >= self._feasible.upper[:count], np.inf, 0.0)
        values = np.append(unknowns[count:], self._model.origin[len(start) - count :])
        return Minimum(values, np.clip(multipliers, least, most)[self._num_stiff :])

    def refinement(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Newton's step from the origin, and its multipliers. Every constraint is an equality."""
        feasible, ties, size = self._feasible, self._ties, len(self._start)
        clusters = feasible.partition(np.append(self._start, feasible.lower[size:]))
        gather = summation(clusters.labels[:size], clusters.count)[feasible.free(clusters)]
        step, multipliers = np.zeros(size), np.append(np.zeros(self._num_stiff), multipliers)
        if gather.shape[0]:
            hessian = gather @ (gather @ self._augmented(self._penalties)).T
            factor = scipy.linalg.cho_factor(hessian, check_finite=False)
            images = gather.T @ scipy.linalg.cho_solve(factor, gather @ ties.T)
            # The Schur complement is near the inverse of the penalties, where it is not singular.
            root = np.sqrt(self._penalties)
            inverse = np.linalg.pinv(root[:, None] * (ties @ images) * root, rcond=1e-12)
            pull = pull_at(feasible, np.zeros(len(clusters.labels)), clusters.expand())[:size]
            for _ in range(3):  # Each pass removes the rounding of the last.
                slope = self._gradient + self._hessian @ step + multipliers @ ties
                step += gather.T @ scipy.linalg.cho_solve(factor, gather @ (pull - slope))
                change = root * (inverse @ (root * (ties @ step)))
                step, multipliers = step - images @ change, multipliers + change
        if self._num_stiff:  # The rest of the step would only add its rounding to the stiff rows.
            rows, inverse = ties[: self._num_stiff, self._count :], self._scales
            step[self._count :] = (
                inverse * np.linalg.lstsq(rows * inverse, step[: self._num_stiff], rcond=1e-13)[0]
            )
        fixed = len(self._model.origin) + self._count - size
        return np.pad(step[self._count :], (0, fixed)), multipliers[self._num_stiff :]

    def _augmented(self, penalties: Floats) -> Floats:
        """The Hessian with the penalties, made definite."""
        hessian, count = self._hessian, self._count
        if count:
            hessian = hessian + (self._ties.T * penalties) @ self._ties
        sizes = np.append(np.ones(count), self._model.sizes)[: len(hessian)]
        return regularised(hessian, sizes, self._components)


def _with_slacks(feasible: FeasibleSet, lower: Floats, upper: Floats) -> FeasibleSet:
    """The feasible set with a node for each slack before all others, and no linear constraints."""
    graph, count = feasible.graph, len(lower)
    graph = Graph(graph.num_nodes + count, graph.tails + count, graph.heads + count, graph.weights)
    ground = None if feasible.ground is None else feasible.ground + count
    return FeasibleSet(
        graph, np.append(lower, feasible.lower), np.append(upper, feasible.upper), ground
    )


def _inverse_norms(rows: Floats, components: Ints) -> Floats:
    """The factors that give the longest column of each component unit length, whatever its unit.

    A column that is only rounding, as for cells that nothing sees, must not be scaled up.
    """
    lengths = np.linalg.norm(rows, axis=0)
    norms = max_by(components, lengths, int(components.max(initial=-1)) + 1)[components]
    return np.asarray(np.divide(1.0, norms, out=np.zeros(len(norms)), where=norms > 0))


def _without_stiff_part(stiff: Floats, gradient: Floats, inverse: Floats) -> tuple[Floats, Floats]:
    """Write a gradient as ``residuals @ stiff`` plus a small rest, and give both."""
    if not len(stiff):
        return np.empty(0), gradient.copy()
    residuals = np.linalg.lstsq((stiff * inverse).T, gradient * inverse, rcond=1e-13)[0]
    rest = gradient - residuals @ stiff
    # Far from the data, the subtraction leaves only the rounding of the stiff term.
    if np.abs(rest * inverse).max() <= 1e-13 * np.abs(gradient * inverse).max():
        rest[stiff.any(axis=0)] = 0.0
    return residuals, rest


def _against_rounding(hessian: DenseHessian, model: QuadraticModel) -> Floats:
    """A damping with which the rounding of a stiff gradient moves no value far."""
    slopes, curvatures = np.abs(model.gradient[: hessian.size]), hessian.diagonal()
    reach = np.abs(model.origin[: hessian.size]) * curvatures + slopes
    return np.asarray(1e-13 * slopes * curvatures / np.where(reach > 0, reach, 1.0))


def _first_penalties(
    model: QuadraticModel, hessian: Floats, forces: Floats, rows: Floats, components: Ints
) -> Floats:
    """For each row, a multiple of the curvature in a direction that changes it at little cost."""
    size, count = len(hessian), len(model.origin)
    sizes = np.maximum(model.sizes[:size], 1)
    curvatures = sum_by(components, np.abs(hessian.diagonal()), count)[components]
    metric = sizes * curvatures / sum_by(components, sizes, count)[components] ** 2
    directions = np.divide(rows, metric, out=np.zeros(rows.shape), where=metric > 0)
    rates = (rows * directions).sum(axis=1, keepdims=True)
    directions /= np.where(rates > 0, rates, 1.0)
    penalties = _PENALTY * np.abs(((directions @ hessian) * directions).sum(axis=1))
    # Where the misfit is nearly linear, its slope over the function's size takes its place.
    reach = np.abs(rows) @ max_by(components, np.abs(model.origin[:size]), count)[components]
    slopes = np.abs(directions) @ forces / np.where(reach > 0, reach, np.inf)
    penalties = np.maximum(penalties, slopes)
    return np.where(penalties > 0, penalties, 1.0)


def _curve_flat_components(hessian: Floats, forces: Floats, origin: Floats, labels: Ints) -> None:
    """Give a component without curvature a trace of it, in place, at the scale of its forces."""
    flat = np.flatnonzero(np.bincount(labels, np.abs(hessian.diagonal()))[labels] == 0)
    if len(flat):
        energy = max(_best_single_gain(hessian, forces), float(forces @ np.abs(origin))) or 1.0
        hessian[flat, flat] = 1e-10 * forces[flat] ** 2 / energy


def _hold_unseen_constants(
    model: QuadraticModel, hessian: Floats, gradient: Floats, rows: Floats
) -> None:
    """Keep the mean where a constant changes nothing, or rounding would move it. Works in place."""
    feasible, sizes = model.feasible, model.sizes
    components, count = feasible.graph.components
    bounded = np.isfinite(feasible.lower) | np.isfinite(feasible.upper)
    for component in range(count):
        members = np.flatnonzero(components == component)
        if feasible.ground in members or members[-1] >= len(hessian):  # These hold it in place.
            continue
        magnitude, own = model.magnitudes[members].sum(), rows[:, members]
        seen_by_row = (np.abs(own.sum(axis=1)) > 1e-11 * np.abs(own).sum(axis=1)).any()
        if seen_by_row or abs(gradient[members].sum()) > 1e-11 * magnitude:
            continue
        block = np.ix_(members, members)
        curvature = np.abs(hessian[block]).sum()
        if len(members) == 1:
            gradient[members] = 0.0
            # If its state is rounding too, then so is its coupling to the other regions.
            if (
                0
                < curvature * _best_single_gain(hessian, gradient)
                < (UNSEEN_STATE * magnitude) ** 2
            ):
                hessian[members], hessian[:, members] = 0.0, 0.0
                hessian[block] = curvature
        elif hessian[block].sum() <= 1e-13 * curvature and not bounded[members].any():
            shares = sizes[members] / (sizes[members].sum() or 1.0)
            hessian[block] += curvature * np.outer(shares, shares)


def _best_single_gain(hessian: Floats, gradient: Floats) -> float:
    """Twice the most that the quadratic falls by if one value moves alone."""
    curved = hessian.diagonal() > 0
    return float((gradient[curved] ** 2 / hessian.diagonal()[curved]).max(initial=0.0))
