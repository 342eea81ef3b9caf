"""The problem that users define."""

from __future__ import annotations

from typing import ClassVar

from ..errors import InputError
from ..forms.backend import Backend
from ..handles import Expression
from ..interface import validation
from ..misfits.sums import Misfits
from ..parallel.sharing import anywhere, shared_errors
from ..solvers.protocols import Problem
from .bounds import Bounds, Sampler
from .model import FormModel
from .penalty import Penalty
from .stack import Forwards, state_maps


class TVProblem(Problem):
    """Minimise ``misfit + alpha * TV(u) + sparsity * L1(u)`` over the DG0 control. Collective.

    Args:
        forward: A `LinearPDE`, `NonlinearPDE`, `TransientPDE`, `Identity`, `ForwardMap` or
            `NonlinearForwardMap`, or a list of them that share one control.
        misfit: A UFL functional of the state, a `PointMisfit`, or a sum or list of multiples of
            these. It must be differentiable, convex and not negative for admissible controls. It
            may contain the control too.
        alpha: The regularisation weight. It may be changed between solves.
        bounds: The least and the greatest value of the control. Each is None, a number, or a
            function or UFL expression on the control's mesh, which is taken at the midpoints of
            the cells. Such bounds may be infinite in some cells, and equal in some.
        weight: A positive number, function or UFL expression on the control's mesh that weights
            the jumps. Where it jumps itself, its two sides are averaged.
        boundary: Whether TV includes the integral of ``weight * abs(u)`` over the boundary, as if
            the control were zero outside.
        sparsity: The weight of the integral of ``abs(u)``, which makes the control exactly zero
            where it does little good.

    Raises:
        InputError: If an argument is invalid.
    """

    _backend: ClassVar[Backend]
    _sample: Sampler | None = None

    def __init__(
        self,
        forward: Forwards,
        misfit: Misfits,
        *,
        alpha: float,
        bounds: tuple[Expression | float | None, Expression | float | None] | None = None,
        weight: Expression | float | None = None,
        boundary: bool = False,
        sparsity: float = 0.0,
    ) -> None:
        backend = self._backend
        maps = state_maps(backend, forward)
        control, self._comm = maps[0].control, maps[0].comm
        alpha = self._read(alpha, "alpha")
        sparsity = self._read(sparsity, "sparsity", or_zero=True)
        states = [function for state_map in maps for function in state_map.outputs]
        limits = Bounds(backend, control, states, bounds, self._sample)
        with shared_errors(self._comm):
            if not (weight is None or isinstance(weight, backend.ufl.classes.Expr)):
                weight = validation.positive(weight, "weight")
            if validation.is_ufl(boundary) or boundary not in (True, False):
                raise InputError(f"boundary must be True or False, not {boundary!r}.")
        penalty = Penalty(backend, control, alpha, limits, weight, bool(boundary), sparsity)
        self._inner = FormModel(backend, forward, misfit, penalty)

    @property
    def alpha(self) -> float:
        """The regularisation weight. Setting it is collective."""
        return self._inner.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._inner.alpha = self._read(value, "alpha")

    def _read(self, value: float, name: str, *, or_zero: bool = False) -> float:
        with shared_errors(self._comm):
            number = validation.positive(value, name, or_zero=or_zero)
        if anywhere(self._comm, self._comm.bcast(number) != number):
            raise InputError(f"{name} must be the same on all ranks.")
        return number
