"""How strongly the data see each cell, against a solve for each cell."""

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import everywhere, serially

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside

POINTS = [[0.1, 0.2], [-0.5, 0.6], [0.7, -0.3]]


def in_order(U, values):
    """By the positions of the cells, which do not depend on the ranks."""
    x = U.tabulate_dof_coordinates()[: U.dofmap.index_map.size_local]
    return values[np.argsort(np.concatenate(U.mesh.comm.allgather(x @ [1, np.pi, 0])))]


def truth(comm, hessian):
    s = cases.poisson(cases.irregular(8, comm))
    K, volumes = dense.pde_map(s)[0], dense.vector(ufl.TestFunction(s.U) * ufl.dx)
    return in_order(s.U, np.sqrt(np.diag(K.T @ hessian(s) @ K)) / volumes)


def test_it_is_exact_for_a_few_sensors():
    def hessian(s):
        sensors, rows = tv.Measurement.at(s.y, POINTS), []
        for unit in np.eye(len(s.y.x.array)):
            s.y.x.array[:] = unit
            rows.append(sensors.sample() / 0.1)
        return np.inner(rows, rows)

    s = cases.poisson(cases.irregular(8))
    problem = tv.TVProblem(
        cases.pde_of(s), tv.PointMisfit(s.y, POINTS, [1, 2, 3], std=0.1), alpha=1
    )
    found = in_order(s.U, everywhere(tv.sensitivity(problem)))
    np.testing.assert_allclose(found, serially(lambda comm: truth(comm, hessian)), atol=1e-10)
    assert inside(problem).num_solves() <= 4 and not everywhere(s.y).any()


FORMS = {
    "values": lambda s: 1e6 * s.y**2 * ufl.dx,
    "slopes": lambda s: (s.y - s.data) ** 2 * ufl.dx + ufl.grad(s.y)[0] ** 2 * ufl.ds,
    "gradients": lambda s: ufl.grad(s.y) ** 2 * ufl.dx,
}


@pytest.mark.parametrize("name", FORMS)
def test_it_is_estimated_for_a_form_without_a_solve_for_each_cell(name):
    s = cases.poisson(cases.irregular(8))
    problem = tv.TVProblem(cases.pde_of(s), FORMS[name](s) + 1e9 * s.u**2 * ufl.dx, alpha=1)
    found = in_order(s.U, everywhere(tv.sensitivity(problem)))
    right = serially(lambda comm: truth(comm, lambda s: dense.form_misfit(FORMS[name](s), s.y)[0]))
    np.testing.assert_allclose(found, right, rtol=0.35)
    assert np.median(found[right > 0] / right[right > 0]) == pytest.approx(1, abs=0.2)
    assert inside(problem).num_solves() <= 66


def test_denoising_sees_each_cell_by_its_weight_and_a_functional_has_no_data():
    msh = cases.crossed(4)
    found = everywhere(tv.sensitivity(cases.denoise(msh)))
    np.testing.assert_allclose(found, 4.0)  # The root of a cell's area, over that area.
    objective = tv.Objective(lambda u: (0.0, u), control=cases.poisson(msh).u)
    with pytest.raises(tv.InputError, match="not a whole functional"):
        tv.sensitivity(tv.TVProblem(objective, alpha=1))
