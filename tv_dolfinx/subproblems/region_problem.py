"""The small problem over the values of regions: a dense quadratic plus their true TV."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, sum_by
from ..optimality.feasible_set import FeasibleSet
from ..optimality.tolerances import UNSEEN_STATE
from .active_set import minimise_on_graph, newton_step, regularised
from .multipliers import Slacks, Solution, constrained_minimum, minimise_with_slacks


def inner_slack(slack: float) -> float:
    """The slack of a step's `RegionProblem`: well within the proof's, but above rounding."""
    return max(slack / 4, 1e-13)


class RegionProblem:
    """Minimises a quadratic plus TV over the functions that are constant on given regions.

    Args:
        feasible: A node for each region. Fixed nodes for known cells may follow those.
        labels: The region of each node of the mesh's graph.
        count: The number of regions.
        q: The negative gradient at each node of that graph, in the units of `minimise`.
        slack: As for `minimise_on_graph`.

    Attributes:
        sizes: The number of nodes in each region.
        gradient: The gradient by the regions' values.
    """

    def __init__(
        self, feasible: FeasibleSet, labels: Ints, count: int, q: Floats, slack: float
    ) -> None:
        self.feasible, self._slack = feasible, slack
        self.sizes = np.bincount(labels)[:count].astype(np.float64)
        self.gradient = -sum_by(labels, q, count)[:count]
        self._magnitudes = sum_by(labels, np.abs(q), count)[:count]

    def penalty(self, values: Floats) -> float:
        """The TV of a value for each region."""
        known = self.feasible.lower[len(values) :]
        return self.feasible.graph.total_variation(np.append(values, known))

    def minimise(
        self, hessian: Floats, gradient: Floats, origin: Floats, least_gain: float = 0.0
    ) -> Floats:
        """The values ``origin + d`` that minimise ``gradient @ d + d @ hessian @ d / 2 + TV``.

        ``least_gain`` is as for `minimise_on_graph`.
        """
        # A constraint may see a constant that the misfit does not.
        if self.feasible.linear is None:
            hessian, gradient = self._hold_unseen_constants(hessian.copy(), gradient.copy())
        return self.minimise_definite(hessian, gradient, origin, least_gain)

    def minimise_definite(
        self, hessian: Floats, gradient: Floats, origin: Floats, least_gain: float = 0.0
    ) -> Floats:
        """The same for a Hessian that sees every constant, so that none need be held in place."""
        feasible = self.feasible
        if feasible.linear is not None:
            slacks, guess = Slacks.of_constraints(feasible, origin), feasible.linear.multipliers
            solution = self._minimise_with(slacks, guess, hessian, gradient, origin)
            return constrained_minimum(feasible, solution, origin)
        hessian = regularised(hessian, self.sizes, self._components)
        return minimise_on_graph(self.feasible, hessian, gradient, origin, self._slack, least_gain)

    def minimise_stiff(
        self, stiff: Slacks, hessian: Floats, gradient: Floats, origin: Floats
    ) -> tuple[Floats, Floats]:
        """The same with the costs of some slacks added. Also gives those slacks at the minimum."""
        feasible, count = self.feasible, len(stiff.offsets)
        slacks, guess = stiff, np.append(np.zeros(count), feasible.multipliers)
        if feasible.linear is not None:
            slacks = stiff.joined(Slacks.of_constraints(feasible, origin))
        values, multipliers, mismatch = self._minimise_with(
            slacks, guess, hessian, gradient, origin
        )
        if feasible.linear is not None:
            constraints = Solution(values, multipliers[count:], mismatch[count:])
            values = constrained_minimum(feasible, constraints, origin)
        return values, multipliers[:count] / stiff.costs

    def _minimise_with(
        self, slacks: Slacks, multipliers: Floats, hessian: Floats, gradient: Floats, origin: Floats
    ) -> Solution:
        """The same with some linear functions of the values, and a guess of their multipliers."""
        count, feasible = len(multipliers), slacks.extended(self.feasible)
        sizes = np.append(np.ones(count), self.sizes)
        components = np.append(np.arange(count), count + self._components)
        hessian = regularised(hessian, self.sizes, self._components)

        def minimise(rows: Floats, slope: Floats, start: Floats) -> Floats:
            whole = regularised(np.pad(hessian, (count, 0)) + rows.T @ rows, sizes, components)
            return minimise_on_graph(feasible, whole, slope, start, self._slack)

        return minimise_with_slacks(
            slacks, multipliers, hessian.dot, gradient, origin, self.sizes, minimise
        )

    def refinement(self, hessian: Floats, gradient: Floats, values: Floats) -> Floats:
        """What rounding has taken from a minimiser, given the quadratic's gradient there."""
        if self.feasible.linear is not None:
            return np.zeros(len(values))
        hessian, gradient = self._hold_unseen_constants(hessian.copy(), gradient.copy())
        hessian = regularised(hessian, self.sizes, self._components)
        return newton_step(self.feasible, hessian, gradient, values)

    @cached_property
    def _components(self) -> Ints:
        """The sets of regions that TV joins, not counting the edges to the ground."""
        feasible = self.feasible
        return feasible.pieces(np.zeros(feasible.graph.num_nodes))[0][: len(self.sizes)]

    def _hold_unseen_constants(self, hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Keep the mean where a constant changes neither F nor TV, or rounding would move it."""
        feasible, sizes = self.feasible, self.sizes
        components, count = feasible.graph.components
        bounded = np.isfinite(feasible.lower) | np.isfinite(feasible.upper)
        for component in range(count):
            members = np.flatnonzero(components == component)
            if feasible.ground in members or members[-1] >= len(sizes):  # These hold it in place.
                continue
            if abs(gradient[members].sum()) > 1e-11 * self._magnitudes[members].sum():
                continue
            block, shares = np.ix_(members, members), sizes[members] / sizes[members].sum()
            magnitude = np.abs(hessian[block]).sum()
            unseen = (UNSEEN_STATE * self._magnitudes[members].sum()) ** 2
            if len(members) == 1:
                gradient[members] = 0.0
                # If its state is rounding too, then so is its coupling to the other regions.
                if 0 < magnitude * _best_single_gain(hessian, gradient) < unseen:
                    hessian[members], hessian[:, members] = 0.0, 0.0
                    hessian[block] = magnitude
            elif hessian[block].sum() <= 1e-13 * magnitude and not bounded[members].any():
                hessian[block] += magnitude * np.outer(shares, shares)
        return hessian, gradient


def _best_single_gain(hessian: Floats, gradient: Floats) -> float:
    """Twice the most that the quadratic falls by if one value moves alone."""
    curved = hessian.diagonal() > 0
    return float((gradient[curved] ** 2 / hessian.diagonal()[curved]).max(initial=0.0))
