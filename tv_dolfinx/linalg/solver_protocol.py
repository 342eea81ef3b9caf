"""What the layers above know of a linear solver. They do not learn which kernel answers."""

from __future__ import annotations

from typing import Protocol

from ..core.arrays import Floats
from ..handles import KSP
from .entries import Rows


class Solver(Protocol):
    """Solves with the matrix that `factorise` was last given. The methods are collective."""

    ksp: KSP

    @property
    def symmetric(self) -> bool: ...

    @property
    def iterative(self) -> bool:
        """Whether `solve` takes less time with a tolerance."""

    def factorise(self, rows: Rows) -> None:
        """Take a new matrix. After an error, nothing can be solved until the next one."""

    def solve(self, block: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        """Solve for each row of ``block`` to rounding, or raise `SolverError`.

        With a tolerance it may stop there instead, and check only some rows or none. Nothing may
        be proven from that.
        """

    def multiply(self, vector: Floats, transposed: bool) -> Floats: ...

    def close(self) -> None: ...
