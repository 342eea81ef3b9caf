"""What an unknown number brings to the penalty: a node without edges, and its bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms.backend import Backend
from ..graph.weighted import Graph
from ..handles import Constant, Expression
from ..interface import validation
from ..parallel.sharing import differs, shared_errors


class NumberCost:
    """As `ControlCost`, for a constant. It counts as one cell of measure one. Collective."""

    boundary, sparsity = False, 0.0

    def __init__(self, backend: Backend, constant: Constant, bounds: Any) -> None:
        self._comm, self._bounds = backend.comm(backend.space(constant, "control")), bounds
        self._cells = 0 if self._comm.rank else 1
        self.components = int(np.prod(constant.ufl_shape))
        none = np.empty(0, dtype=np.int32)
        self.facets, self.volumes = (
            Graph(self._cells, none, none, np.empty(0)),
            np.ones(self._cells),
        )
        self.weights: list[Expression] = []
        self._revision, self._limits = 0, np.empty(0)

    def refresh(self) -> int:
        with shared_errors(self._comm):
            limits = self._read()
        if differs(self._comm, limits):
            raise InputError("bounds must be the same on all ranks.")
        if not np.array_equal(limits, self._limits):
            self._revision, self._limits = self._revision + 1, limits
        return self._revision

    def limits(self) -> list[Floats]:
        return [np.tile(side, (self._cells, 1)) for side in self._limits]

    def identities(self) -> tuple[Floats, Ints]:
        return np.zeros((self._cells, 3)), np.zeros(self._cells, dtype=np.int64)

    def _read(self) -> Floats:
        """A row of lower bounds and one of upper bounds."""
        try:
            lower, upper = (None, None) if self._bounds is None else self._bounds
            pair = -np.inf if lower is None else lower, np.inf if upper is None else upper
            sides = [validation.array(side, "bounds").reshape(-1) for side in pair]
            limits = np.array([np.broadcast_to(side, self.components) for side in sides])
        except (TypeError, ValueError, NotImplementedError):
            raise InputError(
                "The bounds of a constant must be a pair of numbers, or of arrays in its shape. "
                "Give bounds as a list, with a pair or None for each control."
            ) from None
        if not ((limits[0] <= limits[1]) & (limits[0] < np.inf) & (limits[1] > -np.inf)).all():
            raise InputError(f"bounds are crossed, or admit no finite value: {self._bounds!r}.")
        return limits
