"""The one place that chooses a step and a Hessian for a problem, with the thresholds for that.

None of these numbers can make an answer wrong. They decide only on time and memory.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..optimality.certificate import Moves
from ..optimality.feasible_set import Partition
from ..optimality.pieces import Pieces
from ..subproblems.jacobian import JacobianHessian
from ..subproblems.pursuit import Pursuit
from ..subproblems.splitting import split, split_sparingly, worthwhile_sides
from .curvature import gauss_newton
from .curvature.tangent_basis import tangent_basis
from .iterate import Iterate
from .model import Model

#: Beyond so many regions, dense matrices outgrow both time and memory. A nonlinear map makes them
#: anew in each iteration.
MAX_REGIONS, MAX_NONLINEAR_REGIONS = 12_000, 6_000
#: A start with more regions is rounded to fewer levels.
MAX_START_REGIONS, MAX_NONLINEAR_START_REGIONS = 1_000, 2_000
#: With a cost on the control, stored states are faster than products up to so many regions.
FEW_REGIONS, FEW_NONLINEAR_REGIONS = 600, 1_000
#: Up to so many cells, a run by products may change to a stored state for each of them.
FEW_CELLS = 3_000
#: Up to so many pieces, a Hessian is formed from a Jacobian, and from the BFGS pairs.
DENSE_JACOBIAN, DENSE_LOW_RANK = 1_500, 800
#: The most further cuts on one linearisation: with its Jacobian, and with its stored states.
MAX_JACOBIAN_CUTS, MAX_CUTS = 40, 8
# With stored states, those cuts pay while a dense minimisation costs less than a linearisation.
# So they are made for up to 600 pieces, or for one piece in ten cells if that is more.
_CHEAP_PIECES, _CELLS_PER_PIECE = 600, 10
# A smaller share of the misfit's curvature as a cost would make the dual Newton method too slow.
_LEAST_COST = 1e-5


def default_step(model: Model) -> str:
    """The name of the step for ``method="regions"``. Constraints play no part in it."""
    if model.black_box:
        return "quasi-newton"
    if not model.declared_affine:
        return "levenberg-marquardt"
    if model.separable:
        return "separable"
    if model.direct:
        return "least-squares"
    has_cost = model.control_slice is not None
    return "matrix-free" if has_cost and model.layout.size > FEW_REGIONS else "cut-pursuit"


def jacobian(iterate: Iterate) -> JacobianHessian:
    """Gauss-Newton's Hessian from the Jacobian of the measurements."""
    limit = min(DENSE_JACOBIAN, iterate.point.work.dense_room)
    hessian = gauss_newton.jacobian(iterate.point, iterate.run.alpha)
    return replace(hessian, dense_limit=limit)


def linearised(iterate: Iterate, cut: Moves, exactly: bool) -> Pursuit | None:
    """Gauss-Newton's model of a nonlinear map in its cheapest form; None if none has room.

    ``exactly`` asks for the model that the proof needs, in which no split waits.
    """
    point, run, work = iterate.point, iterate.run, iterate.point.work
    model, feasible, size = work.model, work.model.feasible, len(iterate.values)
    # With whole states an iteration solves for every region, so no split should have to wait.
    sides = worthwhile_sides(cut, iterate.regions) if model.sampled and not exactly else cut.sides
    pieces = split_sparingly(feasible, iterate.regions, sides)

    def connected(regions: Partition, cut: Moves) -> Pieces:
        return split(feasible, regions, cut.sides)

    costs = gauss_newton.cell_costs(point) if pieces.count > FEW_NONLINEAR_REGIONS else None
    if costs is not None:
        if not model.misfit.never_negative:  # Conjugate gradients need a convex model.
            return None
        least = _LEAST_COST * gauss_newton.largest_rates(point) * work.node_volumes
        products = gauss_newton.by_products(run, point, np.maximum(costs, least))
        return Pursuit(products, Pieces(feasible, np.arange(size), size), connected, 0, 0)
    if gauss_newton.jacobian_pays(point, pieces.count):
        hessian, first = jacobian(iterate), connected(iterate.regions, cut)
        explicit = run.model_at(point, hessian)
        return Pursuit(explicit, first, connected, MAX_JACOBIAN_CUTS, hessian.dense_limit)

    room = min(MAX_NONLINEAR_REGIONS, work.room_for(point.state), work.dense_room)
    if pieces.count > room:
        return None
    most = min(room, max(_CHEAP_PIECES, size / _CELLS_PER_PIECE))
    if model.control_slice is not None:
        most = min(most, FEW_NONLINEAR_REGIONS)

    def affordable(regions: Partition, cut: Moves) -> Pieces | None:
        """The pieces stay within the iterate's regions, since the step is taken from there."""
        found = split_sparingly(feasible, regions, cut.sides).within(iterate.regions.labels)
        return found if found.count <= most else None

    pays = model.misfit.never_negative and pieces.count <= most and (exactly or not model.sampled)
    stored = run.model_at(point, tangent_basis(point, run.alpha))
    return Pursuit(stored, pieces, affordable, MAX_CUTS if pays else 0, np.inf)
