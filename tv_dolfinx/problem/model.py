"""Forward maps, misfits and the graph, joined into what the solvers work with."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from ..core.arrays import Floats
from ..core.linearisation import Linearisation
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import Checksums, checksum
from ..forms.controls import like_control
from ..handles import Function
from ..interface.facade import inside
from ..misfits.sums import BuiltInMisfit, Misfits, TotalMisfit, flatten
from ..optimality.feasible_set import FeasibleSet
from ..parallel.sharing import anywhere, require_finite
from .independence import IndependenceCheck, require_distinct
from .observation import ObservedMisfit
from .penalty import Penalty
from .stack import Forwards, Stack, Stacked, state_maps


class FormModel:
    """The solvers' `Model` for either FEniCS stack. Collective."""

    def __init__(
        self, backend: Backend, forward: Forwards, misfit: Misfits, penalty: Penalty
    ) -> None:
        self._backend, self._maps, self._penalty = backend, state_maps(backend, forward), penalty
        self._several = isinstance(forward, list | tuple)
        self._control = self._maps[0].control
        self._space = space = backend.space(self._control, "control")
        self._comm = backend.comm(space)
        require_distinct(backend, self._maps)
        self._observation = ObservedMisfit(backend, self._maps, misfit)
        self.separable = self._observation.separable
        self.declared_affine = all(forward.affine for forward in self._maps)

        forms = [leaf for leaf, _ in flatten(misfit) if isinstance(leaf, backend.ufl.Form)]
        unknowns = [self._control, *(f for forward in self._maps for f in forward.outputs)]
        data = Checksums(backend, backend.space(self._maps[0].state, "state"), forms, unknowns)
        built = [inside(leaf) for leaf, _ in flatten(misfit) if isinstance(leaf, BuiltInMisfit)]
        measured = [checksums for term in built for checksums in term.checksums]
        self._independence = IndependenceCheck(
            backend, self._maps, penalty.checksums, data, measured
        )
        self._independence.check_data()
        self._geometry = self._geometry_checksums()
        self._revision, self._revisions = 0, object()
        penalty.refresh()
        self.layout, self.volumes = penalty.layout, penalty.volumes
        self.cells = penalty.cells

    @property
    def feasible(self) -> FeasibleSet:
        return self._penalty.feasible

    @property
    def misfit(self) -> TotalMisfit:
        return self._observation.misfit

    def num_solves(self) -> int:
        counters = {counter for forward in self._maps for counter in forward.counters()}
        return sum(counter.num_solves for counter in counters)

    @property
    def alpha(self) -> float:
        return self._penalty.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._penalty.alpha = value

    def _geometry_checksums(self) -> list[int]:
        spaces = [self._space, *(self._backend.space(f.state, "state") for f in self._maps)]
        return [checksum(self._backend.coordinates(space)) for space in spaces]

    def refresh(self) -> int:
        if anywhere(self._comm, self._geometry != self._geometry_checksums()):
            raise InputError("The mesh has moved. Build the forward map and the problem anew.")
        self._independence.check_data()
        revisions = (
            self._penalty.refresh(),
            [f.refresh() for f in self._maps],
            self._observation.refresh(),
        )
        self._independence.check_users()
        if revisions != self._revisions:
            self.forward = Stack(self._observation.parts)
            self._revision, self._revisions = self._revision + 1, revisions
        parts = list(zip(self.forward.parts, self.forward.slices, strict=True))
        self.sampled = any(part.sensors is not None for part, _ in parts)
        hidden = any(part.output.owner.hides_solutions for part, _ in parts)
        self.hides_solutions = self.sampled or hidden
        own = (s for part, s in parts if part.output.owner.is_identity and part.sensors is None)
        self.control_slice = next(own, None)
        return self._revision

    def values_of(self, function: Function) -> Floats:
        return self._backend.read(like_control(self._backend, function, self._control, "start"))

    def control_values(self) -> Floats:
        return self._backend.read(self._control)

    def show(self, control: Floats, linearisation: Linearisation, state: Floats) -> None:
        self._backend.write(self._control, control)
        outputs = cast(Stacked, linearisation).outputs(state)
        for function, values in outputs:
            self._backend.write(function, values)
        for forward in self._maps:
            forward.note_solve(control, [function for function, _ in outputs])

    def backup(self) -> Callable[[], None]:
        functions = [self._control, *(f for forward in self._maps for f in forward.outputs)]
        saved = [self._backend.read(function) for function in functions]
        solves = [forward.last_solve for forward in self._maps]

        def restore() -> None:
            for function, values in zip(functions, saved, strict=True):
                self._backend.write(function, values)
            for forward, solve in zip(self._maps, solves, strict=True):
                forward.last_solve = solve

        return restore

    def publish(
        self, control: Floats, near: Linearisation | None = None
    ) -> tuple[Function, Function | tuple[Function, ...], float]:
        backend, solved = self._backend, cast(Stacked | None, near)
        if solved is None or anywhere(self._comm, not np.array_equal(solved.control, control)):
            solved = self.forward.linearise(control, solved)
        (state,) = solved.states
        values = {id(f): own for f, own in [(self._control, control), *solved.outputs(state)]}
        for forward in self._maps:
            if not values.keys() >= set(map(id, forward.outputs)):  # The misfit sees only some.
                states = forward.linearise_all(control).states
                values.update(zip(map(id, forward.outputs), states, strict=True))
        self.misfit.refresh()  # The reported misfit is assembled, not expanded.
        misfit = self.misfit.value(state)
        require_finite(self._comm, misfit, "The misfit")
        for function in [self._control, *(f for forward in self._maps for f in forward.outputs)]:
            backend.write(function, values[id(function)])
        for forward in self._maps:
            forward.note_solve(control, forward.outputs)
        copies = []
        for function in [self._control, *(forward.state for forward in self._maps)]:
            copies.append(backend.new(function))
            backend.write(copies[-1], values[id(function)])
        copies = list(map(blocks.shown, copies))
        return copies[0], tuple(copies[1:]) if self._several else copies[1], max(misfit, 0.0)
