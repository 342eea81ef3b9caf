"""The misfit of point sensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from ..errors import InputError
from ..forms.watch import checksum
from ..graph.arrays import Floats, Mask
from ..handles import Function
from ..interface import validation
from ..misfits.contract import Parts, Term
from ..misfits.sums import BuiltInMisfit
from ..parallel.sharing import anywhere, shared_errors, total
from .backend import BACKEND
from .facets import is_quadrature
from .sampling import locate, sampling_matrix

_NOT_FINITE = "is NaN or inf. To leave it out, mask it or give it a weight of zero"


class PointTerm(Term):
    """See `PointMisfit`."""

    def __init__(
        self, y: Function, points: npt.ArrayLike, values: npt.ArrayLike,
        weights: npt.ArrayLike | None, std: npt.ArrayLike | None,
    ) -> None:  # fmt: skip
        space = BACKEND.space(y, "y")
        msh = space.mesh
        if is_quadrature(space.ufl_element()):
            raise InputError("y is in a quadrature space, which has no values at other points.")
        self.functions, self._comm = [y], msh.comm
        with shared_errors(self._comm):
            padded, absent = _read_points(points, msh.geometry.dim)
            self._shape = (len(padded), int(np.prod(y.ufl_shape)))
            data, mask = validation.masked_array(values, "values")
            self._table(data, "values")
            self.values: Any = np.ma.array(data, mask=mask) if _can_mask(values, mask) else data
            self._name = "weights" if std is None else "std"
            self._given = np.where(absent[:, None], 0.0, self._read_weights(weights, std))
            unknown = ~np.isfinite(padded).all(axis=1)
            _require_none(unknown & self._given.any(axis=1), "points must be finite", _NOT_FINITE)
            padded[absent | unknown] = np.nan
        self._require_same(padded, "points")
        self._require_same(self._given, "weights and std")
        self._placed = ~(absent | unknown)
        self._mine, cells = locate(msh, padded)
        self._matrix = sampling_matrix(y, padded[self._mine], cells)
        self._revision, self._used = 0, np.empty(0)
        self.refresh()

    def sample(self, function: Function) -> Floats:
        if BACKEND.space(function, "function") != self.functions[0].function_space:
            raise InputError("function must be in the state's space.")
        samples = np.zeros(self._shape)
        samples[self._mine] = self._matrix.dot(BACKEND.read(function)).reshape(-1, self._shape[1])
        samples[~self._placed] = np.nan
        return np.reshape(total(self._comm, samples), self._read_values()[0])

    def _read_weights(self, weights: Any, std: Any) -> Floats:
        """The weight of each value: zero if masked, and negative or NaN if invalid."""
        if weights is not None and std is not None:
            raise InputError("Pass weights or std, not both.")
        given = weights if std is None else std
        array, mask = validation.masked_array(1.0 if given is None else given, self._name)
        if std is not None:
            with np.errstate(divide="ignore", over="ignore"):
                array = np.where(array <= 0, -1.0, array**-2)
        array = np.where(mask, 0.0, np.where(np.isfinite(array), array, np.nan))
        if array.shape in ((), self._shape[:1]):
            array = np.broadcast_to(array.reshape(-1, 1), self._shape)
        return self._table(array, self._name)

    def _read_values(self) -> tuple[tuple[int, ...], Floats, Floats]:
        """The shape of ``values``, and tables of the data and of the weights, zero where masked."""
        with shared_errors(self._comm):
            data, mask = validation.masked_array(self.values, "values")
            table = self._table(data, "values")
        return data.shape, table, np.where(mask.reshape(self._shape), 0.0, self._given)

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

    def refresh(self) -> int:
        _, table, weights = self._read_values()
        table = np.where(weights == 0, 0.0, table)
        with shared_errors(self._comm):
            sign = "positive" if self._name == "std" else "non-negative"
            _require_none(weights < 0, f"{self._name} must be {sign}", "is not")
            _require_none(np.isnan(weights), f"{self._name} must be finite", _NOT_FINITE)
            _require_none(~np.isfinite(table), "values must be finite", _NOT_FINITE)
        self._require_same(table, "values")
        self._require_same(weights, "The mask of values")
        self._data, self._weights = table[self._mine].ravel(), weights[self._mine].ravel()
        if not np.array_equal(weights, self._used):
            self._revision, self._used = self._revision + 1, weights
        return self._revision

    def value(self, parts: Parts) -> float:
        residual = self._matrix.dot(parts[0]) - self._data
        return float(total(self._comm, self._weights @ residual**2)) / 2

    def gradient(self, parts: Parts) -> Parts:
        residual = self._matrix.dot(parts[0]) - self._data
        return [self._matrix.transposed_dot(self._weights * residual)]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        def apply(blocks: Parts) -> Parts:
            samples = self._weights * self._matrix.dot(blocks[0])
            return [np.stack([self._matrix.transposed_dot(row) for row in samples])]

        return apply


class PointMisfit(BuiltInMisfit[PointTerm]):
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

    Attributes:
        values: The data, which with their mask may be changed between solves.

    Raises:
        InputError: If the arrays do not fit or are not finite, or a point is outside the mesh.
    """

    _settable = ("values",)

    def __init__(
        self,
        y: Function,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | None = None,
        std: npt.ArrayLike | None = None,
    ) -> None:
        self._inner = PointTerm(y, points, values, weights, std)
        self.values = self._inner.values

    def _pass_on(self, name: str, value: object) -> None:
        self._inner.values = value

    def sample(self, function: Function) -> Floats:
        """A function in the state's space at the sensors, shaped like ``values``. Collective.

        A sensor without a position gives NaN.
        """
        return self._inner.sample(function)


def _can_mask(given: Any, mask: Mask) -> bool:
    return isinstance(given, np.ma.MaskedArray) or bool(mask.any())


def _require_none(faulty: Mask, rule: str, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{rule}, but entry {np.argwhere(faulty)[0, 0]} {fault}.")


def _read_points(points: Any, gdim: int) -> tuple[Floats, Mask]:
    """Three coordinates for each point, and whether any of them is masked."""
    array, mask = validation.masked_array(points, "points")
    if array.ndim == 1 and gdim == 1:
        array, mask = array[:, None], mask[:, None]
    if array.ndim != 2 or array.shape[1] not in (gdim, 3) or not len(array):
        raise InputError(
            f"points must have shape (n, {gdim}) or (n, 3) with n >= 1, not {array.shape}."
        )
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1]))), np.asarray(mask.any(axis=1))
