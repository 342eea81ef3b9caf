"""Reference values, the validity of the gap, and hard cases."""

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import METHODS, WORLD, constant, everywhere, serially, solve
from reference import TOLERANCE, VALUES

import tv_dolfinx as tv

methods = pytest.mark.parametrize("method", METHODS)


def reference_problem(name, **mesh_options):
    kind, (shape, n), options, value = VALUES[name]
    return getattr(cases, kind)(getattr(cases, shape)(n, **mesh_options), **options), value


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("name", VALUES)
def test_the_default_reaches_every_reference_value(name):
    problem, value = reference_problem(name, ghost_mode=cases.GHOSTS[1])
    result = solve(problem)
    assert result.converged
    assert result.gap <= 1e-8 * result.objective
    assert result.objective == pytest.approx(value, rel=TOLERANCE)


@pytest.mark.cases_on_ranks(10)
@methods
@pytest.mark.parametrize("maxflow", ["pymaxflow", "push-relabel"])
@pytest.mark.parametrize(
    "name", ["castle 16", "castle box", "spheres", "convected", "castle boundary"]
)
def test_every_method_and_engine_reaches_the_reference(name, method, maxflow):
    problem, value = reference_problem(name)
    dense.assert_optimal(solve(problem, method=method, maxflow=maxflow), value)


@pytest.mark.cases_on_ranks(1)
@methods
@pytest.mark.parametrize("name", ["castle 16", "convected"])
def test_the_gap_is_valid_after_any_number_of_iterations(name, method):
    problem, value = reference_problem(name)
    objectives = []
    for max_it in range(solve(problem, method=method).iterations):
        with pytest.warns(tv.ConvergenceWarning, match="max_it"):
            result = solve(problem, method=method, max_it=max_it)
        assert (result.converged, result.reason, result.iterations) == (False, "max_it", max_it)
        dense.assert_valid_gap(result, value)
        assert result.gap < result.objective
        objectives.append(result.objective)
    assert (np.diff(objectives) <= 1e-13).all()


@methods
def test_a_loose_tolerance_stops_early_and_truthfully(method):
    problem, value = reference_problem("spheres")
    tight = solve(problem, method=method)
    for options in ({"rtol": 0.05}, {"rtol": 0.0, "atol": 3e-6}):
        loose = solve(problem, method=method, **options)
        assert loose.converged
        assert loose.iterations < tight.iterations
        assert loose.objective - value <= loose.gap <= 3.3e-6


@methods
def test_a_tolerance_below_rounding_ends_unconverged(method):
    problem, value = reference_problem("castle 8")
    with pytest.warns(tv.ConvergenceWarning, match="stalled"):
        result = solve(problem, method=method, rtol=0.0)
    assert result.objective == pytest.approx(value, rel=1e-9)
    assert result.gap < 1e-10 * value


@methods
@pytest.mark.parametrize("alpha", [1e-7, 1e-5, 1e-2, 1e2])
def test_the_whole_range_of_alpha(method, alpha):
    def parts(comm):
        s = cases.poisson(cases.irregular(7, comm))
        s.alpha = alpha
        return s

    optimum = serially(lambda comm: dense.optimum_of(parts(comm)))
    result = solve(cases.problem_of(parts(WORLD)), method=method)
    dense.assert_optimal(result, optimum)
    assert (result.regions == 1) == (alpha == 1e2) or alpha == 1e-2


@methods
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaled_data(method, scale):
    s = cases.poisson(cases.crossed(16))
    s.data.x.array[:] *= scale
    result = solve(cases.problem_of(s, alpha=1e-4 * scale), method=method)
    dense.assert_optimal(result, scale**2 * VALUES["castle 16"][-1])


@methods
@pytest.mark.parametrize("level", [0.0, 2.5])
def test_an_optimal_value_of_zero(method, level):
    s = cases.poisson(cases.crossed(8))
    s.u.x.array[:] = level
    pde = cases.pde_of(s)
    problem = tv.TVProblem(pde, 0.5 * (s.y - pde.solve().copy()) ** 2 * ufl.dx, alpha=1e-4)
    result = solve(problem, method=method)
    assert result.converged
    assert result.gap <= result.objective < 1e-25
    np.testing.assert_allclose(everywhere(result.control), level, atol=1e-12)


@methods
def test_a_constant_that_the_state_cannot_see(method):
    def parts(comm):
        s = cases.poisson(cases.irregular(6, comm))
        s.L, s.alpha = s.u * s.v.dx(0) * ufl.dx, 1e-3
        return s

    result = solve(cases.problem_of(parts(WORLD)), method=method)
    dense.assert_optimal(result, serially(lambda comm: dense.optimum_of(parts(comm))))
    assert np.abs(everywhere(result.control)).max() < 20


@methods
def test_a_disconnected_domain_has_a_constant_for_each_part(method):
    def parts(comm):
        s = cases.poisson(cases.two_squares(4, comm))
        s.data.interpolate(lambda x: np.where(x[0] < 1.5, 1 + x[1], -3 * (x[0] > 3)))
        s.alpha = 1e-3
        return s

    result = solve(cases.problem_of(parts(WORLD)), method=method)
    dense.assert_optimal(result, serially(lambda comm: dense.optimum_of(parts(comm))))


