"""What one control brings to the penalty: its facets, its cells' measures and its bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..forms.dependence import require_scalars
from ..forms.dual_graph import GatheredGraph, cell_volumes, read_switch
from ..handles import Expression, Function
from ..interface import validation
from ..parallel.sharing import anywhere, shared_errors
from ..solvers.checkpoint import label_cells
from .bounds import Bounds, Sampler


class Terms(NamedTuple):
    """The user's arguments for one control; see `TVProblem`."""

    bounds: Any
    weight: Expression | float | None
    boundary: bool
    sparsity: float
    values: Floats | None
    isotropic: bool


class ControlCost:
    """Follows the user's weight and bounds. Collective on the control's mesh, as are the methods.

    Args:
        backend: The FEniCS stack.
        control: A DG0 function.
        terms: The user's arguments.
        sample: As for `Bounds`.

    Attributes:
        components: The control's values in each cell.
        weights: The expressions that weight its jumps.
        facets: The graph of its cells, on the root. With ``boundary``, its last node is the ground.
        adjacency: Its cells' neighbours across facets. It is ``facets`` unless that is isotropic.
        volumes: The measure of every cell, on the root.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        terms: Terms,
        sample: Sampler | None,
    ) -> None:
        self._backend, self._space = backend, backend.space(control, "control")
        self.components, self.sparsity = backend.components(self._space), terms.sparsity
        size = len(backend.read(control))
        self._bounds = [
            Bounds(backend, control, _component(terms.bounds, control, size, k), sample)
            for k in range(self.components)
        ]
        weight = terms.weight
        if anywhere(backend.comm(self._space), validation.is_list(weight)):
            weight = self._as_function(weight, control)
        self.weights = [weight] if isinstance(weight, backend.ufl.classes.Expr) else []
        with shared_errors(backend.comm(self._space)):
            if self.weights:
                require_scalars(backend, weight, "weight")
            elif weight is not None and not hasattr(weight, "indices"):  # Tags have those.
                weight = validation.positive(weight, "weight")
            self.boundary = read_switch(terms.boundary, "boundary")
        self._weight, self._isotropic = weight, terms.isotropic
        self._checksums, self._revision = Checksums(backend, self._space, self.weights), 0

    def _as_function(self, weight: Any, control: Function) -> Function:
        """The DG0 function with the user's array of weights as its values."""
        function = self._backend.new(control)
        size = len(self._backend.read(function))
        with shared_errors(self._backend.comm(self._space)):
            if control.ufl_shape:
                raise InputError("For a vector control, weight must be a number or a function.")
            values = validation.owned_values(weight, size, "cell", "An array as weight")
        self._backend.write(function, values)
        return function

    def refresh(self) -> int:
        """Read the data if they are new. The number changes if they were."""
        if self._checksums.stale():
            gathered = GatheredGraph(
                self._backend, self._space, self._weight, self.boundary, self._isotropic
            )
            self.adjacency = gathered.adjacency
            self._layout, self.facets = gathered.layout, gathered.graph
            if not self._revision:
                self.volumes = self._layout.gather(cell_volumes(self._backend, self._space))
            self._checksums.accept()
            self._revision += 1
        for bounds in self._bounds:
            self._revision += bounds.refresh()
        return self._revision

    def limits(self) -> list[Floats]:
        """The lower and the upper bounds, with a row for each cell, on the root."""
        sides = zip(*(bounds.values for bounds in self._bounds), strict=True)
        return [self._layout.gather(np.column_stack(side)) for side in sides]

    def identities(self) -> tuple[Floats, Ints]:
        """The midpoint of every cell, and what tells cells with one midpoint apart, on the root."""
        backend, gather = self._backend, self._layout.gather
        labels = label_cells(backend.node_numbers(self._space))
        return gather(backend.midpoints(self._space)), gather(labels)


def _component(bounds: Any, control: Function, num_dofs: int, index: int) -> Any:
    """A vector control's bounds on one component. Scalar ones hold for each."""
    shape = control.ufl_shape
    if not (shape and isinstance(bounds, list | tuple)):
        return bounds

    def component(bound: Any) -> Any:
        by_dof = (num_dofs,), (num_dofs // shape[0], *shape)
        if isinstance(bound, np.ndarray) and bound.shape in by_dof:
            return bound.reshape(-1, *shape)[:, index]
        return bound[index] if getattr(bound, "ufl_shape", ()) == shape else bound

    return list(map(component, bounds))
