"""SIMD operations, for kernels, on `WIDTH` numbers side by side: the width of a block.

Numba's cache does not notice a change here: touch `frontal_kernels` and `matrix` too.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


@intrinsic
def subtract(
    context: Any, out: Any, at: Any, rows: Any, first: Any, factors: Any, start: Any, stride: Any,
    count: Any,
) -> Any:  # fmt: skip
    """``out[at:][:WIDTH] -= sum(factors[start + j * stride] * rows[first + j * WIDTH:][:WIDTH])``.

    ``at`` and ``start`` are tuples, for several sums that read the rows once and hide each other's
    latency. Numba would keep the sums in memory; as LLVM vectors they stay in registers. Those of
    AVX2 have room for two sums.
    """

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        def load(pointer: Any) -> Any:
            return builder.load(pointer, align=8)

        address = partial(_address, target, builder, signature, values)
        first, stride, count = (values[k] for k in (3, 6, 7))
        places = [address(0, at, _VECTOR) for at in cgutils.unpack_tuple(builder, values[1])]
        totals = [cgutils.alloca_once_value(builder, load(place)) for place in places]
        with cgutils.for_range(builder, count) as loop:
            offset = builder.add(first, builder.mul(loop.index, count.type(WIDTH)))
            row, along = load(address(2, offset, _VECTOR)), builder.mul(loop.index, stride)
            for total, start in zip(totals, cgutils.unpack_tuple(builder, values[5]), strict=True):
                factor = builder.load(address(4, builder.add(start, along), _VECTOR.element))
                product = builder.fmul(_spread(builder, factor), row, flags=["contract"])
                builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        for total, place in zip(totals, places, strict=True):
            builder.store(builder.load(total), place, align=8)

    size, sizes = types.intp, types.UniTuple(types.intp, len(at))
    return types.void(out, sizes, rows, size, factors, sizes, size, size), generate


@intrinsic
def copy(context: Any, out: Any, at: Any, rows: Any, first: Any, factor: Any) -> Any:
    """``out[at:][:WIDTH] = factor * rows[first:][:WIDTH]``, which Numba would do one by one."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        address = partial(_address, target, builder, signature, values)
        row = builder.load(address(2, values[3], _VECTOR), align=8)
        product = builder.fmul(_spread(builder, values[4]), row)
        builder.store(product, address(0, values[1], _VECTOR), align=8)

    return types.void(out, types.intp, rows, types.intp, types.float64), generate


def _address(
    target: Any, builder: Any, signature: Any, values: Any, array: int, offset: Any, kind: Any
) -> Any:
    data = target.make_array(signature.args[array])(target, builder, values[array]).data
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _spread(builder: Any, number: Any) -> Any:
    word = ir.IntType(32)
    vector = builder.insert_element(_VECTOR(None), number, word(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(word, WIDTH)(None))
