"""How strongly the data see each cell, from the diagonal of Gauss-Newton's Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..core.arrays import Floats
from ..core.map import Linearisation
from ..errors import InputError
from ..handles import Function
from ..interface.facade import inside
from ..parallel.machine import memory_limit
from ..parallel.sharing import require_finite, total
from ..problem.form_model import FormModel
from ..solvers.model import Model, Problem
from ..subproblems.jacobian import JacobianHessian

# An estimate from n random loads has a standard deviation of at most 1 / sqrt(2 n) of itself.
_LOADS = 64
_LANCZOS_STEPS = 40
# The exact Jacobian is used if it costs less than the solves for this many regions.
_WORTH_EXACT = 1_000


def sensitivity(problem: Problem) -> Function:
    """How strongly the data see each cell, at the present control. Collective.

    It is the norm, as the misfit measures it, of the change in the data that a unit change of the
    control in that cell causes, divided by the cell's volume. For measurements with few sensors it
    is exact. Otherwise it is estimated from 64 adjoint solves, to about 9% in each cell.

    Returns:
        A DG0 function like a result's ``piecewise``, or a tuple like the list of controls.

    Raises:
        InputError: If the problem is a functional, in which no data are known.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a TVProblem, not {type(problem).__name__}.")
    model = inside(problem)
    if not model.has_states:
        raise InputError("sensitivity needs a forward map and a misfit, not a whole functional.")
    model.refresh()
    layout, control = model.layout, model.control_values()
    require_finite(layout.comm, control, "The control")
    linearisation = model.forward.linearise(control)
    require_finite(layout.comm, model.misfit.value(linearisation.states[0]), "The misfit")
    rows, memory = model.misfit.num_residuals, layout.comm.allreduce(memory_limit(), MPI.MIN) / 2
    exact = rows is not None and linearisation.jacobian_pays(_WORTH_EXACT, rows, memory)
    squares = (_exact if exact else _estimated)(model, linearisation)
    return model.piecewise_with(np.sqrt(squares) / layout.scatter(model.volumes, np.float64))


def _exact(model: Model, linearisation: Linearisation) -> Floats:
    whitening, combination = model.misfit.hessian_factors(linearisation.states[0])
    matrix = linearisation.jacobian(combination)
    diagonal = None if matrix is None else JacobianHessian(matrix, whitening).diagonal()
    return model.layout.scatter(diagonal, np.float64)


def _estimated(model: Model, linearisation: Linearisation) -> Floats:
    """The mean square of the gradients for random loads with the Hessian as covariance."""
    comm, (state,) = model.layout.comm, linearisation.states
    hessian, random = model.misfit.hessian(state), np.random.default_rng(comm.rank)
    is_data = np.ones(len(state))
    if (cost := cast(FormModel, model).cost_slice) is not None:
        is_data[cost] = 0.0  # A cost on the control is not data.

    # Scaled by the sizes of its rows, the Hessian forgets the sizes of the cells and the units.
    images = hessian(is_data * random.normal(size=(8, len(state))))
    scales = is_data * np.mean(images**2, axis=0) ** 0.25
    inverse = np.divide(1.0, scales, out=np.zeros(len(state)), where=scales > 0)

    def product(vector: Floats) -> Floats:
        return np.asarray(inverse * hessian(inverse * vector[None])[0])

    squares = np.zeros(len(linearisation.control))
    for _ in range(_LOADS):
        signs = np.where(random.random(len(state)) < 0.5, -1.0, 1.0) * (scales > 0)
        squares += linearisation.adjoint([scales * _root_times(comm, product, signs)]).gradient ** 2
    return squares / _LOADS


def _root_times(comm: MPI.Comm, product: Callable[[Floats], Floats], vector: Floats) -> Floats:
    """A symmetric matrix's square root times a vector, by Lanczos's method."""
    norm = np.sqrt(total(comm, vector @ vector))
    if not norm:
        return vector
    basis, diagonal, beside = [vector / norm], [], [0.0]
    while True:
        image = product(basis[-1])
        diagonal.append(total(comm, image @ basis[-1]))
        image -= diagonal[-1] * basis[-1] + beside[-1] * basis[max(len(basis) - 2, 0)]
        length = np.sqrt(total(comm, image @ image))
        if len(basis) == _LANCZOS_STEPS or length <= 1e-8 * np.abs(diagonal).max():
            break
        basis.append(image / length)
        beside.append(length)
    values, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:]))
    return np.asarray(norm * (vectors @ (np.sqrt(values.clip(0)) * vectors[0])) @ np.array(basis))
