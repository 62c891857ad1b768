"""A matrix times vectors, with the sums held in registers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime.processor import WIDTH
from epiloom.runtime.simd.buffers import Cell
from epiloom.runtime.simd.lanes import fma
from epiloom.runtime.simd.operations import Builtin
from epiloom.runtime.simd.values import DOUBLE, WORD, Value, constant

# Enough sums at once to hide the latency of a multiply-add, and few enough for AVX2's registers.
_SUMS = 8


def _product(result: Any, matrix: Any, vector: Any) -> None:
    """result[others, rows] = the sum over columns, in order, of matrix[columns, rows] * vector[others, columns]."""


def _lower(context: Any, builder: ir.IRBuilder, call: Signature, pointers: Sequence[ir.Value]) -> Any:
    result, matrix, vector = (
        Cell(builder, a.layout, a.field, p) for a, p in zip(call.args, pointers, strict=True)
    )
    result_cells, matrix_cells, vector_cells = (array.cells for array in call.args)
    others = math.isqrt(result_cells * vector_cells // matrix_cells)
    lanes, columns = result.layout.lanes, vector_cells // others
    # A column is this many doubles in a row, whether they are lanes of one cell or cells of one lane.
    length, block = result_cells // others * lanes, _SUMS * WIDTH

    def strip(result: Cell, matrix: Cell, vector: Cell, doubles: int) -> None:
        widths = {start: min(WIDTH, doubles - start) for start in range(0, doubles, WIDTH)}
        sums = {
            at: cgutils.alloca_once_value(builder, constant(DOUBLE, width, 0)) for at, width in widths.items()
        }
        with cgutils.for_range(builder, WORD(columns)) as loop:
            column = Value(builder, loop.index)
            factor = vector.offset(column * lanes).load(lanes)
            for at, width in widths.items():
                entry = matrix.offset(column * length + at).load(width)
                builder.store(fma(entry, factor, Value(builder, builder.load(sums[at]))).llvm, sums[at])
        for at in widths:
            result.offset(at).store(builder.load(sums[at]))

    with cgutils.for_range(builder, WORD(others)) as outer:
        other = Value(builder, outer.index)
        result, vector = result.offset(other * length), vector.offset(other * (columns * lanes))
        with cgutils.for_range(builder, WORD(length // block)) as inner:
            start = Value(builder, inner.index) * block
            strip(result.offset(start), matrix.offset(start), vector, block)
        if rest := length % block:
            strip(result.offset(length - rest), matrix.offset(length - rest), vector, rest)
    return context.get_dummy_value()


product = Builtin(_product, lambda arrays: signature(types.none, *arrays), _lower)
