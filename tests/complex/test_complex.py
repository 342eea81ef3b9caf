"""The package on a complex build of PETSc."""

import re

import cases
import conic
import dense
import numpy as np
import pytest
import reference
import ufl
import waves
from cases import WORLD, fem, function, serially, solve
from manual import ROOT
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

import tv_dolfinx as tv

POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (12, 2))
CASTLE = reference.VALUES["castle 8"][-1]


def test_the_stack_is_complex():
    assert PETSc.ScalarType is np.complex128


@pytest.mark.parametrize(
    "solver",
    [None, {"ksp_type": "cg", "pc_type": "gamg"}, {"ksp_type": "preonly", "pc_type": "lu"}],
)
def test_the_castle_runs_as_it_is_written_for_a_real_build(solver):
    s = cases.poisson(cases.crossed(8))
    pde = cases.pde_of(s, petsc_options=solver)
    dense.assert_optimal(solve(tv.TVProblem(pde, s.misfit, alpha=s.alpha)), CASTLE)
    assert not s.u.x.array.imag.any() and not s.y.x.array.imag.any()
    assert solver is None or pde.solver.getOperators()[0].getSize()[0] == 145


def test_other_real_problems_have_their_reference_values():
    msh = cases.crossed(16)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    sloped = cases.castle(msh, bounds=(-4 + 2 * x[0], 12 + 5 * x[1]))
    dense.assert_optimal(solve(sloped), reference.SLOPED_BOUNDS)
    layered = cases.castle(msh, weight=ufl.sqrt(n[0] ** 2 + 0.04 * n[1] ** 2))
    dense.assert_optimal(solve(layered), reference.DIRECTIONAL)
    dense.assert_optimal(solve(cases.convected(msh)), reference.VALUES["convected"][-1])
    dense.assert_optimal(solve(cases.denoise(cases.crossed(32))), reference.VALUES["denoise"][-1])
    s = cases.poisson(msh)
    F = ufl.action(s.a, s.y) + (10 * s.y**3 - s.u) * s.v * dx
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=s.bcs)
    result = solve(tv.TVProblem(pde, s.misfit, alpha=1e-4))
    assert result.converged
    assert result.objective == pytest.approx(reference.NONLINEAR["semilinear"][1][0], rel=3e-8)


def helmholtz(msh):
    """A source with a complex factor, an absorbing boundary, and complex values on one side."""
    s = cases.poisson(msh)
    s.a = (inner(grad(s.w), grad(s.v)) - 9 * inner(s.w, s.v)) * dx - 3j * inner(s.w, s.v) * ds
    s.L = inner((1 + 2j) * s.u + 0.5j, s.v) * dx
    s.bcs = [cases.dirichlet(s.V, lambda x: 0.1j + 0.2 * x[1], where=lambda x: x[0] < -0.99)]
    s.data = function(s.V, lambda x: np.exp(2j * x[0]) * (1 + x[1]))
    s.misfit, s.alpha = inner(s.y - s.data, s.y - s.data) * dx, 0.003
    return s


def solution_map(s):
    B = dense.matrix(inner((1 + 2j) * ufl.TrialFunction(s.U), s.v) * dx)
    fixed, values = np.zeros(len(B), dtype=bool), np.zeros(len(B), dtype=complex)
    for bc in s.bcs:
        fixed[bc.dof_indices()[0]] = True
        bc.set(values)
    inverse = np.linalg.inv(np.where(fixed[:, None], np.eye(len(B)), dense.matrix(s.a)))
    return inverse @ (B * ~fixed[:, None]), inverse @ np.where(fixed, values, dense.vector(s.L))


def jumps(s):
    p, q = ufl.TrialFunction(s.U), ufl.TestFunction(s.U)
    weights = -np.triu(dense.matrix(inner(ufl.jump(p), ufl.jump(q)) * ufl.dS).real, 1)
    tails, heads = np.nonzero(weights)
    return (
        s.alpha
        * weights[tails, heads, None]
        * (np.eye(len(weights))[tails] - np.eye(len(weights))[heads])
    )


def least_squares(s, K, r, H):
    """The minimum of the Hermitian form H of ``K u + r``, plus TV."""
    Q, c = 2 * (K.conj().T @ H @ K).real, 2 * (K.conj().T @ H @ r).real
    return conic.minimise(Q, c, jumps(s))[0] + (r.conj() @ H @ r).real


def field_optimum(comm):
    s = helmholtz(cases.crossed(5, comm))
    K, y0 = solution_map(s)
    return least_squares(s, K, y0 - s.data.x.array, dense.matrix(inner(s.w, s.v) * dx))


