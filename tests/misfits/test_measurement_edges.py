"""Python's operators on a measurement, measurements without entries, and an edited matrix."""

import math
import operator

import cases
import numpy as np
import pytest
import scipy.sparse
from cases import WORLD, owned, solve

import tv_dolfinx as tv


@pytest.fixture
def u():
    msh = cases.mesh.create_unit_interval(WORLD, 6)
    return cases.function(tv.control_space(msh), lambda x: 1 + x[0])


def halves(u):
    """This rank's columns of the means over the left and the right half."""
    left = u.function_space.tabulate_dof_coordinates()[: len(owned(u)), 0] < 0.5
    return np.array([left, ~left]) / 3


def test_every_operator_is_right_or_refused(u):
    levels = tv.Measurement.at(u, [0.2, 0.7])
    names = "pow floordiv mod lt le gt ge eq ne and_ or_ xor lshift rshift add sub"
    for binary in [divmod, *(getattr(operator, name) for name in names.split())]:
        for pair in [(levels, 2), (2, levels), (levels, np.ones(2)), (np.ones(2), levels)]:
            with pytest.raises(tv.InputError):
                binary(*pair)
    for unary in [
        *(abs, round, float, int, complex, bool, len, list, operator.invert),
        *(math.floor, math.ceil, math.trunc, math.sqrt),
        *(lambda m: 1 / m, lambda m: m * m, lambda m: m / m, lambda m: m @ m, lambda m: m * None),
    ]:
        with pytest.raises(tv.InputError):
            unary(levels[0])
    for other in [
        *(max, sorted, lambda m: 1 in m, lambda m: m[::0], lambda m: m[0.5:], lambda m: m["a"]),
        *(lambda m: operator.setitem(m, 0, 1), lambda m: operator.delitem(m, 0)),
    ]:
        with pytest.raises(tv.InputError):
            other(levels)
    assert (+levels).sample() == pytest.approx([1.25, 1.75])
    assert [m.sample() for m in reversed(levels)] == pytest.approx([1.75, 1.25])
    assert levels and levels in [None, levels] and {levels: 1}[levels] and levels != levels[:]


def test_parts_without_entries_change_no_misfit(u):
    levels = tv.Measurement.at(u, [0.2, 0.7])
    none = levels[:0]
    assert none.sample().shape == np.cumsum(2 * none).shape == (0,)
    plain = tv.MeasurementMisfit(levels, [0, 1])
    for misfit, extra in [
        (tv.MeasurementMisfit(tv.Measurement.concatenate([none, levels]), [0, 1]), 0.0),
        (plain + tv.MeasurementMisfit(np.sum(none), 2.0), 2.0),
        (plain + tv.MeasurementMisfit(np.zeros((1, 0)) @ none, [2.0]), 2.0),
        (plain + tv.MeasurementMisfit(levels, np.ma.masked_all(2)), 0.0),
    ]:
        result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=0.1))
        assert result.objective == pytest.approx(0.09 + extra)


@pytest.mark.parametrize(
    "kind", [np.array, np.asfortranarray, scipy.sparse.csr_matrix, scipy.sparse.coo_matrix]
)
def test_an_edit_of_the_matrix_takes_effect(u, kind):
    matrix = kind(halves(u))
    means = tv.Measurement.matrix(matrix, u)
    limit = tv.Constraint(means[1], upper=0.8)
    misfit = tv.MeasurementMisfit(means, [0, 1])
    problem = tv.TVProblem(tv.Identity(u), misfit, alpha=0.1, constraints=[limit])
    solver = tv.FCGCG(problem, progress=False)
    assert solver.solve().objective == pytest.approx(0.5 * (0.1**2 + 0.2**2) + 0.1 * 0.7)
    (matrix.data if scipy.sparse.issparse(matrix) else matrix)[:] *= 2
    assert means.sample() == pytest.approx([0.2, 1.6])
    assert solver.solve().objective == pytest.approx(0.5 * (0.05**2 + 0.2**2) + 0.05 * 0.75)


def test_a_buffer_that_is_filled_anew_for_each_measurement(u):
    buffer = halves(u)
    first = tv.Measurement.matrix(buffer, u)
    buffer *= 2
    with pytest.warns(UserWarning, match="keeps the entries") as caught:
        second = tv.Measurement.matrix(buffer, u)
    assert caught[0].filename == __file__
    assert first.sample() == pytest.approx([1.25, 1.75])
    assert second.sample() == pytest.approx([2.5, 3.5])
    buffer[:] = np.nan
    with pytest.raises(tv.InputError, match="finite"):
        second.sample()


def test_a_matrix_that_is_a_view_of_the_control(u):
    square = tv.Measurement.matrix(u.x.array[None, : len(owned(u))], u)
    with pytest.raises(tv.InputError, match="the control among its data"):
        tv.TVProblem(tv.Identity(u), tv.MeasurementMisfit(square, [1.0]), alpha=1.0)
