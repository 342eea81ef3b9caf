"""Forward maps, misfits and the graph, joined into what the solvers work with."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..core.arrays import Floats
from ..core.map import Linearisation
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..forward.stack import Forwards, Stack, Stacked, state_maps
from ..forward.transferred import of_control
from ..handles import Function
from ..interface import validation
from ..interface.facade import inside
from ..misfits.sums import BuiltInMisfit, Misfits, TotalMisfit, flatten
from ..parallel.sharing import anywhere, require_finite
from .base_model import PenalisedModel
from .independence import IndependenceCheck, require_distinct
from .misfit_reader import ObservedMisfit
from .penalty import Penalty
from .spaces.transfer import Transfer


class FormModel(PenalisedModel):
    """The solvers' `Model` of forward maps and a misfit, for either FEniCS stack. Collective.

    Attributes:
        cost_slice: The part of the state that is there for a cost on the control, and is no data.
    """

    has_states = True

    def __init__(
        self,
        backend: Backend,
        forward: Forwards,
        misfit: Misfits,
        transfer: Transfer,
        penalty: Penalty,
    ) -> None:
        maps, self._several = state_maps(backend, forward), isinstance(forward, list | tuple)
        require_distinct(backend, maps)
        self._observation = ObservedMisfit(backend, maps, misfit)
        self.separable = self._observation.separable and transfer.unknown is transfer.control
        self.declared_affine = self._observation.convex and all(forward.affine for forward in maps)
        self.black_box = any(forward.gradients_only for forward in maps)

        self._forms = [leaf for leaf, _ in flatten(misfit) if isinstance(leaf, backend.ufl.Form)]
        unknowns = [maps[0].control, *(f for forward in maps for f in forward.outputs)]
        data = Checksums(backend, maps[0].space, self._forms, unknowns)
        factors = [f for _, own in flatten(misfit) for f in own if validation.is_ufl(f)]
        built = [inside(leaf) for leaf, _ in flatten(misfit) if isinstance(leaf, BuiltInMisfit)]
        self.has_measurements = bool(built)
        measured = [checksums for term in built for checksums in term.checksums]
        measured.append(Checksums(backend, maps[0].space, factors))
        self._independence = IndependenceCheck(backend, maps, penalty.checksums, data, measured)
        self._independence.check_data()
        self._revision, self._revisions = 0, object()
        super().__init__(backend, transfer, maps, penalty)

    def misplaced_controls(self) -> list[int]:
        """The controls that appear only in boundary integrals, but have an unknown on cells."""
        backend, found = self.backend, []
        dimension = max(backend.dimension(forward.space) for forward in self.maps)
        for k, unknown in enumerate(blocks.parts(self.unknown)):
            space = backend.space(unknown, "control")
            on_cells = not backend.is_number(space) and backend.dimension(space) == dimension
            if on_cells and self._observation.integral_types[k] == {"exterior_facet"}:
                found.append(k)
        return found

    @property
    def misfit(self) -> TotalMisfit:
        return self._observation.misfit

    def num_solves(self) -> int:
        counters = {counter for forward in self.maps for counter in forward.counters()}
        return sum(counter.num_solves for counter in counters)

    def refresh(self) -> int:
        self.require_unmoved()
        self._independence.check_data()
        self._refresh_penalty()
        revisions = [f.refresh() for f in self.maps], self._observation.refresh()
        self._independence.check_users()
        if revisions != self._revisions:
            self._stack = Stack(self._observation.parts)
            self._stack.affine &= self._observation.convex  # A transform is part of the map.
            self.forward = self.transfer.composed_with(self._stack)
            self._revision, self._revisions = self._revision + 1, revisions
        parts = list(zip(self._stack.parts, self._stack.slices, strict=True))
        self.sampled = any(part.sensors is not None for part, _ in parts)
        self.direct = self.misfit.num_residuals is not None and all(
            part.sensors is not None and part.output.owner.is_identity for part, _ in parts
        )
        hidden = any(part.output.owner.hides_solutions for part, _ in parts)
        self.hides_solutions = self.sampled or hidden
        own = (s for part, s in parts if part.output.owner.is_identity and part.sensors is None)
        found = next(own, None)
        self.control_slice = found if self.unknown is self.control else None
        self.cost_slice = found if len(parts) > 1 else None
        if self.backend.is_complex and self.declared_affine and self._forms:
            # A form that is not real has to be refused as such, before its Hessian misleads.
            self.misfit.value(*self.forward.linearise(np.ones(self.layout.local_size)).states)
            self.misfit.refresh()
        return self._revision

    def show(self, control: Floats, linearisation: Linearisation, state: Floats) -> None:
        control = self._write_control(control)
        outputs = cast(Stacked, of_control(linearisation)).outputs(state)
        for function, values in outputs:
            self.backend.write(function, values)
        for forward in self.maps:
            forward.note_solve(control, [function for function, _ in outputs])

    def publish(
        self, unknown: Floats, near: Linearisation | None = None
    ) -> tuple[Function, Function | tuple[Function, ...], float]:
        if near is None or anywhere(self.comm, not np.array_equal(near.control, unknown)):
            near = self.forward.linearise(unknown, near)
        backend, solved = self.backend, cast(Stacked, of_control(near))
        control, (state,) = solved.control, solved.states
        values = {id(f): own for f, own in [(self.control, control), *solved.outputs(state)]}
        for forward in self.maps:
            if not values.keys() >= set(map(id, forward.outputs)):  # The misfit sees only some.
                states = forward.linearise_all(control).states
                values.update(zip(map(id, forward.outputs), states, strict=True))
        self.misfit.refresh()  # The reported misfit is assembled, not expanded.
        misfit = self.misfit.value(state)
        require_finite(self.comm, misfit, "The misfit")
        misfit = misfit if self.black_box else max(misfit, 0.0)
        self._write_control(unknown)
        for function in self._written[1:]:
            backend.write(function, values[id(function)])
        for forward in self.maps:
            forward.note_solve(control, forward.outputs)
        functions = [self.control, *(forward.state for forward in self.maps)]
        copies = [blocks.shown(backend.copy(f, values[id(f)])) for f in functions]
        return copies[0], tuple(copies[1:]) if self._several else copies[1], misfit