MISFITS = {
    "inner": lambda e: inner(e, e),
    "abs": lambda e: abs(e) ** 2,
    "parts": lambda e: ufl.real(e) ** 2 + ufl.imag(e) ** 2,
}


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
@pytest.mark.parametrize("name", MISFITS)
def test_a_complex_linear_problem_has_the_conic_optimum(name, ghosts):
    s = helmholtz(cases.crossed(5, ghost_mode=ghosts))
    s.misfit = MISFITS[name](s.y - s.data) * dx
    dense.assert_solves(cases.problem_of(s), serially(field_optimum))


def test_an_iterative_solver_gets_the_complex_matrix():
    s = helmholtz(cases.crossed(5))
    pde = cases.pde_of(s, petsc_options={"ksp_type": "gmres", "pc_type": "bjacobi"})
    dense.assert_optimal(solve(tv.TVProblem(pde, s.misfit, alpha=s.alpha)), serially(field_optimum))
    assert pde.solver.getOperators()[0].getSize()[0] == 61


def test_a_users_own_map_takes_and_gives_complex_arrays():
    s = helmholtz(cases.crossed(5))
    own = cases.OwnMap(cases.pde_of(s))
    assert own.apply(cases.owned(s.u)).imag.any() and tv.check_forward(own)
    dense.assert_optimal(solve(tv.TVProblem(own, s.misfit, alpha=s.alpha)), serially(field_optimum))


def instrument(s):
    mixing = np.exp(1j * np.outer(np.arange(6), np.arange(12)))
    levels, x = tv.Measurement.at(s.y, POINTS), ufl.SpatialCoordinate(s.msh)
    moments = tv.Measurement.integrals([1j * x[0] * s.y * dx, ufl.conj(s.y) * ds])
    slopes = tv.Measurement.at(2j * grad(s.y), POINTS[:1])
    return tv.Measurement.concatenate([mixing @ levels, (1 - 1j) * moments, np.conj(slopes)])


def test_complex_measurements_are_those_of_dolfinx():
    s = helmholtz(cases.crossed(3))
    s.y.interpolate(lambda x: (1 + 2j) * x[0] + 3j)
    levels = (1 + 2j) * POINTS[:, 0] + 3j
    right = np.exp(1j * np.outer(np.arange(6), np.arange(12))) @ levels
    right = [*right, (1 - 1j) * 1j * (1 + 2j) * 4 / 3, (1 - 1j) * -24j, np.conj(2j * (1 + 2j)), 0]
    np.testing.assert_allclose(instrument(s).sample(), right, atol=1e-12)
    np.testing.assert_allclose(np.imag(instrument(s)).sample(), np.imag(right), atol=1e-12)
    ones = np.full((1, len(cases.owned(s.y))), 1j)
    assert tv.Measurement.matrix(ones, s.y).sample() == pytest.approx(
        1j * cases.everywhere(s.y).sum()
    )


VALUES = np.exp(1j * np.arange(10)) * np.where(np.arange(10) == 3, 30, 1)
HERMITIAN = np.eye(10) + 0.3j * (np.eye(10, k=1) - np.eye(10, k=-1))


def sensor_map(comm):
    """The readings for each unit control, less those of zero, and the residual of zero."""
    s = helmholtz(cases.crossed(4, comm))
    (K, y0), sensors, readings = solution_map(s), instrument(s), []
    for state in [y0, *K.T]:
        s.y.x.array[:] = state
        readings.append(sensors.sample())
    return s, np.transpose(readings[1:]), readings[0] - VALUES


def test_a_hermitian_covariance():
    s = helmholtz(cases.crossed(4))
    s.misfit = tv.MeasurementMisfit(instrument(s), VALUES, covariance=HERMITIAN)
    best = serially(lambda comm: least_squares(*sensor_map(comm), np.linalg.inv(HERMITIAN) / 2))
    dense.assert_solves(cases.problem_of(s), best)


def test_hubers_loss_is_that_of_the_modulus():
    s = helmholtz(cases.crossed(4))
    sensors, s.alpha = instrument(s), 0.1
    s.misfit = tv.MeasurementMisfit(sensors, VALUES, loss="huber", delta=0.5)
    result, other = (
        solve(cases.problem_of(s), method=name) for name in ("quasi-newton", "regions")
    )
    sizes = np.abs(sensors.sample() - VALUES)
    assert other.misfit == pytest.approx(
        np.where(sizes < 0.5, sizes**2 / 2, (sizes - 0.25) / 2).sum()
    )
    dense.assert_optimal(other, result.objective)


def test_a_coefficient_has_the_objective_of_the_problem_split_by_hand():
    result = solve(waves.complex_problem(cases.crossed(waves.SIZE)))
    assert result.converged and result.objective == pytest.approx(waves.OBJECTIVE, rel=3e-8)


