"""The solvers' `Model` of a functional that is a black box."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.map import Linearisation
from ...forms import blocks
from ...forward.transferred import of_control
from ...handles import Function
from ...parallel.sharing import anywhere, total
from ...solvers.model import BlockOperator
from ..base_model import PenalisedModel
from ..penalty import Penalty
from ..spaces.transfer import Transfer
from .functionals import Functional


class _Value:
    """The misfit of a state that is the functional's value already."""

    quadratic = never_negative = False
    num_residuals, expected_fit, num_terms = None, None, 1

    def __init__(self, functional: Functional) -> None:
        self._comm = functional.comm

    def value(self, state: Floats) -> float:
        return float(total(self._comm, state.sum()))

    fit = value

    def linearised(self, state: Floats, reweighting: float) -> None:
        return None

    def gradient(self, state: Floats) -> Floats:
        return np.ones_like(state)

    def hessian(self, state: Floats) -> BlockOperator:
        return np.zeros_like

    def hessian_of_terms(self, state: Floats, numbers: Iterable[int]) -> BlockOperator:
        return np.zeros_like

    def hessian_factors(self, state: Floats) -> tuple[Any, Any]:
        raise NotImplementedError


class FunctionalModel(PenalisedModel):
    """The model of a functional, which has no state to show to the user. Collective."""

    black_box = True
    declared_affine = sampled = hides_solutions = separable = direct = has_states = False
    has_measurements = False
    control_slice: slice | None = None

    def __init__(self, functional: Functional, transfer: Transfer, penalty: Penalty) -> None:
        self._functional = functional
        super().__init__(functional.backend, transfer, [], penalty)
        self.forward, self.misfit = transfer.composed_with(functional), _Value(functional)

    def num_solves(self) -> int:
        return self._functional.num_solves

    def refresh(self) -> int:
        self.require_unmoved()
        self._functional.refresh()
        return self._refresh_penalty()

    def backup(self) -> Callable[[], None]:
        restore_functional, restore_control = self._functional.backup(), super().backup()

        def restore() -> None:
            restore_functional()
            restore_control()

        return restore

    def _users_values(self) -> Floats:
        return self._functional.start()

    def values_of(self, function: Function) -> Floats:
        return super().values_of(self._functional.unknowns_of(function))

    def start_values(self, start: Function) -> Floats:
        return super().start_values(self._functional.unknowns_of(start))

    def control_with(self, values: Floats) -> Function:
        return self._functional.control_with(self.transfer.to_control(values))

    def piecewise_with(self, values: Floats) -> Function:
        control = self.control_with(values)
        if self.unknown is self.control:
            return control
        pieces = super().piecewise_with(values)
        if not isinstance(control, tuple):
            return pieces
        # The controls that a tape keeps fixed stay as they are.
        places = self._functional.unknowns_of(tuple(range(len(control))))
        found = dict(zip(np.ravel(places), blocks.parts(pieces), strict=True))
        return tuple(found.get(k, own) for k, own in enumerate(control))

    def show(self, control: Floats, linearisation: Linearisation, state: Floats) -> None:
        self._functional.forget()
        self._write_control(control)

    def publish(
        self, unknown: Floats, near: Linearisation | None = None
    ) -> tuple[Function, tuple[Function, ...], float]:
        if near is None or anywhere(self.comm, not np.array_equal(near.control, unknown)):
            near = self.forward.linearise(unknown, near)
        self._functional.leave_at(of_control(near))
        self._write_control(unknown)
        return self.control_with(unknown), (), self.misfit.value(*near.states)
