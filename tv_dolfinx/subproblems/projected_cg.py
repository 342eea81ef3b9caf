"""A sum of squares plus TV on a graph too large for dense matrices, lowered by projected CG.

With the sign of every jump fixed, TV is linear, and conjugate gradients head for the minimum.
Neighbours whose values would cross on the way are merged, all at once. That is repeated for as
long as it pays. No merge is undone here: the caller's next cut does that.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, Mask, one_by, sum_by
from ..core.jit import kernel
from ..optimality.feasible_set import FeasibleSet
from .jacobian import Jacobian

_MAX_ROUNDS, _MAX_TRIALS = 12, 12
# The iterations of CG in the first round, when many merges will spoil them, and in later ones.
_FIRST_CG, _MAX_CG = 4, 60
# A round that gains less than this share of all before it is the last.
_LEAST_GAIN = 0.01


def descend_by_cg(
    feasible: FeasibleSet, jacobian: Jacobian, damping: Floats, gradient: Floats, start: Floats,
    sides: Ints,
) -> Floats:  # fmt: skip
    """Lower ``gradient @ d + (|J d|**2 + damping @ d**2) / 2 + TV(start + d)``.

    Args:
        feasible: The graph and the bounds.
        jacobian: J.
        damping: Not negative.
        gradient: That of the smooth part at ``start``.
        start: An admissible value for each node.
        sides: +1 where a node should rise above neighbours of its value, -1 where fall, else 0.

    Returns:
        ``start + d``, in which merged neighbours are exactly equal.
    """
    labels: Ints = np.arange(len(start))
    values, gained, iterations = start, 0.0, _FIRST_CG
    for _ in range(_MAX_ROUNDS):
        face = _Face(feasible, jacobian, damping, gradient, values, sides)
        step = face.newton_step(iterations)
        # A single iteration gives the scaled gradient, along which a short step surely descends.
        found = face.search(step) or face.search(face.newton_step(1))
        if found is None:
            break
        target, gain, whole_step = found
        change, values, gained = target - values, target, gained + gain
        if gain < _LEAST_GAIN * gained:
            break
        gradient = gradient + jacobian.product(change) + damping * change
        iterations = min(2 * iterations, _MAX_CG) if whole_step else iterations
        merged, count = feasible.graph.pieces(values)
        labels, values = merged[labels], one_by(merged, values, count)
        feasible, jacobian = feasible.quotient(merged, count), jacobian.on_regions(merged, count)
        damping, gradient = sum_by(merged, damping, count), sum_by(merged, gradient, count)
        sides = np.zeros(count, dtype=np.int8)
    return values[labels]


class _Face:
    """The smooth problem that remains when the signs of the jumps are fixed."""

    def __init__(
        self, feasible: FeasibleSet, jacobian: Jacobian, damping: Floats, gradient: Floats,
        values: Floats, sides: Ints,
    ) -> None:  # fmt: skip
        self._feasible, self._jacobian, self._damping = feasible, jacobian, damping
        self._gradient, self._values = gradient, values
        graph, edges = feasible.graph, np.arange(feasible.graph.num_edges)
        signs = np.sign(graph.jumps(values, edges))
        self._signs = np.where(signs == 0, np.sign(graph.jumps(sides.astype(float), edges)), signs)
        self._pull = -gradient
        graph.drain(self._pull, edges, graph.weights * self._signs)
        floored = (values <= feasible.lower) & (self._pull <= 0)
        capped = (values >= feasible.upper) & (self._pull >= 0)
        self._free: Mask = ~(floored | capped)
        diagonal = jacobian.diagonal() + damping
        # A node that no datum sees is moved as far as the least seen of the others.
        least = diagonal.min(initial=np.inf, where=diagonal > 0)
        self._masses = np.maximum(diagonal, least if np.isfinite(least) else 1.0)

    def newton_step(self, iterations: int) -> Floats:
        """At most so many iterations of CG, with the Hessian's diagonal as preconditioner."""
        residual, step = self._free * self._pull, np.zeros(len(self._pull))
        direction = residual / self._masses
        size = first = float(residual @ direction)
        for _ in range(iterations):
            if size <= 1e-8 * first:
                break
            image = self._free * (self._jacobian.product(direction) + self._damping * direction)
            curvature = max(direction @ image, 1e-8 * (self._masses @ direction**2))
            step += size / curvature * direction
            residual -= size / curvature * image
            last, size = size, float(residual @ (residual / self._masses))
            direction = residual / self._masses + size / last * direction
        return step

    def search(self, step: Floats) -> tuple[Floats, float, bool] | None:
        """Backtrack to lower values. Give those, the gain, and whether the step was whole."""
        feasible, graph, values = self._feasible, self._feasible.graph, self._values
        edges = np.arange(graph.num_edges)
        gaps = self._signs * graph.jumps(values, edges)
        rates = -self._signs * graph.jumps(step, edges)
        times = np.divide(gaps, rates, out=np.full(len(gaps), np.inf), where=rates > 0)
        order, masses = np.argsort(times), np.where(self._free, self._masses, np.inf)
        for trial in range(_MAX_TRIALS):
            target = values + 0.4**trial * step
            _pool(graph.tails[order], graph.heads[order], self._signs[order], masses, target)
            target = feasible.project(target)
            change = target - values
            image = self._jacobian.dot(change)
            smooth = self._gradient @ change + (image @ image + self._damping @ change**2) / 2
            gain = -float(smooth) - graph.variation_change(values, target)
            if gain > 0:
                return target, gain, trial == 0
        return None


@kernel
def _pool(tails: Ints, heads: Ints, signs: Floats, masses: Floats, values: Floats) -> None:
    """Give neighbours whose jump has the wrong sign their mean, until none has.

    This is the method of pooling adjacent violators. A node of infinite mass keeps its value.
    """
    roots, masses, pooling = np.arange(len(values)), masses.copy(), True
    while pooling:
        pooling = False
        for edge in range(len(signs)):
            a, b = _root(roots, tails[edge]), _root(roots, heads[edge])
            if signs[edge] * (values[a] - values[b]) < 0 and min(masses[a], masses[b]) < np.inf:
                if masses[a] < masses[b]:
                    a, b = b, a
                masses[a] += masses[b]
                values[a] += masses[b] / masses[a] * (values[b] - values[a])
                roots[b], pooling = a, True
    for node in range(len(values)):
        values[node] = values[_root(roots, node)]


@kernel
def _root(roots: Ints, node: int) -> int:
    root = np.int64(node)
    while roots[root] != root:
        roots[root] = roots[roots[root]]
        root = roots[root]
    return root  # type: ignore[return-value]
