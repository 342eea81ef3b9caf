"""The regions, the jump set and the simple sets of a piecewise constant function."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, Mask, one_by, sum_by
from ..forms.dual_graph import cell_volumes, gathered_values
from ..graph.levels import simple_sets
from ..graph.weighted import Graph
from ..handles import Function, MeshTags
from ..parallel.sharing import Layout, total
from ..parallel.team import on_root
from . import compat
from .backend import facets
from .backend.implementation import BACKEND


@dataclass(frozen=True, eq=False)
class Regions:
    """The connected sets on which a function is constant, in the order of rising value.

    Attributes:
        labels: A DG0 function that holds the number of each cell's region.
        values: The function's value on each region.
        volumes: The measure of each region.
    """

    labels: Function
    values: Floats
    volumes: Floats

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False)
class SimpleSet:
    """A connected set with a connected complement, as a term of a `Decomposition`.

    Attributes:
        weight: Its positive multiple.
        perimeter: The measure of its boundary inside the domain.
    """

    weight: float
    perimeter: float
    _members: Mask = field(repr=False)
    _labels: Function = field(repr=False)

    def indicator(self) -> Function:
        """A new DG0 function that is one on the set and zero elsewhere. Collective."""
        labels = BACKEND.read(self._labels).astype(np.int64)
        return _function(self._labels, self._members[labels], "indicator")


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A function as ``constant + sum(s.weight * s.indicator() for s in sets)``.

    Attributes:
        constant: The constant.
        sets: The terms. The sum of weight times perimeter is the function's TV.
    """

    constant: float
    sets: tuple[SimpleSet, ...]


def regions(u: Function) -> Regions:
    """The connected sets on which a DG0 function is exactly constant. Collective."""
    labels, _, values, layout = _partition(u)
    values = layout.comm.bcast(values)
    numbers = BACKEND.read(labels).astype(np.int64)
    volumes = sum_by(numbers, cell_volumes(BACKEND, u.function_space), len(values))
    return Regions(labels, values, total(layout.comm, volumes))


def jump_set(u: Function) -> MeshTags:
    """The facets across which a DG0 function jumps. Collective.

    Returns:
        ``MeshTags`` with the value 1 on those facets, ghosts included, for ``ufl.dS(1)``.
    """
    found, _ = jump_facets(u)
    return compat.facet_tags(u.function_space.mesh, found, np.ones(len(found), dtype=np.int32))


def jump_facets(u: Function) -> tuple[Ints, Floats]:
    """The local facets with a jump, in rising order, and its size on each. Collective."""
    gathered, values = gathered_values(BACKEND, u)
    edges = gathered.graph.crossing(values)
    jumps = gathered.facet_indices[edges], np.abs(gathered.graph.jumps(values, edges))
    indices, sizes = gathered.layout.comm.bcast(jumps)
    local = facets.global_facets(u.function_space.mesh)
    _, found, which = np.intersect1d(local, indices, assume_unique=True, return_indices=True)
    order = np.argsort(found)
    return found[order].astype(np.int32), sizes[which[order]]


def decompose(u: Function) -> Decomposition:
    """Write a DG0 function as a constant plus positive multiples of simple sets. Collective.

    On a disconnected mesh, each set is simple within its component, and whole components appear as
    sets of perimeter zero. Time and memory grow with the square of the number of regions.
    """
    labels, quotient, values, layout = _partition(u)

    def on_quotient() -> tuple[float, list[tuple[float, float, Mask]]]:
        constant, sets = simple_sets(quotient, values)
        return constant, [(weight, quotient.perimeter(part), part) for weight, part in sets]

    constant, sets = on_root(layout.comm, on_quotient)
    return Decomposition(constant, tuple(SimpleSet(*term, labels) for term in sets))


def _partition(u: Function) -> tuple[Function, Graph, Floats, Layout]:
    """The labels of the regions as a function, and on the root their graph and values."""
    gathered, values = gathered_values(BACKEND, u)
    labels, count = gathered.graph.pieces(values)
    levels = one_by(labels, values, count)
    order = np.argsort(levels, kind="stable")
    labels, layout = np.argsort(order)[labels], gathered.layout
    function = _function(u, layout.scatter(labels, np.float64), "region")
    return function, gathered.graph.quotient(labels, count), levels[order], layout


def _function(like: Function, values: Any, name: str) -> Function:
    function = BACKEND.new(like)
    function.name = name
    BACKEND.write(function, values)
    return function
