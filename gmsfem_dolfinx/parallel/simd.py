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

#: The length of the rows that most of them work on.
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
def add_combination(
    typing: Any, y: Any, i: Any, a: Any, first: Any, count: Any, x: Any, starts: Any, j: Any
) -> Any:
    """y[i : i + 4] += Σ a[first + k] · x[starts[k] + j :][:4], k < count."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, i, _, first, count, _, _, j = arguments
        y, a, x, starts = (
            _data(context, builder, signature.args[k], arguments[k]) for k in (0, 2, 5, 6)
        )
        pointer = ir.VectorType(ir.DoubleType(), 4).as_pointer()
        target = builder.bitcast(builder.gep(y, [i]), pointer)
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, count) as loop:
            factor = builder.load(builder.gep(a, [builder.add(first, loop.index)]))
            start = builder.add(builder.load(builder.gep(starts, [loop.index])), j)
            values = builder.load(builder.bitcast(builder.gep(x, [start]), pointer), align=8)
            term = builder.fmul(_broadcast(builder, factor, 4), values, flags=_FAST)
            builder.store(builder.fadd(builder.load(total), term, flags=_FAST), total)
        builder.store(builder.load(total), target, align=8)

    index = numba.int64
    return numba.void(y, index, a, index, index, x, starts, index), generate


@numba.njit(inline="always")
def four(first: int, end: int) -> tuple[int, int, int, int]:
    """Four rows from the `first` on. The last is repeated in place of those from the `end` on."""
    return first, min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)


@numba.njit(inline="always")
def four_places(
    start: int, rows: tuple[int, int, int, int], step: int
) -> tuple[int, int, int, int]:
    """Where these rows begin, if row 0 does so at `start` and each next one a `step` further."""
    i, j, k, m = rows
    return start + i * step, start + j * step, start + k * step, start + m * step


@_intrinsic
def multiply_four(
    typing: Any, a: Any, starts: Any, stride: Any, count: Any, x: Any, first: Any, width: Any,
    y: Any, targets: Any, subtracts: Any,
) -> Any:  # fmt: skip
    """Four rows of a matrix product, with `LANES` columns. The rows of x are `width` apart.

    Row r is Σ a[starts[r] + k · stride] · x[first + k · width], k < count. It replaces
    y[targets[r]] or is subtracted from it. All is read before anything is written, so y may be x,
    and rows may be repeated.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, starts, stride, count, _, first, width, _, targets, subtracts = arguments
        a, x, y = (_data(context, builder, signature.args[k], arguments[k]) for k in (0, 4, 7))
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def row(data: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        entries = [builder.gep(a, [start]) for start in cgutils.unpack_tuple(builder, starts)]
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in entries]
        with cgutils.for_range(builder, count) as loop:
            source = row(x, builder.add(first, builder.mul(loop.index, width)))
            values, offset = builder.load(source, align=8), builder.mul(loop.index, stride)
            for entry, total in zip(entries, totals, strict=True):
                factor = _broadcast(builder, builder.load(builder.gep(entry, [offset])), LANES)
                term = builder.fmul(factor, values, flags=_FAST)
                builder.store(builder.fadd(builder.load(total), term, flags=_FAST), total)
        places = [row(y, target) for target in cgutils.unpack_tuple(builder, targets)]
        with builder.if_then(subtracts):
            for place, total in zip(places, totals, strict=True):
                left = builder.fsub(builder.load(place, align=8), builder.load(total))
                builder.store(left, total)
        for place, total in zip(places, totals, strict=True):
            builder.store(builder.load(total), place, align=8)

    index, four = numba.int64, numba.types.UniTuple(numba.int64, 4)
    return numba.void(a, four, index, index, x, index, index, y, four, numba.boolean), generate


@_intrinsic
def copy_lanes(typing: Any, y: Any, i: Any, x: Any, j: Any) -> Any:
    """y[i : i + LANES] = x[j : j + LANES]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
        data = (_data(context, builder, signature.args[k], arguments[k]) for k in (0, 2))
        target, source = map(builder.gep, data, ([arguments[1]], [arguments[3]]))
        values = builder.load(builder.bitcast(source, pointer), align=8)
        builder.store(values, builder.bitcast(target, pointer), align=8)

    return numba.void(y, numba.int64, x, numba.int64), generate
