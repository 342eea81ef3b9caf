"""The cell formula of a periodic graph."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import scipy.sparse

from ..core.arrays import Floats
from .weighted import Graph


def cell_formula(graph: Graph, offsets: Floats) -> float:
    """The least ``sum(weights * abs(jumps of v + offsets))`` over the functions v on the graph.

    It is found as its dual, the circulation within the weights that gains most from the offsets.
    """
    scale, edges = np.abs(offsets).max(initial=0.0), np.arange(graph.num_edges)
    if scale == 0:
        return 0.0
    signs = np.repeat([1.0, -1.0], graph.num_edges)
    ends = (np.concatenate([graph.tails, graph.heads]), np.tile(edges, 2))
    divergence = scipy.sparse.csr_matrix((signs, ends), shape=(graph.num_nodes, graph.num_edges))
    unit = graph.weights.mean()
    solution = scipy.optimize.linprog(
        -offsets / scale,
        A_eq=divergence,
        b_eq=np.zeros(graph.num_nodes),
        bounds=np.column_stack([-graph.weights, graph.weights]) / unit,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not solution.success:
        raise ArithmeticError(f"The cell formula's linear program failed: {solution.message}")
    return float(-solution.fun * scale * unit)
