"""The tank as a unit disc with 32 electrodes: its mesh, and pictures of 256 by 256 pixels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.spatial
import ufl
from dolfinx import mesh

ELECTRODES, PIXELS = 32, 256
WATER, PLASTIC, METAL = 0, 1, 2
PITCH = 2 * np.pi / ELECTRODES  # Half of it is electrode. The first is centred at the top.
_ELECTRODES = 1j * np.exp(1j * PITCH * np.arange(ELECTRODES))
_CENTRES = (np.arange(PIXELS) + 0.5) * 2 / PIXELS - 1
#: The position of each pixel, with row 0 at the top.
X, Y = np.meshgrid(_CENTRES, -_CENTRES)


def triangles(cells: int, per_electrode: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """The points and about so many triangles of a mesh that is graded towards the wall.

    The first points go round the wall, from the first electrode's edge. A few rings follow, the
    same at every electrode, and a sunflower's spiral fills the rest with no preferred direction.
    """
    count = 2 * ELECTRODES * per_electrode
    size, radius, rings = (5.4 / cells) ** 0.5, 1.0, []
    while True:
        step = 2 * np.pi / count
        angles = np.pi / 2 - PITCH / 4 + step * (np.arange(count) + 0.43 * len(rings))
        rings.append(radius * np.exp(1j * angles))
        if 1.3 * step * radius > size or count <= 2 * ELECTRODES:
            break
        radius, count = radius * (1 - step), ELECTRODES * int(count / ELECTRODES / 1.3)
    inner = max(cells // 2 - sum(map(len, rings)) + len(rings[0]) // 2, 50)
    k = np.arange(inner)
    radius -= 0.6 * (np.pi / inner) ** 0.5
    spiral = radius * np.sqrt((k + 0.5) / inner) * np.exp(1j * np.pi * (3 - 5**0.5) * k)
    points = np.concatenate([*rings, spiral]).view(np.float64).reshape(-1, 2)
    return points, scipy.spatial.Delaunay(points).simplices.astype(np.int64)


def tank(comm: MPI.Comm, cells: int, per_electrode: int = 4) -> tuple[Any, Any]:
    """A mesh, and a measure ``ds`` in which the electrodes have the tags 0 to 31."""
    points, corners = (
        part[: None if comm.rank == 0 else 0] for part in triangles(cells, per_electrode)
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    msh = mesh.create_mesh(comm, corners, x=points, e=domain)
    msh.topology.create_connectivity(1, 2)
    wall = mesh.exterior_facet_indices(msh.topology)
    x = mesh.compute_midpoints(msh, 1, wall)
    turns = (np.arctan2(x[:, 1], x[:, 0]) - np.pi / 2) / PITCH
    covered = np.abs(turns - np.round(turns)) < 0.25
    numbers = np.round(turns[covered]).astype(np.int32) % ELECTRODES
    return msh, ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, wall[covered], numbers))


def visibility(x: np.ndarray, wired: np.ndarray) -> np.ndarray:
    """About how well the ``wired`` electrodes see some points; 1 at the centre if all of them are.

    An electrode's current density falls as the inverse distance, and sensitivity is its square.
    """
    z = x[0] + 1j * x[1]
    z = z * 0.9 / np.maximum(np.abs(z), 0.9)
    return (np.abs(z[:, None] - _ELECTRODES[wired]) ** -2).sum(axis=1) / ELECTRODES


class Pixels:
    """Carries values between the cells of a mesh and pictures, which every rank has whole."""

    def __init__(self, msh: Any) -> None:
        self._comm, index_map = msh.comm, msh.topology.index_map(2)
        self._owned = index_map.size_local
        cells = np.arange(self._owned + index_map.num_ghosts, dtype=np.int32)
        self._midpoints = mesh.compute_midpoints(msh, 2, cells)[:, :2]
        everywhere = np.concatenate(self._comm.allgather(self._midpoints[: self._owned]))
        self._nearest = scipy.spatial.KDTree(everywhere).query(np.stack([X, Y], axis=-1))[1]

    def picture(self, function: Any) -> np.ndarray:
        """A DG0 function in the cell whose midpoint is nearest to each pixel; zero outside."""
        cells = function.function_space.dofmap.list[: self._owned, 0]
        values = np.concatenate(self._comm.allgather(function.x.array[cells]))
        return np.where(np.hypot(X, Y) < 1, values[self._nearest], 0.0)

    def paint(self, function: Any, picture: np.ndarray) -> None:
        """Give each cell of a DG0 function the value of the pixel at its midpoint."""
        column, row = ((1 + self._midpoints * [1, -1]) * PIXELS / 2).astype(int).T
        function.x.array[function.function_space.dofmap.list[:, 0]] = picture[row, column]


def draw(
    path: Path, shares: np.ndarray, segmentation: np.ndarray, truth: np.ndarray | None
) -> None:
    """The reconstruction and its segmentation, side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(panel(left, shares, truth), label="plastic (-1), water (0), metal (1)")
    panel(right, np.array([0, -1, 1])[segmentation], truth)
    left.set_title("reconstruction")
    right.set_title("segmentation" + ", with the true outlines" * (truth is not None))
    figure.savefig(path, dpi=120)


def panel(axes: Any, shares: np.ndarray, truth: np.ndarray | None) -> Any:
    """Draw a picture from -1 to 1 in the tank, with its electrodes and the true outlines."""
    image = axes.imshow(shares, cmap="RdBu", vmin=-1, vmax=1, extent=(-1, 1, -1, 1))
    if truth is not None and truth.any():
        axes.contour(X, Y, truth > 0, [0.5], colors="k", linewidths=1)
    wall = 1.02 * np.exp(2j * np.pi * np.linspace(0, 1, 200))
    image.set_clip_path(axes.fill(wall.real, wall.imag, fill=False, color="0.6")[0])
    arcs = 1.02 * _ELECTRODES * np.exp(0.25j * PITCH * np.array([[-1], [1]]))
    axes.plot(arcs.real, arcs.imag, color="0.2", linewidth=2.5, solid_capstyle="butt")
    axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    axes.set_axis_off()
    return image
