"""Vector instructions for the compiled kernels.

Numba vectorizes long loops only. These work on short rows, where they are two to four times as
fast, and a run on a local "transient" basis takes 40% longer without them.
Arrays are contiguous, of float64, and indexed as if flat.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

#: The length of the rows that `eliminate` works on.
LANES = 8
_FAST = ["fast"]
# Callers pass no typing context, which a type checker cannot know.
_intrinsic: Any = intrinsic


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    empty, integer = ir.VectorType(ir.DoubleType(), lanes)(None), ir.IntType(32)
    first = builder.insert_element(empty, value, integer(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(integer, lanes)(None))


@_intrinsic
def add_four(typing: Any, y: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """y[i : i + 4] += a · x[j : j + 4]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.VectorType(ir.DoubleType(), 4).as_pointer()

        def address(k: int) -> Any:
            data = _data(context, builder, signature.args[k], arguments[k])
            return builder.bitcast(builder.gep(data, [arguments[k + 1]]), pointer)

        target, source = address(0), address(3)
        factor = _broadcast(builder, arguments[2], 4)
        term = builder.fmul(factor, builder.load(source, align=8), flags=_FAST)
        total = builder.fadd(builder.load(target, align=8), term, flags=_FAST)
        builder.store(total, target, align=8)

    return numba.void(y, numba.int64, numba.float64, x, numba.int64), generate


@_intrinsic
def eliminate(
    typing: Any, a: Any, start: Any, stride: Any, count: Any, x: Any, row: Any, step: Any
) -> Any:
    """For rows of x: x[row] -= Σ a[start + k · stride] · x[row + (k − count) · step], k < count."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, start, stride, count, x, row, step = arguments
        a = _data(context, builder, signature.args[0], a)
        x = _data(context, builder, signature.args[4], x)
        rows = builder.bitcast(x, ir.VectorType(ir.DoubleType(), LANES).as_pointer())
        target = builder.gep(rows, [row])
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, count) as loop:
            place = builder.add(start, builder.mul(loop.index, stride))
            entry = builder.load(builder.gep(a, [place]))
            other = builder.gep(target, [builder.mul(builder.sub(loop.index, count), step)])
            factor = _broadcast(builder, entry, LANES)
            term = builder.fmul(factor, builder.load(other, align=8), flags=_FAST)
            builder.store(builder.fsub(builder.load(total), term, flags=_FAST), total)
        builder.store(builder.load(total), target, align=8)

    index = numba.int64
    return numba.void(a, index, index, index, x, index, index), generate
