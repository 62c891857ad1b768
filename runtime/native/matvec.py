"""The product of a dense or sparse matrix and vectors, with the sums held in registers."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime.native.buffers import Cell
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.lanes import fma
from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Value, constant
from epiloom.runtime.native.operations import Builtin

# Enough sums at once to hide the latency of a multiply-add, and few enough for AVX2's registers.
_SUMS = 12


def _product(result: Any, matrix: Any, vector: Any, is_shared: int = 0) -> None:
    """result[others, rows] = the sum over columns, in order, of matrix[columns, rows] * vector[others, columns].

    A matrix that `is_shared` has one number for all lanes in each cell, and so takes far less of the cache.
    """


def _lower_product(context: Any, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]) -> Any:
    """Emit the code for `product`, with one version for a shared matrix and one for a matrix by lane."""
    arrays = call.args[:3]
    cells = [
        Cell(builder, array.layout, array.field, value) for array, value in zip(arrays, values, strict=False)
    ]
    result_cells, matrix_cells, vector_cells = (array.cells for array in arrays)
    others = math.isqrt(result_cells * vector_cells // matrix_cells)
    sizes, lanes = (others, result_cells // others, vector_cells // others), arrays[0].layout.lanes
    if len(values) == 3 or lanes == 1:
        _emit_product(builder, cells, sizes, 1)
    else:
        with builder.if_else((Value(builder, values[3]) != 0).llvm) as sides:
            for side, packing in zip(sides, (lanes, 1), strict=True):
                with side:
                    _emit_product(builder, cells, sizes, packing)
    return context.get_dummy_value()


def _emit_product(builder: ir.IRBuilder, cells: Sequence[Cell], sizes: Sequence[int], packing: int) -> None:
    """Emit the loops of a product. `cells` are the result, matrix and vector; `sizes` is (others, rows, columns).

    Each double of the matrix serves `packing` doubles of the result.
    """
    (result, matrix, vector), (others, rows, columns) = cells, sizes
    lanes = result.layout.lanes
    # A column is this many doubles in a row, whether they are lanes of one cell or cells of one lane.
    length = rows * lanes
    # Strips of equal length, since a short last one would wait on its few sums.
    block = -(-length // (WIDTH * -(-length // (_SUMS * WIDTH)))) * WIDTH

    def emit_strip(result: Cell, matrix: Cell, vector: Cell, doubles: int) -> None:
        """Emit the loop over columns for `doubles` consecutive doubles of the result."""
        widths = {start: min(WIDTH, doubles - start) for start in range(0, doubles, WIDTH)}
        sums = {
            at: cgutils.alloca_once_value(builder, constant(DOUBLE, width, 0)) for at, width in widths.items()
        }
        with cgutils.for_range(builder, WORD(columns)) as loop:
            column = Value(builder, loop.index)
            factor = vector.offset(column * lanes).load(lanes)
            for at, width in widths.items():
                entry = matrix.offset(column * (length // packing) + at // packing).load(width // packing)
                builder.store(fma(entry, factor, Value(builder, builder.load(sums[at]))).llvm, sums[at])
        for at in widths:
            result.offset(at).store(builder.load(sums[at]))

    with cgutils.for_range(builder, WORD(others)) as outer:
        other = Value(builder, outer.index)
        result, vector = result.offset(other * length), vector.offset(other * (columns * lanes))
        with cgutils.for_range(builder, WORD(length // block)) as inner:
            strip = Value(builder, inner.index)
            emit_strip(result.offset(strip * block), matrix.offset(strip * (block // packing)), vector, block)
        if rest := length % block:
            emit_strip(result.offset(length - rest), matrix.offset((length - rest) // packing), vector, rest)


product = Builtin(_product, lambda arrays: signature(types.none, *arrays), _lower_product, is_routine=True)


def _whole_number(array: Cell, at: Value) -> Value:
    """Emit the load of a whole number from an array of doubles."""
    return Value(array.builder, array.builder.fptosi(array.offset(at).load(1).llvm, WORD))


def _sparse_product(result: Any, row_ends: Any, columns: Any, weights: Any, vector: Any) -> None:
    """result[row, others] = the sum over the row's links, in order, of weights[link] * vector[columns[link], others].

    The three arrays of the matrix have one number for all lanes in each cell.
    """


def _lower_sparse_product(
    context: Any, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
) -> Any:
    """Emit the code for `sparse_product`."""
    result, row_ends, columns, weights, vector = (
        Cell(builder, array.layout, array.field, value)
        for array, value in zip(call.args, values, strict=True)
    )
    rows, lanes = call.args[1].cells, result.layout.lanes
    # The other cells of a row, in all lanes, are this many doubles in a row.
    length = call.args[0].cells // rows * lanes

    def emit_strip(result: Cell, vector: Cell, links: tuple[ir.Value, ir.Value], doubles: int) -> None:
        """Emit the loop over a row's links for `doubles` consecutive doubles of the result."""
        widths = {start: min(WIDTH, doubles - start) for start in range(0, doubles, WIDTH)}
        sums = {
            at: cgutils.alloca_once_value(builder, constant(DOUBLE, width, 0)) for at, width in widths.items()
        }
        with cgutils.for_range(builder, links[1], start=links[0]) as loop:
            link = Value(builder, loop.index)
            weight, source = (
                weights.offset(link).load(1),
                vector.offset(_whole_number(columns, link) * length),
            )
            for at, width in widths.items():
                total = fma(source.offset(at).load(width), weight, Value(builder, builder.load(sums[at])))
                builder.store(total.llvm, sums[at])
        for at in widths:
            result.offset(at).store(builder.load(sums[at]))

    first, block = cgutils.alloca_once_value(builder, WORD(0)), _SUMS * WIDTH
    with cgutils.for_range(builder, WORD(rows)) as outer:
        row = Value(builder, outer.index)
        links, own = (builder.load(first), _whole_number(row_ends, row).llvm), result.offset(row * length)
        builder.store(links[1], first)
        with cgutils.for_range(builder, WORD(length // block)) as inner:
            start = Value(builder, inner.index) * block
            emit_strip(own.offset(start), vector.offset(start), links, block)
        if rest := length % block:
            emit_strip(own.offset(length - rest), vector.offset(length - rest), links, rest)
    return context.get_dummy_value()


sparse_product = Builtin(
    _sparse_product, lambda arrays: signature(types.none, *arrays), _lower_sparse_product, is_routine=True
)


def _add_transposed_product(result: Any, row_ends: Any, columns: Any, weights: Any, vector: Any) -> None:
    """For each row's links, add weights[link] * vector[row, others] to result[columns[link], others]."""


def _lower_transposed_product(
    context: Any, builder: ir.IRBuilder, call: Signature, values: Sequence[ir.Value]
) -> Any:
    """Emit the code for `add_transposed_product`."""
    result, row_ends, columns, weights, vector = (
        Cell(builder, array.layout, array.field, value)
        for array, value in zip(call.args, values, strict=True)
    )
    rows = call.args[1].cells
    length = call.args[0].cells // rows * result.layout.lanes
    first = cgutils.alloca_once_value(builder, WORD(0))
    with cgutils.for_range(builder, WORD(rows)) as outer:
        row, start = Value(builder, outer.index), builder.load(first)
        end = _whole_number(row_ends, row).llvm
        builder.store(end, first)
        with cgutils.for_range(builder, end, start=start) as links:
            link = Value(builder, links.index)
            weight, own = weights.offset(link).load(1), result.offset(_whole_number(columns, link) * length)
            with cgutils.for_range(builder, WORD(length)) as inner:
                at = Value(builder, inner.index)
                term = vector.offset(row * length + at).load(1)
                own.offset(at).store(fma(term, weight, own.offset(at).load(1)).llvm)
    return context.get_dummy_value()


add_transposed_product = Builtin(
    _add_transposed_product,
    lambda arrays: signature(types.none, *arrays),
    _lower_transposed_product,
    is_routine=True,
)
