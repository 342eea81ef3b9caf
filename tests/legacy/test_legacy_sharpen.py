"""Sharpening on FEniCS 2019."""

import dolfin as df
import numpy as np
from legacy_cases import crossed, sample

from tv_dolfinx import legacy as tv


def test_a_noisy_square_gets_its_outline_and_its_mean():
    U = tv.control_space(crossed(8))
    inside = "(fabs(x[0]) < 0.5 && fabs(x[1]) < 0.5)"
    u, square = df.Function(U), sample(U, inside)
    data = sample(U, f"{inside} + 0.2 * sin(1e3 * pow(x[0] + 0.3, 2) + 731 * x[1])")
    problem = tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * df.dx, alpha=0.02)
    result = tv.sharpen(problem, tv.FCGCG(problem, progress=False).solve())
    means = df.assemble(square * data * df.dx), df.assemble((1 - square) * data * df.dx) / 3
    assert result.regions == 2
    np.testing.assert_allclose(
        u.vector().get_local(), np.where(square.vector().get_local(), *means)
    )
