"""The manual's way from an array of pixels to the cells, and back."""

from mpi4py import MPI

import conic
import numpy as np
import pytest
from dolfinx import fem, mesh
from manual import ROOT, examples
from reference import TOLERANCE

import tv_dolfinx as tv


def test_the_image_is_the_optimum_on_its_own_grid():
    code = examples(ROOT / "docs" / "adjoint.md")
    names = {"MPI": MPI, "np": np, "fem": fem, "mesh": mesh, "tv": tv}
    exec(code[code.index("rows, columns =") :], names)
    photo, denoised, picture = (names[key] for key in ("photo", "denoised", "picture"))

    pixels = np.eye(photo.size).reshape(*photo.shape, -1)
    D = 0.2 * np.vstack([np.diff(pixels, axis=k).reshape(-1, photo.size) for k in (0, 1)])
    least = conic.minimise(np.eye(photo.size), -photo.ravel(), D)[0] + np.sum(photo**2) / 2
    found = np.sum((denoised - photo) ** 2) / 2 + np.abs(D @ denoised.ravel()).sum()
    assert found == pytest.approx(least, rel=TOLERANCE)
    x, y, _ = picture.function_space.tabulate_dof_coordinates().T
    np.testing.assert_array_equal(picture.x.array > 0.5, (x < 10) & (y > 8))
