"""The second derivative of the misfit by the control, in the forms that the steps use.

With the map's derivative K and the misfit's Hessian H, Gauss-Newton's approximation is K* H K.
For an affine map it is exact. The root calls these functions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...parallel.sharing import anywhere
from ...parallel.team import collective
from ...subproblems.hessians import ProductHessian
from ...subproblems.jacobian import JacobianHessian
from ...subproblems.quadratic import QuadraticModel
from ..iterate import Run
from ..workspace import Point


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


def by_products(run: Run, point: Point, costs: Floats) -> QuadraticModel:
    """The model whose Hessian is `product`, with ``costs`` in the place of the `cell_costs`."""
    hessian = ProductHessian(lambda step: product(point, step) / run.alpha, len(costs))
    return run.model_at(point, hessian, costs / run.alpha)


def largest_rates(point: Point) -> Floats:
    """For each node, about the largest eigenvalue of `product` on its control, in the L2 product.

    It comes from three steps of the power method.
    """
    volumes, controls = point.work.node_volumes, point.work.node_controls
    rates = np.zeros(len(volumes))
    for control in np.unique(controls):
        own = (controls == control) & (volumes > 0)
        inverse = np.divide(1.0, volumes, out=np.zeros(len(volumes)), where=own)
        vector = point.tangent.gradient * inverse
        vector = vector if vector.any() else 1.0 * own
        for _ in range(3):
            if vector.any():
                image = product(point, vector / np.sqrt(vector @ (volumes * vector)))
                vector = image * inverse
                rates[own] = np.sqrt(vector @ image)
    return rates


def jacobian_pays(point: Point, count: int) -> bool:
    """Whether `jacobian` is to be had, and is cheaper than a solve for each of so many regions."""
    rows = point.work.model.misfit.num_residuals
    return rows is not None and point.linearisation.jacobian_pays(count, rows, point.work.memory)


def jacobian(point: Point, alpha: float) -> JacobianHessian:
    """The Hessian over alpha, from the derivative of the measurements by each cell's value."""
    matrix, whitening = _jacobian(point)
    hessian = JacobianHessian(matrix, whitening * alpha**-0.5)
    return hessian.with_stiff_rows(point.work.node_controls[: hessian.size])


@collective()
def _jacobian(point: Point) -> tuple[Any, Any]:
    whitening, combination = point.function.hessian_factors(point.state)
    with point.work.phase("pde"):
        return point.linearisation.jacobian(combination), whitening


@collective()
def whitening(point: Point) -> Any:
    """The `JacobianHessian.whitening` at a point, for an alpha of one."""
    return point.function.hessian_factors(point.state)[0]


@collective()
def gradient_with_load(point: Point, other: Point) -> Floats:
    """K* at one point, times the adjoint's load at another."""
    return point.pull_back(other.load)


@collective()
def gradient_without_data(point: Point) -> Floats:
    """K* H y: what the state adds to the gradient, before the data cancel most of it."""
    return point.pull_back(point.hessian(point.state[None])[0])
