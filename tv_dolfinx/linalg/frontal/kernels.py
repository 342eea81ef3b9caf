"""The inner loops of the multifrontal factorisation ``A = L D U`` and of its solves.

Nearly all arithmetic is one operation on `WIDTH` numbers side by side: as many rows of a front, or
as many right-hand sides. A front of size f is kept as strips of `WIDTH` rows, column after column.
Its part of L, and likewise of the transpose of U, is a panel of f rows with one column per pivot.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.jit import kernel, summing_kernel
from ...core.prefetch import prefetch
from .dissection import Fronts
from .simd import WIDTH, copy, subtract

_index: Any = np.uint64


class Sweep(NamedTuple):
    """What a solve reads: the panels of front k from ``offsets[k]`` on, and the inverse of D."""

    fronts: Fronts
    offsets: Ints
    left: Floats
    right: Floats
    scales: Floats


@kernel
def eliminate(
    fronts: Fronts,
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    entries: Floats,
    offsets: Ints,
    panels: Floats,
    scales: Floats,
    slots: Ints,
    work: Floats,
) -> None:
    """Factorise the fronts ``first:last``, whose children are among them or done.

    ``entries``, ``panels`` and ``work`` have a row for L and one for U, or one for both. The
    entries are the transpose's and the matrix's. ``scales`` receives the inverse of D, and front k
    is built at ``slots[k]`` of ``work``.
    """
    order, number, pivots, children, starts, borders = fronts
    local, sides = np.empty(len(order), dtype=np.int32), len(entries)
    rows = np.empty(len(order), dtype=np.int64)
    for front in range(first, last):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        size = count + starts[front + 1] - starts[front]
        for k in range(size):
            local[base + k if k < count else borders[starts[front] + k - count]] = k
        for side in range(sides):
            dense = work[side, slots[front] :]
            for k in range(_place((size + WIDTH - 1) // WIDTH * WIDTH, 0)):
                dense[_index(k)] = 0.0
            for k in range(count):
                for entry in range(indptr[order[base + k]], indptr[order[base + k] + 1]):
                    node = number[indices[entry]]
                    if node >= base + k:
                        dense[_place(local[node], k)] += entries[side, entry]
            for child in children[front]:
                if child >= 0:
                    border = borders[starts[child] : starts[child + 1]]
                    done = pivots[child + 1] - pivots[child]
                    _add_update(dense, work[side, slots[child] :], done, border, local, rows)
        lower, upper = work[0, slots[front] :], work[sides - 1, slots[front] :]
        left, right = panels[0, offsets[front] :], panels[sides - 1, offsets[front] :]
        for top in range(0, size, WIDTH):
            strip, bottom = _place(top, 0), min(size, top + WIDTH)
            for column in range(bottom):
                at, known = strip + column * WIDTH, min(column, count)
                subtract(lower, (at,), lower, strip, right, (column * count,), 1, known)
                if sides == 2:
                    subtract(upper, (at,), upper, strip, left, (column * count,), 1, known)
                if column < count:
                    if column >= top:
                        scales[base + column] = 1.0 / lower[at + column - top]
                    scale = scales[base + column]
                    for row in range(max(top, column), bottom):
                        left[_index(row * count + column)] = scale * lower[_index(at + row - top)]
                        right[_index(row * count + column)] = scale * upper[_index(at + row - top)]


@kernel
def _place(row: int, column: int) -> int:
    """Where an entry on or below the diagonal is in a front."""
    strip = row >> 4
    return (strip * (strip + 1) << 7) + (column << 4) + (row & 15)


@kernel
def _add_update(
    dense: Floats, update: Floats, done: int, border: Ints, local: Ints, columns: Ints
) -> None:
    """Add what a child leaves after its ``done`` pivots to its parent's front."""
    for k in range(len(border)):
        columns[k] = WIDTH * local[border[k]]
        target, source = _place(local[border[k]], 0), _place(done + k, done)
        for j in range(k + 1):
            dense[_index(target + columns[_index(j)])] += update[_index(source + WIDTH * j)]


@kernel
def descend_block(sweep: Sweep, first: int, last: int, shift: int, x: Floats) -> None:
    """Solve with L in the fronts ``first:last``, for `WIDTH` interleaved right-hand sides.

    What they take from the root's pivots goes ``shift`` places further on, so that the two halves
    of the tree write to no common place.
    """
    (_, _, pivots, _, starts, borders), offsets, left, _, _ = sweep
    top = pivots[-2]
    for front in range(first, last):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        empty = True
        for k in range(_index(WIDTH * base), _index(WIDTH * (base + count))):
            empty &= x[k] == 0
        if empty:
            continue
        own, start, end = WIDTH * base, offsets[front], starts[front + 1]
        for k in range(count):
            subtract(x, (own + WIDTH * k,), x, own, left, (start,), 1, k)
            start += count
        pairs = end - (end - starts[front]) % 2
        for k in range(starts[front], pairs, 2):
            a, b = _moved(borders[k], top, shift), _moved(borders[k + 1], top, shift)
            subtract(x, (WIDTH * a, WIDTH * b), x, own, left, (start, start + count), 1, count)
            start += 2 * count
        for k in range(pairs, end):
            at = WIDTH * _moved(borders[k], top, shift)
            subtract(x, (at,), x, own, left, (start,), 1, count)
            start += count


