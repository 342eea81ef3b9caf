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


class PenalisedModel:
    """The members of the solvers' `Model` that do not depend on the misfit. Collective."""

    def __init__(
        self, backend: Backend, control: Function, maps: Sequence[StateMap], penalty: Penalty
    ) -> None:
        self.backend, self.control, self.maps, self.penalty = backend, control, maps, penalty
        self.comm = backend.comm(backend.space(control, "control"))
        self._geometry = self._geometry_checksums()
        penalty.refresh()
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
    def unknowns(self) -> list[Function]:
        """The functions that a run writes."""
        return [self.control, *(function for forward in self.maps for function in forward.outputs)]

    def require_unmoved(self) -> None:
        if anywhere(self.comm, self._geometry != self._geometry_checksums()):
            raise InputError("The mesh has moved. Build the forward map and the problem anew.")

    def values_of(self, function: Function) -> Floats:
        return self.backend.read(like_control(self.backend, function, self.control, "start"))

    def control_values(self) -> Floats:
        return self.backend.read(self.control)

    def control_with(self, values: Floats) -> Function:
        return blocks.shown(self.backend.copy(self.control, values))

    def backup(self) -> Callable[[], None]:
        functions = self.unknowns
        saved = [self.backend.read(function) for function in functions]
        solves = [forward.last_solve for forward in self.maps]

        def restore() -> None:
            for function, values in zip(functions, saved, strict=True):
                self.backend.write(function, values)
            for forward, solve in zip(self.maps, solves, strict=True):
                forward.last_solve = solve

        return restore

    def _geometry_checksums(self) -> list[int]:
        functions = [self.control, *(forward.state for forward in self.maps)]
        spaces = [self.backend.space(function, "state") for function in functions]
        return [checksum(self.backend.coordinates(space)) for space in spaces]
