"""A dense quadratic plus TV on a small graph, minimised exactly by an active-set method.

Newton steps keep the sign of every jump and merge two neighbours when they meet. At the end of
such a descent a cut on the small graph shows which merges to undo. The objective never rises.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core.arrays import Floats, Ints, Mask, one_by, sum_by
from ..core.jit import kernel
from ..errors import MisfitError
from ..graph.push_relabel import PushRelabel
from ..graph.weighted import Graph
from ..optimality.certificate import CutProblem
from ..optimality.feasible_set import FeasibleSet, Partition

_MAX_ROUNDS = 200


def minimise_on_graph(
    feasible: FeasibleSet, hessian: Floats, gradient: Floats, start: Floats, slack: float,
    least_gain: float = 0.0,
) -> Floats:  # fmt: skip
    """Minimise ``gradient @ d + d @ hessian @ d / 2 + TV(start + d)`` within the bounds.

    Args:
        feasible: The small graph and the bounds.
        hessian: Positive definite: see `regularised`.
        gradient: The quadratic's gradient at ``start``.
        start: An admissible value for each node, or for all but some last ones that are fixed
            and that the quadratic does not see.
        slack: Clusters stay whole unless a part pulls with ``1 + slack`` times its perimeter.
        least_gain: If not zero, it stops early after a round that gains only that share of all.

    Returns:
        ``start + d``, in which merged neighbours are exactly equal.
    """
    engine = PushRelabel(feasible.graph)
    size, start = len(start), np.append(start, feasible.lower[len(start) :])
    values, rising, slope = start, np.zeros(len(start)), np.zeros(len(start))
    # Each set of nodes that TV joins opens at a speed of its own, so that its unit does not matter.
    labels, count = feasible.graph.pieces(np.where(feasible.lower < feasible.upper, 0.0, np.nan))
    curvatures = sum_by(labels[:size], hessian.diagonal(), count)[labels]
    speeds = np.where(curvatures > 0, curvatures, 1.0) ** -0.5
    seen, gained = set(), 0.0
    for number in range(_MAX_ROUNDS):
        slope[:size] = gradient + hessian @ (values - start)[:size]
        values = _descend(feasible, hessian, slope, values, rising)
        slope[:size] = gradient + hessian @ (values - start)[:size]
        if least_gain:
            smooth = float((gradient + slope[:size]) @ (values - start)[:size]) / 2
            before, gained = gained, -smooth - feasible.graph.variation_change(start, values)
            if number and gained - before < least_gain * gained:
                break
        clusters = feasible.partition(values)
        cut, _ = CutProblem(feasible, clusters, -slope, np.empty(0)).cut(engine, 1 + slack)
        rising = _direction(feasible, clusters, cut.sides, cut.splits, slope)
        pattern = (clusters.labels.tobytes(), rising.tobytes())
        if not rising.any() or pattern in seen:  # Only rounding brings a pattern back.
            break
        seen.add(pattern)
        values = _open(feasible, hessian, slope, values, speeds * rising)
    return values[:size]


def regularised(hessian: Floats, sizes: Floats, components: Ints | None = None) -> Floats:
    """The Hessian with the least shift of its diagonal that makes it safely definite.

    The shift is a proximal term: it shortens steps and does not move the minimiser. It is at the
    scale of each row's own component, if that is enough.

    Raises:
        MisfitError: If the Hessian is indefinite by more than rounding.
    """
    diagonal, whole = np.abs(hessian.diagonal()), np.zeros(len(sizes), dtype=np.int32)
    for groups in (components, whole) if components is not None and components.any() else (whole,):
        sums, cells = (np.bincount(groups, values)[groups] for values in (diagonal, sizes))
        sums[sums == 0] = diagonal.sum() or 1.0
        scale = diagonal + sums * (np.maximum(sizes, 1) / np.maximum(cells, 1)) ** 2
        for shift in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
            try:
                _cholesky(_shifted(hessian, shift * scale))
            except np.linalg.LinAlgError:
                continue
            return _shifted(hessian, 4 * shift * scale)
    raise not_convex()


def not_convex(sign: str = "its Hessian has a negative direction") -> MisfitError:
    return MisfitError(
        f"misfit is not convex: {sign}. The gap can be proven only for a convex misfit."
    )


def summation(labels: Ints, count: int) -> scipy.sparse.csr_matrix:
    """The matrix that sums the entries of each label."""
    size = len(labels)
    return scipy.sparse.csr_matrix((np.ones(size), (labels, np.arange(size))), shape=(count, size))


def _shifted(matrix: Floats, diagonal: Floats) -> Floats:
    """A copy with more on its diagonal."""
    shifted = matrix.copy()
    shifted[np.diag_indices(len(matrix))] += diagonal
    return shifted


def _cholesky(matrix: Floats) -> Floats:
    """The upper triangular factor, stored by rows. The matrix is overwritten."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return np.asarray(factor.T)


