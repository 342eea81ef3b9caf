"""The package on FEniCS 2019."""

import sys
from pathlib import Path

import dolfin as df
import numpy as np
import pytest
from legacy_cases import TOWER, build, crossed, sample
from reference import NONLINEAR, TOLERANCE, VALUES

import tv_dolfinx
from tv_dolfinx import legacy as tv


@pytest.mark.usefixtures("ghosts")
@pytest.mark.parametrize(
    "name", ["castle 16", "spheres", "convected", "castle bounds", "castle boundary", "denoise"]
)
def test_reference_values(name):
    kind, (_, n), options, value = VALUES[name]
    result = tv.FCGCG(build(kind, n, **options), progress=False).solve()
    assert result.converged
    assert result.objective == pytest.approx(value, rel=TOLERANCE)


@pytest.mark.parametrize("method", ["dinkelbach", "one-cut"])
def test_the_other_methods_and_engine(method):
    result = tv.FCGCG(build("castle", 16), method=method, maxflow="pymaxflow").solve()
    assert result.objective == pytest.approx(VALUES["castle 16"][-1], rel=TOLERANCE)
    assert result.tv == pytest.approx(tv.total_variation(result.control))


@pytest.mark.usefixtures("ghosts")
@pytest.mark.parametrize("name", ["semilinear", "darcy"])
def test_nonlinear_reference_values(name):
    (n, minima), zero = NONLINEAR[name], df.Constant(0)
    U, V = tv.control_space(msh := crossed(n)), df.FunctionSpace(msh, "P", 1)
    u, y, v = df.Function(U), df.Function(V), df.TestFunction(V)
    flux, data, alpha = df.inner(df.grad(y), df.grad(v)), sample(U, TOWER), 1e-4
    if name == "semilinear":
        F, bc = (flux + (10 * y**3 - u) * v) * df.dx, df.DirichletBC(V, zero, "on_boundary")
    else:
        F, alpha = (df.exp(u) * flux - v) * df.dx, 1e-6
        bc = df.DirichletBC(V, df.Expression("x[0]", degree=1), "on_boundary")
    pde = tv.NonlinearPDE(F == 0, state=y, control=u, bcs=[bc])
    if name == "darcy":
        ball = "(pow(x[0] - {0}, 2) + pow(x[1] - {0}, 2) < {1})".format
        u.assign(sample(U, f"2 * {ball('1. / 3', 0.15)} - 1.5 * {ball('-1. / 3', 0.1)}"))
        data = pde.solve().copy(deepcopy=True)
        u.assign(zero)
    problem = tv.TVProblem(pde, 0.5 * (y - data) ** 2 * df.dx, alpha=alpha)
    result = tv.FCGCG(problem, progress=False).solve()
    assert result.reason == "stationary"
    assert min(abs(result.objective / minimum - 1) for minimum in minima) <= TOLERANCE


def test_a_checkpoint_of_dolfinx_opens():
    path = Path(__file__).parents[1] / "data" / "castle_crossed_8_format_1.npz"
    result = tv.FCGCG(build("castle", 8)).solve(path)
    assert result.iterations == 0
    assert result.objective == pytest.approx(VALUES["castle 8"][-1], rel=TOLERANCE)


@pytest.mark.usefixtures("ghosts")
def test_total_variation_in_closed_form():
    for msh, area in [(df.UnitIntervalMesh(8), 1), (df.UnitCubeMesh(2, 2, 2), 1), (crossed(4), 2)]:
        assert tv.total_variation(
            sample(tv.control_space(msh), "3 * (x[0] > 0.5)")
        ) == pytest.approx(3 * area)
    V = df.FunctionSpace(crossed(4), "P", 1)
    slope = df.interpolate(df.Expression("3 * x[0] - 4 * x[1]", degree=1), V)
    assert tv.total_variation(slope) == pytest.approx(20)


def test_a_changed_expression_and_a_vector_state():
    U, V = tv.control_space(msh := crossed(4)), df.VectorFunctionSpace(msh, "P", 2)
    u, y, w, v = df.Function(U), df.Function(V), df.TrialFunction(V), df.TestFunction(V)
    stiffness = df.Expression("k", k=1.0, degree=0)
    a, bc = (
        stiffness * df.inner(df.grad(w), df.grad(v)) * df.dx,
        df.DirichletBC(V, (0, 0), "on_boundary"),
    )
    pde = tv.LinearPDE(a, u * v[0] * df.dx, state=y, control=u, bcs=bc)
    misfit = (y[0] - sample(U, TOWER)) ** 2 * df.dx
    solver = tv.FCGCG(tv.TVProblem(pde, misfit, alpha=1e-3))
    first = solver.solve()
    stiffness.k, solver.problem.alpha = 2.0, 0.5e-3  # Twice the control has the same effect.
    second = solver.solve()
    assert (second.objective, second.tv) == pytest.approx((first.objective, 2 * first.tv))
    assert second.misfit == pytest.approx(df.assemble(misfit))