@kernel
def _moved(node: int, top: int, shift: int) -> int:
    return node + shift * (node >= top)


@kernel
def ascend_block(sweep: Sweep, first: int, last: int, longest: int, x: Floats) -> None:
    """Solve with D U in the fronts ``first:last``, whose parents are among them or done.

    No border is longer than ``longest``.
    """
    (_, _, pivots, _, starts, borders), offsets, _, right, scales = sweep
    gathered = np.empty(WIDTH * (longest + 1))
    for front in range(last - 1, first - 1, -1):
        for k in range(offsets[max(front - 2, 0)], offsets[max(front - 1, 0)], 8):
            prefetch(right, k)  # The processor does not foresee a backward sweep.
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        border = starts[front + 1] - starts[front]
        for k in range(border):
            copy(gathered, WIDTH * k, x, WIDTH * borders[_index(starts[front] + k)], 1.0)
        for k in range(base, base + count):
            copy(x, WIDTH * k, x, WIDTH * k, scales[_index(k)])
        below = offsets[front] + count * count
        for k in range(0, count - 1, 2):
            at, start = WIDTH * (base + k), below + k
            subtract(x, (at, at + WIDTH), gathered, 0, right, (start, start + 1), count, border)
        for k in range(count - 1, -1, -1):
            at, later = WIDTH * (base + k), offsets[front] + k + (k + 1) * count
            if k >= count - count % 2:
                subtract(x, (at,), gathered, 0, right, (below + k,), count, border)
            subtract(x, (at,), x, at + WIDTH, right, (later,), count, count - k - 1)


@summing_kernel
def descend(sweep: Sweep, first: int, last: int, shift: int, x: Floats) -> None:
    """As `descend_block`, for one right-hand side."""
    (_, _, pivots, _, starts, borders), offsets, left, _, _ = sweep
    top = pivots[-2]
    for front in range(first, last):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        for k in range(count):
            start, total = offsets[front] + k * count, 0.0
            for j in range(k):
                total += left[_index(start + j)] * x[_index(base + j)]
            x[_index(base + k)] -= total
        start, end = offsets[front] + count * count, starts[front + 1]
        for k in range(starts[front], end, 4):
            # Rows are short, so four share a loop. At the end the last one is repeated.
            rest, a, b, c, d = end - 1 - k, 0.0, 0.0, 0.0, 0.0
            second, third, fourth = min(1, rest) * count, min(2, rest) * count, min(3, rest) * count
            for j in range(count):
                known = x[_index(base + j)]
                a += known * left[_index(start + j)]
                b += known * left[_index(start + second + j)]
                c += known * left[_index(start + third + j)]
                d += known * left[_index(start + fourth + j)]
            for row, total in enumerate((a, b, c, d)):
                if row <= rest:
                    x[_index(_moved(borders[_index(k + row)], top, shift))] -= total
            start += 4 * count


@summing_kernel
def ascend(sweep: Sweep, first: int, last: int, x: Floats) -> None:
    """As `ascend_block`, for one right-hand side."""
    (_, _, pivots, _, starts, borders), offsets, _, right, scales = sweep
    for front in range(last - 1, first - 1, -1):
        for k in range(offsets[max(front - 2, 0)], offsets[max(front - 1, 0)], 8):
            prefetch(right, k)
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        for k in range(_index(base), _index(base + count)):
            x[k] *= scales[k]
        start, end = offsets[front] + count * count, starts[front + 1]
        for k in range(starts[front], end, 4):
            rest = end - 1 - k
            second, third, fourth = min(1, rest) * count, min(2, rest) * count, min(3, rest) * count
            a = x[_index(borders[_index(k)])]
            b = x[_index(borders[_index(k + 1)])] if rest > 0 else 0.0
            c = x[_index(borders[_index(k + 2)])] if rest > 1 else 0.0
            d = x[_index(borders[_index(k + 3)])] if rest > 2 else 0.0
            for j in range(count):
                at = start + j
                total = a * right[_index(at)] + b * right[_index(at + second)]
                total += c * right[_index(at + third)] + d * right[_index(at + fourth)]
                x[_index(base + j)] -= total
            start += 4 * count
        for k in range(count - 1, 0, -1):
            start, known = offsets[front] + k * count, x[_index(base + k)]
            for j in range(k):
                x[_index(base + j)] -= right[_index(start + j)] * known


@kernel
def interleave(block: Floats, order: Ints, first: int, last: int, x: Floats) -> None:
    """Lay one row, or up to `WIDTH`, side by side, for the nodes ``first:last`` in ``order``."""
    if len(block) == 1:
        for node in range(first, last):
            x[_index(node)] = block[0, _index(order[_index(node)])]
        return
    for node in range(first, last):
        for row in range(WIDTH):
            value = block[row, _index(order[node])] if row < len(block) else 0.0
            x[_index(WIDTH * node + row)] = value


@kernel
def separate(block: Floats, order: Ints, first: int, last: int, x: Floats) -> None:
    """The inverse of `interleave`."""
    width = 1 if len(block) == 1 else WIDTH
    for node in range(first, last):
        for row in range(len(block)):
            block[row, _index(order[node])] = x[_index(width * node + row)]
