"""The keywords that change how a field is shown, as opposed to what is shown."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..fe.output.complex_parts import PARTS
from ..fe.output.grids import Grid
from ..interface import validation
from .panels import Panel, View

# A cell has its full colour down to the first share of the sensitivity of the well seen cells, and
# keeps only a trace of it below the second.
_SEEN, _UNSEEN, _TRACE = 1e-1, 3e-3, 0.08


@dataclass(frozen=True)
class Style:
    """See `plot.control` and `plot.state`."""

    stretch: float = 1.0
    part: str = "real"

    def checked(self) -> Style:
        validation.choice(self.part, "part", PARTS)
        return replace(self, stretch=validation.positive(self.stretch, "stretch"))

    def numbers(self, values: Any) -> Floats:
        """The real numbers that are drawn of some that may be complex."""
        return np.asarray(PARTS[self.part](values))

    def stretched(self, panel: Panel) -> Panel:
        """A field with its upright axis longer."""
        if self.stretch == 1 or panel.view is None:
            return panel
        factors = np.ones(3)
        factors[np.abs(panel.view.basis[1]).argmax()] = self.stretch

        def moved(grid: Grid | None) -> Grid | None:
            return grid and replace(grid, points=factors * grid.points)

        return replace(
            panel,
            grid=moved(panel.grid),
            body=moved(panel.body),
            outline=moved(panel.outline),
            view=View.around([factors * panel.view.corners]),
            sensors=None if panel.sensors is None else factors * panel.sensors,
            stretch=self.stretch,
        )


def opacities(sensitivities: Floats) -> Floats:
    """How much of its colour each cell keeps, on a logarithmic scale."""
    well_seen = np.quantile(sensitivities, 0.9) or sensitivities.max() or 1.0
    shares = np.clip(sensitivities / well_seen, _UNSEEN, _SEEN)
    return np.asarray(np.interp(np.log(shares), np.log([_UNSEEN, _SEEN]), [_TRACE, 1.0]))
