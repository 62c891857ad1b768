"""Operations for arrays whose length is not a whole number of blocks, and for lists of unfinished elements.

A worklist holds the positions of elements as int64. It lives in scratch space on the stack.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime.native import llvm_values
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper
from epiloom.runtime.native.llvm_values import BYTE, DOUBLE, INDEX, WORD, Value, load, store, vector_type
from epiloom.runtime.native.operations import Builtin, operation

#: How many elements scratch space holds.
CHUNK = 1024
#: How many elements are worked on at once. Two vectors keep the processor busier than one, or than four.
BLOCK = 2 * WIDTH

# For each byte, the places of its set bits, padded to eight.
_SET_BITS = bytearray().join(
    bytes(i for i in range(8) if byte >> i & 1).ljust(8, b"\0") for byte in range(256)
)

_operation = partial(operation, width=BLOCK)


def _lower_scratch(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    """Emit the stack allocation for `scratch`, and return its address."""
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(WORD, CHUNK + BLOCK))
    space.align = 64
    return builder.ptrtoint(space, WORD)


def _scratch() -> int:
    """Return the address of stack space for CHUNK numbers and one more block, valid until the kernel returns."""
    raise NotImplementedError("only kernels have scratch space")


scratch = Builtin(_scratch, lambda arguments: None if arguments else signature(types.int64), _lower_scratch)


@_operation("real -> lanes")
def block_of(value: Value) -> Value:
    """Return a block with `value` in every lane."""
    return value.spread(BLOCK)


@_operation("int -> words")
def counting_from(first: Value) -> Value:
    """Return a block of the integers first, first + 1, and so on."""
    return first + first.wrap(ir.Constant(ir.VectorType(WORD, BLOCK), list(range(BLOCK))))


def _first_lanes(count: Value) -> Value:
    """Return a mask that is true in the first `count` lanes of a block."""
    return counting_from(count * 0) < count


def _load_block(address: Value, index: Value, count: Value, element: ir.Type) -> Value:
    """Emit the load of the block at `index` of an array of `count` elements, with zeros past the end."""
    start, left = address + index * 8, count - index
    vector = ir.VectorType(element, BLOCK)

    def masked() -> Value:
        """Emit the load of a last, partial block."""
        pointer = start.builder.inttoptr(start.llvm, vector.as_pointer())
        name = f"llvm.masked.load.v{BLOCK}{element.intrinsic_name}.p0"
        arguments = [pointer, INDEX(1), _first_lanes(left).llvm, vector(None)]
        return start.wrap(llvm_values.declare(start.builder, name, vector, arguments))

    return llvm_values.branch(left >= BLOCK, lambda: load(start, element, BLOCK), masked)


@_operation("int, int, int -> lanes")
def load_lanes(address: Value, index: Value, count: Value) -> Value:
    """Return the block that starts at an index of an array of `count` doubles, with zeros past the end."""
    return _load_block(address, index, count, DOUBLE)


@_operation("int, int, int -> words")
def load_words(address: Value, index: Value, count: Value) -> Value:
    """Return the block that starts at an index of an array of `count` integers, with zeros past the end."""
    return _load_block(address, index, count, WORD)


@_operation("int, int, int, real -> none")
def store_lanes(address: Value, index: Value, count: Value, value: Value) -> None:
    """Store a block at an index of an array of `count` doubles, and nothing past the end."""
    builder, start, left, value = address.builder, address + index * 8, count - index, value.spread(BLOCK)
    with builder.if_else((left >= BLOCK).llvm, likely=True) as (whole, part):
        with whole:
            store(start, value)
        with part:
            pointer = builder.inttoptr(start.llvm, value.llvm.type.as_pointer())
            arguments = [value.llvm, pointer, INDEX(1), _first_lanes(left).llvm]
            llvm_values.declare(builder, f"llvm.masked.store.v{BLOCK}f64.p0", ir.VoidType(), arguments)


@_operation("int, int -> lanes")
def read(space: Value, index: Value) -> Value:
    """Return the block at an index of scratch space, which always has room for a whole one."""
    return load(space + index * 8, DOUBLE, BLOCK)


@_operation("int, int, real -> none")
def write(space: Value, index: Value, value: Value) -> None:
    """Store a block at an index of scratch space."""
    store(space + index * 8, value.spread(BLOCK))


@_operation("int, int, mask -> none")
def mark(marks: Value, index: Value, wanted: Value) -> None:
    """Store the mask `wanted` in the bit set `marks`, as the bits of the block at `index`, for `collect`.

    Listing them at once would be slower: the address of each store would wait for all the arithmetic.
    """
    bits = marks.builder.bitcast(wanted.spread(BLOCK).llvm, ir.IntType(BLOCK))
    store(marks + (index >> 3), marks.wrap(bits))


@_operation("int, int, int, int -> int")
def _append_marked(worklist: Value, length: Value, marks: Value, index: Value) -> Value:
    """Append to a worklist the marked ones of the eight elements at `index`, and return its new length."""
    builder = worklist.builder
    bits = marks.wrap(builder.zext(load(marks + (index >> 3), BYTE, 1).llvm, WORD))
    offsets = load(_constant_table(builder, "set_bits", BYTE, _SET_BITS) + bits * 8, BYTE, 8)
    store(worklist + length * 8, index + index.wrap(builder.zext(offsets.llvm, vector_type(WORD, 8))))
    return length + length.wrap(builder.ctpop(bits.llvm))


@helper
def collect(worklist: int, marks: int, count: int) -> int:
    """Fill a worklist with the positions of the marked ones among `count` elements, and return their number."""
    length = index = 0
    while index < count:
        length = _append_marked(worklist, length, marks, index)
        index += 8
    return length


@_operation("int, int -> none")
def pad(worklist: Value, length: Value) -> None:
    """Fill out the last block of a worklist with its last entry, whose work can be repeated without harm."""
    last = load(worklist + llvm_values.select(length > 0, length - 1, 0) * 8, WORD, 1)
    store(worklist + length * 8, last.spread(BLOCK))


def _element_pointers(array: Value, worklist: Value, entry: Value, element: ir.Type) -> list[ir.Value]:
    """Return a pointer to array[worklist[entry + lane]] for each lane of a block."""
    builder = array.builder
    start, entries = builder.inttoptr(array.llvm, element.as_pointer()), worklist + entry * 8
    return [builder.gep(start, [load(entries + 8 * lane, WORD, 1).llvm]) for lane in range(BLOCK)]


def _gather(array: Value, worklist: Value, entry: Value, element: ir.Type) -> Value:
    """Emit the loads of array[worklist[entry + lane]], and return them as a block."""
    # Single loads are as fast as the gather instructions, which many processors now run in microcode.
    pointers = _element_pointers(array, worklist, entry, element)
    return llvm_values.join([array.wrap(array.builder.load(pointer, align=1)) for pointer in pointers])


@_operation("int, int, int -> lanes")
def gather_lanes(array: Value, worklist: Value, entry: Value) -> Value:
    """Return the double array[worklist[entry + lane]] in each lane."""
    return _gather(array, worklist, entry, DOUBLE)


@_operation("int, int, int -> words")
def gather_words(array: Value, worklist: Value, entry: Value) -> Value:
    """Return the integer array[worklist[entry + lane]] in each lane."""
    return _gather(array, worklist, entry, WORD)


@_operation("int, int, int, real -> none")
def scatter(array: Value, worklist: Value, entry: Value, value: Value) -> None:
    """Store each lane in array[worklist[entry + lane]]."""
    for lane, pointer in enumerate(_element_pointers(array, worklist, entry, DOUBLE)):
        array.builder.store(value.lane(lane).llvm, pointer, align=1)


def _constant_table(builder: ir.IRBuilder, name: str, element: ir.Type, entries: Any) -> Value:
    """Return the address of a constant array, which each module holds once under `name`."""
    table = builder.module.globals.get(name)
    if table is None:
        table = cgutils.global_constant(builder, name, ir.ArrayType(element, len(entries))(entries))
    return Value(builder, builder.ptrtoint(table, WORD))


def look_up(name: str, entries: list[float], index: Value) -> Value:
    """Return entries[index] in each lane, from a constant table. The index must be within the table."""
    builder = index.builder
    if index.element == DOUBLE:
        index = index.wrap(builder.fptosi(index.llvm, vector_type(WORD, index.width)))
    table = _constant_table(builder, name, DOUBLE, entries)
    return llvm_values.join([load(table + index.lane(lane) * 8, DOUBLE, 1) for lane in range(index.width)])
