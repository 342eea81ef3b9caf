"""Measured values and their noise. Every rank holds all of them."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from ..core.arrays import Floats, Mask
from ..errors import InputError
from ..forms.checksums import checksum
from ..forms.pairs import as_pairs, real_matrix
from ..interface import validation
from ..parallel.sharing import differs, shared_errors
from .transforms import Transform

NOT_FINITE = "is NaN or inf. To leave it out, mask it or give it a weight of zero"


class Readings:
    """The data of a misfit. Collective, as are the methods.

    Attributes:
        comm: The ranks.
        values: The user's array, which may be replaced or changed.
        weights: One for each value: zero if it is left out, and negative or NaN if invalid.
        covariance: That of the flattened values, as an array or a sparse matrix, or None.
        width: How many real numbers each value is: two if the measurement is complex.
        transform: What is compared of them.
        has_noise: Whether the size of their noise was given, by ``std`` or ``covariance``.
    """

    def __init__(
        self, comm: MPI.Comm, shape: tuple[int, ...], values: Any, weights: Any, std: Any,
        covariance: Any, width: int, transform: Transform,
    ) -> None:  # fmt: skip
        self.comm, self._shape, self.width, self.transform = comm, shape, width, transform
        self.has_noise = std is not None or covariance is not None
        self._name = "weights" if std is None else "std"
        with shared_errors(comm):
            data, mask = validation.masked_array(values, "values", width == 2)
            self._fitted(data, "values")
            can_mask = isinstance(values, np.ma.MaskedArray) or mask.any()
            self.values: Any = np.ma.array(data, mask=mask) if can_mask else data
            if weights is not None and std is not None:
                raise InputError("Pass weights or std, not both.")
            if covariance is not None and not (weights is None and std is None):
                raise InputError(f"Pass {self._name} or covariance, not both.")
            self.weights = self._spread(_weights(weights, std, self._name))
            self.covariance = None if covariance is None else _square(covariance, data.size, width)
        require_same(comm, self.covariance, "covariance")

    def given(self) -> tuple[Floats, Mask]:
        """The present values and their mask, in the user's shape."""
        with shared_errors(self.comm):
            data, mask = validation.masked_array(self.values, "values", self.width == 2)
            self._fitted(data, "values")
        return data, mask

    def read(self) -> tuple[Floats, Floats]:
        """The present values and their weights, flat, and both zero where one is left out.

        Complex values come as pairs of real ones, each with the weight.
        """
        data, mask = self.given()
        weights = np.where(mask.reshape(self._shape), 0.0, self.weights)
        data = np.where(weights == 0, 0.0, data.reshape(self._shape))
        with shared_errors(self.comm):
            sign = "positive" if self._name == "std" else "non-negative"
            self._require_none(weights < 0, f"{self._name} must be {sign}", "is not")
            self._require_none(np.isnan(weights), f"{self._name} must be finite", NOT_FINITE)
            self._require_none(~np.isfinite(data), "values must be finite", NOT_FINITE)
            outside = (weights > 0) & ~self.transform.admits(data)
            rule = f"With this transform, values must be {self.transform.domain}"
            self._require_none(outside, rule, "is not. Mask it to leave it out")
        require_same(self.comm, self.weights, "weights and std")
        require_same(self.comm, data, "values")
        require_same(self.comm, weights, "The mask of values")
        flat = as_pairs(data.ravel()) if self.width == 2 else data.ravel()
        return flat, np.repeat(weights.ravel(), self.width)

    def _fitted(self, array: Floats, name: str) -> Floats:
        if array.shape != self._shape:
            raise InputError(
                f"{name} must have the measurement's shape {self._shape}, not {array.shape}."
            )
        return array

    def _spread(self, weights: Floats) -> Floats:
        try:
            return np.broadcast_to(weights, self._shape)
        except ValueError:
            raise InputError(
                f"{self._name} has shape {weights.shape}, which does not broadcast to the "
                f"measurement's shape {self._shape}."
            ) from None

    def _require_none(self, faulty: Mask, rule: str, fault: str) -> None:
        require_none(faulty, rule, fault)


def require_none(faulty: Mask, rule: str, fault: str) -> None:
    if faulty.any():
        index = tuple(np.argwhere(np.atleast_1d(faulty))[0].tolist())
        raise InputError(f"{rule}, but entry {index if len(index) > 1 else index[0]} {fault}.")


