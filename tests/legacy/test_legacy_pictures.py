"""With FEniCS 2019 the charts are drawn, and the pictures of fields are refused by name."""

import dolfin as df
import numpy as np
import pytest

import tv_dolfinx
from tv_dolfinx import legacy as tv
from tv_dolfinx import plot


@pytest.fixture(scope="module")
def curve():
    u = df.Function(tv.control_space(df.UnitSquareMesh(4, 4)))
    comm = u.function_space().mesh().mpi_comm()
    data = 1.0 * (u.function_space().tabulate_dof_coordinates()[: u.vector().local_size(), 0] > 0.5)

    def distance(values):
        return comm.allreduce(np.sum((values - data) ** 2)), 2 * (values - data)

    problem = tv.TVProblem(tv.Objective(distance, control=u), alpha=1.0)
    return tv_dolfinx.l_curve(problem, [0.4, 0.2, 0.1, 0.05])


def test_the_charts_are_drawn(curve, folder):
    pytest.importorskip("matplotlib")
    for path in plot.history(curve.corner, folder / "a.png"), plot.l_curve(curve, folder / "b.png"):
        assert path.read_bytes().startswith(b"\x89PNG")


def test_the_fields_are_left_to_dolfin(curve):
    result, u = curve.corner, curve.corner.control
    calls = [(own, result) for own in (plot.control, plot.state, plot.jumps, plot.solution)]
    calls += [(plot.control, [u]), (plot.grid, u), (plot.anisotropy, u.function_space().mesh())]
    for picture, argument in calls:
        with pytest.raises(tv_dolfinx.InstallationError, match=r"FEniCS 2019.*dolfin\.plot"):
            picture(argument)
