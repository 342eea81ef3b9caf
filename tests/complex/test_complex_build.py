"""The package on a complex build of PETSc."""

import cases
import numpy as np
import pytest
from petsc4py import PETSc

import tv_dolfinx as tv


def test_the_stack_assembles_complex_forms():
    assert PETSc.ScalarType is np.complex128
    dx = cases.ufl.dx(domain=cases.crossed(2))
    assert cases.integral(cases.ufl.as_ufl(2j) * dx) == pytest.approx(8j)


def test_a_complex_build_is_refused():
    with pytest.raises(tv.InstallationError, match="complex build"):
        tv.Identity(cases.function(tv.control_space(cases.crossed(2))))
