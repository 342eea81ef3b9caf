"""Pictures: what their pixels show, and what a failure leaves."""

import itertools
import os
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import cases
import numpy as np
import pytest
from cases import WORLD, compat, serially, solve
from dolfinx import mesh
from drawings import drawn
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.fe.output import grids
from tv_dolfinx.plot import output


def pixels(path):
    from matplotlib.image import imread

    return imread(path)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("build", [cases.crossed, cases.box])
def test_a_parallel_run_gives_the_serial_picture(folder, build):
    def draw(comm):
        result = solve(cases.castle(build(8, comm)))
        return pixels(tv.plot.solution(result, folder / f"{comm is WORLD}.png"))

    ours, serial = draw(WORLD), serially(draw)
    assert (np.abs(ours - serial).max(axis=2) > 0.1).mean() < 2e-3
    for panel in np.array_split(ours, 3, axis=1):
        assert 0.02 < (panel[:-100, :, :3].min(axis=2) < 0.9).mean() < 0.9


@pytest.mark.cases_on_ranks(0)
def test_pictures_without_a_display_or_any_jump(folder, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.chdir(folder)
    result = solve(cases.castle(cases.irregular(4, owners=cases.away_from_root), alpha=1.0))
    for name in ("control", "jumps", "history"):
        path = getattr(tv.plot, name)(result)
        assert path == Path(f"tv_{name}.png")
        assert pixels(folder / path).std() > 0.01


DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def bend(points, dim, degree, sign=1):
    """Arches the last coordinate of a curved mesh over the first; ``sign=-1`` undoes it."""
    points = points.copy()
    if degree > 1:
        points[:, dim - 1] += sign * 1.2 * points[:, 0] * (1 - points[:, 0])
    return points


def blocks(cell, degree):
    """Three blocks along each side of the unit cube, bent."""
    dim, comm, kind = DIMENSIONS[cell], MPI.COMM_SELF, getattr(mesh.CellType, cell)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    straight = create(comm, *[3] * dim, kind)
    V = cases.space(straight, "Lagrange", degree)
    points = bend(V.tabulate_dof_coordinates(), dim, degree)[:, :dim]
    return cases.from_arrays(WORLD, cell, compat.cell_dofs(V), points, degree)


def pattern(points):
    """0, 1 or 2 in each block, and never the same in two neighbours."""
    return np.floor(3 * points).sum(axis=1) % 3


def slope(points):
    return points @ [1.0, 2.0, -1.0]


def probes(dim):
    """Points well inside the blocks; in 3D on the cut, which is x = y."""
    s = ((np.arange(3)[:, None] + [0.25, 0.5, 0.75]) / 3).ravel()
    a, b = (axis.ravel() for axis in np.meshgrid(s, s))
    return np.column_stack((a, b, 0 * a) if dim == 2 else (a, a, b))


@pytest.mark.cases_on_ranks(0)
def test_every_cell_type_shows_its_values_where_they_are():
    controls, states = [], []
    for (cell, dim), degree in itertools.product(DIMENSIONS.items(), [1, 2, 3]):
        msh, points = blocks(cell, degree), probes(dim)
        U, V = tv.control_space(msh), cases.space(msh, "Lagrange", degree)
        u = cases.function(U, lambda x, dim=dim, d=degree: pattern(bend(x.T, dim, d, -1)))
        y = cases.function(V, lambda x: slope(x.T))
        nodal, bent = cases.everywhere(y), bend(points, dim, degree)
        controls.append((u, bent, pattern(points) / 2))
        if degree < 3:
            states.append((y, bent, (slope(bent) - nodal.min()) / np.ptp(nodal)))
    for plot, colours, fields in [
        (tv.plot.control, "viridis", controls),
        (tv.plot.state, "cividis", states),
    ]:
        panels = drawn(plot, [field[0] for field in fields], size=(16, 14))
        for panel, (_, points, values) in zip(panels, fields, strict=True):
            np.testing.assert_allclose(panel.shown(points, colours), values, atol=0.02)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_the_drawn_jump_set_follows_curved_facets(cell, degree):
    import pyvista

    def measure(_):
        straight = bend(grid.points, dim, degree, -1)
        facets = pyvista.UnstructuredGrid(grid.cells.ravel(), grid.types, straight)
        sizes = facets.compute_cell_sizes()["Length" if dim == 2 else "Area"]
        return straight[:, dim - 1], sizes, grid.values

    dim = DIMENSIONS[cell]
    U = tv.control_space(blocks(cell, degree))
    grid = grids.jumps(
        cases.function(U, lambda x: 2.0 * (bend(x.T, dim, degree, -1)[:, dim - 1] > 1 / 3))
    )
    heights, sizes, values = serially(measure)
    np.testing.assert_allclose(heights, 1 / 3)
    np.testing.assert_allclose(sizes, 1 / len(sizes))
    assert len(sizes) == (3 * degree) ** (dim - 1) * (2 if cell == "tetrahedron" else 1)
    assert set(values) == {2}


def line(figure):
    figure.subplots().plot([0, 1])


def test_a_refused_format_leaves_nothing(folder):
    u = cases.function(tv.control_space(cases.crossed(3)))
    with pytest.raises(tv.InputError, match=r"must end in \.png"):
        tv.plot.control(u, folder / "new" / "a.pdf")
    with pytest.raises(tv.InputError, match=r"must end in .*\.svg"):
        output.chart(WORLD, folder / "new" / "a.xyz", "a", line)
    assert not os.listdir(folder)


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("earlier", [{}, {"a.png": b"earlier"}])
@pytest.mark.parametrize("fault", ["crash", "full disk", "chart"])
def test_a_failed_picture_leaves_the_folder_as_it_was(folder, monkeypatch, fault, earlier):
    def savefig(_, path, **__):
        path.write_bytes(b"\x89PNG")

    u = cases.function(tv.control_space(cases.crossed(3)))
    serially(lambda _: [(folder / name).write_bytes(data) for name, data in earlier.items()])
    if fault == "chart":
        with pytest.raises(ValueError, match="nonsense"):
            output.chart(WORLD, folder / "a.png", "a", lambda f: f.suptitle(r"$\nonsense$"))
    else:
        if fault == "crash":
            # It ends before it has read a grid that is larger than a pipe holds.
            monkeypatch.setattr(sys, "executable", shutil.which("false"))
            u = cases.function(tv.control_space(cases.crossed(40)))
        else:
            monkeypatch.setattr(Figure, "savefig", savefig)
            u = cases.function(tv.control_space(mesh.create_unit_interval(WORLD, 6)))
        with pytest.raises(tv.TVError, match=r"could not render|cut short"):
            tv.plot.control(u, folder / "a.png")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == earlier


def test_a_chart_is_where_its_returned_path_says(folder):
    serially(lambda _: (folder / "link.png").symlink_to("linked.png"))
    for name, start in [("a", b"\x89PNG"), ("b.1.PDF", b"%PDF"), ("link.png", b"\x89PNG")]:
        assert output.chart(WORLD, folder / name, "a", line).read_bytes().startswith(start)
    assert sorted(os.listdir(folder)) == ["a.png", "b.1.PDF", "link.png", "linked.png"]


@pytest.mark.serial
@pytest.mark.parametrize(("vtk", "advice"), [((9, 3, 1), "xvfb-run"), ((9, 4, 0), "libegl1")])
def test_the_advice_for_a_missing_display_fits_vtk(folder, monkeypatch, vtk, advice):
    (folder / "pyvista.py").write_text(f"vtk_version_info = {vtk}")  # One that cannot draw.
    monkeypatch.setenv("PYTHONPATH", str(folder))
    u = cases.function(tv.control_space(cases.crossed(2)))
    with pytest.raises(tv.InstallationError, match=advice):
        tv.plot.control(u, folder / "a.png")
