"""The misfit of point sensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from ..common.analysis import checksum
from ..common.misfit import Parts, Term
from ..errors import InputError
from ..graph.arrays import Floats
from ..solvers.attributes import Guarded
from ..solvers.parallel import anywhere, shared_errors, total
from .backend import BACKEND
from .sampling import locate, sampling_matrix


class PointMisfit(Guarded, Term):
    """Half the weighted sum of ``(y(point) - value)**2`` over sensors. Collective.

    Every rank passes all sensors. It can be added to other misfits with ``+``.

    Args:
        y: The state, scalar or with several components.
        points: Shape ``(n, gdim)`` or ``(n, 3)``. A point on a facet or between ranks counts once.
        values: Shape ``(n,)``, or ``(n, components)`` for a state that has components.
        weights: Non-negative: one number, one for each sensor, or one for each value.
        std: Standard deviations in the same shapes, instead of ``weights = 1 / std**2``.

    Attributes:
        values: The data, which may be changed between solves.

    Raises:
        InputError: If the arrays do not fit or are not finite, or a point is outside the mesh.
    """

    _settable = ("values",)

    def __init__(
        self,
        y: Any,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | None = None,
        std: npt.ArrayLike | None = None,
    ) -> None:
        msh = BACKEND.space(y, "y").mesh
        self._functions, self._comm = [y], msh.comm
        with shared_errors(self._comm):
            padded = _read_points(points, msh.geometry.dim)
            self._shape = (len(padded), int(np.prod(y.ufl_shape)))
            self.values = _array(values, "values")
            self._table(self.values, "values")
            table = self._read_weights(weights, std)
        self._require_same(padded, "points")
        self._require_same(table, "weights and std")
        self._mine, cells = locate(msh, padded)
        self._matrix = sampling_matrix(y, padded[self._mine], cells)
        self._weights = table[self._mine].ravel()
        self._refresh()

    def sample(self, function: Any) -> Floats:
        """A function in the state's space at the sensors, shaped like ``values``. Collective."""
        if BACKEND.space(function, "function") != self._functions[0].function_space:
            raise InputError("function must be in the state's space.")
        samples = np.zeros(self._shape)
        samples[self._mine] = self._matrix.dot(BACKEND.read(function)).reshape(-1, self._shape[1])
        return np.reshape(total(self._comm, samples), np.shape(self.values))

    def _read_weights(self, weights: Any, std: Any) -> Floats:
        if weights is not None and std is not None:
            raise InputError("Pass weights or std, not both.")
        name, given = ("weights", weights) if std is None else ("std", std)
        array = _array(1.0 if given is None else given, name)
        if array.shape in ((), self._shape[:1]):
            array = np.broadcast_to(array.reshape(-1, 1), self._shape)
        table = self._table(array, name)
        if (table < 0).any() or (std is not None and (table == 0).any()):
            raise InputError(f"{name} must be {'non-negative' if std is None else 'positive'}.")
        return table if std is None else table**-2

    def _table(self, array: Floats, name: str) -> Floats:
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

    def _require_same(self, array: Floats, name: str) -> None:
        if anywhere(self._comm, self._comm.bcast(checksum(array)) != checksum(array)):
            raise InputError(
                f"{name} must be the same on all ranks: give every rank all sensors, and seed "
                "or broadcast random numbers."
            )

    def _refresh(self) -> int:
        with shared_errors(self._comm):
            table = self._table(_array(self.values, "values"), "values")
        self._require_same(table, "values")
        self._data = table[self._mine].ravel()
        return 0

    def _value(self, parts: Parts) -> float:
        residual = self._matrix.dot(parts[0]) - self._data
        return float(total(self._comm, self._weights @ residual**2)) / 2

    def _gradient(self, parts: Parts) -> Parts:
        residual = self._matrix.dot(parts[0]) - self._data
        return [self._matrix.transposed_dot(self._weights * residual)]

    def _hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        def apply(blocks: Parts) -> Parts:
            samples = self._weights * self._matrix.dot(blocks[0])
            return [np.stack([self._matrix.transposed_dot(row) for row in samples])]

        return apply


def _array(given: Any, name: str) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        array = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        position = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise InputError(f"{name} must be finite, but entry {position} is NaN or inf.")
    return array


def _read_points(points: Any, gdim: int) -> Floats:
    array = _array(points, "points")
    if array.ndim == 1 and gdim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] not in (gdim, 3) or not len(array):
        raise InputError(
            f"points must have shape (n, {gdim}) or (n, 3) with n >= 1, not {array.shape}."
        )
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))