@kernel
def _sum_blocks(matrix: Floats, labels: Ints, count: int) -> Floats:
    """Sum the rows, and the columns, of each label in ``range(count)``."""
    sums = np.zeros((count, count))
    for i in range(len(matrix)):
        if labels[i] < count:
            for j in range(len(matrix)):
                if labels[j] < count:
                    sums[np.uint64(labels[i]), np.uint64(labels[j])] += matrix[i, j]
    return sums


def pull_at(feasible: FeasibleSet, slope: Floats, values: Floats) -> Floats:
    """The negative gradient of the objective, with the edges that have no jump left out."""
    return signed_pull(feasible.graph, slope, values, np.zeros(len(values)))[1]


def signed_pull(
    graph: Graph, slope: Floats, values: Floats, sides: Floats
) -> tuple[Floats, Floats]:
    """The sign of each jump, which ``sides`` gives where there is none, and the pull then."""
    edges, pull = np.arange(graph.num_edges), -slope
    signs = np.sign(graph.jumps(values, edges))
    signs = np.where(signs == 0, np.sign(graph.jumps(sides, edges)), signs)
    graph.drain(pull, edges, graph.weights * signs)
    return signs, pull


def _direction(
    feasible: FeasibleSet, clusters: Partition, sides: Ints, splits: Mask, slope: Floats
) -> Floats:
    """+1 or -1 on the nodes that should leave their cluster or their bound, 0 elsewhere."""
    labels, levels = clusters.labels, clusters.values
    pull = sum_by(labels, pull_at(feasible, slope, clusters.expand()), clusters.count)
    lower, upper = feasible.limits(labels, clusters.count)
    floored, capped = levels <= lower, levels >= upper
    leaving = 1.0 * (floored & ~capped & (pull > 0)) - (capped & ~floored & (pull < 0))
    return np.where(splits[labels], sides, leaving[labels])


def _open(
    feasible: FeasibleSet, hessian: Floats, slope: Floats, values: Floats, rising: Floats
) -> Floats:
    """A short step along ``rising``. Its strict decrease keeps the method from cycling."""
    graph = feasible.graph
    edges = graph.crossing(rising)
    jumps, rates = graph.jumps(values, edges), graph.jumps(rising, edges)
    gain = pull_at(feasible, slope, values) @ rising - graph.weights[edges] @ np.abs(
        rates * (jumps == 0)
    )
    closing = jumps * rates < 0
    room = min(
        (-jumps[closing] / rates[closing]).min(initial=np.inf),
        ((feasible.upper - values)[rising > 0] / rising[rising > 0]).min(initial=np.inf),
        ((feasible.lower - values)[rising < 0] / rising[rising < 0]).min(initial=np.inf),
    )
    curvature = rising[: len(hessian)] @ hessian @ rising[: len(hessian)]
    return values + max(0.0, min(gain / curvature, room / 2)) * rising