def test_bad_input():
    U, V = tv.control_space(msh := crossed(4)), df.FunctionSpace(msh, "P", 1)
    u, y, w, v = df.Function(U), df.Function(V), df.TrialFunction(V), df.TestFunction(V)
    a = df.inner(df.grad(w), df.grad(v)) * df.dx
    with pytest.raises(tv_dolfinx.SingularOperatorError, match="singular"):
        tv.LinearPDE(a, u * v * df.dx, state=y, control=u)
    with pytest.raises(tv_dolfinx.InputError, match="affine"):
        tv.LinearPDE(a, u**2 * v * df.dx, state=y, control=u)
    with pytest.raises(tv_dolfinx.InputError, match="DG0"):
        tv.Identity(df.Function(df.FunctionSpace(msh, "RT", 1)))
    data = df.Function(U)
    data.vector().set_local(
        np.full(data.vector().local_size(), np.nan if msh.mpi_comm().rank == 0 else 0.0)
    )
    data.vector().apply("insert")
    with pytest.raises(tv_dolfinx.InputError, match="finite"):
        tv.FCGCG(tv.TVProblem(tv.Identity(u), (u - data) ** 2 * df.dx, alpha=1.0)).solve()


def test_dolfinx_was_never_imported():
    assert "dolfinx" not in sys.modules


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_demo(launch, folder, ranks):
    demo = Path(__file__).parents[2] / "demos" / "legacy_castle.py"
    assert "7.6071838" in launch(demo, "--size", 1024, "--output", folder, ranks=ranks).stdout
    assert (folder / "legacy_castle.png").exists()


@pytest.mark.serial
@pytest.mark.scripts
def test_the_example_in_the_manual(launch, folder):
    from manual import PAGES, examples

    code = "\n".join(examples(page, legacy=True) for page in PAGES if page.name != "adjoint.md")
    assert "Result: converged" in launch("-c", code, cwd=folder).stdout


def test_the_public_names():
    names = {"control_space", "LinearPDE", "Identity", "TVProblem", "FCGCG", "total_variation"}
    names |= {"NonlinearPDE", "Objective", "Constraint"}
    names |= {"alpha_path", "critical_alpha", "discrepancy_principle", "l_curve"}
    assert set(tv.__all__) == names | {"interval", "sharpen", "significance"}


@pytest.mark.serial
def test_a_solve_with_the_threads_of_openmp(launch, folder):
    """MUMPS 5.7 refuses factors that were made with another number of them."""
    from manual import ROOT, examples

    threads = "import os; os.environ.update(OMP_NUM_THREADS='2', OPENBLAS_NUM_THREADS='2')\n"
    code = threads + examples(ROOT / "docs" / "install.md", legacy=True)
    assert "Result: converged" in launch("-c", code, cwd=folder).stdout


def test_a_given_mass_and_given_values():
    msh = df.RectangleMesh(df.Point(-1, -1), df.Point(1, 1), 16, 16, "crossed")
    U, V = tv.control_space(msh), df.FunctionSpace(msh, "P", 1)
    u, y, w, v = df.Function(U), df.Function(V), df.TrialFunction(V), df.TestFunction(V)
    tower = df.Expression("fabs(x[0]) < 0.5 && fabs(x[1]) < 0.5", degree=0)
    a, bcs = df.inner(df.grad(w), df.grad(v)) * df.dx, [df.DirichletBC(V, 0, "on_boundary")]
    pde = tv.LinearPDE(a, u * v * df.dx, state=y, control=u, bcs=bcs)
    misfit = 0.5 * (y - df.interpolate(tower, U)) ** 2 * df.dx
    mass = [tv.Constraint(u * df.dx, lower=4, upper=4)]
    result = tv.FCGCG(
        tv.TVProblem(pde, misfit, alpha=1e-4, constraints=mass), progress=False
    ).solve()
    assert result.converged and result.objective == pytest.approx(8.3057462167e-02, rel=3e-8)
    budget = [tv.Constraint(u * df.dx, upper=4)]
    problem = tv.TVProblem(pde, misfit, alpha=1e-4, constraints=budget, values=[0, 20])
    assert tv.FCGCG(problem, progress=False).solve().reason == "no better move"
    assert df.assemble(u * df.dx) <= 4 and set(u.vector().get_local()) <= {0, 20}
