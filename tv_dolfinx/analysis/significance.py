"""Whether the data ask for an object in a zone, by Rao's score test.

The hypothesis is that the control is flat over the zone and a margin around it. One run finds the
best such control. The score is the misfit's slope for raising the zone alone, after the values of
that control's regions have been refitted, and it is divided by its standard deviation.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from ..core.arrays import Floats, Ints, Mask, max_by, sum_by
from ..core.map import Indicators
from ..errors import InputError
from ..forms import blocks
from ..forms.controls import like_control
from ..graph.weighted import Graph
from ..interface import validation
from ..interface.agreement import agreed
from ..interface.facade import inside
from ..optimality.tolerances import ZERO_JUMP
from ..parallel.sharing import anywhere, shared_errors, total
from ..parallel.team import collective
from ..problem.base_model import PenalisedModel
from ..problem.definition import TVProblem, replaced
from ..solvers.fcgcg import FCGCG
from ..solvers.result import Result
from ..solvers.workspace import Point, Workspace
from .premises import examined, require_noise_units, require_problem_and_result

# The gap of the run, in units of half a chi-square.
_GAP = 1e-2
# How much heavier the edges that hold the control flat are than all that pulls at them.
_STIFFNESS = 100.0
# The data cannot tell a direction from the others if they leave only this share of its square.
_UNSEEN = 1e-10


@agreed
def significance(problem: TVProblem, result: Result, zone: Any) -> float:
    """By how many standard deviations the data ask for more control in a zone than around it.

    The number is negative if they ask for less, and zero if they cannot tell the zone from its
    surroundings. Those reach as far beyond the zone as its middle is from its edge. If there is no
    object, the number is about standard normal, for a zone that was chosen without looking at the
    answer. It takes one run, and leaves the problem and the user's functions as they were.
    Collective.

    Args:
        problem: The problem. Its misfit must be in units of its noise.
        result: A result of it, which gives alpha and the start.
        zone: A function like ``result.piecewise`` that is 1 in the zone and 0 elsewhere, or a
            Python function of x that is true at the midpoints of its cells. For several controls
            it is a list, with None for those that are not in question.

    Raises:
        InputError: If an argument is invalid, the result is not of the problem as it is now, the
            misfit has other units, or the problem has ``values``.
    """
    require_problem_and_result(problem, result, "significance")
    restore = inside(problem).backup()
    try:
        inside(problem).refresh()
        require_noise_units(problem, result, "significance")
        copy = replaced(problem, alpha=result.alpha)
        model = inside(copy)
        model.refresh()
        work = Workspace(model)
        cells = work.gather(_indicator(cast(PenalisedModel, model), zone)) > 0
        values, _ = examined(work, result)
        places = _places(work)
        start, patch, factors = work.team.lead(lambda: _hold_flat(work, values, cells, places))
        solver = FCGCG(copy, rtol=0.0, atol=_GAP, progress=False)
        with cast(PenalisedModel, model).penalty.reweighted(factors):
            flat = solver.solve(model.piecewise_with(model.layout.scatter(start, np.float64)))
        values = work.gather(model.values_of(flat.piecewise))
        return work.team.lead(lambda: _score(work, values, cells, patch))
    finally:
        restore()


def _indicator(model: PenalisedModel, zone: Any) -> Floats:
    """This rank's values of the user's zone. Collective."""
    backend, parts = model.backend, blocks.parts(model.unknown)
    spaces = [backend.space(part, "control") for part in parts]
    listed, fields = blocks.is_listed(model.unknown), [not backend.is_number(s) for s in spaces]
    if listed and isinstance(zone, list | tuple) and len(zone) == len(parts):
        zones = list(zone)
    elif sum(fields) == 1:
        zones = [zone if is_field else None for is_field in fields]
    else:
        raise InputError(
            f"control is a list of {len(parts)}, so zone must be a list of as many, with None for "
            "those that are not in question."
        )
    functions = []
    for part, space, given in zip(parts, spaces, zones, strict=True):
        with shared_errors(model.comm):
            values = np.zeros(len(backend.read(part)))
            is_python = callable(given) and not validation.is_ufl(given)
            if given is not None and backend.is_number(space):
                raise InputError("zone must be None for a control that is an unknown number.")
            if is_python:
                values = _sampled(given, backend.midpoints(space), len(values))
        functions.append(backend.copy(part, values) if is_python or given is None else given)
    whole = like_control(backend, functions if listed else functions[0], model.unknown, "zone")
    values = backend.read(whole)
    if anywhere(model.comm, not np.isin(values, (0, 1)).all()):
        raise InputError("zone must be 1 or true in the zone, and 0 or false elsewhere.")
    return values


def _sampled(zone: Any, midpoints: Floats, size: int) -> Floats:
    """A Python function's values at the midpoints, which it gets as DOLFINx would pass them."""
    x = np.pad(midpoints, ((0, 0), (0, 3 - midpoints.shape[1]))).T
    values = np.asarray(zone(x), dtype=np.float64).T if size else np.empty(0)
    if values.size != size:
        raise InputError(
            "zone(x) must give a value for each column of x, and for a vector control a row of "
            f"them for each component, but its shape is {values.T.shape}."
        )
    return values.ravel()