def _descend(
    feasible: FeasibleSet, hessian: Floats, slope: Floats, values: Floats, rising: Floats
) -> Floats:
    """Minimise with the signs of the jumps fixed; ``rising`` gives the sign where there is none."""
    level_sets, _ = feasible.graph.pieces(values)
    labels, count = feasible.graph.pieces(3 * level_sets + rising)
    coarse = feasible.quotient(labels, count)
    graph = coarse.graph
    levels, moves = one_by(labels, values, count), one_by(labels, rising, count)
    signs, pull = signed_pull(graph, sum_by(labels, slope, count), levels, moves)

    held = ((levels <= coarse.lower) | (levels >= coarse.upper)) & (moves == 0)
    free = np.flatnonzero(~held)
    if len(free):
        places = np.where(held, len(free), np.cumsum(~held) - 1)[labels]
        factor = _cholesky(_sum_blocks(hessian, places, len(free)))
        target = scipy.linalg.solve_triangular(factor, pull[free], trans="T", check_finite=False)
        _collide(
            factor, target, free, levels,
            graph.tails, graph.heads, signs, coarse.lower, coarse.upper,
        )  # fmt: skip
    return feasible.project(levels[labels])


@kernel
def _collide(
    factor: Floats,
    target: Floats,
    free: Ints,
    values: Floats,
    tails: Ints,
    heads: Ints,
    signs: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    """Step towards the Newton point ``factor \\ target``, merging or holding what collides."""
    size = len(free)
    column = np.full(len(values), -1)  # -1 for a node that is held
    for k in range(size):
        column[free[k]] = k
    step = np.zeros(size + 1)  # The last entry serves column -1.
    while size > 0:
        for row in range(size - 1, -1, -1):
            known = np.dot(factor[row, row + 1 : size], step[row + 1 : size])
            step[row] = (target[row] - known) / factor[row, row]
        length, speed, a, b = 1.0, 0.0, -1, -1
        for edge in range(len(signs)):
            tail, head = tails[edge], heads[edge]
            rate = signs[edge] * (step[column[head]] - step[column[tail]])
            if rate > 0:
                time = max(0.0, signs[edge] * (values[tail] - values[head])) / rate
                if time < length or (time == length and rate > speed):
                    length, speed, a, b = time, rate, tail, head
        for node in range(len(values)):
            rate = step[column[node]]
            if rate != 0:
                time = max(0.0, ((upper[node] if rate > 0 else lower[node]) - values[node]) / rate)
                if time < length:
                    length, a, b = time, node, -1
        for node in range(len(values)):
            values[node] += length * step[column[node]]
        if a < 0:
            return
        for row in range(size):
            target[row] *= 1 - length

        if b < 0:
            kept, level = -1, upper[a] if step[column[a]] > 0 else lower[a]
        else:
            if column[a] < 0 or 0 <= column[b] < column[a]:
                a, b = b, a
            kept, level = column[b], values[b]
        gone = column[a]
        if kept >= 0:
            for row in range(gone + 1):
                factor[row, kept] += factor[row, gone]
        for node in range(len(values)):
            if column[node] == gone:
                column[node], values[node] = kept, level
            if column[node] > gone:
                column[node] -= 1
        _drop_column(factor, target, size, gone)
        size -= 1


@kernel
def _drop_column(factor: Floats, target: Floats, size: int, gone: int) -> None:
    """Delete a column of a triangular factor and restore its shape with Givens rotations."""
    for row in range(size):
        entries = factor[row, max(gone, row - 1) : size]
        for k in range(len(entries) - 1):
            entries[k] = entries[k + 1]
    for row in range(gone, size - 1):
        above, below = factor[row, row : size - 1], factor[row + 1, row : size - 1]
        norm = np.hypot(above[0], below[0])
        cos, sin = above[0] / norm, below[0] / norm
        for k in range(len(above)):
            above[k], below[k] = cos * above[k] + sin * below[k], cos * below[k] - sin * above[k]
        first, second = target[row], target[row + 1]
        target[row], target[row + 1] = cos * first + sin * second, cos * second - sin * first