def test_one_pymaxflow_cut_proves_a_large_run_optimal_again():
    """The proof uses nothing of the package: SciPy gives the adjoint, DOLFINx the graph."""
    import maxflow
    import scipy.sparse.linalg

    def sparse(form):
        assembled = cases.fem.petsc.assemble_matrix(cases.fem.form(form))
        assembled.assemble()
        return scipy.sparse.csr_matrix(assembled.getValuesCSR()[::-1], shape=assembled.getSize())

    result = solve(cases.castle(cases.irregular(90)))
    midpoints = result.control.function_space.tabulate_dof_coordinates()
    midpoints = np.vstack(WORLD.allgather(midpoints[: len(cases.owned(result.control))]))
    values = everywhere(result.control)

    def prove(comm):
        s = cases.poisson(cases.irregular(90, comm))
        u = values[scipy.spatial.KDTree(midpoints).query(s.U.tabulate_dof_coordinates())[1]]
        free = ~dense.boundary_data(s.V, s.bcs)[0]
        factors = scipy.sparse.linalg.splu(sparse(s.a)[free][:, free].tocsc())
        B = sparse(ufl.derivative(s.L, s.u))[free]
        s.y.x.array[free] = factors.solve(B @ u)
        q = -B.T @ factors.solve(dense.vector(ufl.derivative(s.misfit, s.y))[free]) / s.alpha
        form = ufl.jump(ufl.TrialFunction(s.U)) * ufl.jump(ufl.TestFunction(s.U)) * ufl.dS
        edges = scipy.sparse.triu(-sparse(form), 1).tocoo()
        tails, heads, capacity = (
            edges.row.astype(int),
            edges.col.astype(int),
            edges.data * (1 + 1e-7),
        )
        network = maxflow.Graph[float]()
        nodes = network.add_nodes(len(u))
        network.add_edges(tails, heads, capacity, capacity)
        network.add_grid_tedges(nodes, np.maximum(q, 0), np.maximum(-q, 0))
        unrouted = np.maximum(q, 0).sum() - network.maxflow()
        return unrouted, q @ u, edges.data @ np.abs(u[tails] - u[heads]), cases.integral(s.misfit)

    unrouted, pairing, variation, misfit = serially(prove)
    assert unrouted < 1e-10
    assert pairing == pytest.approx(variation, rel=1e-9)
    assert (result.misfit, result.tv) == pytest.approx((misfit, variation), rel=1e-10)


@methods
@pytest.mark.parametrize("identity", [False, True])
def test_a_pseudo_huber_misfit_matches_a_conic_solver(method, identity):
    import conic

    delta, alpha = 0.05, 2e-2 if identity else 1e-3

    def optimum(comm):
        s = cases.poisson(cases.irregular(5, comm))
        volumes = dense.vector(ufl.TestFunction(s.U) * ufl.dx)
        means = dense.matrix(s.w * ufl.TestFunction(s.U) * ufl.dx) / volumes[:, None]
        R = np.eye(len(volumes)) if identity else means @ dense.pde_map(s)[0]
        roots = volumes, R, -cases.function(s.U, cases.noisy).x.array, delta
        best, _ = conic.minimise(0 * R, 0 * volumes, alpha * dense.jump_matrix(s.U), roots=roots)
        return best - delta * volumes.sum()

    s = cases.poisson(cases.irregular(5))
    forward = tv.Identity(s.u) if identity else cases.pde_of(s)
    residual, midpoint = forward.state - cases.function(s.U, cases.noisy), {"quadrature_degree": 1}
    misfit = (ufl.sqrt(delta**2 + residual**2) - delta) * ufl.dx(metadata=midpoint)
    result = solve(tv.TVProblem(forward, misfit, alpha=alpha), method=method)
    dense.assert_optimal(result, serially(optimum))


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("steepness", [1.0, 30.0])
def test_the_methods_agree_on_a_log_cosh_misfit(steepness):
    s = cases.poisson(cases.crossed(8))
    k = constant(s.msh, steepness)
    s.misfit = ufl.ln(ufl.cosh(k * (s.y - s.data))) / k * ufl.dx
    objectives = [solve(cases.problem_of(s), method=method).objective for method in METHODS]
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-8)
    assert objectives[-1] == pytest.approx(
        cases.integral(s.misfit) + 1e-4 * tv.total_variation(s.u)
    )


@pytest.mark.parametrize("maxflow", ["pymaxflow", "push-relabel"])
@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0.1, 0.8)}, {"boundary": True}, {"boundary": True, "bounds": (0, None)}],
)
def test_inpainting_matches_a_conic_solver(options, maxflow):
    def parts(comm):
        U = tv.control_space(cases.irregular(8, comm))
        known = cases.function(U, lambda x: (np.abs(x[0] - 0.3) > 0.3) * (2 + x[1]))
        u = cases.function(U)
        return u, 0.5 * known * (u - cases.function(U, cases.noisy)) ** 2 * ufl.dx

    def optimum(comm):
        u, misfit = parts(comm)
        D = 0.02 * dense.jump_matrix(u.function_space, boundary="boundary" in options)
        identity = np.eye(len(u.x.array)), np.zeros(len(u.x.array))
        bounds = options.get("bounds", (None, None))
        return dense.optimum([(identity, dense.form_misfit(misfit, u))], D, bounds)

    u, misfit = parts(WORLD)
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=0.02, **options), maxflow=maxflow)
    dense.assert_optimal(result, serially(optimum))
    assert result.timings["dense"] == result.timings["gram"] == 0


def test_a_misfit_may_contain_the_control_too():
    def optimum(comm):
        s = cases.poisson(cases.irregular(5, comm))
        identity = np.eye(len(s.u.x.array)), np.zeros(len(s.u.x.array))
        terms = [(dense.pde_map(s), dense.form_misfit(s.misfit, s.y))]
        terms.append((identity, dense.form_misfit(1e-3 * s.u**2 * ufl.dx, s.u)))
        return dense.optimum(terms, s.alpha * dense.jump_matrix(s.U))

    s = cases.poisson(cases.irregular(5))
    s.misfit += 1e-3 * s.u**2 * ufl.dx
    dense.assert_optimal(solve(cases.problem_of(s)), serially(optimum))
