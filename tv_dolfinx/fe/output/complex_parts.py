"""The real part, the imaginary part and the modulus of a function, for files and pictures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...handles import Function
from ...parallel.sharing import anywhere
from .. import compat

#: By the names that users give as ``part``.
PARTS: dict[str, Callable[[Any], Any]] = {"real": np.real, "imag": np.imag, "abs": np.abs}
WORDS = {"real": "real part", "imag": "imaginary part", "abs": "modulus"}


def is_complex(function: Function) -> bool:
    """Whether it has an imaginary part that is more than rounding. Collective."""
    values = function.x.array
    if not np.iscomplexobj(values):
        return False
    comm = function.function_space.mesh.comm
    largest = max(comm.allgather(np.abs(values.real).max(initial=0.0)))
    return anywhere(comm, (np.abs(values.imag) > 1e-12 * largest).any())


def real_function(function: Function, part: str, name: str) -> Function:
    """A new function of real numbers, with one part of each dof."""
    real = compat.fem.Function(function.function_space, name=name, dtype=np.float64)
    real.x.array[:] = PARTS[part](function.x.array)
    return real
