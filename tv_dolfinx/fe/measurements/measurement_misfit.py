"""The misfit of a measurement."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from ...errors import InputError
from ...interface.facade import inside
from ...interface.read_once import note
from ...misfits.losses import Loss, SquaredLoss
from ...misfits.measured import MeasuredTerm
from ...misfits.readings import Readings
from ...misfits.sums import BuiltInMisfit
from ..backend.implementation import BACKEND
from .measurement import Measurement
from .noise import WIDTH, read_noise


class MeasurementMisfit(BuiltInMisfit[MeasuredTerm]):
    """Half of ``r @ inverse(covariance) @ r``, where r is a measurement less its values.

    Collective. Every rank passes all values. It can be added to other misfits with ``+``, and
    multiplied or divided by a number or a constant. A value is left out if its weight is zero, or
    if it, its weight or its std is masked (``numpy.ma``). It may then be NaN.

    Args:
        measurement: What was measured.
        values: The data, in the measurement's shape.
        std: The standard deviations of independent errors, in any shape that broadcasts to that.
        weights: Instead of ``std``, non-negative numbers in the place of ``1 / std**2``.
        covariance: Instead of either, a symmetric, positive definite array or SciPy sparse matrix
            for the flattened values. The rows and columns of masked values are ignored.
        loss: With ``"huber"``, each residual r, over its ``std``, costs ``r**2 / 2`` up to
            ``delta``, and ``delta * (abs(r) - delta / 2)`` beyond. It takes no covariance.
        delta: Where Huber's loss turns linear.
        transform: With ``"log"``, logarithms are compared, so ``std`` is a relative error. The
            problem is then not convex, and the start must simulate positive values. Complex values
            are compared by their log amplitude and their phase.

    Attributes:
        values: The data, which with their mask may be changed between solves.

    Raises:
        InputError: If the arrays do not fit, are not finite, or differ between ranks.
    """

    _settable = ("values",)
    _read_only = ("measurement",)
    _loss: Loss = SquaredLoss()

    def __init__(
        self,
        measurement: Measurement,
        values: npt.ArrayLike,
        *,
        std: npt.ArrayLike | None = None,
        weights: npt.ArrayLike | None = None,
        covariance: Any = None,
        loss: str = "squared",
        delta: float = 1.345,
        transform: str | None = None,
    ) -> None:
        if not isinstance(measurement, Measurement):
            raise InputError(
                f"measurement must be a Measurement, not {type(measurement).__name__}."
            )
        combination = inside(measurement)
        if not combination.places.size:
            raise InputError(f"measurement has no entries: its shape is {measurement.shape}.")
        comm, shape = combination.comm, measurement.shape
        cost, compared = read_noise(comm, self._loss, loss, delta, transform)
        if loss == "huber" and covariance is not None:
            raise InputError("Huber's loss is for independent errors: pass std, not covariance.")
        readings = Readings(comm, shape, values, weights, std, covariance, WIDTH, compared)
        self._inner = MeasuredTerm(combination, readings, cost)
        self.measurement, self.values = measurement, readings.values
        note(self, measurement, values=values, std=std, weights=weights)
        note(self, covariance=covariance, delta=delta)

    def _pass_on(self, name: str, value: object) -> None:
        self._inner.readings.values = value

    def residuals(self) -> np.ma.MaskedArray[Any, Any]:
        """Simulated less measured values, over their noise, for the present states. Collective.

        With ``transform="log"`` the logarithms are subtracted. With ``weights`` the differences are
        multiplied by their roots, and with a ``covariance`` by the inverse of its lower Cholesky
        factor. The loss plays no part, so an outlier has its full residual.

        Returns:
            A masked array in the shape of ``values``, the same on every rank, and masked where a
            value is left out. It is complex on a complex build.

        Raises:
            InputError: If a simulated value is not finite, or has no logarithm.
        """
        return self._inner.comparison(BACKEND).residuals
