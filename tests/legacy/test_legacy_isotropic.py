"""The isotropic graph on FEniCS 2019."""

import dolfin as df
import pytest
from legacy_cases import build, sample

from tv_dolfinx import legacy as tv

ROUGH = "sin(37 * x[0] + 23 * x[1] + 11 * x[2])"


@pytest.mark.usefixtures("ghosts")
def test_the_values_are_those_of_dolfinx():
    result = tv.FCGCG(build("castle", 8, isotropic=True), progress=False).solve()
    assert result.converged
    assert result.objective == pytest.approx(8.3177779646e-02, rel=3e-8)
    u = sample(tv.control_space(df.UnitCubeMesh(3, 3, 3)), ROUGH)
    assert tv.total_variation(u, isotropic=True) == pytest.approx(7.38955606858, rel=1e-9)
