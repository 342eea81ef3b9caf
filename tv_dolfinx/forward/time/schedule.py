"""A control on a mesh of times, and its exact integral over each time step."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.backend import Backend
from ...forms.dual_graph import cell_volumes
from ...handles import Function
from ...linalg.matrix import Matrix

# The rounding of a time, as a part of the largest one.
_ROUNDING = 1e-13


def step_integrals(backend: Backend, control: Function, part: int, times: Floats) -> Matrix:
    """Takes the whole ``control`` to the integrals of one part between ``times``. Collective.

    Every rank has all the rows.
    """
    name = f"control[{part}]" if blocks.is_listed(control) else "The control"
    space = backend.space(blocks.parts(control)[part], name)
    if backend.dimension(space) != 1 or not backend.is_dg0(space):
        raise InputError(f"{name} is in schedules, so it must be scalar and on an interval mesh.")
    cells = np.column_stack([backend.midpoints(space), cell_volumes(backend, space)])
    cells = np.concatenate(backend.comm(space).allgather(cells))
    if cells[:, 1:3].any():
        raise InputError(f"{name} is in schedules, so its mesh must lie on the first axis.")
    order = np.argsort(cells[:, 0])
    centres, lengths = cells[order, 0], cells[order, 3]
    starts, ends = centres - lengths / 2, centres + lengths / 2
    rounding = _ROUNDING * max(times[-1], np.abs(centres).max(initial=0.0))
    _require_cover(starts, ends, times[-1], rounding, name)

    knots = np.union1d(times, starts[(starts > 0) & (starts < times[-1])])
    middles, spans = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    middles, spans = middles[spans > rounding], spans[spans > rounding]
    steps = np.searchsorted(times, middles) - 1
    owners = order[(np.searchsorted(starts, middles) - 1).clip(0)]
    numbering = blocks.numbering(backend, control)
    entries = spans, (steps, numbering.in_whole(part, owners))
    shape = len(times) - 1, numbering.layout.size
    return Matrix(scipy.sparse.csr_matrix(entries, shape=shape), numbering.layout)


def _require_cover(starts: Floats, ends: Floats, last: float, rounding: float, name: str) -> None:
    if (ends[:-1] > starts[1:] + rounding).any():
        raise InputError(f"{name} is on a mesh of times whose cells overlap.")
    holes = np.clip([np.append(0.0, ends), np.append(starts, last)], 0.0, last).T
    for begin, end in holes[holes[:, 1] > holes[:, 0] + rounding][:1]:
        raise InputError(
            f"{name} is on a mesh of times that does not cover the run, from 0 to steps * dt = "
            f"{last:.15g}: it has no cell between {begin:.15g} and {end:.15g}."
        )
