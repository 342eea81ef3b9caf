"""What FEniCS 2019 lets hide in Expressions, and its tags and constants."""

import warnings
from types import SimpleNamespace

import dolfin as df
import pytest

import tv_dolfinx
from tv_dolfinx import legacy as tv


@pytest.fixture(params=["none", "shared_facet"])
def s(request):
    df.parameters["ghost_mode"] = request.param
    msh = df.UnitSquareMesh(4, 4)
    df.parameters["ghost_mode"] = "none"
    U, V = tv.control_space(msh), df.FunctionSpace(msh, "P", 1)
    s = SimpleNamespace(msh=msh, V=V, u=df.Function(U), y=df.Function(V), z=df.Function(V))
    w, s.v = df.TrialFunction(V), df.TestFunction(V)
    s.a, s.L = (df.inner(df.grad(w), df.grad(s.v)) + w * s.v) * df.dx, s.u * s.v * df.dx
    s.pde = tv.LinearPDE(s.a, s.L, state=s.y, control=s.u)
    s.both = [(f - 1) ** 2 * df.dx for f in (s.y, s.z)]
    return s


def wrapped(f):
    return df.Expression("2 * f", f=f, degree=1)


def test_an_unknown_in_an_expression(s):
    def refused(words, L=s.L, extra=(), bcs=None):
        second = tv.LinearPDE(s.a, L, state=s.z, control=s.u, bcs=bcs)
        with pytest.raises(tv_dolfinx.InputError, match=words):
            tv.TVProblem([s.pde, second], [*s.both, *extra], alpha=1)

    refused("L depends on the state", (s.u + s.y) * s.v * df.dx)
    refused("L depends on the state", (s.u + wrapped(wrapped(s.y))) * s.v * df.dx)
    refused("L depends on the control", (s.u + wrapped(s.u)) * s.v * df.dx)
    refused("misfit has .* Expression of the state", extra=[(s.z - wrapped(s.y)) ** 2 * df.dx])
    for data in (s.y, wrapped(s.y)):
        refused("bcs depend on the state", bcs=[df.DirichletBC(s.V, data, "on_boundary")])


def test_an_expression_that_is_pointed_at_a_state_later(s):
    source = wrapped(df.Function(s.V))
    second = s.pde.experiment((s.u + source) * s.v * df.dx, state=s.z)
    solver = tv.FCGCG(tv.TVProblem([s.pde, second], s.both, alpha=1), progress=False)
    assert solver.solve().objective == pytest.approx(0, abs=1e-12)
    source.f = s.y._cpp_object
    with pytest.raises(tv_dolfinx.InputError, match="L depends on the state"):
        solver.solve()


def test_numbers(s):
    assert tv.TVProblem(s.pde, s.both[0], alpha=df.Constant(2)).alpha == 2
    assert tv.TVProblem(s.pde, s.both[0], alpha=df.Constant(2) / 4).alpha == 0.5
    for bad in (s.u, 2 * s.u, wrapped(s.u), df.Constant((1, 2))):
        with pytest.raises(tv_dolfinx.InputError, match="alpha must be a finite number"):
            tv.TVProblem(s.pde, s.both[0], alpha=bad)


@pytest.mark.parametrize(("name", "dim"), [("dx", 2), ("ds", 1)])
def test_a_tag_that_marks_nothing(s, name, dim):
    measure = df.Measure(name, subdomain_data=df.MeshFunction("size_t", s.msh, dim, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        tv.TVProblem(s.pde, s.y**2 * measure(1), alpha=1)
        with pytest.raises(UserWarning, match="has the tag 7"):
            tv.TVProblem(s.pde, s.y**2 * measure(7), alpha=1)
