"""Constants among the controls."""

import cases
import conic
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, constant, function, serially, solve
from nonlinear_cases import disc

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def with_flux(msh, shape=()):
    """The castle, with unknown multiples of one or two further loads."""
    s, x = cases.poisson(msh), ufl.SpatialCoordinate(msh)
    s.loads = [s.v.dx(0) * x[0] ** 3 * ufl.dx, ufl.avg(s.v * x[1] ** 2) * ufl.dS][: 1 + len(shape)]
    s.c = constant(msh, np.zeros(shape))
    factors = list(s.c) if shape else [s.c]
    s.whole = s.L + factors[0] * s.v.dx(0) * x[0] ** 3 * ufl.dx
    if shape:
        s.whole += ufl.avg(factors[1] * s.v * x[1] ** 2) * ufl.dS
    return s


def optimum(comm, shape, bounds, prior):
    s = with_flux(cases.crossed(5, comm), shape)
    B = np.column_stack([dense.matrix(ufl.derivative(s.L, s.u)), *map(dense.vector, s.loads)])
    K = dense.solution_map(dense.matrix(s.a), B, np.zeros(len(B)), s.V, s.bcs)[0]
    (H, g, F0), count, cells = dense.form_misfit(s.misfit, s.y), len(s.loads), len(s.u.x.array)
    Q = K.T @ H @ K + np.diag([0] * cells + [8 * prior] * count)
    D = np.pad(s.alpha * dense.jump_matrix(s.U), ((0, 0), (0, count)))
    lower, upper = (
        [-sign * np.inf] * cells + [b] * count for sign, b in zip((1, -1), bounds, strict=True)
    )
    value, u = conic.minimise(Q, K.T @ g, D, lower, upper)
    return value + F0, u[cells:]


@pytest.mark.parametrize(
    ("shape", "bounds", "prior", "method"),
    [
        ((), (-np.inf, np.inf), 0.0, "regions"),
        ((), (-0.1, 0.1), 0.0, "regions"),
        ((), (-np.inf, np.inf), 0.0, "quasi-newton"),
        ((2,), (-np.inf, np.inf), 1e-3, "regions"),
    ],
)
def test_unknown_numbers_have_the_conic_optimum(shape, bounds, prior, method):
    s = with_flux(cases.crossed(5, ghost_mode=cases.GHOSTS[len(shape)]), shape)
    pde = tv.LinearPDE(s.a, s.whole, state=s.y, control=[s.u, s.c], bcs=s.bcs)
    misfit = s.misfit + prior * ufl.inner(s.c, s.c) * ufl.dx(domain=s.msh)
    problem = tv.TVProblem(pde, misfit, alpha=s.alpha, bounds=[None, bounds])
    best, numbers = serially(lambda comm: optimum(comm, shape, bounds, prior))
    result = dense.assert_solves(problem, best, method=method)
    assert isinstance(result.control[1], cases.fem.Constant)
    np.testing.assert_array_equal(result.control[1].value, s.c.value)
    np.testing.assert_allclose(np.ravel(s.c.value), numbers, atol=2e-3)


def test_a_contact_impedance_beside_a_conductivity(folder):
    s = cases.poisson(cases.crossed(5))
    z, x = constant(s.msh, 0.3), ufl.SpatialCoordinate(s.msh)
    F = ufl.exp(s.u) * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) * ufl.dx
    F += (s.y - x[0]) / z * s.v * ufl.ds - s.v * ufl.dx
    pde = tv.NonlinearPDE(F, state=s.y, control=[s.u, z])
    s.u.interpolate(lambda x: disc(x, 0.0, 0.3))
    misfit = (s.y - pde.solve().copy()) ** 2 * ufl.dx
    s.u.x.array[:], z.value = 0.0, 1.0
    problem = tv.TVProblem(pde, misfit, alpha=1e-7, bounds=[None, (0.01, None)])
    result = solve(problem, rtol=1e-6, checkpoint=folder / "run.npz")
    found = float(z.value)
    assert result.converged and found == pytest.approx(0.3, rel=1e-3)
    for start in (folder / "run.npz", result.control):
        s.u.x.array[:], z.value = 0.0, 1.0
        again = solve(problem, start, rtol=1e-6)
        assert again.history[0].objective == pytest.approx(result.objective, rel=1e-9)
    z.value = 1.0  # The result keeps its own copy.
    tv.write_result(result, folder / "result.pvd")
    assert repr(found) in "".join(p.read_text() for p in folder.glob("*control_1*.vtu"))


def test_a_number_alone_and_in_time():
    s = cases.poisson(cases.crossed(3))
    c, m = constant(s.msh, 2.5), s.w * s.v * ufl.dx
    heat = tv.TransientPDE(
        m, s.a, c * s.v * ufl.dx, state=s.y, control=c, bcs=s.bcs, dt=0.1, steps=3
    )
    misfit = (s.y - heat.solve().copy()) ** 2 * ufl.dx + 1.0 * ufl.dx(domain=s.msh)
    c.value = 0.0
    assert solve(tv.TVProblem(heat, misfit, alpha=1.0)).converged
    assert float(c.value) == pytest.approx(2.5, rel=1e-9)


def test_where_an_unknown_number_cannot_stand():
    s = with_flux(cases.crossed(2, WORLD))
    keywords = {"state": s.y, "control": [s.u, s.c]}
    pde, sensors = tv.LinearPDE(s.a, s.whole, bcs=s.bcs, **keywords), [[0.1, 0.2]]
    with pytest.raises(tv.InputError, match="neither the control nor the state"):
        tv.LinearPDE(s.a + s.c * s.w * s.v * ufl.dx, s.L, bcs=s.bcs, **keywords)
    held = cases.fem.dirichletbc(s.c, cases.boundary_dofs(s.V), s.V)
    with pytest.raises(tv.InputError, match="bcs depend on the control"):
        tv.TVProblem(tv.LinearPDE(s.a, s.whole, bcs=[held], **keywords), s.misfit, alpha=1)
    gain = tv.MeasurementMisfit(tv.Measurement.at(s.c * s.y, sensors), [1.0])
    for misfit in (gain, tv.PointMisfit(s.y, sensors, [1.0]) * (1 + s.c)):
        with pytest.raises(tv.InputError, match="the control among its data"):
            tv.TVProblem(pde, misfit, alpha=1)
    with pytest.raises(tv.InputError, match="bounds of a constant"):
        tv.TVProblem(pde, s.misfit, alpha=1, bounds=(function(s.U), None))
