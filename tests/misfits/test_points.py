"""Point sensors."""

import cases
import numpy as np
import pytest
from cases import GHOSTS, WORLD, function
from meshes import MESHES, curved

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def linear(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


@pytest.mark.parametrize("name", MESHES)
def test_nodes_on_facets_and_between_ranks_count_once(name):
    msh = MESHES[name](WORLD, GHOSTS[1])
    y = function(cases.space(msh, "Lagrange", 2), linear)
    points = np.unique(np.vstack(WORLD.allgather(msh.geometry.x)), axis=0)
    sensors = tv.PointMisfit(y, points[:, : msh.geometry.dim], np.zeros(len(points)))
    np.testing.assert_allclose(sensors.sample(y), linear(points.T), atol=1e-7)


def test_points_in_the_bulge_of_a_curved_cell():
    y = function(cases.space(curved(WORLD), "Lagrange", 2), linear)
    flat = np.column_stack([np.linspace(-0.99, 0.99, 9), np.full(9, -0.999)])
    points = np.pad(flat + 0.3 * flat[:, ::-1] ** 2, ((0, 0), (0, 1)))
    np.testing.assert_allclose(
        tv.PointMisfit(y, points, np.zeros(9)).sample(y), linear(points.T), atol=1e-7
    )
    with pytest.raises(tv.InputError, match="outside"):
        tv.PointMisfit(y, points - np.array([0, 0.01, 0]), np.zeros(9))


def test_a_vector_state_with_a_weight_for_each_value():
    import ufl

    s, random = cases.poisson(cases.crossed(4)), np.random.default_rng(0)
    V = cases.space(s.msh, "Lagrange", 2, (2,))
    y, w, v = function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, s.u * (v[0] + v[1].dx(0)) * ufl.dx
    pde = tv.LinearPDE(a, L, state=y, control=s.u, bcs=[cases.dirichlet(V)])
    points, values, weights = random.uniform(-1, 1, (3, 7, 2))
    sensors = tv.PointMisfit(y, points, values, weights=weights**2)
    field = function(V, lambda x: np.array([x[0] * x[1], x[1] ** 2]))
    np.testing.assert_allclose(sensors.sample(field), points * points[:, 1:], atol=1e-13)
    solver = tv.FCGCG(tv.TVProblem(pde, sensors, alpha=1e-3), progress=False)
    for _ in range(2):
        result = solver.solve()
        residual = weights * (sensors.sample(y) - sensors.values)
        assert result.misfit == pytest.approx((residual**2).sum() / 2)
        sensors.values = sensors.values[::-1]


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_an_outside_point_is_named(size):
    msh = cases.crossed(4)
    msh.geometry.x[:] *= size
    y = function(cases.space(msh, "Lagrange", 1))
    with pytest.raises(tv.InputError, match=r"points\[1\] = \(.*\) is outside the mesh"):
        tv.PointMisfit(y, size * np.array([[1.0, 0.3], [1.00001, 0.3]]), [0, 0])


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"values": [1.0]}, "same length"),
        ({"std": [1.0, 2.0, 3.0]}, "same length"),
        ({"values": [[1.0, 2.0]] * 2}, "component"),
        ({"values": [1.0, np.nan]}, "finite"),
        ({"points": [0.1, 0.2]}, "shape"),
        ({"std": 0.0}, "std must be positive"),
        ({"weights": [1.0, -1.0]}, "weights must be non-negative"),
        ({"weights": 1.0, "std": 1.0}, "not both"),
    ],
)
def test_bad_arrays_on_the_last_rank(change, words):
    y = function(cases.space(cases.crossed(2), "Lagrange", 1))
    arguments = {"points": [[0.1, 0.2], [0.3, 0.4]], "values": [1.0, 2.0]}
    with pytest.raises(tv.InputError, match=words):
        tv.PointMisfit(y, **arguments | (change if WORLD.rank == WORLD.size - 1 else {}))
