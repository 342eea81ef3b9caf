"""The picture of a fit: simulated against measured values, and the residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..errors import InputError
from ..fe.backend.implementation import BACKEND
from ..fe.measurements.measurement_misfit import MeasurementMisfit
from ..fe.measurements.point_misfit import PointMisfit
from ..interface.facade import inside
from ..interface.read_once import is_form
from ..misfits.sums import Misfits, flatten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 4
_FAR = 15.0  # So many times the median size is ten standard deviations of Gaussian noise.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Row:
    """The values of one row of panels, flat and without those that are left out.

    Attributes:
        places: The index of each in the flattened values, with those of all its terms end to end.
    """

    title: str
    log: bool
    has_noise: bool
    places: Ints
    measured: Floats
    simulated: Floats
    residuals: Floats

    @property
    def is_complex(self) -> bool:
        """Whether the numbers are complex by more than their type."""
        both = np.r_[self.measured, self.simulated]
        return bool((np.abs(both.imag) > _ROUNDING * np.abs(both)).any())


def rows(misfit: Misfits) -> list[Row]:
    """A row for each term of measurements, or for each kind if they are many. Collective."""
    terms = [term for term, _ in flatten(misfit)]
    drawn = {k: term for k, term in enumerate(terms) if not is_form(term)}
    others = [t for t in drawn.values() if not isinstance(t, PointMisfit | MeasurementMisfit)]
    if others or not drawn:
        found = type(others[0]).__name__ if others else "forms alone" if terms else "an empty list"
        raise InputError(
            "misfit must be a PointMisfit, a MeasurementMisfit, or a sum or list with some in it, "
            f"not {found}. To compare a state with a function, use plot.state(result, data=...)."
        )
    filled, first, pooled = [], 0, len(drawn) > _MOST_ROWS
    for number, term in drawn.items():
        measured, simulated, residuals = inside(term).comparison(BACKEND)
        readings, places = inside(term).readings, np.flatnonzero(~residuals.mask)
        numbers = [array.ravel()[places] for array in (measured, simulated, residuals.data)]
        title = f"misfit[{number}]" if len(terms) > 1 else ""
        log = not readings.transform.linear
        if len(places):
            filled.append(Row(title, log, readings.has_noise, first + places, *numbers))
        first += residuals.size if pooled else 0
    if not filled:
        raise InputError("misfit has no value to draw: all are masked or have a weight of zero.")
    return _pooled(filled) if pooled else filled


def _pooled(filled: list[Row]) -> list[Row]:
    kinds: dict[tuple[bool, bool], list[Row]] = {}
    for row in filled:
        kinds.setdefault((row.log, row.has_noise), []).append(row)
    pooled = []
    for alike in kinds.values():
        names = "places", "measured", "simulated", "residuals"
        joined: Any = {name: np.concatenate([vars(row)[name] for row in alike]) for name in names}
        title = f"{len(alike)} misfits" if len(alike) > 1 else alike[0].title
        pooled.append(replace(alike[0], title=title, **joined))
    return pooled


def size(filled: list[Row]) -> tuple[float, float]:
    """The inches that the rows need."""
    return 13.0 if any(row.is_complex for row in filled) else 9.5, 0.4 + 3.4 * len(filled)


def draw(filled: list[Row], figure: Figure) -> None:
    """Draw each row: one panel of values, or two of complex ones, and one of residuals."""
    columns = 2 if any(row.is_complex for row in filled) else 1
    places = figure.add_gridspec(len(filled), columns + 1, width_ratios=[1] * columns + [1.5])
    for down, row in enumerate(filled):
        for across, (name, measured, simulated, log) in enumerate(_parts(row)):
            axes = figure.add_subplot(places[down, across])
            axes.set_title(", ".join(filter(None, [row.title, name])))
            _values(axes, measured, simulated, log)
        _residuals(figure.add_subplot(places[down, -1]), row)
    if len(filled) > 1:
        residuals = np.concatenate([row.residuals for row in filled])
        figure.suptitle(f"all {len(residuals)} values: mean square {_mean_square(residuals)}")


def _parts(row: Row) -> list[tuple[str, Floats, Floats, bool]]:
    """The name of each real part, its measured and simulated values, and whether they are logs."""
    measured, simulated = row.measured, row.simulated
    if not row.is_complex:
        return [("", measured.real, simulated.real, row.log and bool(min(measured.real) > 0))]
    if not row.log:
        return [
            ("real part", measured.real, simulated.real, False),
            ("imaginary part", measured.imag, simulated.imag, False),
        ]
    phases = np.angle(measured)
    return [
        ("amplitude", np.abs(measured), np.abs(simulated), True),
        ("phase", phases, phases + np.angle(simulated / measured), False),
    ]


def _values(axes: Axes, measured: Floats, simulated: Floats, log: bool) -> None:
    x, y = (np.log(measured), np.log(simulated)) if log else (measured, simulated)
    distances = np.abs(x - y)
    near = ~_outlying(distances, np.ptp(y))
    shown = np.r_[x[near], y]
    margin = 0.06 * (np.ptp(shown) or np.abs(shown).max() or 1.0)
    limits = np.array([shown.min() - margin, shown.max() + margin])
    low, high = np.exp(limits) if log else limits
    if log:
        axes.set(xscale="log", yscale="log")
        axes.tick_params(which="minor", labelsize=7)
        axes.tick_params("x", which="minor", labelrotation=45)
    axes.set(xlim=(low, high), ylim=(low, high), xlabel="measured", ylabel="simulated")
    axes.plot([low, high], [low, high], c="grey", lw=1)
    within = (low <= measured) & (measured <= high)
    axes.plot(measured[within], simulated[within], "o", ms=_dot(len(x)), mew=0, label="values")
    for beyond, edge, marker in [(measured < low, low, "<"), (measured > high, high, ">")]:
        _mark(axes, np.full(beyond.sum(), edge), simulated[beyond], marker)


def _residuals(axes: Axes, row: Row) -> None:
    sizes, noise = np.abs(row.residuals), float(row.has_noise)
    far = _outlying(sizes, 10 * noise)
    reach = 1.1 * max(sizes[~far].max(), 3 * noise) or 1.0
    series = {"residuals": row.residuals.real}
    if row.is_complex:
        names = ("amplitude", "phase") if row.log else ("real part", "imaginary part")
        series = dict(zip(names, (row.residuals.real, row.residuals.imag), strict=True))
    axes.axhline(0, c="grey", lw=1)
    if row.has_noise:
        axes.axhspan(-1, 1, color="grey", alpha=0.15, lw=0)
    for name, values in series.items():
        within = np.abs(values) <= reach
        axes.plot(row.places[within], values[within], "o", ms=_dot(len(sizes)), mew=0, label=name)
        for beyond, edge, marker in [(values < -reach, -reach, "v"), (values > reach, reach, "^")]:
            _mark(axes, row.places[beyond], np.full(beyond.sum(), edge), marker)
    if row.is_complex:
        axes.legend(fontsize=8)
    title = f"mean square {_mean_square(sizes)}"
    if far.any():
        outliers = "1 outlier" if far.sum() == 1 else f"{far.sum()} outliers"
        title += f"; {_mean_square(sizes[~far])} without {outliers}"
    ylabel = "residual / noise" if row.has_noise else "residual"
    axes.set(ylim=(-reach, reach), xlabel="index of the value", ylabel=ylabel)
    axes.set_title(title, pad=9)
    axes.locator_params("x", integer=True, min_n_ticks=1)


def _outlying(sizes: Floats, allowed: float) -> Mask:
    """Which sizes are far beyond the median one, and beyond what is allowed in any case."""
    positive = np.sort(sizes[sizes > 0])
    median = positive[(len(positive) - 1) // 2] if len(positive) else 0.0
    return np.asarray(sizes > max(_FAR * median, allowed))


def _mark(axes: Axes, x: Any, y: Any, marker: str) -> None:
    """Point to values that are off the scale, from its edge."""
    if len(x):
        axes.plot(x, y, marker, c="C3", ms=6, clip_on=False, label="_off the scale")


def _mean_square(residuals: Floats) -> str:
    with np.errstate(over="ignore"):
        return f"{np.mean(np.abs(residuals) ** 2):.3g}"


def _dot(count: int) -> float:
    return float(np.clip(60 / np.sqrt(count), 2, 5))
