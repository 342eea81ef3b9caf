"""The inner loops of the multifrontal factorisation ``A = L D U`` and of its solves.

Nearly all arithmetic is one operation on `LANES` numbers side by side: as many rows of a front, or
as many right-hand sides. A front of size f is kept as strips of `LANES` rows, column after column.
Its part of L, and likewise of the transpose of U, is a panel of f rows with one column per pivot.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..graph.arrays import Floats, Ints
from ..graph.jit import kernel, summing_kernel
from .dissection import Fronts

LANES = 16
_index: Any = np.uint64


@intrinsic
def _subtract(
    context: Any, out: Any, at: Any, rows: Any, first: Any, factors: Any, start: Any, stride: Any,
    count: Any,
) -> Any:  # fmt: skip
    """``out[at:][:LANES] -= sum(factors[start + j * stride] * rows[first + j * LANES:][:LANES])``.

    Numba would keep the sums in memory; as one LLVM vector they stay in registers.
    """

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(array: int, offset: Any) -> Any:
            data = target.make_array(signature.args[array])(target, builder, values[array]).data
            return builder.gep(data, [offset])

        vector, word = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        at, first, start, stride, count = (values[k] for k in (1, 3, 5, 6, 7))
        place = builder.bitcast(address(0, at), vector.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(place, align=8, typ=vector))
        with cgutils.for_range(builder, count) as loop:
            factor = builder.load(address(4, builder.add(start, builder.mul(loop.index, stride))))
            spread = builder.insert_element(vector(None), factor, word(0))
            spread = builder.shuffle_vector(spread, spread, ir.VectorType(word, LANES)(None))
            row = address(2, builder.add(first, builder.mul(loop.index, count.type(LANES))))
            row = builder.load(builder.bitcast(row, vector.as_pointer()), align=8, typ=vector)
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), place, align=8)

    size = types.intp
    return types.void(out, size, rows, size, factors, size, size, size), generate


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
            for k in range(_place((size + LANES - 1) // LANES * LANES, 0)):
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
        for top in range(0, size, LANES):
            strip, bottom = _place(top, 0), min(size, top + LANES)
            for column in range(bottom):
                at, known = strip + column * LANES, min(column, count)
                _subtract(lower, at, lower, strip, right, column * count, 1, known)
                if sides == 2:
                    _subtract(upper, at, upper, strip, left, column * count, 1, known)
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
        columns[k] = LANES * local[border[k]]
        target, source = _place(local[border[k]], 0), _place(done + k, done)
        for j in range(k + 1):
            dense[_index(target + columns[_index(j)])] += update[_index(source + LANES * j)]


@kernel
def substitute_block(
    fronts: Fronts, offsets: Ints, left: Floats, right: Floats, scales: Floats, x: Floats
) -> None:
    """Solve in place for `LANES` right-hand sides, interleaved in the order of elimination."""
    _, _, pivots, _, starts, borders = fronts
    gathered = np.empty(LANES * (np.diff(starts).max() + 1))
    for front in range(len(pivots) - 1):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        empty = True
        for k in range(_index(LANES * base), _index(LANES * (base + count))):
            empty &= x[k] == 0
        for k in range(0 if empty else count + starts[front + 1] - starts[front]):
            node = base + k if k < count else borders[starts[front] + k - count]
            start = offsets[front] + k * count
            _subtract(x, LANES * node, x, LANES * base, left, start, 1, min(k, count))
    for front in range(len(pivots) - 2, -1, -1):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        border = starts[front + 1] - starts[front]
        for k in range(border):
            node = borders[starts[front] + k]
            for lane in range(LANES):
                gathered[_index(LANES * k + lane)] = x[_index(LANES * node + lane)]
        for k in range(count - 1, -1, -1):
            at, column = LANES * (base + k), offsets[front] + k
            for lane in range(LANES):
                x[_index(at + lane)] *= scales[base + k]
            _subtract(x, at, gathered, 0, right, column + count * count, count, border)
            _subtract(x, at, x, at + LANES, right, column + (k + 1) * count, count, count - k - 1)
    for k in range(LANES * pivots[0]):
        x[k] *= scales[k // LANES]


@summing_kernel
def substitute(
    fronts: Fronts, offsets: Ints, left: Floats, right: Floats, scales: Floats, x: Floats
) -> None:
    """As `substitute_block`, for one right-hand side."""
    _, _, pivots, _, starts, borders = fronts
    for front in range(len(pivots) - 1):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        for k in range(count + starts[front + 1] - starts[front]):
            start, total = offsets[front] + k * count, 0.0
            for j in range(min(k, count)):
                total += left[_index(start + j)] * x[_index(base + j)]
            x[_index(base + k if k < count else borders[starts[front] + k - count])] -= total
    for k in range(len(x)):
        x[k] *= scales[k]
    for front in range(len(pivots) - 2, -1, -1):
        base, count = pivots[front], pivots[front + 1] - pivots[front]
        for k in range(count + starts[front + 1] - starts[front] - 1, -1, -1):
            start = offsets[front] + k * count
            known = x[_index(base + k if k < count else borders[starts[front] + k - count])]
            for j in range(min(k, count)):
                x[_index(base + j)] -= right[_index(start + j)] * known


@kernel
def interleave(block: Floats, number: Ints, x: Floats) -> None:
    """Lay at most `LANES` rows side by side, in the order of elimination."""
    for node in range(len(number)):
        at = LANES * np.int64(number[node])
        for lane in range(LANES):
            x[_index(at + lane)] = block[lane, node] if lane < len(block) else 0.0


@kernel
def separate(x: Floats, number: Ints, block: Floats) -> None:
    """The inverse of `interleave`."""
    for node in range(len(number)):
        at = LANES * np.int64(number[node])
        for lane in range(len(block)):
            block[lane, node] = x[_index(at + lane)]