@pytest.mark.parametrize("kind", ["kerr", "in time", "linear in time"])
def test_the_derivatives_of_other_maps_pass_their_tests(kind):
    s = helmholtz(cases.crossed(3))
    s.u.x.array[:], old = 0.3, function(s.V, lambda x: np.exp(1j * x[0]))
    F = ufl.action(s.a, s.y) + inner(s.u * abs(s.y) ** 2 * s.y, s.v) * dx - s.L
    keywords, steps = {"state": s.y, "control": s.u, "bcs": s.bcs}, {"dt": 0.1, "steps": 3}
    if kind == "kerr":
        pde = tv.NonlinearPDE(F, **keywords)
    elif kind == "in time":
        F += 10j * inner(s.y - old, s.v) * dx
        pde = tv.NonlinearTransientPDE(F, previous=old, **keywords, **steps)
    else:
        m = 1j * inner(s.w, s.v) * dx
        pde = tv.TransientPDE(m, s.a, s.L, initial=lambda x: 1j * x[0], **keywords, **steps)
    assert tv.check_forward(pde)
    assert solve(tv.TVProblem(pde, s.misfit, alpha=0.1, bounds=(0, 1)), rtol=1e-6).converged


def test_a_null_space_an_unknown_number_and_blocks():
    s = helmholtz(cases.crossed(4))
    a, c = (1 + 1j) * inner(grad(s.w), grad(s.v)) * dx, fem.Constant(s.msh, 1.5 + 0j)
    ones, x = function(s.V, lambda x: 1 + 0 * x[0]), ufl.SpatialCoordinate(s.msh)
    L = s.L + inner(c * 1j * x[0], s.v) * ds
    pde = tv.LinearPDE(a, L, state=s.y, control=[s.u, c], nullspace=[ones])
    assert abs(cases.integral(pde.solve() * dx)) < 1e-12
    misfit = inner(s.y - (data := s.y.copy()), s.y - data) * dx + 1.0 * dx(domain=s.msh)
    c.value = 0.0
    assert solve(tv.TVProblem(pde, misfit, alpha=1.0)).converged
    assert complex(c.value) == pytest.approx(1.5)

    other = s.V.clone()
    w, v, z = ufl.TrialFunction(other), ufl.TestFunction(other), function(other)
    blocks = [[s.a, None], [-1j * inner(s.w, v) * dx, inner(w, v) * dx]]
    s.misfit = inner(z - 1j * s.data, z - 1j * s.data) * dx
    blocked = tv.LinearPDE(blocks, [s.L, None], state=[s.y, z], control=s.u, bcs=s.bcs)
    plain = helmholtz(s.msh)
    best = solve(cases.problem_of(plain)).objective
    dense.assert_optimal(solve(tv.TVProblem(blocked, s.misfit, alpha=s.alpha)), best)


def test_what_is_refused():
    s = helmholtz(cases.crossed(3, WORLD))
    for misfit in ((s.y - s.data) ** 2 * dx, s.y**2 * dx, inner(s.y, s.data) * dx):
        with pytest.raises(tv.MisfitError, match=r"not real.*inner\(y - y_obs"):
            solve(tv.TVProblem(cases.pde_of(s), misfit, alpha=1.0))
    with pytest.raises(tv.InputError, match="must be complex, as PETSc is"):
        tv.Identity(fem.Function(s.U, dtype=np.float64))
    with pytest.raises(tv.InputError, match="must be non-zero, but entry 0"):
        tv.PointMisfit(s.y, POINTS[:1], [0j], transform="log")
    p, q = ufl.TrialFunction(s.U), ufl.TestFunction(s.U)
    with pytest.raises(tv.InputError, match="holds real numbers only"):
        tv.LinearPDE(
            (1 + 1j) * inner(p, q) * dx, inner(s.u, q) * dx, state=function(s.U), control=s.u
        )


def test_files_and_pictures_have_each_part(folder):
    from matplotlib.figure import Figure

    result = solve(cases.problem_of(helmholtz(cases.crossed(4))))
    tv.write_result(result, folder / "wave.pvd")
    names = {path.stem for path in folder.glob("*.pvd")}
    assert names == {"wave", "wave_state_real", "wave_state_imag", "wave_state_abs"}
    figure = Figure()
    tv.plot.solution(result, figure=figure, part="abs")
    assert WORLD.rank or figure.axes[2].get_title() == "state, modulus"


@pytest.mark.serial
def test_the_microwave_demo_finds_its_simulated_target(launch, folder):
    printed = launch(ROOT / "demos" / "microwave.py", "--size", 1500, "--output", folder).stdout
    assert printed.count("stationary after") == 2
    assert float(re.search(r"error (\S+)", printed)[1]) < 0.12
    assert np.load(folder / "permittivity.npy")[105, 120] == pytest.approx(3, abs=0.5)
