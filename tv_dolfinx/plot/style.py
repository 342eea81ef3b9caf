"""The keywords that change how a field is shown, as opposed to what is shown."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..fe.output.complex_parts import PARTS
from ..interface import validation
from .panels import Panel

if TYPE_CHECKING:
    from ..fe.output.grids import Grid

# A cell has its full colour down to the first share of the sensitivity of the well seen cells, and
# keeps only a trace of it below the second.
_SEEN, _UNSEEN, _TRACE = 1e-1, 3e-3, 0.08


@dataclass(frozen=True)
class Style:
    """See `plot.control` and `plot.state`."""

    stretch: float = 1.0
    part: str = "real"
    window: Any = None
    log: bool = False
    label: str | None = None
    level: float | None = None

    def checked(self, dimensions: set[int]) -> Style:
        """The style for meshes that have these numbers of coordinates."""
        validation.choice(self.part, "part", PARTS)
        if not isinstance(self.log, bool | np.bool_):
            raise InputError(f"log must be True or False, not {self.log!r}.")
        if not isinstance(self.label, str | None):
            raise InputError(f"label must be a string, not {type(self.label).__name__}.")
        level = None if self.level is None else validation.number(self.level, "level")
        if level is not None and not np.isfinite(level):
            raise InputError(f"level must be a finite number, not {level}.")
        return replace(
            self,
            stretch=validation.positive(self.stretch, "stretch"),
            window=None if self.window is None else _corners(self.window, dimensions),
            level=level,
        )

    def of_panel(self, gdim: int, is_subject: bool) -> dict[str, Any]:
        """The attributes of a panel. Those about values are for the picture's subject alone."""
        attributes: dict[str, Any] = {}
        if self.window is not None and self.window.shape[1] == gdim:
            attributes["window"] = np.array([[-np.inf] * 3, [np.inf] * 3])
            attributes["window"][:, :gdim] = self.window
        if is_subject:
            attributes.update(log=bool(self.log), label=self.label or "", level=self.level)
        return attributes

    def numbers(self, values: Any) -> Floats:
        """The real numbers that are drawn of some that may be complex."""
        return np.asarray(PARTS[self.part](values))

    def stretched(self, panel: Panel) -> Panel:
        """A field with its upright axis longer."""
        if self.stretch == 1 or panel.view is None:
            return panel
        factors = panel.view.factors(self.stretch)

        def moved(grid: Grid | None) -> Grid | None:
            return grid and replace(grid, points=factors * grid.points)

        return replace(
            panel,
            grid=moved(panel.grid),
            body=moved(panel.body),
            outline=moved(panel.outline),
            view=replace(panel.view, corners=factors * panel.view.corners),
            window=None if panel.window is None else factors * panel.window,
            sensors=None if panel.sensors is None else factors * panel.sensors,
            stretch=self.stretch,
        )


def _corners(window: Any, dimensions: set[int]) -> Floats:
    corners = validation.array(window, "window")
    given, gdim = corners.shape, max(dimensions)
    corners = corners[:, None] if corners.ndim == 1 else corners
    example = ["[x0, x1]", "[[x0, y0], [x1, y1]]", "[[x0, y0, z0], [x1, y1, z1]]"][gdim - 1]
    rule = f"window must be the lower and the upper corner of a box, {example}"
    if corners.shape not in [(2, dimension) for dimension in dimensions]:
        raise InputError(f"{rule}, but it has the shape {given}.")
    for name, (low, high) in zip("xyz", corners.T, strict=False):
        if not low < high:
            raise InputError(f"{rule}, but {name}0 = {low:g} is not below {name}1 = {high:g}.")
    return corners


def opacities(sensitivities: Floats) -> Floats:
    """How much of its colour each cell keeps, on a logarithmic scale."""
    well_seen = np.quantile(sensitivities, 0.9) or sensitivities.max() or 1.0
    shares = np.clip(sensitivities / well_seen, _UNSEEN, _SEEN)
    return np.asarray(np.interp(np.log(shares), np.log([_UNSEEN, _SEEN]), [_TRACE, 1.0]))
