"""NonlinearPDE and users' nonlinear maps: values, options, failures and the other features."""

import cases
import dense
import nonlinear_cases as nonlinear
import numpy as np
import pytest
import ufl
import waves
from cases import WORLD, constant, everywhere, function, owned, solve
from nonlinear_cases import darcy, pde_of, problem_of, semilinear
from reference import NONLINEAR, TOLERANCE, VALUES

import tv_dolfinx as tv


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("ghosts", cases.GHOSTS)
@pytest.mark.parametrize("name", NONLINEAR)
def test_reference_values(name, ghosts):
    n, minima = NONLINEAR[name]
    s = getattr(nonlinear, name)(cases.crossed(n, ghost_mode=ghosts))
    result = solve(problem_of(s))
    assert min(abs(result.objective / minimum - 1) for minimum in minima) <= TOLERANCE
    assert (result.converged, result.reason) == (True, "stationary")
    assert result.stationarity <= 1e-8 * result.objective == 1e-8 * result.gap
    assert all(row.gap == row.objective for row in result.history)
    assert "stationary point" in str(result) and "not convex" in str(result)
    assert result.misfit == pytest.approx(cases.integral(s.misfit), rel=1e-12)


@pytest.mark.parametrize("form", ["equation", "residual", "residual == 0"])
def test_an_affine_problem_has_the_global_proof(form):
    s = cases.convected_parts(cases.crossed(16))
    residual = ufl.action(s.a, s.y) - s.L
    s.F = {"equation": s.a == s.L, "residual": residual, "residual == 0": residual == 0}[form]
    result = solve(tv.TVProblem(pde_of(s), s.misfit, alpha=s.alpha))
    dense.assert_optimal(result, VALUES["convected"][-1])
    assert (result.reason, result.gap) == ("stationary", result.stationarity)
    linear = solve(cases.problem_of(s))
    assert linear.stationarity == linear.gap


def test_a_residual_that_is_affine_in_the_state_is_solved_once():
    s = darcy(cases.crossed(4))
    s.u.interpolate(lambda x: x[0])
    state = owned(pde_of(s, petsc_options={"snes_max_it": 0}).solve())
    fixed = ufl.exp(s.u.copy()) * ufl.dot(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx
    unit = function(s.U, lambda x: 1 + 0 * x[0])
    linear = tv.LinearPDE(fixed, unit * s.v * ufl.dx, state=s.y, control=unit, bcs=s.bcs)
    np.testing.assert_allclose(state, owned(linear.solve()), atol=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_rtol": 1e-2},
        {"snes_type": "newtontr", "snes_max_it": 200},
        {"snes_linesearch_type": "l2", "ksp_type": "cg", "pc_type": "jacobi"},
    ],
)
def test_the_state_is_exact_whatever_the_options(options):
    s = semilinear(cases.crossed(6))
    s.u.x.array[:] = 30.0
    exact = owned(s.pde.solve())
    s.y.x.array[:] = 0.0
    pde = pde_of(s, petsc_options=options)
    np.testing.assert_allclose(owned(pde.solve()), exact, atol=1e-13)
    assert pde.solver.getType() == options.get("ksp_type", "preonly")
    residual = cases.compat.assemble_vector(cases.fem.form(s.F))
    assert np.abs(residual[exact != 0]).max(initial=0.0) < 1e-13


def test_a_failure_at_the_start():
    s = semilinear(cases.crossed(6))
    s.u.x.array[:], s.y.x.array[:] = 300.0, 0.5
    s.pde = pde_of(s, petsc_options={"snes_max_it": 1})
    with pytest.raises(tv.SolverError, match=r"start.*SNES.*DIVERGED_MAX_IT.*bounds"):
        solve(problem_of(s))
    assert (s.u.x.array == 300).all() and (s.y.x.array == 0.5).all()

    s = nonlinear.stiffness(cases.crossed(4))
    s.u.x.array[:] = 0.0
    with pytest.raises(tv.SolverError, match=r"start.*singular.*bounds"):
        solve(problem_of(s, bounds=None))
    assert solve(problem_of(s)).converged  # The start is moved within the bounds.


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("coefficient", [lambda u: u, ufl.sqrt])
def test_a_coefficient_that_turns_negative_shortens_the_step(coefficient):
    """y is proportional to 1 / k, so Newton's first step from k = 1 towards 0.05 lands at -18."""
    s = cases.poisson(cases.crossed(4))
    s.F = (coefficient(s.u) * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - s.v) * ufl.dx
    s.u.x.array[:], pde = 0.05, pde_of(s)
    misfit = (s.y - pde.solve().copy()) ** 2 * ufl.dx
    s.u.x.array[:] = 1.0
    result = solve(tv.TVProblem(pde, misfit, alpha=1.0), atol=1e-20)
    assert result.converged
    np.testing.assert_allclose(everywhere(s.u), 0.05, rtol=1e-7)


class OwnMap:
    """Gives y = u**3 + u, and fails beyond 1.5."""

    def __init__(self, U):
        self.control, self.state, self.failures = function(U), function(U), 0

    def apply(self, control):
        if WORLD.allreduce(int((control > 1.5).any())):
            self.failures += 1
            raise RuntimeError("too far")
        return control**3 + control

    def derivative(self, control, direction):
        return (3 * control**2 + 1) * direction

    derivative_adjoint = derivative


def own_problem(forward, low=0.0):
    data = function(forward.control.function_space, lambda x: np.where(x[0] < 0.5, 2.0, low))
    return tv.TVProblem(forward, (forward.state - data) ** 2 * ufl.dx, alpha=0.05)


def interval():
    return tv.control_space(cases.mesh.create_unit_interval(WORLD, 10))


