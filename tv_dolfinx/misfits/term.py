"""What a problem needs of a term of its misfit.

A new kind of misfit is a `Term`, and a `BuiltInMisfit` that builds it from the user's arguments.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from ..core.arrays import Floats
from ..forms.checksums import Checksums
from ..handles import Function
from ..linalg.matrix import Matrix

#: One array, or one block of them, for each function that a term depends on.
Parts = list[Floats]


class Term(ABC):
    """A function of some functions' values. Methods are collective.

    The proof relies on ``quadratic``, ``local`` and ``never_negative``, so they have no defaults.
    """

    functions: list[Function]
    #: Whether its Hessian is constant.
    quadratic: bool
    #: Whether the term is a sum over cells if its only function is piecewise constant.
    local: bool
    #: Whether it is known not to be negative for any values, admissible or not.
    never_negative: bool
    #: False if it is known not to be convex. A run checks the others where it goes.
    convex = True
    #: If the term sees only linear samples of its functions: the matrix that takes each one's,
    sensor_matrices: list[Matrix] | None = None
    #: and the same term with those samples as its parts.
    of_samples: Term
    #: If it has `hessian_factors`: the number of their rows.
    num_residuals: int | None = None
    #: For measurements whose noise is given: the mean of `fit` if they have just that noise.
    expected_fit: float | None = None
    #: The data that it takes for constant, apart from those in a form.
    checksums: Sequence[Checksums] = ()

    @abstractmethod
    def refresh(self) -> int:
        """Read the user's data anew. The number changes if a constant Hessian did."""

    @abstractmethod
    def value(self, parts: Parts) -> float: ...

    @abstractmethod
    def gradient(self, parts: Parts) -> Parts: ...

    @abstractmethod
    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]: ...

    def fit(self, parts: Parts) -> float:
        """Half the squared norm of the residual, as far as outliers do not spoil it."""
        return self.value(parts)

    def linearised(self, parts: Parts, reweighting: float) -> Term | None:
        """The term with any transform replaced by its tangent there; None if it is not convex.

        Its Hessian is that of a `BlendedLoss`, with that share of ``reweighting``.
        """
        return self if self.convex else None

    def around(self, name: str, inner: Term | None) -> Term | None:
        """A copy of a term that wraps another, with ``inner`` as its attribute of that name."""
        if inner is None:
            return None
        outer = copy.copy(self)
        vars(outer).update({name: inner, "quadratic": inner.quadratic})
        return outer

    def hessian_factors(self, parts: Parts) -> tuple[Any, Any]:
        """W and C such that ``(W @ C).T @ (W @ C)`` is the Hessian, with `Loss.weights` in it.

        C is sparse, and has a column for each entry of this rank's parts, laid end to end. W is
        the same on all ranks: an array, a sparse matrix, or a vector for a diagonal.
        """
        raise NotImplementedError
