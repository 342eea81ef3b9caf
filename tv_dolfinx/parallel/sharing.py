"""Collective building blocks: shared errors, and data that the root gathers."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..core.arrays import Floats
from ..errors import InputError, TVError


def portable(error: BaseException) -> BaseException:
    """The error itself if it can be sent to another rank, otherwise its description."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return TVError(f"{type(error).__name__}: {error}")
    return error


@contextmanager
def shared_errors(
    comm: MPI.Comm, kind: type[TVError] | None = None, source: str = ""
) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    Args:
        comm: The ranks.
        kind: If given, the error becomes one of this class that names ``source``.
        source: The user's code that the block runs.
    """
    error: BaseException | None = None
    try:
        yield
    except Exception as raised:
        error = raised
        if kind is not None:
            error = kind(f"{source} raised {type(raised).__name__} on rank {comm.rank}: {raised}")
            error.__cause__ = raised
    if not anywhere(comm, error is not None):
        return
    errors = comm.allgather(None if error is None else portable(error))
    try:
        raise error or next(other for other in errors if other is not None)
    finally:
        del error, errors  # A cycle through the traceback would keep communicators alive.


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether ``condition`` holds on some rank. Collective."""
    return bool(condition) if comm.size == 1 else bool(total(comm, float(bool(condition))))


def differs(comm: MPI.Comm, value: Any) -> bool:
    """Whether any rank has another value than the root. Arrays must have one shape. Collective."""
    return anywhere(comm, np.any(comm.bcast(value) != value))


def total(comm: MPI.Comm, local: Any) -> Any:
    """The sum over the ranks of a number or an array. Collective."""
    summed = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed if summed.ndim else float(summed)


def concatenated(comm: MPI.Comm, local: Floats) -> Floats:
    """The arrays of all ranks, joined along their last axis. Collective."""
    return local if comm.size == 1 else np.concatenate(comm.allgather(local), axis=-1)


def require_finite(comm: MPI.Comm, values: Floats | float, what: str) -> None:
    """Raise `InputError` on every rank if a value on any is NaN or infinite. Collective."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise InputError(f"{what} must be finite, but has NaN or inf in it. Check its data.")


class Layout:
    """Items spread over the ranks, numbered by rank and then in local order. Collective."""

    def __init__(self, comm: MPI.Comm, local_size: int) -> None:
        self.comm, self.local_size = comm, int(local_size)
        counts = [self.local_size] if comm.size == 1 else comm.allgather(self.local_size)
        self.counts, self.starts = np.array(counts), np.array([0, *accumulate(counts)])
        self.size = int(self.starts[-1])

    def gather(self, local: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """All items on the root, and none elsewhere. An item is a row of ``local``."""
        if self.comm.size == 1:
            return local
        is_root = self.comm.rank == 0
        whole = np.empty((self.size if is_root else 0, *local.shape[1:]), dtype=local.dtype)
        counts = self.counts * int(np.prod(local.shape[1:]))
        self.comm.Gatherv(np.ascontiguousarray(local), (whole, counts) if is_root else None)
        return whole

    def scatter(self, whole: npt.NDArray[Any] | None, dtype: npt.DTypeLike) -> npt.NDArray[Any]:
        """This rank's part of the root's array, whose entries past ``size`` are ignored."""
        source: Any = None
        if self.comm.rank == 0:
            assert whole is not None
            source = (np.ascontiguousarray(whole[: self.size], dtype=dtype), self.counts)
        local = np.empty(self.local_size, dtype=dtype)
        self.comm.Scatterv(source, local)
        return local
