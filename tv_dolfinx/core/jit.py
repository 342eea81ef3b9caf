"""Compilation of the inner loops with Numba."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from . import compilation, quotas  # noqa: F401 - It listens from the first kernel on.

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, reorder_sums: bool = False) -> _Function:
    """Compile ``function`` on first use, release the GIL in it and cache it on disk.

    Numba caches beside the source, or in the user's cache folder when the installation is
    read-only. It notices changes file by file, so a kernel calls only kernels of its own file.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if reorder_sums:
        options["fastmath"] = {"reassoc", "contract"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in each process.
        compiled = numba.njit(**options)(function)
    return cast(_Function, compiled)


def summing_kernel(function: _Function) -> _Function:
    """A `kernel` whose sums may be taken in any order, and so several terms at a time."""
    return kernel(function, reorder_sums=True)


@functools.cache
def num_threads() -> int:
    """The cores that this process was given, or ``NUMBA_NUM_THREADS`` if that is set."""
    threads = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if "NUMBA_NUM_THREADS" in os.environ:
        return threads
    return math.ceil(min(threads, quotas.cores()))  # Numba sees the affinity, but no quota.
