"""Which scalar field of a blocked, mixed or vector space each dof belongs to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Ints
from ...forms import blocks
from ...handles import Space
from .. import compat
from . import block_assembly
from .dofs import width


def field_labels(space: Space) -> Ints:
    """For each owned dof, the number of its field, which is the same on every rank."""
    labels, count = [], 0
    for part, reals in zip(blocks.spaces(space), block_assembly.owned_sizes(space), strict=True):
        size = reals // width(part)
        block_size = part.dofmap.index_map_bs
        if block_size > 1 or not part.num_sub_spaces:
            own = count + np.arange(size) % block_size
            count += block_size
        else:
            own = np.full(size, count)
            for leaf in _leaves(part):
                dofs = compat.cell_dofs(leaf).ravel()
                own[dofs[dofs < size]] = count
                count += 1
        labels.append(np.repeat(own, width(part)))
    return np.concatenate(labels)


def _leaves(space: Space) -> Iterator[Space]:
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _leaves(space.sub(index))
