"""What an unknown number brings to the penalty: a node without edges, and its bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms.backend import Backend
from ..graph.weighted import Graph
from ..handles import Constant, Expression
from .limits import read_limits


class NumberCost:
    """As `ControlCost`, for a constant. It counts as one cell of measure one. Collective."""

    boundary, sparsity = False, 0.0

    def __init__(self, backend: Backend, constant: Constant, bounds: Any) -> None:
        self._comm, self._bounds = backend.comm(backend.space(constant, "control")), bounds
        self._cells = 0 if self._comm.rank else 1
        self._shape = constant.ufl_shape
        self.components = int(np.prod(self._shape))
        none = np.empty(0, dtype=np.int32)
        self.facets = self.adjacency = Graph(self._cells, none, none, np.empty(0))
        self.volumes = np.ones(self._cells)
        self.weights: list[Expression] = []
        self._revision, self._limits = 0, np.empty(0)

    def refresh(self) -> int:
        try:
            limits = read_limits(self._comm, self._bounds, self._shape, "the pair of bounds")
        except InputError as error:
            raise InputError(
                f"The bounds of a constant must be a pair of numbers, or of arrays in its shape, "
                f"in a list with a pair or None for each control. {error}"
            ) from None
        if not np.array_equal(limits, self._limits):
            self._revision, self._limits = self._revision + 1, limits
        return self._revision

    def limits(self) -> list[Floats]:
        return [np.tile(side, (self._cells, 1)) for side in self._limits]

    def identities(self) -> tuple[Floats, Ints]:
        return np.zeros((self._cells, 3)), np.zeros(self._cells, dtype=np.int64)
