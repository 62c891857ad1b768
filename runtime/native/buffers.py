"""Lets kernels use a block of memory by its layout's names, as in `y.S[age]`.

Shapes are constants and nothing is counted or checked, so an access is one load or store. Each is tagged with
its array, which tells LLVM that arrays never overlap: it can then keep sums in registers, and vectorise a
single run along its strata.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, Signature, infer_getattr, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Value, vector_type
from epiloom.runtime.native.memory_layout import Layout, Shape
from epiloom.runtime.native.operations import Lanes, template


class BufferType(types.Type):
    """numba's type for a block of memory with a given layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        super().__init__(f"{layout.name}{id(layout)}")


class ArrayType(types.Type):
    """numba's type for one named array in a block."""

    def __init__(self, layout: Layout, field: str) -> None:
        self.layout, self.field = layout, field
        super().__init__(f"{layout.name}{id(layout)}.{field}")

    @property
    def shape(self) -> Shape:
        """The array's shape, without the lanes."""
        return self.layout.fields[self.field]

    @property
    def cells(self) -> int:
        """The number of cells, for an array whose shape is constant."""
        return math.prod(map(int, self.shape))


@register_model(BufferType)
@register_model(ArrayType)
class _PointerModel(models.PrimitiveModel):
    """Tells numba that a block or an array is held as a pointer to doubles."""

    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, DOUBLE.as_pointer())


class Cell:
    """A pointer into a named array, which emits the loads and stores of vectors of any length."""

    def __init__(self, builder: ir.IRBuilder, layout: Layout, field: str, pointer: ir.Value) -> None:
        self.builder, self.layout, self.field, self.pointer = builder, layout, field, pointer

    def offset(self, doubles: Value | int) -> Cell:
        """Return the pointer that is this many doubles further on."""
        index = WORD(doubles) if isinstance(doubles, int) else doubles.llvm
        return Cell(
            self.builder, self.layout, self.field, self.builder.gep(self.pointer, [index], inbounds=True)
        )

    def _tagged(self, instruction: ir.Instruction) -> ir.Instruction:
        """Return a load or store, marked with its array for LLVM's type-based alias analysis."""
        module, name = self.builder.module, f"{self.layout.name}.{self.field}"
        tags = vars(module).setdefault("array_tags", {})  # llvmlite is slow to find metadata that it has.
        if name not in tags:
            kind = module.add_metadata([name, module.add_metadata(["epiloom"]), WORD(0)])
            tags[name] = module.add_metadata([kind, kind, WORD(0)])
        instruction.set_metadata("tbaa", tags[name])
        return instruction

    def load(self, width: int, element: ir.Type = DOUBLE) -> Value:
        """Emit a load of `width` elements, and return the value."""
        pointer = self.builder.bitcast(self.pointer, vector_type(element, width).as_pointer())
        return Value(self.builder, self._tagged(self.builder.load(pointer, align=8)))

    def store(self, value: ir.Value) -> None:
        """Emit a store of `value`."""
        pointer = self.builder.bitcast(self.pointer, value.type.as_pointer())
        self._tagged(self.builder.store(value, pointer, align=8))


def count_of(builder: ir.IRBuilder, layout: Layout, block: ir.Value, name: str) -> Cell:
    """Return a pointer to a named integer in a block's header."""
    return Cell(builder, layout, f"header.{name}", block).offset(layout.header[name])


def start_of(builder: ir.IRBuilder, layout: Layout, block: ir.Value, name: str) -> Value:
    """Return an array's offset in its block, in cells. The name "" gives the end of the last array."""
    if name in layout.constant_starts:
        return Value(builder, WORD(layout.constant_starts[name]))
    return count_of(builder, layout, block, name).load(1, WORD)


def first_cell(builder: ir.IRBuilder, layout: Layout, block: ir.Value, name: str) -> Cell:
    """Return a pointer to the first cell of a named array in a block."""
    return Cell(builder, layout, name, block).offset(start_of(builder, layout, block, name) * layout.stride)


@infer_getattr
class _AttributeTyping(AttributeTemplate):
    """numba's typing rule for `block.name`."""

    key = BufferType

    def generic_resolve(self, buffer: BufferType, name: str) -> types.Type | None:  # type: ignore[override]
        """Return the type of `block.name`: an array, the lanes of a scalar field, or an integer count."""
        layout, name = buffer.layout, buffer.layout.present_name(name)
        if name in layout.fields:
            return ArrayType(layout, name) if layout.fields[name] else Lanes(layout.lanes)
        return types.int64 if name in layout.counts else None


@lower_getattr_generic(BufferType)
def _lower_getattr(
    context: Any, builder: ir.IRBuilder, buffer: BufferType, block: ir.Value, name: str
) -> ir.Value:
    """Emit the code for reading `block.name`."""
    layout, name = buffer.layout, buffer.layout.present_name(name)
    if name not in layout.fields:
        return count_of(builder, layout, block, name).load(1, WORD).llvm
    cell = first_cell(builder, layout, block, name)
    return cell.pointer if layout.fields[name] else cell.load(layout.lanes).llvm


@lower_setattr_generic(BufferType)
def _lower_setattr(
    context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any], name: str
) -> None:
    """Emit the code for `block.name = value`."""
    layout, (block, value) = call.args[0].layout, arguments
    is_array = name in layout.fields
    value = context.cast(builder, value, call.args[1], Lanes(layout.lanes) if is_array else types.int64)
    (first_cell if is_array else count_of)(builder, layout, block, name).store(value)


def _index_type(arguments: Sequence[Any]) -> types.Type | None:
    """Return the type of the index in `array[index]`, or None if the array is not one of a block."""
    array, index = arguments[:2]
    if not isinstance(array, ArrayType):
        return None
    return types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, len(array.shape))


def _type_getitem(arguments: Sequence[Any]) -> Signature | None:
    """Return the signature of `array[index]`, or None for another kind of array."""
    index = _index_type(arguments)
    return None if index is None else signature(Lanes(arguments[0].layout.lanes), arguments[0], index)


def _type_setitem(arguments: Sequence[Any]) -> Signature | None:
    """Return the signature of `array[index] = value`, or None for another kind of array."""
    if (index := _index_type(arguments)) is None:
        return None
    return signature(types.none, arguments[0], index, Lanes(arguments[0].layout.lanes))


infer_global(operator.getitem, types.Function(template(operator.getitem, _type_getitem)))
infer_global(operator.setitem, types.Function(template(operator.setitem, _type_setitem)))


def _indexed_cell(builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Cell:
    """Return a pointer to `array[index]`."""
    array, (pointer, index) = call.args[0], arguments[:2]
    positions = [index] if call.args[1] == types.int64 else cgutils.unpack_tuple(builder, index)
    flat = WORD(0)
    for stride, position in zip(array.layout.strides(array.field), positions, strict=True):
        flat = builder.add(flat, builder.mul(position, WORD(stride), flags=["nsw"]), flags=["nsw"])
    return Cell(builder, array.layout, array.field, pointer).offset(
        Value(builder, flat) * array.layout.stride
    )


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _lower_getitem(
    context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]
) -> ir.Value:
    """Emit the code for reading `array[index]`."""
    return _indexed_cell(builder, call, arguments).load(call.args[0].layout.lanes).llvm


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _lower_setitem(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    """Emit the code for `array[index] = value`."""
    _indexed_cell(builder, call, arguments).store(arguments[2])
    return context.get_dummy_value()
