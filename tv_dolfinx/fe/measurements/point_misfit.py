"""The misfit of point sensors."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ...core.arrays import Floats, Mask
from ...errors import InputError
from ...handles import Function
from ...interface.read_once import note
from ...misfits.losses import Loss, SquaredLoss
from ...misfits.measured import MeasuredTerm
from ...misfits.readings import NOT_FINITE, Readings, require_none
from ...misfits.sensing import Combination, Sampled
from ...misfits.sums import BuiltInMisfit
from ...misfits.transforms import Transform
from ...parallel.sharing import shared_errors
from ..backend.implementation import BACKEND
from .instruments import at_points, read_points
from .noise import WIDTH, read_noise


class _Table(Readings):
    """Readings with a row for each sensor and a column for each component."""

    def __init__(
        self, comm: MPI.Comm, absent: Mask, width: int, values: Any, weights: Any, std: Any,
        transform: Transform,
    ) -> None:  # fmt: skip
        super().__init__(comm, (len(absent), width), values, weights, std, None, WIDTH, transform)
        self.weights = np.where(absent[:, None], 0.0, self.weights)

    def _fitted(self, array: Floats, name: str) -> Floats:
        count, width = self._shape
        if array.shape[:1] != (count,):
            raise InputError(
                f"points and {name} must have the same length, but there are {count} points "
                f"and {name} has shape {array.shape}."
            )
        if array.size != count * width:
            raise InputError(
                f"{name} must have shape {self._shape} for a state with {width} component(s), "
                f"not {array.shape}."
            )
        return array.reshape(self._shape)

    def _spread(self, weights: Floats) -> Floats:
        if weights.shape in ((), self._shape[:1]):
            weights = np.broadcast_to(weights.reshape(-1, 1), self._shape)
        return self._fitted(weights, self._name)

    def _require_none(self, faulty: Mask, rule: str, fault: str) -> None:
        require_none(np.asarray(faulty.any(axis=1)), rule, fault)


class PointMisfit(BuiltInMisfit[MeasuredTerm]):
    """Half the weighted sum of ``(y(point) - value)**2`` over sensors. Collective.

    Every rank passes all sensors. It can be added to other misfits with ``+``, and multiplied or
    divided by a number or a constant. A value is left out if its weight is zero, or if it, its
    point, its weight or its std is masked (``numpy.ma``). It may then be NaN.

    Args:
        y: The state, scalar or with several components.
        points: Shape ``(n, gdim)`` or ``(n, 3)``. A point on a facet or between ranks counts once.
        values: Shape ``(n,)``, or ``(n, components)`` for a state that has components.
        weights: Non-negative: one number, one for each sensor, or one for each value.
        std: Standard deviations in the same shapes, instead of ``weights = 1 / std**2``.
        loss: As for `MeasurementMisfit`.
        delta: As for `MeasurementMisfit`.
        transform: As for `MeasurementMisfit`.

    Attributes:
        values: The data, which with their mask may be changed between solves.

    Raises:
        InputError: If the arrays do not fit or are not finite, or a point is outside the mesh.
    """

    _settable = ("values",)
    _loss: Loss = SquaredLoss()

    def __init__(
        self,
        y: Function,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | None = None,
        std: npt.ArrayLike | None = None,
        loss: str = "squared",
        delta: float = 1.345,
        transform: str | None = None,
    ) -> None:
        msh = BACKEND.space(y, "y").mesh
        with shared_errors(msh.comm):
            padded, absent = read_points(points, msh.geometry.dim)
        width = int(np.prod(y.ufl_shape))
        cost, compared = read_noise(msh.comm, self._loss, loss, delta, transform)
        table = _Table(msh.comm, absent, width, values, weights, std, compared)
        unknown = ~np.isfinite(padded).all(axis=1)
        with shared_errors(msh.comm):
            require_none(unknown & table.weights.any(axis=1), "points must be finite", NOT_FINITE)
        self._unplaced = absent | unknown
        padded[self._unplaced] = np.nan
        (self._source,) = at_points(y, [y], padded)
        combination = Combination.of([self._source], table.weights.shape)
        self._inner = MeasuredTerm(combination, table, cost, local=True)
        self.values = table.values
        note(self, points=points, values=values, weights=weights, std=std, delta=delta)

    def _pass_on(self, name: str, value: object) -> None:
        self._inner.readings.values = value

    def residuals(self) -> np.ma.MaskedArray[Any, Any]:
        """The present state at the sensors less ``values``, over their noise. Collective.

        See `MeasurementMisfit.residuals`.
        """
        return self._inner.comparison(BACKEND).residuals

    def sample(self, function: Function) -> Floats:
        """A function in the state's space at the sensors, shaped like ``values``. Collective.

        A sensor without a position gives NaN.
        """
        if BACKEND.space(function, "function") != self._source.function.function_space:
            raise InputError("function must be in the state's space.")
        shape = self._inner.readings.weights.shape
        samples = Combination.of([Sampled(function, self._source.instrument)], shape).sample(
            BACKEND
        )
        samples[self._unplaced] = np.nan
        return samples.reshape(self._inner.readings.given()[0].shape)
