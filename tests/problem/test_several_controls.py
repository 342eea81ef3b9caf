"""Lists of controls, and vector controls. Their optima are tested in `test_mixtures`."""

from pathlib import Path

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import GHOSTS, crossed, everywhere, function, solve
from scipy.linalg import block_diag
from ufl import dx, grad, inner

import tv_dolfinx as tv

SAMPLE = Path(__file__).parents[1] / "data" / "source_and_flux_format_2.npz"
ALPHA = [1e-4, 5e-4]


def source_and_flux(ghosts=GHOSTS[0], comm=cases.WORLD, **options):
    s = cases.poisson(crossed(4, comm, ghosts))
    s.flux = function(cases.space(s.msh, "DG", 0, (2,)))
    s.L += ufl.dot(s.flux, grad(s.v)) * dx
    s.pde = tv.LinearPDE(s.a, s.L, state=s.y, control=[s.u, s.flux], bcs=s.bcs)
    return s, tv.TVProblem(s.pde, s.misfit, **{"alpha": ALPHA, **options})


@pytest.mark.parametrize("ghosts", GHOSTS)
def test_the_result_and_the_callback_have_every_control(ghosts):
    (s, problem), seen = source_and_flux(ghosts), []

    def objective(controls):
        return cases.integral(s.misfit) + np.dot(ALPHA, [*map(tv.total_variation, controls)])

    result = solve(problem, callback=lambda row: seen.append((row, objective([s.u, s.flux]))))
    assert tv.check_forward(s.pde) and result.converged and "(0.0001, 0.0005)" in repr(result)
    assert result.alpha == problem.alpha == tuple(ALPHA)
    assert all(tv.total_variation(control) > 0 for control in result.control)
    assert result.objective == pytest.approx(objective(result.control), rel=1e-12)
    assert result.objective == pytest.approx(result.misfit + ALPHA[0] * result.tv, rel=1e-12)
    assert all(row.objective == pytest.approx(value, rel=1e-10) for row, value in seen)
    first = solve(problem, start=result.control).history[0]
    assert first.objective == pytest.approx(result.objective, rel=1e-10)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_cost_on_one_control_reaches_the_conic_optimum(coupled):
    def cost(s):
        return 1e-3 * ((s.flux[0] - s.flux[1]) ** 2 if coupled else inner(s.flux, s.flux)) * dx

    def optimum(comm):
        s, _ = source_and_flux(comm=comm)
        B = np.hstack([dense.matrix(ufl.derivative(s.L, c)) for c in (s.u, s.flux)])
        state = dense.solution_map(dense.matrix(s.a), B, np.zeros(len(B)), s.V, s.bcs)
        own, D = np.eye(B.shape[1])[len(s.u.x.array) :], dense.jump_matrix(s.U)
        terms = [(state, dense.form_misfit(s.misfit, s.y))]
        terms.append(((own, np.zeros(len(own))), dense.form_misfit(cost(s), s.flux)))
        return dense.optimum(terms, block_diag(ALPHA[0] * D, ALPHA[1] * np.kron(D, np.eye(2))))

    s, _ = source_and_flux()
    result = solve(tv.TVProblem(s.pde, s.misfit + cost(s), alpha=ALPHA))
    dense.assert_optimal(result, cases.serially(optimum))


def test_a_new_alpha_is_taken_up():
    _, problem = source_and_flux()
    solver = tv.FCGCG(problem, progress=False)
    solver.solve()
    for alpha in ([1e-3, 1e-3], [2e-4, 6e-3], 5e-4):
        problem.alpha = alpha
        fresh = solve(source_and_flux(alpha=alpha)[1])
        assert solver.solve().objective == pytest.approx(fresh.objective, rel=2e-8)
    assert problem.alpha == 5e-4


def test_choosing_alpha_keeps_the_ratios():
    _, problem = source_and_flux()
    critical = np.array(tv.critical_alpha(problem))
    assert critical[1] / critical[0] == pytest.approx(5) and problem.alpha == tuple(ALPHA)
    above, below = tv.alpha_path(problem, [1.01 * critical, 0.99 * critical])
    assert above.tv == 0 < below.tv
    level = 0.9 * np.sqrt(2 * above.misfit)
    fitted = tv.discrepancy_principle(problem, level)
    assert np.sqrt(2 * fitted.misfit) == pytest.approx(level, rel=0.01)
    corner = tv.l_curve(problem, np.outer(np.geomspace(0.5, 0.01, 5), critical)).corner
    assert problem.alpha == corner.alpha
    for result in (fitted, corner):
        assert result.alpha[1] / result.alpha[0] == pytest.approx(5)
    with pytest.raises(tv.InputError, match="each of alphas must have as many"):
        tv.alpha_path(problem, [1e-3, 1e-4])
    with pytest.raises(tv.InputError, match="multiples of one list"):
        tv.l_curve(problem, [[1, 1], [1, 2], [1, 3]])


def test_a_vector_has_the_terms_of_its_components():
    msh = crossed(4)
    u, data = (
        function(cases.space(msh, "DG", 0, (2,))),
        function(tv.control_space(msh), cases.noisy),
    )
    upper = ufl.as_vector([0.8, 1 + ufl.SpatialCoordinate(msh)[0] / 2])
    misfits = [0.5 * (u[k] - (k + 1) * data) ** 2 * dx for k in range(2)]
    options = {"alpha": 0.02, "sparsity": 0.05}
    together = solve(tv.TVProblem(tv.Identity(u), sum(misfits), bounds=(0.1, upper), **options))
    one, total = function(data.function_space), 0.0
    for k in range(2):
        misfit = 0.5 * (one - (k + 1) * data) ** 2 * dx
        apart = solve(tv.TVProblem(tv.Identity(one), misfit, bounds=(0.1, upper[k]), **options))
        assert everywhere(together.control)[k::2] == pytest.approx(everywhere(one), abs=1e-3)
        total += apart.objective
    assert together.objective == pytest.approx(total, rel=2e-8)


