"""A ReducedFunctional of dolfinx-adjoint as the functional."""

import cases
import numpy as np
import pytest
import tapes
import ufl
from cases import solve
from reference import NONLINEAR, TOLERANCE, VALUES

import tv_dolfinx as tv

pytestmark = tapes.needs_tapes


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("name", ["castle", "darcy"])
def test_reference_values(name):
    reduced, alpha = tapes.stationary(name, cases.crossed(16))
    gradients, blocks = [], len(reduced.tape.get_blocks())
    reduced.derivative_cb_pre = lambda controls: gradients.append(1) or controls
    result = solve(tv.TVProblem(reduced, alpha=alpha))
    minima = [VALUES["castle 16"][-1]] if name == "castle" else NONLINEAR["darcy"][1]
    assert result.converged and result.reason == "stationary" and len(gradients) <= 250
    assert min(abs(result.objective / value - 1) for value in minima) <= TOLERANCE

    (control,) = reduced.controls
    assert len(reduced.tape.get_blocks()) == blocks
    np.testing.assert_array_equal(control.control.x.array, result.control.x.array)
    np.testing.assert_array_equal(control.tape_value().x.array, result.control.x.array)
    assert reduced(control.control) == pytest.approx(result.misfit, rel=1e-10)


def test_two_controls():
    """Each is its data where those are positive, shrunk towards the other level by alpha."""
    module, pyadjoint = tapes.start()
    U = tv.control_space(cases.crossed(4))
    u, f = module.Function(U), module.Function(U)
    step = tapes.copied(module, cases.function(U, lambda x: 1.0 * (x[0] > 0)))
    J = module.assemble_scalar(0.5 * ((u - step) ** 2 + (f - 3 * step) ** 2) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(u), pyadjoint.Control(f)])
    result = solve(tv.TVProblem(reduced, alpha=[0.1, 0.2]))
    assert result.converged
    for found, height, alpha in [(u, 1, 0.1), (f, 3, 0.2)]:
        right = np.where(step.x.array > 0, height - alpha, alpha)
        np.testing.assert_allclose(found.x.array, right, atol=1e-6)