def test_a_users_map_reaches_the_closed_form():
    from scipy.optimize import minimize_scalar

    forward = OwnMap(interval())
    report = tv.check_forward(forward)
    assert report and report.taylor_rates[-1] > 1.9
    result = solve(own_problem(forward, low=0.625))
    best = sum(
        minimize_scalar(lambda u, d=d, s=s: (u**3 + u - d) ** 2 / 2 + s * u, (0, 1), tol=1e-14).fun
        for d, s in [(2.0, 0.05), (0.625, -0.05)]
    )
    assert result.converged and result.objective == pytest.approx(best, rel=1e-8)
    forward.control.x.array[:] = 0.0
    assert solve(own_problem(forward, low=1.9)).converged and forward.failures


def test_a_wrong_derivative_is_found_even_if_it_is_right_at_the_start():
    lazy, skew = OwnMap(interval()), OwnMap(interval())
    lazy.derivative = lazy.derivative_adjoint = lambda u, d: (2.9 * u**2 + 1) * d
    skew.derivative_adjoint = lambda u, load: 1.01 * skew.derivative(u, load)
    for forward, words in [(lazy, "not that of its apply"), (skew, "transpose")]:
        with pytest.raises(tv.InputError, match=words):
            solve(own_problem(forward))
        assert not forward.control.x.array.any()
        forward.control.x.array[:] = 1.0
        assert not tv.check_forward(forward)


def test_a_run_that_is_pressed_against_failure_says_so():
    with pytest.warns(tv.ConvergenceWarning, match="bounds.*too far"):
        forward = OwnMap(interval())
        misfit = (forward.state - 10) ** 2 * ufl.dx
        result = solve(tv.TVProblem(forward, misfit, alpha=0.05))
    assert result.reason == "stalled" and result.stationarity > 0.99 * result.objective


def test_refusals():
    s = semilinear(cases.crossed(4))
    for method in ("dinkelbach", "one-cut"):
        with pytest.raises(tv.InputError, match="cannot take a nonlinear"):
            tv.FCGCG(problem_of(s), method=method)
    with pytest.raises(tv.InputError, match="NonlinearPDE"):
        tv.LinearPDE(s.u * s.w * s.v * ufl.dx, s.L, state=s.y, control=s.u)
    for F, words in [(s.L, "state"), (ufl.action(s.a, s.y), "control"), (s.a, "linear form")]:
        with pytest.raises(tv.InputError, match=words):
            tv.NonlinearPDE(F, state=s.y, control=s.u)
    other = function(s.V)
    chained = s.pde.experiment(ufl.replace(s.F, {s.y: other}) + s.y * s.v * ufl.dx, state=other)
    with pytest.raises(tv.InputError, match="cannot feed each other"):
        tv.TVProblem([s.pde, chained], s.misfit + other**2 * ufl.dx, alpha=1.0)
    s.pde.close()
    with pytest.raises(tv.InputError, match="closed"):
        s.pde.solve()


def test_callbacks_checkpoints_and_changed_data(folder):
    s = semilinear(cases.crossed(8))
    cubic = constant(s.msh, 10.0)
    s.F = ufl.action(s.a, s.y) + (cubic * s.y**3 - s.u) * s.v * ufl.dx
    s.pde = pde_of(s)

    def watch(row):
        assert row.misfit == pytest.approx(cases.integral(s.misfit))
        return row.iteration == 2

    with pytest.warns(tv.ConvergenceWarning, match="linearised"):
        first = solve(problem_of(s), callback=watch, checkpoint=folder / "run.npz")
    s.u.x.array[:] = 0.0
    solver = tv.FCGCG(problem_of(s), progress=False)
    assert solver.solve(folder / "run.npz").history[0].objective == pytest.approx(first.objective)
    assert solver.solve().iterations == 0
    cubic.value = 0.0
    assert solver.solve().objective == pytest.approx(VALUES["castle 8"][-1], rel=TOLERANCE)


@pytest.mark.serial
def test_choosing_alpha():
    s = darcy(cases.crossed(6))
    problem = problem_of(s)
    critical = tv.critical_alpha(problem)
    assert not s.u.x.array.any()
    above, below = tv.alpha_path(problem, [1.001 * critical, 0.99 * critical])
    assert above.regions == 1 < below.regions
    level = 0.3 * np.sqrt(2 * above.misfit)
    result = tv.discrepancy_principle(problem, level)
    assert result.converged and np.sqrt(2 * result.misfit) == pytest.approx(level, rel=0.01)
    curve = tv.l_curve(problem, critical * np.geomspace(0.5, 1e-3, 5))
    assert curve.corner.misfit == pytest.approx(cases.integral(s.misfit))


def test_a_cost_on_the_control_needs_no_matrices(monkeypatch):
    s = semilinear(cases.crossed(8))
    s.misfit += 0.5e-4 * s.u**2 * ufl.dx
    with_matrices = solve(problem_of(s, alpha=1e-5))
    s.u.x.array[:] = 0.0
    for name in ("FEW_NONLINEAR_REGIONS", "MAX_NONLINEAR_REGIONS"):
        monkeypatch.setattr(f"tv_dolfinx.solvers.choice.{name}", 0)
    result = solve(problem_of(s, alpha=1e-5))
    print(result, with_matrices)
    assert result.converged and result.objective == pytest.approx(with_matrices.objective, rel=1e-8)


def test_the_wave_that_a_complex_build_is_compared_with():
    result = solve(waves.split_problem(cases.crossed(waves.SIZE)))
    assert result.converged and result.objective == pytest.approx(waves.OBJECTIVE, rel=TOLERANCE)
