"""The solvers' `Model` of a functional that is a black box."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.map import Linearisation
from ...handles import Function
from ...parallel.sharing import anywhere, total
from ...solvers.model import BlockOperator
from ..base_model import PenalisedModel
from ..penalty import Penalty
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

    def __init__(self, functional: Functional, penalty: Penalty) -> None:
        super().__init__(functional.backend, functional.control, [], penalty)
        self.forward, self.misfit = functional, _Value(functional)

    def num_solves(self) -> int:
        return self.forward.num_solves

    def refresh(self) -> int:
        self.require_unmoved()
        self.forward.refresh()
        return self.penalty.refresh()

    def backup(self) -> Callable[[], None]:
        restore_functional, restore_control = self.forward.backup(), super().backup()

        def restore() -> None:
            restore_functional()
            restore_control()

        return restore

    def control_values(self) -> Floats:
        return self.forward.start()

    def values_of(self, function: Function) -> Floats:
        return super().values_of(self.forward.unknowns_of(function))

    def control_with(self, values: Floats) -> Function:
        return self.forward.control_with(values)

    def show(self, control: Floats, linearisation: Linearisation, state: Floats) -> None:
        self.forward.forget()
        self.backend.write(self.control, control)

    def publish(
        self, control: Floats, near: Linearisation | None = None
    ) -> tuple[Function, tuple[Function, ...], float]:
        if near is None or anywhere(self.comm, not np.array_equal(near.control, control)):
            near = self.forward.linearise(control, near)
        self.forward.leave_at(near)
        self.backend.write(self.control, control)
        return self.control_with(control), (), self.misfit.value(*near.states)
