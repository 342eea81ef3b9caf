"""One equation, written in many ways, has one objective or is refused."""

import cases
import numpy as np
import pytest
import ufl
from cases import fem, function, solve
from ufl import conj, dot, ds, dx, grad, imag, inner, real

import tv_dolfinx as tv

#: Ways to write ``inner(a, b)``. With a real test function b they all have its value.
WAYS = {
    "usual": inner,
    "dot": lambda a, b: dot(a, conj(b)) if a.ufl_shape else a * conj(b),
    "bare": lambda a, b: dot(a, b) if a.ufl_shape else a * b,
    "swapped twice": lambda a, b: conj(inner(b, a)),
    "parts": lambda a, b: inner(real(a), b) + 1j * inner(imag(a), b),
    "parts of the product": lambda a, b: real(inner(a, b)) + 1j * imag(inner(a, b)),
}


def setting(numbers):
    """Helmholtz's equation with an absorbing boundary. Its numbers are not compiled in."""
    s = cases.poisson(cases.crossed(3))
    s.mass, s.robin, s.gain, s.factor, edge = (fem.Constant(s.msh, complex(z)) for z in numbers)
    s.bcs = [cases.dirichlet(s.V, lambda x: edge.value * x[1], where=lambda x: x[0] < -0.99)]
    s.data = function(s.V, lambda x: np.exp(2j * x[0]) * (1 + x[1]))
    return s


def sides(s, y, ways):
    first, second, third, fourth = ways
    a = (first(grad(y), grad(s.v)) + second(s.mass * y, s.v)) * dx + third(s.robin * y, s.v) * ds
    return a, fourth(s.gain * s.u, s.v) * dx


def objective(s, ways, kind="linear", whole=lambda integrand: integrand):
    a, L = (
        ufl.Form([i.reconstruct(whole(i.integrand())) for i in form.integrals()])
        for form in sides(s, s.y if kind == "residual" else s.w, ways)
    )
    keywords = {"state": s.y, "control": s.u, "bcs": s.bcs}
    s.u.x.array[:] = 0.0
    if kind == "linear":
        pde = tv.LinearPDE(a, L, **keywords)
    else:
        pde = tv.NonlinearPDE(a - L if kind == "residual" else a == L, **keywords)
    result = solve(tv.TVProblem(pde, inner(s.y - s.data, s.y - s.data) * dx, alpha=0.03))
    assert result.converged
    return result.objective


def swapped(a, b):
    return inner(b, a)


@pytest.mark.parametrize("seed", range(6))
def test_each_way_has_the_same_objective(seed):
    rng = np.random.default_rng(seed)
    s = setting(rng.normal(size=5) + 1j * rng.normal(size=5))
    right = pytest.approx(objective(s, [inner] * 4), rel=1e-7)
    ways = list(rng.choice(list(WAYS.values()), 4))
    kind = ["linear", "residual", "equation"][seed % 3]
    assert objective(s, ways, kind, lambda integrand: s.factor * integrand) == right
    assert objective(s, [swapped] * 4, "residual") == right
    for written in (ways, [swapped] * 4):
        try:
            found = objective(s, written, kind, conj if written is ways else lambda same: same)
        except (tv.InputError, tv.SolverError) as error:
            assert "test function second" in str(error)
        else:
            assert found == right


@pytest.mark.parametrize("kind", ["linear", "residual", "equation"])
def test_swapped_terms_are_taken_only_while_all_is_real(kind):
    numbers, ways = np.array([2, 3, 1.5, 1, 0.5], dtype=complex), [swapped, inner, swapped, inner]
    s = setting(numbers)
    assert objective(s, ways, kind) == pytest.approx(objective(s, [inner] * 4), rel=1e-7)
    for place in (0, 1, 2, 4):
        with pytest.raises(tv.InputError, match="test function second"):
            objective(setting(numbers + 1j * np.eye(5)[place]), ways, kind)


def test_data_that_turn_complex_later_are_refused_too():
    s = setting([2, 3, 1.5, 1, 0.5])
    pde = tv.LinearPDE(*sides(s, s.w, [swapped] * 4), state=s.y, control=s.u)
    pde.solve()
    s.gain.value = 1j
    with pytest.raises(tv.InputError, match="test function second"):
        pde.solve()


def test_a_swapped_scheme_in_time_refuses_a_complex_start():
    s = setting([2, 3, 1.5, 1, 0.5])
    a, L = sides(s, s.y, [swapped, inner, swapped, inner])
    old, keywords = s.data.copy(), {"state": s.y, "control": s.u, "dt": 1.0, "steps": 2}
    with pytest.raises(tv.InputError, match="test function second"):
        F = a - L + inner(s.y - old, s.v) * dx
        tv.NonlinearTransientPDE(F, previous=old, **keywords).solve()
    a, L = sides(s, s.w, [swapped, inner, swapped, inner])
    with pytest.raises(tv.InputError, match="test function second"):
        tv.TransientPDE(inner(s.w, s.v) * dx, a, L, initial=old, **keywords).solve()
