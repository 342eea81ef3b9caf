"""A function on a real element as a VTK file: one point, which carries all its numbers.

DOLFINx would repeat them at each node, and takes no more than three components.
"""

from __future__ import annotations

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from ...core.arrays import Floats


def write_numbers(values: Floats, path: Path) -> None:
    """Write a ``.pvd`` file, with an array of its name, and what it points to. Serial."""
    name, components = path.stem, str(len(values))
    table, piece = f"{name}000000.pvtu", f"{name}_p0_000000.vtu"

    grid = Element("UnstructuredGrid")
    point = SubElement(grid, "Piece", NumberOfPoints="1", NumberOfCells="1")
    _array(SubElement(point, "Points"), np.zeros(3), type="Float64", NumberOfComponents="3")
    cells = SubElement(point, "Cells")
    for what, entry in (("connectivity", 0), ("offsets", 1), ("types", 1)):
        _array(cells, np.array([entry]), type="Int32", Name=what)
    data = SubElement(point, "PointData")
    _array(data, values, type="Float64", Name=name, NumberOfComponents=components)
    _save(grid, path.with_name(piece))

    grid = Element("PUnstructuredGrid")
    SubElement(SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    data = SubElement(grid, "PPointData")
    SubElement(data, "PDataArray", type="Float64", Name=name, NumberOfComponents=components)
    SubElement(grid, "Piece", Source=piece)
    _save(grid, path.with_name(table))

    collection = Element("Collection")
    SubElement(collection, "DataSet", timestep="0", part="0", file=table)
    _save(collection, path)


def _array(parent: Element, values: Floats, **attributes: str) -> None:
    array = SubElement(parent, "DataArray", attributes, format="ascii")
    array.text = " ".join(map(repr, values.tolist()))


def _save(content: Element, path: Path) -> None:
    root = Element("VTKFile", type=content.tag, version="1.0")
    root.append(content)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
