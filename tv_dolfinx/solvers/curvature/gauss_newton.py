"""The second derivative of the misfit by the control, in the forms that the steps use.

With the map's derivative K and the misfit's Hessian H, Gauss-Newton's approximation is K* H K.
For an affine map it is exact. The root calls these functions.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.linearisation import Indicators, batches
from ...parallel.products import dot_products
from ...parallel.sharing import anywhere, total
from ...parallel.team import collective
from ...subproblems.jacobian import Jacobian
from ..workspace import Point

#: Steps are taken from an exact gradient and checked against J, so an iterative KSP may stop here.
SENSITIVITY_RTOL = 1e-4


@collective()
def diagonal(point: Point) -> Floats:
    """The Hessian's diagonal, where the misfit is a sum over the control's own cells."""
    ones = np.ones((1, len(point.state)))
    return point.work.gather(point.hessian(ones)[0])


@collective()
def cell_costs(point: Point) -> Floats | None:
    """The second derivative of a cost on the control, such as L2, in each cell.

    It is None if there is no such cost, or if that couples a cell to others or to a state.
    """
    own, comm = point.work.model.control_slice, point.comm
    if own is None:
        return None
    sample = np.random.default_rng(comm.rank).uniform(0.5, 1.5, own.stop - own.start)
    block = np.zeros((2, len(point.state)))
    block[0, own], block[1, own] = 1.0, sample
    of_ones, remainder = point.hessian(block)
    costs = np.array(of_ones[own])
    remainder[own] -= costs * sample
    rounding = np.zeros(len(remainder))
    rounding[own] = 1e-12 * costs
    if anywhere(comm, (np.abs(remainder) > rounding).any()) or not anywhere(comm, costs.any()):
        return None
    return point.work.gather(costs)


@collective(cells=np.float64)
def product(point: Point, direction: Floats) -> Floats:
    """K* H K times a direction, without the `cell_costs`. It takes two solves."""
    change = point.push_forward(direction)
    with point.work.phase("misfit"):
        load = point.hessian(change[None])[0]
        load[point.work.model.control_slice] = 0.0
    return point.pull_back(load)


@collective(cells=np.int32)
def on_regions(
    point: Point, labels: Ints, count: int, budget: float
) -> tuple[Floats, Floats | None]:
    """K* H K by the values of regions, and what the true Hessian adds to it.

    The latter is None if its `Linearisation.second_order_cost` is above ``budget``.
    """
    work, linearisation, regions = point.work, point.linearisation, Indicators(labels, count)
    rest = None
    with work.phase("pde"):
        if linearisation.second_order_cost(count) <= budget:
            ((states, share),) = linearisation.second_order(
                point.adjoint, regions, SENSITIVITY_RTOL
            )
            rest = total(point.comm, np.broadcast_to(share, (count, count)))
        else:
            (states,) = linearisation.apply(regions, SENSITIVITY_RTOL)
    with work.phase("gram"):
        gram = np.zeros((count, count))
        for rows in batches(count, work.batch_size):
            images = point.hessian(states[rows])
            gram[rows, : rows.stop] = dot_products(states[: rows.stop], images).T
        gram = total(point.comm, np.tril(gram) + np.tril(gram, -1).T)
    return gram, None if rest is None else (rest + rest.T) / 2


def jacobian_pays(point: Point, count: int) -> bool:
    """Whether `jacobian` is to be had, and is cheaper than `on_regions` for so many regions."""
    rows = point.work.model.misfit.num_residuals
    return rows is not None and point.linearisation.jacobian_pays(count, rows, point.work.memory)


@collective()
def jacobian(point: Point) -> Jacobian:
    """The derivative of the whitened residuals of measurements, entry by entry."""
    whitening, combination = point.work.model.misfit.hessian_factors(point.state)
    with point.work.phase("pde"):
        return Jacobian(point.linearisation.jacobian([combination]), whitening)


@collective()
def gradient_with_load(point: Point, other: Point) -> Floats:
    """K* at one point, times the adjoint's load at another."""
    return point.pull_back(other.load)


@collective()
def gradient_without_data(point: Point) -> Floats:
    """K* H y: what the state adds to the gradient, before the data cancel most of it."""
    return point.pull_back(point.hessian(point.state[None])[0])
