"""The notice about compiling, and the user's own use of Numba."""

import pytest

pytestmark = pytest.mark.serial

SCRIPT = """
import numba
from tv_dolfinx.core import jit

for module in {modules}:
    def cube(x):
        return x**3

    cube.__module__ = module
    print(numba.njit(cube)(3), numba.vectorize(["f8(f8)"])(cube)(2.0))
"""


def test_the_users_functions_compile_without_a_notice(launch):
    done = launch("-c", SCRIPT.format(modules=[None, "__main__", "tv_dolfinx_helpers"]))
    assert done.stdout.split() == ["27", "8.0"] * 3
    assert "compiling" not in done.stderr


def test_our_kernels_are_announced_once(launch):
    done = launch("-c", SCRIPT.format(modules=["tv_dolfinx.core.jit"] * 2))
    assert done.stderr.count("compiling its kernels") == 1
