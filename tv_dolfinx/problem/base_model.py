"""What every model has: a control with its penalty, and the user's functions that a run writes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..core.arrays import Floats
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import checksum
from ..forms.controls import like_control
from ..forward.state_map import StateMap
from ..handles import Function
from ..optimality.feasible_set import FeasibleSet
from ..optimality.given_values import GivenValues
from ..parallel.sharing import anywhere
from .penalty import Penalty
from .spaces.starts import start_values
from .spaces.transfer import Transfer


class PenalisedModel:
    """The members of the solvers' `Model` that do not depend on the misfit. Collective.

    Attributes:
        control: The user's function, or `Controls`.
        unknown: The DG0 function whose values the solvers see. It is often the control itself.
    """

    def __init__(
        self, backend: Backend, transfer: Transfer, maps: Sequence[StateMap], penalty: Penalty
    ) -> None:
        self.backend, self.transfer, self.maps, self.penalty = backend, transfer, maps, penalty
        self.control, self.unknown = transfer.control, transfer.unknown
        self.comm = transfer.layout.comm
        self._geometry = self._geometry_checksums()
        self._refresh_penalty()
        self.layout, self.volumes = penalty.layout, penalty.volumes
        self.cells, self.control_numbers = penalty.cells, penalty.control_numbers
        self.is_discrete, self.by_constraint = (
            penalty.is_discrete,
            penalty.constraints.by_constraint,
        )
        self.is_constrained = bool(penalty.constraints.shapes)

    @property
    def feasible(self) -> FeasibleSet:
        return self.penalty.feasible

    @property
    def given_values(self) -> GivenValues | None:
        return self.penalty.given_values

    @property
    def alpha(self) -> float:
        return self.penalty.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self.penalty.alpha = value

    @property
    def _written(self) -> list[Function]:
        """The user's functions that a run writes: the control, and then the states."""
        return [self.control, *(function for forward in self.maps for function in forward.outputs)]

    def _refresh_penalty(self) -> int:
        self.transfer.refresh(self._users_values())
        return self.penalty.refresh()

    def _users_values(self) -> Floats:
        """This rank's values of the user's control, as a run finds it."""
        return self.backend.read(self.control)

    def _write_control(self, values: Floats) -> Floats:
        """Leave values of the unknown in it and in the user's control, and return the latter's."""
        control = self.transfer.to_control(values)
        self.backend.write(self.control, control)
        if self.unknown is not self.control:
            self.backend.write(self.unknown, values)
        return control

    def require_unmoved(self) -> None:
        if anywhere(self.comm, self._geometry != self._geometry_checksums()):
            raise InputError("The mesh has moved. Build the forward map and the problem anew.")

    def values_of(self, function: Function) -> Floats:
        return self.backend.read(like_control(self.backend, function, self.unknown, "start"))

    def start_values(self, start: Function) -> Floats:
        return start_values(self.backend, self.transfer, start)

    def control_values(self) -> Floats:
        return self.transfer.to_unknown(self._users_values())

    def control_with(self, values: Floats) -> Function:
        return blocks.shown(self.backend.copy(self.control, self.transfer.to_control(values)))

    def piecewise_with(self, values: Floats) -> Function:
        return blocks.shown(self.backend.copy(self.unknown, values))

    def piecewise_if_other(self, values: Floats) -> Function | None:
        return None if self.unknown is self.control else self.piecewise_with(values)

    def backup(self) -> Callable[[], None]:
        functions = [self.unknown, *self._written]
        saved = [self.backend.read(function) for function in functions]
        solves = [forward.last_solve for forward in self.maps]

        def restore() -> None:
            for function, values in zip(functions, saved, strict=True):
                self.backend.write(function, values)
            for forward, solve in zip(self.maps, solves, strict=True):
                forward.last_solve = solve

        return restore

    def _geometry_checksums(self) -> list[int]:
        functions = [self.control, self.unknown, *(forward.state for forward in self.maps)]
        spaces = [self.backend.space(function, "state") for function in functions]
        return [checksum(self.backend.coordinates(space)) for space in spaces]