def test_two_material_parameters_are_found_as_one_vector_is():
    s = cases.poisson(crossed(3))
    results = []
    for control in ([s.u, function(s.U)], function(cases.space(s.msh, "DG", 0, (2,)))):
        F = (ufl.exp(control[0]) * inner(grad(s.y), grad(s.v)) + control[1] * s.y * s.v - s.v) * dx
        pde = tv.NonlinearPDE(F, state=s.y, control=control, bcs=s.bcs)
        assert tv.check_forward(pde)
        misfit = (s.y - 0.2 - 0.2 * s.data) ** 2 * dx
        results.append(solve(tv.TVProblem(pde, misfit, alpha=1e-3, bounds=(-1, 1))))
    assert all(result.converged and result.tv > 0 for result in results)
    assert results[0].objective == pytest.approx(results[1].objective, rel=3e-8)


def test_a_nonlinear_map_that_is_affine_reaches_the_optimum():
    s, problem = source_and_flux()
    expected = solve(problem)
    pde = tv.NonlinearPDE(s.a == s.L, state=s.y, control=[s.u, s.flux], bcs=s.bcs)
    start = [function(s.U), function(s.flux.function_space)]
    result = solve(tv.TVProblem(pde, s.misfit, alpha=ALPHA), start=start)
    assert result.objective == pytest.approx(expected.objective, rel=2e-8)


def test_checkpoints_hold_every_control(folder):
    s, problem = source_and_flux()
    result = solve(problem, checkpoint=folder / "two.npz")
    for path in (folder / "two.npz", SAMPLE):
        assert np.load(path)["version"] == 2
        first = solve(problem, start=path).history[0]
        assert first.objective == pytest.approx(result.objective, rel=2e-8)
    single = cases.castle(s.msh)
    solve(single, checkpoint=folder / "one.npz")
    assert np.load(folder / "one.npz")["version"] == 1
    swapped = tv.LinearPDE(s.a, s.L, state=s.y, control=[s.flux, s.u], bcs=s.bcs)
    for other, name, message in [
        (single, "two.npz", r"it has 2 control\(s\), the problem has 1"),
        (problem, "one.npz", r"it has 1 control\(s\), the problem has 2"),
        (tv.TVProblem(swapped, s.misfit, alpha=1.0), "two.npz", r"control\[0\] has 2"),
    ]:
        with pytest.raises(tv.CheckpointError, match=message):
            solve(other, start=folder / name)


def test_every_control_is_written(folder):
    pyvista = pytest.importorskip("pyvista")
    s, problem = source_and_flux()
    tv.write_result(solve(problem), folder / "a.pvd")
    for name, array, control in (("a", "control", s.u), ("a_control_1", "control_1", s.flux)):
        grid, width = pyvista.read(folder / f"{name}.pvd")[0], control.function_space.dofmap.bs
        grid = grid.point_data_to_cell_data() if array in grid.point_data else grid
        written = grid[array].reshape(grid.n_cells, -1)[:, :width]
        values = everywhere(control).reshape(-1, width)
        assert np.sort(written, axis=0) == pytest.approx(np.sort(values, axis=0))
    single = solve(cases.castle(s.msh))
    with pytest.raises(tv.InputError, match="holds the control of a"):
        tv.write_result(single, folder / "a_control_1.pvd")
    tv.write_result(single, folder / "a.pvd")
    assert not list(folder.glob("a_control*"))


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": [1.0]}, "alpha is a list of 1, but control is a list of 2"),
        ({"bounds": [(0, 1)] * 3}, "bounds is a list of 3, but control is a list of 2"),
        ({"weight": [1.0]}, "weight is a list of 1"),
        ({"boundary": [True] * 3}, "boundary is a list of 3"),
        ({"sparsity": np.ones(3)}, "sparsity is a list of 3"),
        ({"alpha": [1.0, 0.0]}, r"alpha\[1\] must be positive"),
        ({"alpha": [1e-200, 1e200]}, "beyond the range of floating point"),
        ({"bounds": [None, (1, 0)]}, r"For control\[1\]: bounds are crossed"),
        ({"weight": [-1.0, None]}, r"For control\[0\]: weight must be positive"),
    ],
)
def test_lists_that_do_not_fit_are_named(options, message):
    with pytest.raises(tv.InputError, match=message):
        source_and_flux(**options)


def test_controls_that_do_not_fit_are_named():
    s, problem = source_and_flux()

    def pde(control, state=s.y):
        return tv.LinearPDE(s.a, s.L, state=state, control=control, bcs=s.bcs)

    for attempt, message in [
        (lambda: pde([]), "empty list"),
        (lambda: pde([s.u, s.u]), "one function twice"),
        (lambda: pde([s.u, function(cases.space(s.msh, "RT", 1))]), r"control\[1\] must be a"),
        (lambda: solve(problem, start=s.u), "start must be a list of as many"),
        (lambda: solve(problem, start=[s.flux, s.u]), r"start\[0\] must have the shape"),
        (
            lambda: tv.TVProblem(pde([s.u, function(s.U)]), s.misfit, alpha=1.0),
            r"control\[1\] is in no forward map",
        ),
        (
            lambda: tv.TVProblem([s.pde, pde(s.u, function(s.V))], s.misfit, alpha=1.0),
            "the same list of them",
        ),
    ]:
        with pytest.raises(tv.InputError, match=message):
            attempt()
