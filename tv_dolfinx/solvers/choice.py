"""The one place that chooses a step and a Hessian for a problem, with the thresholds for that.

None of these numbers can make an answer wrong. They decide only on time and memory.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..optimality.certificate import Moves
from ..optimality.feasible_set import FeasibleSet, Partition
from ..optimality.pieces import Pieces
from ..subproblems.jacobian import JacobianHessian
from ..subproblems.pursuit import Pursuit
from ..subproblems.quadratic import QuadraticModel
from ..subproblems.splitting import split, split_sparingly, worthwhile_sides
from .curvature import gauss_newton
from .curvature.tangent_basis import tangent_basis
from .iterate import Iterate
from .model import Model
from .workspace import Point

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
#: The most further cuts with inexact gradients, between two exact ones of an affine map.
MAX_INEXACT_CUTS = 4
#: The most further cuts for a proof at the minimiser of the linearised problem.
MAX_PROOF_CUTS = 60
# With stored states, that proof is made in every iteration up to so many cells.
_PROOF_CELLS = 10_000
# A Jacobian also saves about so many pieces that the proof would solve for.
_PROOF_PIECES = 100
# With stored states, further cuts pay while a dense minimisation costs less than a linearisation.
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


def jacobian(point: Point, alpha: float) -> JacobianHessian:
    """Gauss-Newton's Hessian from the Jacobian of the measurements."""
    limit = min(DENSE_JACOBIAN, point.work.dense_room)
    return replace(gauss_newton.jacobian(point, alpha), dense_limit=limit)


def connected_pieces(feasible: FeasibleSet) -> Callable[[Partition, Moves], Pieces]:
    """The `Pursuit.divide` for a Hessian whose pieces cost no solves."""
    return lambda regions, cut: split(feasible, regions, cut.sides)


class Linearised(NamedTuple):
    """Gauss-Newton's model of a nonlinear map at an iterate.

    Attributes:
        pursuit: The model, and how to minimise it.
        model_at: Gives the model at another point of the same linearisation. It replaces the last.
        max_dense: The most pieces for which the Hessian is formed.
        is_cheap: Whether its exact minimum is worth finding in every iteration.
    """

    pursuit: Pursuit
    model_at: Callable[[Point], QuadraticModel]
    max_dense: float
    is_cheap: bool


def linearised(iterate: Iterate, cut: Moves) -> Linearised | None:
    """The model in its cheapest form; None if none has room."""
    point, run, work = iterate.point, iterate.run, iterate.point.work
    model, feasible, size = work.model, work.model.feasible, len(iterate.values)
    # With whole states an iteration solves for every region, so it makes even the small splits.
    sides = worthwhile_sides(cut, iterate.regions) if model.sampled else cut.sides
    pieces, connected = (
        split_sparingly(feasible, iterate.regions, sides),
        connected_pieces(feasible),
    )

    costs = gauss_newton.cell_costs(point) if pieces.count > FEW_NONLINEAR_REGIONS else None
    if costs is not None:
        if not model.misfit.never_negative:  # Conjugate gradients need a convex model.
            return None
        least = _LEAST_COST * gauss_newton.largest_rates(point) * work.node_volumes
        by_products = partial(gauss_newton.by_products, run, costs=np.maximum(costs, least))
        cells = Pieces(feasible, np.arange(size), size)
        return Linearised(Pursuit(by_products(point), cells, connected, 0), by_products, 0, False)
    if gauss_newton.jacobian_pays(
        point, pieces.count + _PROOF_PIECES * model.misfit.never_negative
    ):
        hessian, first = jacobian(point, run.alpha), connected(iterate.regions, cut)

        def reweighted(other: Point) -> QuadraticModel:
            whitening = gauss_newton.whitening(other) * run.alpha**-0.5
            return run.model_at(other, replace(hessian, whitening=whitening))

        pursuit = Pursuit(run.model_at(point, hessian), first, connected, MAX_JACOBIAN_CUTS)
        return Linearised(pursuit, reweighted, hessian.dense_limit, True)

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

    def by_states(other: Point) -> QuadraticModel:
        basis.move_to(other)
        return run.model_at(other, basis)

    basis = tangent_basis(point, run.alpha)
    pays = model.misfit.never_negative and pieces.count <= most and not model.sampled
    pursuit = Pursuit(by_states(point), pieces, affordable, MAX_CUTS if pays else 0)
    return Linearised(pursuit, by_states, np.inf, size <= _PROOF_CELLS and pieces.count <= most)
