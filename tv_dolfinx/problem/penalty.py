"""The part of a problem that is not smooth: TV on the control's graph, and the bounds."""

from __future__ import annotations

from ..forms.backend import Backend
from ..forms.dual_graph import GatheredGraph, cell_volumes
from ..forms.watch import Watch
from ..graph.arrays import Floats, Ints
from ..handles import Expression, Function
from ..optimality.domain import Domain
from ..solvers.checkpoint import label_cells


class Penalty:
    """Follows the user's weight. Collective, as are the methods.

    Attributes:
        domain: The graph, which is empty except on the root, and the constraints.
        layout: How the control's cells are spread over the ranks.
        volumes: The measure of every cell, on the root.
        watch: The functions and constants that it depends on.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        bounds: tuple[float, float],
        weight: Expression | float | None,
        boundary: bool,
    ) -> None:
        self._backend, self._space = backend, backend.space(control, "control")
        self._bounds, self._weight, self._boundary = bounds, weight, boundary
        expressions = [weight] if isinstance(weight, backend.ufl.classes.Expr) else []
        self.watch = Watch(backend, self._space, expressions)
        self._revision = 0

    def refresh(self) -> int:
        """Build the graph, if its data are new. The number changes if the domain did."""
        if self.watch.stale():
            gathered = GatheredGraph(self._backend, self._space, self._weight, self._boundary)
            self.layout = gathered.layout
            self.domain = Domain(gathered.graph, *self._bounds, gathered.ground)
            if not self._revision:
                self.volumes = self.layout.gather(cell_volumes(self._backend, self._space))
            self.watch.accept()
            self._revision += 1
        return self._revision

    def midpoints(self) -> Floats:
        """The midpoint of every cell, on the root."""
        return self.layout.gather(self._backend.midpoints(self._space))

    def cell_labels(self) -> Ints:
        """What tells cells with one midpoint apart, on the root."""
        return self.layout.gather(label_cells(self._backend.node_numbers(self._space)))
