"""The part of a problem that is not smooth: TV, the L1 cost and the bounds, on one graph."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..forms.backend import Backend
from ..forms.dual_graph import GatheredGraph, cell_volumes
from ..forms.watch import Watch
from ..graph.arrays import Floats, Ints
from ..graph.weighted import Graph
from ..handles import Expression, Function
from ..optimality.domain import Domain
from ..parallel.sharing import shared_errors
from ..solvers.checkpoint import label_cells
from .bounds import Bounds


class Penalty:
    """Follows alpha, and the user's weight and bounds. Collective, as are the methods.

    Attributes:
        alpha: The weight of TV. The graph's TV is the whole penalty over alpha.
        domain: The graph, which is empty except on the root, and the constraints.
        layout: How the control's cells are spread over the ranks.
        volumes: The measure of every cell, on the root.
        watch: The functions and constants in the weight.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        alpha: float,
        bounds: Bounds,
        weight: Expression | float | None,
        boundary: bool,
        sparsity: float,
    ) -> None:
        self._backend, self._space = backend, backend.space(control, "control")
        self.alpha, self._sparsity = alpha, sparsity
        self._bounds, self._weight, self._boundary = bounds, weight, boundary
        expressions = [weight] if isinstance(weight, backend.ufl.classes.Expr) else []
        self.watch = Watch(backend, self._space, expressions)
        self._revision = 0
        self._cost: float | None = None  # The domain's sparsity / alpha; None if it is out of date.

    def refresh(self) -> int:
        """Build the domain, if its data are new. The number changes if the domain did."""
        if self.watch.stale():
            gathered = GatheredGraph(self._backend, self._space, self._weight, self._boundary)
            self.layout, self._facets, self._cost = gathered.layout, gathered.graph, None
            if not self._revision:
                self.volumes = self.layout.gather(cell_volumes(self._backend, self._space))
            self.watch.accept()
        if self._bounds.refresh():
            self._cost = None
        cost = self._sparsity / self.alpha
        if cost != self._cost:
            limits = [self.layout.gather(bound) for bound in self._bounds.values]
            with shared_errors(self.layout.comm):
                self.domain = self._domain(cost, *limits)
            self._cost, self._revision = cost, self._revision + 1
        return self._revision

    def _domain(self, cost: float, lower: Floats, upper: Floats) -> Domain:
        facets, cells = self._facets, len(self.volumes)
        if not (self._boundary or self._sparsity):
            return Domain(facets, lower, upper)
        if not cells:
            return Domain(facets, ground=self.layout.size)
        graph = facets = Graph(cells + 1, facets.tails, facets.heads, facets.weights)
        if self._sparsity:
            weights = cost * self.volumes
            if not (np.isfinite(weights) & (weights > 0)).all():
                raise InputError(
                    f"sparsity / alpha = {cost:g}, times the volume of a cell, is beyond the range "
                    "of floating point. Change the units."
                )
            graph = Graph(
                cells + 1,
                np.append(facets.tails, np.arange(cells)),
                np.append(facets.heads, np.full(cells, cells)),
                np.append(facets.weights, weights),
            )
        return Domain(graph, np.append(lower, 0.0), np.append(upper, 0.0), cells, facets)

    def midpoints(self) -> Floats:
        """The midpoint of every cell, on the root."""
        return self.layout.gather(self._backend.midpoints(self._space))

    def cell_labels(self) -> Ints:
        """What tells cells with one midpoint apart, on the root."""
        return self.layout.gather(label_cells(self._backend.node_numbers(self._space)))
