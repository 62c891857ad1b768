"""Lets kernels use raw memory by address: no reference counts, no bounds, and no wrapping of negative indices."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Value, indices, load, store
from epiloom.runtime.native.operations import Builtin, Lanes, Words, operation, template

_BYTE_POINTER = ir.IntType(8).as_pointer()


class Pointer(types.Type):
    """numba's type for a pointer to consecutive items of one type, at any alignment."""

    def __init__(self, item: types.Type) -> None:
        self.item = item
        super().__init__(f"Pointer({item})")


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    """Tells numba that a `Pointer` is held as an LLVM pointer to its item."""

    def __init__(self, manager: Any, pointer: Pointer) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.item).get_value_type().as_pointer())


def _is_indexing(arguments: Sequence[Any]) -> bool:
    """Return whether the argument types start with a `Pointer` and an integer."""
    return isinstance(arguments[0], Pointer) and isinstance(arguments[1], types.Integer)


def _type_getitem(arguments: Sequence[Any]) -> Signature | None:
    """Return the signature of `pointer[index]`, or None for other types."""
    return signature(arguments[0].item, arguments[0], types.int64) if _is_indexing(arguments) else None


def _type_setitem(arguments: Sequence[Any]) -> Signature | None:
    """Return the signature of `pointer[index] = value`, or None if the value does not fit."""
    if not _is_indexing(arguments):
        return None
    pointer, _, value = arguments
    item = pointer.item
    fits = item.holds(value) if isinstance(item, Lanes | Words) else isinstance(value, Lanes.plain)
    return signature(types.none, pointer, types.int64, item) if fits else None


infer_global(operator.getitem, types.Function(template(operator.getitem, _type_getitem)))
infer_global(operator.setitem, types.Function(template(operator.setitem, _type_setitem)))


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _lower_getitem(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    """Emit the code for reading `pointer[index]`."""
    pointer, index = arguments
    return builder.load(builder.gep(pointer, [index]), align=1)


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _lower_setitem(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    """Emit the code for `pointer[index] = value`."""
    pointer, index, value = arguments
    builder.store(value, builder.gep(pointer, [index]), align=1)
    return context.get_dummy_value()


def _pointer_to(item: types.Type) -> Callable[[Callable[..., Any]], Builtin]:
    """Return a decorator that makes an empty function cast an integer address to a pointer to `item`."""

    def typer(arguments: Sequence[types.Type]) -> Signature | None:
        """Return the cast's signature, or None unless the one argument is an integer."""
        is_address = len(arguments) == 1 and isinstance(arguments[0], types.Integer)
        return signature(Pointer(item), types.int64) if is_address else None

    def lower(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
        """Emit the cast."""
        return builder.inttoptr(arguments[0], context.get_value_type(call.return_type))

    return lambda function: Builtin(function, typer, lower)


@_pointer_to(Lanes(WIDTH))
def vectors(address: int) -> Any:
    """Return the address as a pointer to full vectors of doubles."""


@_pointer_to(Words(WIDTH))
def words(address: int) -> Any:
    """Return the address as a pointer to full vectors of 64-bit integers."""


@_pointer_to(types.float64)
def doubles(address: int) -> Any:
    """Return the address as a pointer to float64."""


@_pointer_to(types.int64)
def integers(address: int) -> Any:
    """Return the address as a pointer to int64."""


def _type_call(arguments: Sequence[types.Type]) -> Signature | None:
    """Return the signature of `call(address, ...)`, or None if the address is not an integer."""
    if not arguments or not isinstance(arguments[0], types.Integer):
        return None
    return signature(types.none, *(types.int64 if isinstance(a, types.Integer) else a for a in arguments))


def lower_call(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    """Emit a call of the kernel whose address is the first argument, passing it the others."""
    address, *given = arguments
    for kind, value in zip(call.args[1:], given, strict=True):
        if value.type != WORD and not isinstance(value.type, ir.PointerType):
            raise TypeError(f"call() passes only integers and pointers, not {kind}")
    # numba's convention: places for the result and for an exception come first, and a status is returned.
    passed = [*(cgutils.alloca_once(builder, _BYTE_POINTER) for _ in range(2)), *given]
    function = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
    builder.call(builder.inttoptr(address, function.as_pointer()), passed)
    return context.get_dummy_value()


def _call(address: int, *arguments: Any) -> None:
    """Call the kernel at an address with integers or pointers. It ignores any that it does not declare."""


call = Builtin(_call, _type_call, lower_call)


@operation("int, int, int -> none")
def transpose_out(source: Value, targets: Value, offset: Value) -> None:
    """Store lane j of WIDTH consecutive vectors as WIDTH doubles, `offset` bytes past targets[j]."""
    rows = [load(source + 8 * WIDTH * i, DOUBLE, WIDTH).llvm for i in range(WIDTH)]
    shuffle = source.builder.shuffle_vector
    size = 1
    while size < WIDTH:  # Swap the off-diagonal blocks of each size in turn.
        upper = indices([WIDTH + j - size if j & size else j for j in range(WIDTH)])
        lower = indices([WIDTH + j if j & size else j + size for j in range(WIDTH)])
        rows = [shuffle(rows[i & ~size], rows[i | size], lower if i & size else upper) for i in range(WIDTH)]
        size *= 2
    for j, row in enumerate(rows):
        store(load(targets + 8 * j, WORD, 1) + offset, source.wrap(row))
