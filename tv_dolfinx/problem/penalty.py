"""The part of a problem that is not smooth: TV, the L1 cost and the constraints, on one graph.

The graph has a node for each component of each control in each cell. It is the disjoint union of
their dual graphs, each weighted by its alpha over the first control's, with one ground for all.
A coupling adds edges between the nodes that successive controls have in one cell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..graph.weighted import Graph
from ..handles import Function
from ..interface.read_once import symbols
from ..optimality.feasible_set import FeasibleSet
from ..optimality.given_values import GivenValues
from ..parallel.sharing import anywhere, shared_errors
from ..solvers.checkpoint import Cells
from ..subproblems.denoising import contradiction
from .bounds import Sampler
from .constraints import ConstraintRows
from .control_cost import ControlCost, Terms
from .coupling import Coupling
from .independence import ArgumentCheck
from .number_cost import NumberCost

Edges = tuple[Ints, Ints, Floats]


class Penalty:
    """Follows alpha, and the user's weights and bounds. Collective, as are the methods.

    Args:
        backend: The FEniCS stack.
        control: The control, or `Controls`.
        check: The test of arguments that are read once.
        terms: The user's arguments for each control.
        sample: As for `Bounds`.
        constraints: The linear constraints, as rows on the control.
        coupling: The user's weight of the changes from each control to the next.

    Attributes:
        alpha: The weight of the first control's TV. The graph's TV is the whole penalty over it.
        shares: The weight of each control's TV, over alpha.
        feasible: The graph, which is empty except on the root, and the constraints.
        layout: How the nodes are spread over the ranks.
        volumes: The measure of every node's cell, on the root.
        checksums: The functions and constants in the weights.
        constraints: The linear constraints.
        given_values: On the root, those of the controls if they have any.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        check: ArgumentCheck,
        terms: Sequence[Terms],
        sample: Sampler | None,
        constraints: ConstraintRows,
        coupling: Any,
    ) -> None:
        self._numbering = blocks.numbering(backend, control)
        self._listed = blocks.is_listed(control)
        self.layout = self._numbering.layout
        self.alpha, self.shares = 1.0, (1.0,) * len(terms)
        self._costs: list[ControlCost | NumberCost] = []
        self._check = check
        for k, (part, own) in enumerate(zip(blocks.parts(control), terms, strict=True)):
            with self._about(k):
                if backend.is_number(backend.space(part, "control")):
                    check.follow("bounds", partial(tuple, [own.bounds]))
                    self._costs.append(NumberCost(backend, part, own.bounds))
                else:
                    check.require_fixed(
                        [("bounds", symbols(own.bounds)), ("weight", symbols(own.weight))]
                    )
                    self._costs.append(ControlCost(backend, part, own, sample))
        check.require_fixed([("coupling", symbols(coupling))])
        self._coupling = Coupling(self.layout.comm, coupling, self._costs)
        weights = [weight for cost in self._costs for weight in cost.weights]
        self.checksums = Checksums(backend, backend.space(control, "control"), weights)
        self.constraints = constraints
        self._tables = [own.values for own in terms if own.values is not None]
        self.given_values: GivenValues | None = None
        self.is_discrete = bool(self._tables)
        self._revision = 0
        self._factors: object = None  # What the feasible set was built for.
        self._is_reweighted = False

    @contextmanager
    def _about(self, index: int) -> Iterator[None]:
        """Share an error, since each rank may have its own copy of a control, and say of which."""
        try:
            with shared_errors(self.layout.comm):
                yield
        except InputError as error:
            if not self._listed:
                raise
            raise InputError(f"For control[{index}]: {error}") from None

    def refresh(self) -> int:
        """Build the feasible set, if its data are new. The number changes if they were."""
        if self._is_reweighted:
            return self._revision
        comm, revisions = self.layout.comm, []
        self._check.refresh()
        for k, cost in enumerate(self._costs):
            with self._about(k):
                revisions.append(cost.refresh())
        if not self._revision:
            self._coupling.require_one_space()
        revisions.append(self.constraints.refresh())
        rates = [cost.sparsity for cost in self._costs] + [
            link.rate for link in self._coupling.links
        ]
        factors = revisions, self.shares, [rate / self.alpha for rate in rates]
        if anywhere(comm, factors != self._factors):
            limits = list(zip(*(cost.limits() for cost in self._costs), strict=True))
            grounded = any(cost.boundary or cost.sparsity for cost in self._costs)
            ground = self.layout.size if grounded else None
            with shared_errors(comm):
                if comm.rank:
                    self.volumes, none = np.empty(0), np.empty(0, dtype=np.int32)
                    self.feasible = FeasibleSet(Graph(0, none, none, np.empty(0)), ground=ground)
                else:
                    self.volumes = self._by_node([cost.volumes[:, None] for cost in self._costs])
                    lower, upper = map(self._by_node, limits)
                    if self._tables:
                        lower, upper = self._relaxed(lower, upper, ground)
                    self.feasible = self._feasible(lower, upper, ground)
                    self._require_feasible()
            self._factors, self._revision = factors, self._revision + 1
        return self._revision

    @contextmanager
    def reweighted(self, factors: Floats) -> Iterator[None]:
        """Within the block, multiply each edge's weight by a positive factor, given on the root.

        The user's weights, bounds and limits are not read meanwhile.
        """
        plain, self._is_reweighted = self.feasible, True
        if not self.layout.comm.rank:
            graph = _scaled(plain.graph, factors)
            facets = graph if plain.facets is plain.graph else _scaled(plain.facets, factors)
            self.feasible = FeasibleSet(
                graph, plain.lower, plain.upper, plain.ground, facets, plain.linear, plain.adjacency
            )
        try:
            yield
        finally:
            self.feasible, self._is_reweighted = plain, False

    def cells(self) -> list[Cells]:
        """The cells of each control, on the root."""
        return [Cells(*cost.identities(), self._nodes(k)) for k, cost in enumerate(self._costs)]

    def control_numbers(self) -> Ints:
        """For each node but the ground, on the root, a number for its control and component.

        The solvers give each number a scale of its own. Coupled controls have one unit, and a
        region may span them, so they share their numbers.
        """
        numbers, first = np.zeros(len(self.volumes), dtype=np.int32), 0
        earlier = {link.later: link.earlier for link in self._coupling.links}
        for k, cost in enumerate(self._costs if len(numbers) else []):
            if k in earlier:
                numbers[self._nodes(k)] = numbers[self._nodes(earlier[k])]
            else:
                numbers[self._nodes(k)] = first + np.arange(cost.components)
                first += cost.components
        return numbers

    def _nodes(self, index: int) -> Ints:
        """A control's nodes, with a row for each cell."""
        dofs = np.arange(self._numbering.sizes[index])
        whole = self._numbering.in_whole(index, dofs) if len(self._costs) > 1 else dofs
        return whole.reshape(-1, self._costs[index].components)

    def _by_node(self, tables: Sequence[Floats]) -> Floats:
        values = np.empty(self.layout.size)
        for k, table in enumerate(tables):
            values[self._nodes(k)] = table
        return values

    def _feasible(self, lower: Floats, upper: Floats, ground: int | None) -> FeasibleSet:
        size, first = self.layout.size + (ground is not None), self._costs[0]
        if len(self._costs) == first.components == 1 and first.facets.num_nodes == size:
            facets, adjacency = first.facets, first.adjacency
        else:
            costs = list(enumerate(self._costs))
            facets = adjacency = _union(size, [self._jumps(k, own.facets) for k, own in costs])
            if any(own.adjacency is not own.facets for own in self._costs):
                adjacency = _union(size, [self._jumps(k, own.adjacency) for k, own in costs])
        linear = self.constraints.on_nodes(size, self.control_numbers())
        others = [self._to_ground(k) for k, cost in enumerate(self._costs) if cost.sparsity]
        others += [self._changes(*link) for link in self._coupling.links]
        graph = facets
        if others:
            graph = _union(size, [(facets.tails, facets.heads, facets.weights), *others])
        if ground is not None:
            lower, upper = np.append(lower, 0.0), np.append(upper, 0.0)
        return FeasibleSet(graph, lower, upper, ground, facets, linear, adjacency)

    def _relaxed(self, lower: Floats, upper: Floats, ground: int | None) -> tuple[Floats, Floats]:
        """The bounds of the relaxed problem: the least and the greatest admissible given value."""
        owners = self._by_node([np.full(1, k) for k in range(len(self._costs))]).astype(np.int32)
        lower, upper = GivenValues(self._tables, owners).hull(lower, upper)
        if not (lower <= upper).all():
            raise InputError(
                f"In {np.count_nonzero(~(lower <= upper))} cells none of values is within the "
                "bounds. To fix a cell at another number, make its two bounds equal."
            )
        self.given_values = GivenValues(
            self._tables, owners if ground is None else np.append(owners, -1)
        )
        return lower, upper

    def _require_feasible(self) -> None:
        feasible, linear = self.feasible, self.feasible.linear
        if not linear:
            return
        equalities = np.flatnonzero(linear.lower == linear.upper)
        if self._tables and len(equalities):
            raise InputError(
                f"With values, an equality such as {self.constraints.describe(equalities[:1])} can "
                "rarely be met. Give it only an upper or a lower limit, or a range."
            )
        unbounded = FeasibleSet(feasible.graph, ground=feasible.ground, linear=linear)
        within = " within the bounds and the values" if self._tables else " within the bounds"
        rows = contradiction(feasible)
        if len(rows):
            if len(without_bounds := contradiction(unbounded)):
                rows, within = without_bounds, ""
            together = " together" if len(rows) > 1 else ""
            raise InputError(f"{self.constraints.describe(rows)} cannot be met{together}{within}.")

    def _jumps(self, index: int, graph: Graph) -> Edges:
        """The edges that a graph of a control's cells gives to each of its components."""
        nodes = self._nodes(index)
        nodes = np.vstack([nodes, np.full(nodes.shape[1], self.layout.size)])
        share, what = self.shares[index], f"alpha[{index}] / alpha[0]"
        weights = _product(share, what, np.repeat(graph.weights, nodes.shape[1]), "a facet")
        return nodes[graph.tails].ravel(), nodes[graph.heads].ravel(), weights

    def _to_ground(self, index: int) -> Edges:
        """The edges of a control's L1 cost."""
        nodes, cost = self._nodes(index).ravel(), self._costs[index].sparsity / self.alpha
        weights = _product(cost, "sparsity / alpha", self.volumes[nodes], "a cell")
        return nodes, np.full(len(nodes), self.layout.size), weights

    def _changes(self, earlier: int, later: int, rate: float) -> Edges:
        """The edges that couple two controls."""
        tails, heads = self._nodes(earlier).ravel(), self._nodes(later).ravel()
        weights = _product(rate / self.alpha, "coupling / alpha", self.volumes[tails], "a cell")
        return tails, heads, weights


def _union(size: int, edges: Sequence[Edges]) -> Graph:
    tails, heads, weights = map(np.concatenate, zip(*edges, strict=True))
    return Graph(size, tails, heads, weights)


def _scaled(graph: Graph, factors: Floats) -> Graph:
    weights = graph.weights * factors[: graph.num_edges]
    return Graph(graph.num_nodes, graph.tails, graph.heads, weights)


def _product(factor: float, name: str, measures: Floats, entity: str) -> Floats:
    weights = factor * measures
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(
            f"{name} = {factor:g}, times the measure of {entity}, is beyond the range of floating "
            "point. Change the units."
        )
    return weights
