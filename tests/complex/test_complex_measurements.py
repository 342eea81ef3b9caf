"""NumPy's functions of a complex measurement, among them those that conjugate."""

import cases
import numpy as np
import pytest

import tv_dolfinx as tv

W = np.array([1 + 2j, -0.5j, 3.0])


@pytest.fixture(scope="module")
def levels():
    V = cases.space(cases.crossed(2), "Lagrange", 1)
    y = cases.function(V, lambda x: np.exp(2j * x[0]) * (2 + x[1]))
    return tv.Measurement.at(y, [[0.1, 0.2], [0.5, 0.6], [-0.8, 0.3]])


FUNCTIONS = {
    "vdot": lambda m: np.vdot(m, W.real),
    "vdot of complex numbers": lambda m: np.vdot(m, W) + 2 * np.vdot(W, m),
    "correlate": lambda m: np.correlate(W, m, "full") - 3 * np.correlate(m, W, "full"),
    "dot": lambda m: np.dot(W, m),
    "average": lambda m: np.average(m, weights=W),
    "parts": lambda m: np.cumsum(np.real(m) + 1j * np.flip(np.imag(np.conj(W * m)))),
    "rearranged": lambda m: np.concatenate([np.roll(m, 1), np.zeros(2)]),
    "interp": lambda m: np.interp([0.3, 1.6], np.arange(3), m),
    "solve": lambda m: np.linalg.solve(np.diag(W) + 1, m),
    "nothing": lambda m: np.sum(m[:0]) + m,
}
if hasattr(np, "vecmat"):
    FUNCTIONS["vecdot"] = lambda m: np.vecdot(m, W) + 2 * np.linalg.vecdot(m, W.real)
    FUNCTIONS["vecmat"] = lambda m: np.vecmat(m, np.outer(W, [1, 2]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_acts_as_on_an_array(levels, name):
    found, expected = FUNCTIONS[name](levels), FUNCTIONS[name](levels.sample())
    assert found.sample() == pytest.approx(expected, abs=1e-12)


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_a_cast_drops_the_imaginary_part(levels):
    assert np.sum(levels, dtype=float).sample() == pytest.approx(levels.sample().real.sum())


def test_what_is_not_linear_in_the_parts_is_refused(levels):
    for function in (abs, np.angle, np.real_if_close, np.linalg.norm, lambda m: np.vdot(m, m)):
        with pytest.raises(tv.InputError):
            function(levels)


def test_a_misfit_of_a_conjugate():
    """Here conj(1j * u) = -2j asks for u = 2."""
    u = cases.function(tv.control_space(cases.crossed(2)))
    seen = np.vdot(1j * tv.Measurement.at(u, [[0.1, 0.2]]), [1.0])
    misfit = tv.MeasurementMisfit(seen, 1 - 2j)
    assert cases.solve(tv.TVProblem(tv.Identity(u), misfit, alpha=1.0)).objective == pytest.approx(
        0.5
    )
    assert cases.everywhere(u) == pytest.approx(2.0)
