"""An update(t) that reads or writes an unknown is refused, and every other one is taken."""

from types import SimpleNamespace

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, everywhere, fem, function
from ufl import dx

import tv_dolfinx as tv

KINDS = pytest.mark.parametrize("kind", ["linear", "residual"])


def growth(kind, update):
    """Four steps of 0.5 for dy/dt = u + f from zero, with u = 1. ``update`` takes the setting."""
    msh = cases.mesh.create_unit_interval(WORLD, 6)
    V = cases.space(msh, "Lagrange", 1)
    s = SimpleNamespace(y=function(V), old=function(V), f=function(V), spare=function(V))
    s.u, w, v = function(tv.control_space(msh)), ufl.TrialFunction(V), ufl.TestFunction(V)
    s.u.x.array[:] = 1.0
    options = {"state": s.y, "control": s.u, "dt": 0.5, "steps": 4}
    options["update"] = lambda t: update(s, t)
    if kind == "linear":
        s.pde = tv.TransientPDE(w * v * dx, 0, (s.u + s.f) * v * dx, **options)
    else:
        F = ((s.y - s.old) / 0.5 - s.u - s.f) * v * dx
        s.pde = tv.NonlinearTransientPDE(F, previous=s.old, **options)
    return s


def fill(target, values):
    target.x.array[:] = values


NOISE = np.random.default_rng(0)
READS = {
    "array": lambda s, g, t: fill(s.f, g.x.array.sum() ** 2),
    "interpolation": lambda s, g, t: s.f.interpolate(g),
    "form": lambda s, g, t: fill(s.f, cases.integral(g * dx)),
    "spread": lambda s, g, t: fill(s.f, np.ptp(everywhere(g))),
    "threshold": lambda s, g, t: fill(s.f, (g.x.array < -300).any()),
    "at the end": lambda s, g, t: fill(s.f, g.x.array.sum() if t > 1.9 else 0),
    "with noise": lambda s, g, t: fill(s.f, NOISE.normal() + g.x.array.sum()),
}


@pytest.mark.parametrize("how", READS)
@pytest.mark.parametrize(
    ("kind", "read", "words"),
    [
        ("linear", "y", "the state"),
        ("linear", "u", "the control"),
        ("residual", "u", "the control"),
        ("residual", "old", "the previous state"),
    ],
)
def test_reading_an_unknown_is_refused(kind, read, words, how):
    s = growth(kind, lambda s, t: READS[how](s, getattr(s, read), t))
    with pytest.raises(tv.InputError, match=f"update depends on {words}.*NonlinearTransientPDE"):
        s.pde.solve()
    assert (s.u.x.array == 1).all() and not (s.y.x.array.any() or s.old.x.array.any())


@KINDS
def test_every_way_into_the_map_is_guarded(kind):
    s = growth(kind, lambda s, t: fill(s.f, s.y.x.array))
    for use in [
        lambda: s.pde.at(0.5),
        lambda: s.pde.apply(cases.owned(s.u)),
        lambda: tv.TVProblem(s.pde, s.y**2 * dx, alpha=1.0),
        s.pde.solve,
    ]:
        with pytest.raises(tv.InputError, match="update depends on the state"):
            use()


@KINDS
def test_a_narrow_window_that_only_the_true_states_enter(kind):
    s = growth(kind, lambda s, t: fill(s.f, np.abs(s.y.x.array - 0.5) < 1e-9))
    with pytest.raises(tv.InputError, match="update depends on the state"):
        s.pde.solve()


def test_a_product_of_unknowns_that_are_zero():
    s = growth("residual", lambda s, t: fill(s.f, np.nan_to_num(s.y.x.array * s.old.x.array)))
    with pytest.raises(tv.InputError, match="update depends on the control or a state"):
        s.pde.solve()


@pytest.mark.parametrize(("written", "words"), [("old", "previous state"), ("u", "control")])
def test_writing_an_input_is_refused(written, words):
    s = growth("residual", lambda s, t: fill(getattr(s, written), 0.0))
    with pytest.raises(tv.InputError, match=f"update changes the {words}"):
        s.pde.solve()
    assert (s.u.x.array == 1).all()


def test_a_residuals_update_sets_its_data_at_every_time():
    s = growth("residual", lambda s, t: fill(s.f, 1.0) if t < 1 else None)
    with pytest.raises(tv.InputError, match="update relies on what it set at an earlier time"):
        s.pde.solve()


LAWFUL = {
    "plain": lambda s, t: fill(s.f, t),
    "through other functions": lambda s, t: (fill(s.spare, t), s.f.interpolate(s.spare)),
    "through the state": lambda s, t: (fill(s.y, t), s.f.interpolate(s.y)),
    "from the state's size": lambda s, t: fill(s.f, np.full_like(s.y.x.array, t)),
    "inexact": lambda s, t: fill(s.f, t + 1e-14 * NOISE.normal()),
    "added up": lambda s, t: fill(s.f, t + 0 * s.f.x.array),
}


@KINDS
@pytest.mark.parametrize("how", LAWFUL)
def test_a_function_of_the_time_is_taken(kind, how):
    s = growth(kind, LAWFUL[how])
    assert everywhere(s.pde.solve()) == pytest.approx(2 + 0.5 * (0.5 + 1 + 1.5 + 2))


@KINDS
def test_data_that_vary_in_their_last_digit_are_taken(kind):
    random = np.random.default_rng(0)
    for _ in range(10):
        s = growth(kind, lambda s, t: fill(s.f, t + 1e-15 * (random.random() < 0.1)))
        assert everywhere(s.pde.solve()) == pytest.approx(2 + 0.5 * (0.5 + 1 + 1.5 + 2))


def test_the_state_may_hold_the_boundary_data():
    s = cases.poisson(cases.crossed(2))
    edge = fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh))
    pde = tv.TransientPDE(
        s.w * s.v * dx,
        s.a,
        (s.u + 1) * s.v * dx,
        state=s.y,
        control=s.u,
        dt=0.1,
        steps=3,
        bcs=[fem.dirichletbc(s.y, edge)],
        update=lambda t: fill(s.y, t),
    )
    assert everywhere(pde.solve()) == pytest.approx(0.3)
