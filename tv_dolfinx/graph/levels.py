"""The decomposition of a function on a graph into simple sets."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..core.arrays import Floats, Mask
from .weighted import Graph


def simple_sets(graph: Graph, values: Floats) -> tuple[float, list[tuple[float, Mask]]]:
    """Write ``values`` as a constant plus positive multiples of indicators.

    Each set and the rest of its component are connected, and the multiples of the perimeters add up
    to the total variation. Of a disconnected graph, whole components appear too, at no perimeter.

    Returns:
        The constant, and each multiple with its set.
    """
    components, count = graph.components
    weights: dict[bytes, float] = {}
    constants = np.empty(count)
    for component in range(count):
        whole = components == component
        levels = np.unique(values[whole])
        constants[component] = levels[0]
        holes_of: dict[bytes, list[bytes]] = {}
        for below, level in pairwise(levels):
            # The coarea formula splits the function into the pieces of its level sets. A piece is
            # the sum of the complements of its holes, less one for each hole but the first.
            for piece in _pieces(graph, whole & (values >= level)):
                key = _pack(piece)
                if key not in holes_of:
                    holes_of[key] = [_pack(whole & ~h) for h in _pieces(graph, whole & ~piece)]
                constants[component] -= (level - below) * (len(holes_of[key]) - 1)
                for simple in holes_of[key]:
                    weights[simple] = weights.get(simple, 0.0) + float(level - below)
    constant = float(constants.min())
    for component in np.flatnonzero(constants > constant).tolist():
        weights[_pack(components == component)] = float(constants[component] - constant)
    return constant, [(weight, _unpack(key, graph.num_nodes)) for key, weight in weights.items()]


def _pieces(graph: Graph, members: Mask) -> list[Mask]:
    labels, _ = graph.pieces(members)
    return [labels == label for label in np.unique(labels[members])]


def _pack(members: Mask) -> bytes:
    return np.packbits(members).tobytes()


def _unpack(key: bytes, size: int) -> Mask:
    return np.unpackbits(np.frombuffer(key, dtype=np.uint8), count=size).astype(np.bool_)