def require_same(comm: MPI.Comm, array: Any, name: str) -> None:
    """Refuse an array, a sparse matrix or None that differs between ranks. Collective."""
    if comm.size == 1:
        return
    parts = [] if array is None else [array]
    if scipy.sparse.issparse(array):
        parts = [array.data, array.indices, array.indptr]
    digest = np.shape(array), [checksum(part) for part in parts]
    if differs(comm, digest):
        raise InputError(
            f"{name} must be the same on all ranks: give every rank all sensors, and seed "
            "or broadcast random numbers."
        )


def read_matrix(given: Any, name: str, or_complex: bool = False) -> Any:
    """A copy of an array, or of a SciPy matrix as sorted rows."""
    if not scipy.sparse.issparse(given):
        return validation.array(given, name, or_complex)
    rows = scipy.sparse.csr_matrix(given, copy=True)
    rows.data = validation.array(rows.data, name, or_complex)
    rows.sum_duplicates()
    return rows


def whitening(covariance: Any, kept: Mask) -> Any:
    """R such that ``R.T @ R`` inverts the covariance of the kept values, and is zero for the rest.

    It is sparse if the values fall into many independent groups.
    """
    index = np.flatnonzero(kept)
    marginal = covariance[index][:, index]
    sparse = scipy.sparse.issparse(marginal)
    if not np.isfinite(marginal.data if sparse else marginal).all():
        raise InputError("covariance must be finite, apart from the entries of masked values.")
    positive = np.ones(len(kept), dtype=np.bool_)
    positive[index] = marginal.diagonal() > 0
    require_none(~positive, "The diagonal of covariance must be positive", "is not")
    groups = [np.arange(len(index))]
    if sparse or not marginal[:1].all():
        pattern = scipy.sparse.csr_matrix(marginal != 0)
        labels = scipy.sparse.csgraph.connected_components(pattern, directed=False)[1]
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    blocks = [_inverse_factor(marginal[group][:, group]) for group in groups if len(group)]
    places, shape = [index[group] for group in groups if len(group)], (len(kept), len(kept))
    if blocks and 10 * sum(block.size for block in blocks) < len(kept) ** 2:
        order = np.concatenate(places)
        packed = scipy.sparse.block_diag(list(map(scipy.sparse.coo_matrix, blocks)), "coo")
        return scipy.sparse.csr_matrix((packed.data, (order[packed.row], order[packed.col])), shape)
    whole = np.zeros(shape)
    for place, block in zip(places, blocks, strict=True):
        whole[np.ix_(place, place)] = block
    return whole


def _inverse_factor(block: Any) -> Floats:
    """The inverse of the Cholesky factor of a covariance with a positive diagonal."""
    block = block.toarray() if scipy.sparse.issparse(block) else block
    std = np.sqrt(block.diagonal())
    correlation = block / std / std[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-10:
        raise InputError("covariance must be symmetric.")
    factor, failed = scipy.linalg.lapack.dpotrf(correlation, lower=True)
    if not failed:
        inverse, failed = scipy.linalg.lapack.dtrtri(factor, lower=True)
    # A singular matrix can have pivots that are positive by rounding.
    if failed or not np.vdot(inverse, inverse) < 1e13:
        raise InputError(
            "covariance must be positive definite, but some combination of the values that are "
            "not masked has no variance. Add the variance of their own noise to the diagonal."
        )
    return np.asarray(inverse / std)


def _weights(weights: Any, std: Any, name: str) -> Floats:
    given = weights if std is None else std
    array, mask = validation.masked_array(1.0 if given is None else given, name)
    if std is not None:
        with np.errstate(divide="ignore", over="ignore"):
            array = np.where(array <= 0, -1.0, array**-2)
    return np.where(mask, 0.0, np.where(np.isfinite(array), array, np.nan))


def _square(covariance: Any, size: int, width: int) -> Any:
    matrix = read_matrix(covariance, "covariance", width == 2)
    if matrix.shape != (size, size):
        raise InputError(
            f"covariance must have shape {(size, size)}, with a row and a column for each of the "
            f"flattened values, not {matrix.shape}."
        )
    if width == 1:
        return matrix
    pairs = real_matrix([matrix, 1j * matrix], paired_rows=True)
    return pairs if scipy.sparse.issparse(matrix) else pairs.toarray()
