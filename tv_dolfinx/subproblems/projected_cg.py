"""A sum of squares plus TV on a graph too large for dense matrices, lowered by projected CG.

With the sign of every jump fixed, TV is linear, and conjugate gradients head for the minimum.
Neighbours whose values would cross on the way are merged, all at once. That is repeated for as
long as it pays. No merge is undone here: the caller's next cut does that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, Ints, one_by
from ..core.jit import kernel
from ..graph.push_relabel import PushRelabel
from ..optimality.certificate import CutProblem
from ..optimality.pieces import Pieces
from .active_set import signed_pull
from .conjugate_gradients import ConjugateGradients
from .denoising import nearest
from .quadratic import Minimum, QuadraticModel
from .splitting import split

_MAX_ROUNDS, _MAX_TRIALS = 12, 12
# The iterations of CG in the first round, when many merges will spoil them, and in later ones.
_FIRST_CG, _MAX_CG = 4, 60
# A round that gains less than this share of all before it is the last.
_LEAST_GAIN = 0.01


def descend_by_cg(model: QuadraticModel, multipliers: Floats) -> Minimum:
    """Lower a model whose Hessian has a diagonal. Merged neighbours end exactly equal."""
    feasible = model.feasible
    regions = feasible.partition(model.origin)
    problem = CutProblem(feasible, regions, -model.gradient, multipliers)
    sides = problem.cut(PushRelabel(feasible.graph), 1 + 1e-13)[0].sides
    merges = [split(feasible, regions, sides)]
    model = model.on(merges[0])
    sides = one_by(merges[0].labels, sides, len(model.origin))
    sides[merges[0].count :] = 0
    values, gained, iterations = model.origin, 0.0, _FIRST_CG
    for _ in range(_MAX_ROUNDS):
        face = _Face(model, sides, multipliers)
        step, multipliers = face.newton_step(iterations)
        # A single iteration gives the scaled gradient, along which a short step surely descends.
        found = face.search(step) or face.search(face.newton_step(1)[0])
        if found is None:
            break
        model, gain, whole_step = found
        values, gained = model.origin, gained + gain
        if gain < _LEAST_GAIN * gained:
            break
        iterations = min(2 * iterations, _MAX_CG) if whole_step else iterations
        merges.append(Pieces(model.feasible, *model.feasible.graph.pieces(values)))
        model = model.on(merges[-1])
        values, sides = model.origin, np.zeros(len(model.origin), dtype=np.int8)
    for pieces in reversed(merges):
        values = pieces.expanded(values)
    return Minimum(values, multipliers)


class _Face:
    """The smooth problem that remains when the signs of the jumps are fixed.

    ``sides`` is +1 where a node should rise above neighbours of its value, and -1 where fall.
    """

    def __init__(self, model: QuadraticModel, sides: Ints, multipliers: Floats) -> None:
        self._model, self._multipliers = model, multipliers
        feasible, values = model.feasible, model.origin
        self._signs, self._pull = signed_pull(
            feasible.graph, model.gradient, values, sides.astype(float)
        )
        pull = self._pull - multipliers @ feasible.linear.matrix
        floored = (values <= feasible.lower) & (pull <= 0)
        capped = (values >= feasible.upper) & (pull >= 0)
        self._free = ~(floored | capped)
        seen = None if model.hessian is None else model.hessian.diagonal()
        assert seen is not None
        diagonal = model.mass + np.pad(seen, (0, len(values) - len(seen)))
        # A node that no datum sees is moved as far as the least seen of the others.
        least = diagonal.min(initial=np.inf, where=diagonal > 0)
        self._masses = np.maximum(diagonal, least if np.isfinite(least) else 1.0)

    def newton_step(self, iterations: int) -> tuple[Floats, Floats]:
        """At most so many iterations of CG along the active constraints, and their multipliers."""
        model, linear = self._model, self._model.feasible.linear
        held, sums = linear.at_limits(model.origin), linear.matrix @ model.origin
        outwards = np.where(linear.upper - sums < sums - linear.lower, 1.0, -1.0)
        while True:
            method = ConjugateGradients(self._masses, self._free, linear.matrix[held])
            step = method.solve(model.product, self._pull, 1e-4, iterations)
            multipliers = np.zeros(len(held))
            if held.any():
                multipliers[held] = method.multipliers(self._pull - model.product(step))
            leaving = (multipliers * outwards < 0) & (linear.lower < linear.upper)
            if not leaving.any():
                return step, multipliers
            held &= ~leaving

    def search(self, step: Floats) -> tuple[QuadraticModel, float, bool] | None:
        """Backtrack to lower values. Give the model there, the gain, and if the step was whole."""
        model, graph, values = self._model, self._model.feasible.graph, self._model.origin
        edges = np.arange(graph.num_edges)
        gaps = self._signs * graph.jumps(values, edges)
        rates = -self._signs * graph.jumps(step, edges)
        times = np.divide(gaps, rates, out=np.full(len(gaps), np.inf), where=rates > 0)
        order, masses = np.argsort(times), np.where(self._free, self._masses, np.inf)
        for trial in range(_MAX_TRIALS):
            target = values + 0.4**trial * step
            _pool(graph.tails[order], graph.heads[order], self._signs[order], masses, target)
            target = self._projected(target)
            if model.feasible.linear.holds(target):
                there = model.moved(target)
                gain = model.saved_tv(Minimum(target, self._multipliers))
                gain -= float((model.gradient + there.gradient) @ (target - values)) / 2
                if gain > 0:
                    return there, gain, trial == 0
        return None

    def _projected(self, values: Floats) -> Floats:
        """The nearest admissible values with the same regions and active bounds, if any exist."""
        feasible, linear = self._model.feasible, self._model.feasible.linear
        values = feasible.project(values)
        if not linear:
            return values
        pieces = Pieces(feasible, *feasible.graph.pieces(values))
        small, start = pieces.feasible, pieces.restricted(values)
        free = (small.lower < start) & (start < small.upper)
        small.lower, small.upper = np.where(free, [small.lower, small.upper], start)
        # A constraint that holds the values back stays at its limit.
        lower = np.where(self._multipliers > 0, small.linear.upper, small.linear.lower)
        upper = np.where(self._multipliers < 0, small.linear.lower, small.linear.upper)
        small.linear = replace(small.linear, lower=lower, upper=upper)
        masses = np.maximum(pieces.summed(self._masses), self._masses.min())
        return pieces.expanded(nearest(small, start, masses).values)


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