def _places(work: Workspace) -> Floats:
    """The midpoint of each node's cell, on the root. Collective."""
    cells, places = work.model.cells(), np.zeros((work.model.feasible.graph.num_nodes, 3))
    for midpoints, _, nodes in [] if work.comm.rank else cells:
        places[nodes, : midpoints.shape[1]] = midpoints[:, None]
    return places


def _hold_flat(
    work: Workspace, values: Floats, zone: Mask, places: Floats
) -> tuple[Floats, Mask, Floats]:
    """A start, the nodes of a zone and its margin, and factors that stiffen their edges."""
    model, feasible = work.model, work.model.feasible
    graph, free = feasible.graph, feasible.lower < feasible.upper
    if not (zone & free).any():
        raise InputError("zone has no cell in which the control is free to vary.")
    patch = _with_margin(feasible.facets, places, zone & free, free)
    if not (patch & ~zone).any():
        raise InputError("zone has no free cell next to it, so nothing can be compared with it.")
    within = patch[graph.tails] & patch[graph.heads]
    within[feasible.facets.num_edges :] = False  # Coupled controls may still differ.
    prices = np.abs(work.evaluate(values).tangent.gradient[patch]).sum() / model.alpha
    pull = prices + graph.weights[graph.crossing(patch)].sum() + graph.weights[within].sum()
    factors = 1 + within * _STIFFNESS * pull / graph.weights
    labels, count = feasible.facets.pieces(patch)
    means = sum_by(labels, values, count) / np.bincount(labels)
    return np.where(patch, means[labels], values), patch, factors


def _with_margin(graph: Graph, places: Floats, zone: Mask, free: Mask) -> Mask:
    """A zone with the free cells that are no further from it than its middle is from its edge."""
    kept = free[graph.tails] & free[graph.heads]
    tails, heads = np.unique(np.sort([graph.tails[kept], graph.heads[kept]], axis=0), axis=1)
    lengths = np.linalg.norm(places[tails] - places[heads], axis=1)
    paths = scipy.sparse.csr_matrix((lengths, (tails, heads)), shape=(len(zone), len(zone)))

    def distances(sources: Mask) -> Floats:
        indices = np.flatnonzero(sources)
        found = scipy.sparse.csgraph.dijkstra(paths, directed=False, indices=indices, min_only=True)
        return np.asarray(found)

    depths = distances(~zone)[zone] if not zone.all() else np.empty(0)
    # Cells at exactly that distance are taken, whatever the rounding of the mesh's coordinates.
    patch = distances(zone) <= depths.max(initial=0.0, where=np.isfinite(depths)) * (1 + 1e-9)
    border = zone[tails] != zone[heads]
    patch[tails[border]] = patch[heads[border]] = True
    return patch


def _score(work: Workspace, values: Floats, zone: Mask, patch: Mask) -> float:
    """The score of a zone over its standard deviation, at the best control that is flat there."""
    feasible, facets = work.model.feasible, work.model.feasible.facets
    free, tails, heads = feasible.lower < feasible.upper, facets.tails, facets.heads
    peaks = max_by(work.node_controls, np.abs(values), int(work.node_controls.max()) + 1)
    level = np.abs(values[tails] - values[heads]) <= ZERO_JUMP * peaks[work.node_controls[tails]]
    if (patch[tails] & patch[heads] & ~level).any():
        raise InputError(
            "The control could not be held flat over zone and its surroundings. Choose a zone "
            "where the bounds and the constraints allow that."
        )
    level &= free[tails] & free[heads]
    joined = Graph(len(values), tails[level], heads[level], facets.weights[level])
    regions = np.unique(joined.components[0][free], return_inverse=True)[1]
    # The zone's share of each region is a piece of its own.
    keys, pieces = np.unique(2 * regions + zone[free], return_inverse=True)
    labels = np.full(len(values), len(keys), dtype=np.int32)
    labels[free] = pieces
    point = work.evaluate(values)
    slopes = sum_by(labels, point.tangent.gradient, len(keys) + 1)[:-1]
    gram = _gram(point, labels, len(keys))

    raised, others = 1.0 * (keys % 2), 1.0 * (keys[:, None] // 2 == np.arange(regions.max() + 1))
    among = others.T @ gram @ others
    sizes = np.sqrt(np.where(np.diag(among) > 0, np.diag(among), 1.0))
    inverse = scipy.linalg.pinvh(among / np.outer(sizes, sizes), rtol=_UNSEEN)
    direction = raised - others @ (inverse @ (raised @ gram @ others / sizes) / sizes)
    variance = direction @ gram @ direction
    if variance <= _UNSEEN * (raised @ gram @ raised):
        return 0.0
    return float(-slopes @ direction / np.sqrt(variance))


@collective(cells=np.int32)
def _gram(point: Point, labels: Ints, count: int) -> Floats:
    """Gauss-Newton's Hessian by the values of some pieces, which is their Fisher information."""
    batches = Indicators(labels, count).batches(point.work.batch_size)
    states = np.vstack([block for own in batches for block in point.linearisation.apply(own)])
    return np.asarray(total(point.comm, states @ point.hessian(states).T))
