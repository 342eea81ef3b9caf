"""What a picture shows: every rank helps to gather it, and the root makes panels of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..fe.backend.implementation import BACKEND
from ..fe.output import grids
from ..fe.output.complex_parts import WORDS, is_complex
from ..fe.output.files import mixed_parts
from ..fe.output.grids import Grid
from ..handles import Function, Mesh
from ..interface import validation
from ..parallel.sharing import shared_errors
from . import parts
from .arrows import with_arrows
from .framing import framed
from .panels import Panel, Scale, View
from .parts import FieldPart
from .style import Style, opacities

#: A function, or nested lists of them.
Functions: TypeAlias = Function | Sequence[Any]

_COLOURS = {"control": "viridis", "state": "cividis", "jump": "turbo"}
_OTHER = {"control": "truth", "state": "data"}
_MOST_STATES = 8


def whole_field(function: Function) -> Grid | None:
    """The grid of a function that has one."""
    if isinstance(function, list | tuple):
        raise InputError("function is a list: pass one of its functions, as result.control[0].")
    if BACKEND.as_number(function):
        raise InputError("function is a constant, so it has a value but no grid.")
    BACKEND.space(function, "function")
    if grids.numbers(function) is not None:
        raise InputError("function is in a real space, so it has numbers but no grid.")
    if mixed_parts(function):
        raise InputError("function is mixed: pass one part, as function.sub(i).collapse().")
    grid, keep_complex = grids.field(function), is_complex(function)
    return grid if grid is None or keep_complex else replace(grid, values=grid.values.real.copy())


class Contents:
    """The fields of one picture. Collective, apart from `panels`.

    The kind of field that is added first is the subject, to which the style's ``log``, ``label``
    and ``level`` apply. The other kinds have other units.
    """

    def __init__(
        self, controls: Any, states: Any, sensors: Any, body: Mesh | None, style: Style
    ) -> None:
        self._controls, self._states = controls, states
        given = [item for item in (controls, states) if item is not None] or [None]
        found = [parts.functions(item, "The function to plot") for item in given]
        spaces = [BACKEND.space(function, "function") for group in found for function in group]
        comms = [space.mesh.comm for space in spaces]
        self.comm = max(comms, key=lambda comm: comm.size)  # A mesh of times may be on one rank.
        # The sensors are in the mesh of the states, and a control on another mesh may be too.
        meshes = [BACKEND.space(function, "function").mesh for function in found[-1]]
        with shared_errors(self.comm):
            self._style = style.checked({space.mesh.geometry.dim for space in spaces})
            if body is not None and not hasattr(body, "topology"):
                raise InputError(f"body must be a mesh, not {type(body).__name__}.")
            self._body = max(meshes, key=lambda msh: msh.topology.dim) if body is None else body
            self._has_body = body is not None or states is not None
            self._sensors = None if sensors is None else _points(sensors, self._body.geometry.dim)
        self._makers: list[Callable[[], Iterator[list[Panel]]]] = []
        self._subject = ""

    def add_controls(self, truth: Any, fade: Any = None) -> None:
        """Add each component of each control."""
        fades = self._scalar_controls(fade, "fade")
        for part, faded in zip(self._scalar_controls(truth), fades, strict=True):
            self._add(part, "control", sensitivity=faded.other)

    def add_jumps(self) -> bool:
        """Add the jump sets, and tell whether any control has one to draw."""
        drawn = [part for part in self._scalar_controls(None) if not part.is_constant]
        # The controls that a tape keeps fixed may be in any space.
        cellwise = [part for part in drawn if BACKEND.is_dg0(part.function.function_space)]
        drawn = [part for part in cellwise or drawn if part.mesh.topology.dim > 1]
        for part in drawn:
            found = grids.jumps(part.function), grids.body(part.mesh), self._body_of(part)
            panel = self._panel(part, "jump")
            self._makers.append(partial(_jump_panel, panel, *found))
        return bool(drawn)

    def add_states(self, data: Any) -> None:
        """Add the parts of the states."""
        if self._states is None:
            raise InputError(
                "The result of a functional has no state to draw, or to compare with data. Solve "
                "your PDE for result.control, and pass that state to plot.state."
            )
        found = list(parts.split(self._states, data, "data"))
        for part in found:
            count = 0 if self._sensors is None else len(self._sensors)
            if part.readings is not None and len(part.readings) != count:
                raise InputError(
                    f"data{part.place} has values for {len(part.readings)} sensors, but sensors "
                    f"has {count} points."
                )
        for number, part in enumerate(found[:_MOST_STATES], start=1):
            last = number == _MOST_STATES < len(found)
            self._add(part, "state", f"; {len(found) - number} more not drawn" if last else "")

    def panels(self) -> list[list[Panel]]:
        """On the root: groups of panels that share a scale."""
        groups = [group for make in self._makers for group in make()]
        return [with_arrows(list(map(self._style.stretched, group))) for group in framed(groups)]

    def _panel(self, part: FieldPart, role: str) -> Panel:
        """A panel for a part, with its style but nothing to show yet."""
        self._subject = self._subject or role
        return Panel(
            "field",
            role + part.place,
            scale=Scale(_COLOURS[role], 0.0, 0.0),
            vector="" if part.vector is None else role + part.vector.place,
            family=f"{role}{part.inner} in {part.function.ufl_element()}",
            **self._style.of_panel(part.mesh.geometry.dim, role == self._subject),
        )

    def _scalar_controls(self, other: Any, keyword: str = "truth") -> list[FieldPart]:
        found = parts.split(self._controls, other, keyword)
        return [component for part in found for component in parts.components(part)]

    def _body_of(self, part: FieldPart) -> Grid | None:
        """The body, if a part on another mesh could lie in it."""
        msh, body = part.mesh, self._body
        apart = self._has_body and msh is not body and msh.geometry.dim == body.geometry.dim > 1
        return grids.body(body) if apart else None

    def _add(
        self, part: FieldPart, role: str, note: str = "", sensitivity: Function | None = None
    ) -> None:
        self._subject = self._subject or role
        values = np.ravel(part.function.value) if part.is_constant else grids.numbers(part.function)
        if not part.is_constant and is_complex(part.function):
            note = f", {WORDS[self._style.part]}{note}"
        # A control is real, and shown as it is.
        numbers = self._style.numbers if role == "state" else np.real
        if values is not None:
            panel = Panel("numbers", part.title(role) + note, readings=numbers(values))
            self._makers.append(lambda: iter([[panel]]))
            return
        if part.other is not None:
            ours, theirs = part.mesh.geometry.dim, part.other.function_space.mesh.geometry.dim
            if ours != theirs:
                what = _OTHER[role] + part.place
                raise InputError(f"{what} is on a mesh in {theirs}D, but the {role} in {ours}D.")
        fields = [grids.field(f) for f in (part.function, part.other) if f is not None]
        fields = [grid and replace(grid, values=numbers(grid.values)) for grid in fields]
        if part.vector is not None:
            wholes = [
                grids.field(f) for f in (part.vector.function, part.vector.other) if f is not None
            ]
            fields = list(map(_with_vectors, fields, wholes))
        if part.readings is not None:
            part = replace(
                part, readings=np.where(np.isnan(part.readings), np.nan, numbers(part.readings))
            )
        if sensitivity is not None:
            if not (
                sensitivity.function_space.mesh is part.mesh
                and BACKEND.is_dg0(sensitivity.function_space)
            ):
                raise InputError(
                    "fade must be a DG0 function on the mesh of the regions, as sensitivity gives."
                )
            seen = grids.field(sensitivity)
            if seen is not None and fields[0] is not None:
                fields[0] = replace(fields[0], opacities=opacities(np.abs(seen.values)))
        self._makers.append(partial(self._groups, part, role, note, fields, self._body_of(part)))

    def _groups(
        self, part: FieldPart, role: str, note: str, fields: list[Any], body: Grid | None
    ) -> Iterator[list[Panel]]:
        """The panels of a part and of what it should be, for each scalar that is drawn of them."""
        body, gdim = _if_around(body, fields[0]), part.mesh.geometry.dim
        # An interval of times has nothing to do with the places of the sensors.
        same_space = gdim == self._body.geometry.dim > 1
        placed = role == "state" or part.mesh is self._body or same_space
        for label, scalar in _scalars(part.function.ufl_shape, gdim):
            shown = [replace(grid, values=scalar(grid.values)) for grid in fields]
            titles = [part.title(role) + label + note, _OTHER[role] + part.place + label]
            sensors, readings = self._sensors if placed else None, None
            if sensors is not None:
                known = np.isfinite(sensors).all(axis=1)
                if part.readings is not None:
                    readings = scalar(part.readings).ravel()
                    known &= np.isfinite(readings)
                    readings = readings[known]
                sensors = sensors[known] if known.any() else None
            panel = self._panel(part, role)
            panel = replace(panel, title=titles[0], grid=shown[0], family=panel.family + label)
            panel = replace(panel, sensors=sensors, readings=readings)
            if gdim == 1:
                other = (titles[1], shown[1]) if shown[1:] else None
                yield [replace(panel, kind="curve", scale=None, other=other)]
                continue
            view = View.around([grid.points for grid in (*shown, body) if grid is not None])
            panel = replace(panel, view=view, body=body)
            yield [*(replace(panel, title=titles[1], grid=grid) for grid in shown[1:]), panel]


def _scalars(shape: tuple[int, ...], gdim: int) -> list[tuple[str, Callable[..., Any]]]:
    """What is drawn of values of some shape: of a vector in space its length, else each entry."""
    if not shape:
        return [("", lambda values: values)]
    if len(shape) > 1 or shape[0] == gdim > 1:
        return [(", norm" if len(shape) > 1 else ", length", partial(np.linalg.norm, axis=1))]
    return [(f", component {i}", partial(np.take, indices=i, axis=1)) for i in range(shape[0])]


def _with_vectors(grid: Grid | None, whole: Grid | None) -> Grid | None:
    """The grid of a component, with the mean of the whole vector on each cell."""
    if grid is None or whole is None:
        return None
    vectors = whole.values if whole.on_cells else whole.values[whole.cells[:, 1:]].mean(axis=1)
    return replace(grid, vectors=np.pad(vectors.real, ((0, 0), (0, 3 - vectors.shape[1]))))


def _jump_panel(panel: Panel, jumps: Any, outline: Any, body: Grid | None) -> Iterator[list[Panel]]:
    body = _if_around(body, outline)
    view = View.around([(body or outline).points])
    yield [replace(panel, grid=jumps, view=view, body=body, outline=outline, from_zero=True)]


def _if_around(body: Grid | None, grid: Grid) -> Grid | None:
    """The body, if the grid is within its bounds and is not just another mesh of it."""
    if body is None:
        return None
    low, high = body.points.min(axis=0), body.points.max(axis=0)
    room = np.r_[grid.points.min(axis=0) - low, high - grid.points.max(axis=0)] / max(high - low)
    fills = room.max() < 0.01 and grid.dimension == body.dimension
    return body if room.min() > -0.01 and not fills else None


def _points(sensors: Any, gdim: int) -> Floats:
    """Three coordinates for each sensor, NaN if it is masked."""
    if hasattr(sensors, "sample"):
        raise InputError("Pass the points of a PointMisfit as sensors, and its values as data.")
    array, mask = validation.masked_array(sensors, "sensors")
    array = np.where(mask, np.nan, array)
    if array.ndim == 1 and gdim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] not in (gdim, 3):
        raise InputError(f"sensors must have shape (n, {gdim}) or (n, 3), not {array.shape}.")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))
