"""Noticing that a run fits noise: its regions keep multiplying while J hardly falls, or they
are nearly as many as the data.
"""

from __future__ import annotations

from collections.abc import Sequence

from .iterate import Iterate
from .result import Iteration

# The regions are many if they outnumber this share of the cells, which is held between two counts.
_SHARE, _LEAST, _MOST = 0.05, 300, 5_000
# They multiply if they have grown by this factor while J has fallen by this share.
_GROWTH, _LITTLE = 2.0, 0.3
_ADVICE = "It goes on, but a larger alpha would end sooner, and probably with a better answer."


def advice_on_noise(history: Sequence[Iteration], iterate: Iterate) -> str:
    """What to tell the user, if the last iterations look like that; or else nothing."""
    model, regions = iterate.point.work.model, iterate.regions
    last, many = history[-1], min(max(_SHARE * model.layout.size, _LEAST), _MOST)
    if len(history) < 5 or last.regions < many or last.regions <= history[-2].regions:
        return ""
    if not model.has_measurements:
        return ""  # It may well be a control problem or a design, which has no noise.
    # A cost on the control gives many regions, whatever the noise, and so does a sloped bound.
    free = model.feasible.free(regions)
    if model.control_slice is not None or free.mean() < 0.5:
        return ""
    count = model.misfit.num_residuals
    if count and free.sum() > count / 2:
        return (
            f"This run may be fitting noise: it has {last.regions} regions for {count} "
            f"measurements, and they still multiply. {_ADVICE}"
        )
    level = last.objective + _LITTLE * abs(last.objective)
    first = next(row for row in history if row.objective <= level)
    if last.regions < _GROWTH * first.regions:
        return ""
    return (
        f"This run may be fitting noise: the regions have grown from {first.regions} to "
        f"{last.regions}, while J has fallen by less than {_LITTLE:.0%}. {_ADVICE}"
    )
