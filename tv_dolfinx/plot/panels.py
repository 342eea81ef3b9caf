"""One panel of a picture: what it shows, on which scale, and seen from where."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..core.arrays import Floats

if TYPE_CHECKING:
    from ..fe.output.grids import Grid


@dataclass(frozen=True)
class Scale:
    """The range of a colour bar."""

    colours: str
    low: float
    high: float
    log: bool = False

    @classmethod
    def spanning(cls, colours: str, arrays: list[Floats], log: bool = False) -> Scale:
        """The scale of all finite values. Those that differ by rounding alone count as one."""
        values = np.concatenate(arrays)
        values = values[np.isfinite(values)]
        values = values if len(values) else np.array([float(log)])
        low, high = float(values.min()), float(values.max())
        return cls(colours, high if high - low <= 1e-13 * max(-low, high) else low, high, log)

    @property
    def length(self) -> float:
        """The distance between the ends, in decades if the scale is logarithmic."""
        return math.log10(self.high) - math.log10(self.low) if self.log else self.high - self.low

    @property
    def limits(self) -> tuple[float, float]:
        """The values at the ends of the bar. A constant is in the middle."""
        if self.log and self.low == self.high:
            return self.low / 2, self.high * 2
        margin = 0.0 if self.low < self.high else abs(self.high) or 1.0
        return self.low - margin, self.high + margin

    def ticks(self) -> tuple[Floats, str]:
        """Round values to label, and a format with enough digits to show them."""
        spread = self.high - self.low
        if not spread:
            return np.array([self.high]), "%.6g"
        if self.log and self.high >= 5 * self.low:
            return self._logarithmic_ticks(), "%g"
        decade = 10.0 ** math.floor(math.log10(spread))
        digits = max(3, 3 + math.floor(math.log10(max(-self.low, self.high) / decade)))
        found = np.empty(0)
        for step in decade * np.array([0.1, 0.2, 0.25, 0.5, 1, 2, 2.5, 5]):
            first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
            if last <= first:
                break
            found = step * np.arange(first, last + 1)
            longest = max(len(f"{tick:.{digits}g}") for tick in found)
            if len(found) <= (6 if longest < 4 else 5 if longest < 7 else 4 if longest < 10 else 2):
                break
        return found, f"%.{digits + (step < decade / 3)}g"

    def _logarithmic_ticks(self) -> Floats:
        exponents = np.arange(math.floor(math.log10(self.low)), math.log10(self.high) + 1e-9)
        choices = [np.outer(10.0**exponents, steps).ravel() for steps in ([1, 2, 5], [1, 3])]
        choices += [10.0 ** exponents[exponents % k == 0] for k in range(1, len(exponents) + 1)]
        for ticks in choices:
            ticks = ticks[(ticks >= self.low * (1 - 1e-9)) & (ticks <= self.high * (1 + 1e-9))]
            if len(ticks) <= 6:
                break
        return np.asarray(ticks, dtype=np.float64)


@dataclass(frozen=True)
class View:
    """A parallel projection.

    Attributes:
        basis: Rows that point to the right, upwards, and towards the viewer.
        corners: The least and the greatest coordinates of what is shown.
        flat: Whether that lies in a plane of two axes, which is then seen face on.
    """

    basis: Floats
    corners: Floats
    flat: bool

    @classmethod
    def around(cls, points: list[Floats]) -> View:
        """The view that shows all points."""
        every = np.concatenate(points)
        corners = np.array([every.min(axis=0), every.max(axis=0)])
        sides = corners[1] - corners[0]
        thin = np.flatnonzero(sides <= 1e-12 * sides.max())
        if len(thin):
            right, up = np.delete(np.eye(3), thin[-1], axis=0)
        else:
            right = np.array([0.6, 0.8, 0.0])
            up = np.cross([1.0, -0.75, 0.6], right)
            up /= np.linalg.norm(up)
        return cls(np.array([right, up, np.cross(right, up)]), corners, bool(len(thin)))

    def through(self, window: Floats) -> View:
        """The view of a box, which ends where this one does on its infinite sides."""
        given = np.isfinite(window) & (np.abs(self.basis[:2]).sum(axis=0) > 0)
        return replace(self, corners=np.sort(np.where(given, window, self.corners), axis=0))

    def factors(self, stretch: float) -> Floats:
        """The factor of each coordinate that stretches the upright axis."""
        return np.where(np.arange(3) == np.abs(self.basis[1]).argmax(), stretch, 1.0)

    @property
    def extent(self) -> Floats:
        """The rows (left, right) and (bottom, top) of the picture, with room for thick lines."""
        seen = np.array(list(itertools.product(*self.corners.T))) @ self.basis[:2].T
        sides = np.ptp(seen, axis=0)
        margins = np.maximum(0.025 * sides.max(), (0.1 * sides.max() - sides) / 2)
        return np.column_stack([seen.min(axis=0) - margins, seen.max(axis=0) + margins])

    @property
    def aspect(self) -> float:
        """The height of the picture over its width."""
        width, height = np.ptp(self.extent, axis=1)
        return float(height / width)


@dataclass(frozen=True)
class Panel:
    """A field in colours, a curve over an interval, or the numbers of a real space.

    Attributes:
        body: The mesh that a field lies on or in, drawn in grey.
        outline: The whole mesh, if the field is its jump set or its part above a level.
        other: A second curve, with its label.
        sensors: Points, with three coordinates.
        readings: The values at those points.
        stretch: By which the upright coordinates of all these have been multiplied.
        window: The two corners of the box to show. They may be infinite.
        level: The value above which the field is drawn.
        log: Whether the scale of the values is logarithmic.
        label: The text at that scale.
        from_zero: Whether a linear scale starts at zero.
        vector: A key that the components of one vector have in common, or nothing.
        family: A key that the fields which may be compared have in common, or nothing.
        arrows: The tails of arrows, and the steps from there to their heads.
    """

    kind: Literal["field", "curve", "numbers"]
    title: str
    grid: Grid | None = None
    scale: Scale | None = None
    view: View | None = None
    body: Grid | None = None
    outline: Grid | None = None
    other: tuple[str, Grid] | None = None
    sensors: Floats | None = None
    readings: Floats | None = None
    stretch: float = 1.0
    window: Floats | None = None
    level: float | None = None
    log: bool = False
    label: str = ""
    from_zero: bool = False
    vector: str = ""
    family: str = ""
    arrows: tuple[Floats, Floats] | None = None

    @property
    def has_cells(self) -> bool:
        return self.grid is not None and len(self.grid.types) > 0

    @property
    def heading(self) -> str:
        """The title, which says so if cells are hidden or there are none."""
        above = "" if self.level is None else f" above {self.level:g}"
        empty = self.kind != "numbers" and not self.has_cells
        return f"{self.title}: none{above}" if empty else self.title + above

    def scene(self) -> dict[str, Any]:
        """A field as the plain data that `scene` takes."""
        assert self.scale is not None and self.view is not None
        grids = {name: getattr(self, name) for name in ("grid", "body", "outline")}
        return {
            **{name: grid and vars(grid) for name, grid in grids.items()},
            **vars(self.view),
            "extent": self.view.extent,
            "title": self.heading,
            "colours": self.scale.colours,
            "limits": self.scale.limits,
            "ticks": self.scale.ticks(),
            "sensors": self.sensors,
            "readings": self.readings,
            **{name: getattr(self, name) for name in ("window", "level", "log", "label", "arrows")},
        }
