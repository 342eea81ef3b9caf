"""The range of a quantity, and the score of a zone, on FEniCS 2019."""

import dolfin as df
import pytest
from legacy_cases import TOWER, crossed, sample

from tv_dolfinx import legacy as tv


def test_a_picture_that_stays_constant():
    """Each of the 64 cells has a noise of 1, and the 16 of the tower are higher by 2."""
    U = tv.control_space(crossed(4))
    u, zone = df.Function(U), sample(U, TOWER)
    problem = tv.TVProblem(tv.Identity(u), 8 * (u - 2 * zone) ** 2 * df.dx, alpha=1e3)
    result = tv.FCGCG(problem, progress=False).solve()
    found = tv.interval(problem, result, u * df.dx)
    assert found.proven and found.estimate == pytest.approx(2.0)
    assert 1.475 <= found.lower <= 1.5 + 1e-9 and 2.5 - 1e-9 <= found.upper <= 2.525
    assert tv.significance(problem, result, zone) == pytest.approx(2 / (1 / 16 + 1 / 48) ** 0.5)
