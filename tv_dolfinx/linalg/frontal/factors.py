"""A sparse factorisation without pivoting whose solves take many right-hand sides in one pass.

In 2D a solve is bound by reading the factors and by the overhead of many tiny fronts, not by
arithmetic. Here sixteen right-hand sides cost little more than one. Nothing is promised about
stability: the caller checks the backward error, and goes to MUMPS if it is not at rounding.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Ints
from ...core.threads import run_all
from . import kernels as kernels
from .dissection import dissect
from .kernels import Sweep
from .simd import WIDTH

_FEW = 3  # A block costs the same however full it is, so this few are solved one by one.


class Elimination:
    """What follows from a matrix's pattern alone, and serves every matrix that has it.

    Args:
        rows: A square matrix whose pattern is symmetric and has the whole diagonal.

    Attributes:
        operations: The multiplications in one factorisation of a symmetric matrix.
        border: The longest border of a front.
        spaces: The scratch arrays of solves that are not in use. Fresh memory is slow.
    """

    def __init__(self, rows: scipy.sparse.csr_matrix) -> None:
        self.indptr, self.indices = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
        self.fronts = fronts = dissect(self.indptr, self.indices)
        self.spaces: list[Floats] = []
        counts = np.diff(fronts.pivots)
        sizes = counts + np.diff(fronts.starts)
        self.border = int((sizes - counts).max())
        self.offsets = np.concatenate([[0], np.cumsum(sizes * counts)])
        self.operations = float((sizes**3.0 - (sizes - counts) ** 3.0).sum() / 6)
        # A front is needed until its parent is built, so those of one depth and side take turns.
        # Each half of the tree has its own places, and can have its own thread.
        strips, keys = -(-sizes // WIDTH), _depths_and_sides(fronts.children)
        self.half = int(fronts.children[-1, 0]) + 1
        keys = 2 * keys + (np.arange(len(keys)) >= self.half)
        room = np.zeros(keys.max() + 1, dtype=np.int64)
        np.maximum.at(room, keys, strips * (strips + 1) // 2 * WIDTH**2)
        self.slots, self.work_size = (np.cumsum(room) - room)[keys], int(room.sum())

    def fits(self, rows: scipy.sparse.csr_matrix) -> bool:
        return np.array_equal(rows.indptr, self.indptr) and np.array_equal(
            rows.indices, self.indices
        )


class Factors:
    """The factors of a matrix.

    Args:
        plan: For its pattern.
        rows: The matrix.
        transposed: The entries of its transpose, in the same order; None if it is symmetric.
        threads: How many it may use.
    """

    def __init__(
        self, plan: Elimination, rows: scipy.sparse.csr_matrix, transposed: Floats | None,
        threads: int,
    ) -> None:  # fmt: skip
        self._plan, self._threads, fronts = plan, threads, plan.fronts
        entries = rows.data[None] if transposed is None else np.stack([transposed, rows.data])
        self._panels = np.empty((len(entries), plan.offsets[-1]))
        self._scales = np.empty(len(fronts.order))
        alone = fronts.order[: fronts.pivots[0]]
        with np.errstate(divide="ignore"):
            self._scales[: len(alone)] = 1 / rows.data[plan.indptr[alone]]
        work, root = np.empty((len(entries), plan.work_size)), len(fronts.children) - 1

        def eliminate(first: int, last: int) -> None:
            kernels.eliminate(
                fronts, first, last, plan.indptr, plan.indices, entries, plan.offsets,
                self._panels, self._scales, plan.slots, work,
            )  # fmt: skip

        run_all(eliminate, [(0, plan.half), (plan.half, root)], self._threads)
        eliminate(root, root + 1)

    def solve(self, block: Floats, transposed: bool = False) -> Floats:
        """Solve for each row of ``block``."""
        plan, panels = self._plan, self._panels[::-1] if transposed else self._panels
        sweep = Sweep(plan.fronts, plan.offsets, panels[0], panels[-1], self._scales)
        block, solutions = np.ascontiguousarray(block), np.empty(block.shape)
        rest = len(block) % WIDTH
        whole = len(block) - rest if rest <= _FEW else len(block)
        parts = [slice(first, first + WIDTH) for first in range(0, whole, WIDTH)]
        for row in range(whole, len(block)):
            self._substitute(sweep, block[row : row + 1], solutions[row : row + 1], self._threads)
        tasks = [(sweep, block[rows], solutions[rows]) for rows in parts]
        if len(tasks) % self._threads == 1:  # The odd one out has a thread for each half.
            self._substitute(*tasks.pop(), threads=2)
        run_all(self._substitute, tasks, self._threads)
        return solutions

    def _substitute(self, sweep: Sweep, block: Floats, solutions: Floats, threads: int = 1) -> None:
        """For at most `WIDTH` rows: each half of the tree, the root, and each half again."""
        (order, _, pivots, *_), half, single = sweep.fronts, self._plan.half, len(block) == 1
        size, root, width = len(order), len(pivots) - 2, 1 if single else WIDTH
        top, shift = int(pivots[root]), int(size - pivots[root])
        try:
            space = self._plan.spaces.pop()
        except IndexError:
            space = np.empty(WIDTH * (size + shift))
        x = space[: width * (size + shift)]
        by_node = x.reshape(-1, width)

        def down(first: int, last: int, shift: int) -> None:
            if first < root:
                kernels.interleave(block, order, pivots[first], pivots[last], x)
            (kernels.descend if single else kernels.descend_block)(sweep, first, last, shift, x)

        def up(first: int, last: int) -> None:
            if single:
                kernels.ascend(sweep, first, last, x)
            else:
                kernels.ascend_block(sweep, first, last, self._plan.border, x)
            kernels.separate(solutions, order, pivots[first], pivots[last], x)

        kernels.interleave(block, order, pivots[root], pivots[root + 1], x)
        by_node[size:] = 0.0
        run_all(down, [(0, half, 0), (half, root, shift)], threads)
        by_node[top:size] += by_node[size:]
        down(root, root + 1, 0)
        up(root, root + 1)
        run_all(up, [(0, half), (half, root)], threads)
        alone = order[: pivots[0]]
        solutions[:, alone] = block[:, alone] * sweep.scales[: len(alone)]
        self._plan.spaces.append(space)


def _depths_and_sides(children: Ints) -> Ints:
    """Twice the depth of each front, plus one if it is the second child."""
    keys, parents, depth = np.zeros(len(children), dtype=np.int64), children[-1:], 1
    while (parents[:, 0] >= 0).any():
        pairs = parents[parents[:, 0] >= 0]
        keys[pairs] = 2 * depth + np.arange(2)
        parents, depth = children[pairs.ravel()], depth + 1
    return keys
