"""Operations for arrays whose length is not a whole number of vectors, and for lists of unfinished elements.

A worklist holds the positions of elements as int64. It lives in scratch space on the stack.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime import processor
from epiloom.runtime.processor import WIDTH
from epiloom.runtime.simd.lanes import mask_bits
from epiloom.runtime.simd.operations import Builtin, operation
from epiloom.runtime.simd.values import DOUBLE, INDEX, WORD, Value, branch, declare, join, load, select, store

#: How many elements scratch space holds.
CHUNK = 1024


def _lower_scratch(context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(WORD, CHUNK + WIDTH))
    space.align = 64
    return builder.ptrtoint(space, WORD)


def _scratch() -> int:
    """The address of room for CHUNK numbers and one more vector, until the kernel returns."""
    raise NotImplementedError("only kernels have scratch space")


scratch = Builtin(_scratch, lambda arguments: None if arguments else signature(types.int64), _lower_scratch)


@operation("int -> words")
def counting_from(first: Value) -> Value:
    return first + first.wrap(ir.Constant(ir.VectorType(WORD, WIDTH), list(range(WIDTH))))


def _first_lanes(count: Value) -> Value:
    return counting_from(count * 0) < count


def _load_part(address: Value, index: Value, count: Value, element: ir.Type) -> Value:
    start, left = address + index * 8, count - index
    vector = ir.VectorType(element, WIDTH)

    def masked() -> Value:
        pointer = start.builder.inttoptr(start.llvm, vector.as_pointer())
        name = f"llvm.masked.load.v{WIDTH}{element.intrinsic_name}.p0"
        arguments = [pointer, INDEX(1), _first_lanes(left).llvm, vector(None)]
        return start.wrap(declare(start.builder, name, vector, arguments))

    return branch(left >= WIDTH, lambda: load(start, element, WIDTH), masked)


@operation("int, int, int -> lanes")
def load_lanes(address: Value, index: Value, count: Value) -> Value:
    """The vector that starts at an index of an array of `count` doubles, with zeros past the end."""
    return _load_part(address, index, count, DOUBLE)


@operation("int, int, int -> words")
def load_words(address: Value, index: Value, count: Value) -> Value:
    """As `load_lanes`, for 64-bit integers."""
    return _load_part(address, index, count, WORD)


@operation("int, int, int, real -> none")
def store_lanes(address: Value, index: Value, count: Value, value: Value) -> None:
    """Store a vector at an index of an array of `count` doubles, and nothing past the end."""
    builder, start, left, value = address.builder, address + index * 8, count - index, value.spread(WIDTH)
    with builder.if_else((left >= WIDTH).llvm, likely=True) as (whole, part):
        with whole:
            store(start, value)
        with part:
            pointer = builder.inttoptr(start.llvm, value.llvm.type.as_pointer())
            arguments = [value.llvm, pointer, INDEX(1), _first_lanes(left).llvm]
            declare(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), arguments)


@operation("int, int, word, mask -> int")
def append(worklist: Value, length: Value, positions: Value, wanted: Value) -> Value:
    """Add the wanted positions to a worklist and give its new length. Up to a vector past that is spoilt."""
    builder = worklist.builder
    if WIDTH == 8 and processor.has("avx512f"):
        # Packing in a register is many times faster on AMD processors than the instruction that also stores.
        vector = positions.llvm.type
        arguments = [positions.llvm, vector(None), wanted.llvm]
        packed = declare(builder, "llvm.x86.avx512.mask.compress.v8i64", vector, arguments)
        store(worklist + length * 8, worklist.wrap(packed))
        return length + length.wrap(builder.ctpop(mask_bits(wanted).llvm))
    bits = mask_bits(wanted)
    for lane in range(WIDTH):
        store(worklist + length * 8, positions.lane(lane))
        length = length + ((bits >> lane) & 1)
    return length


@operation("int, int -> none")
def pad(worklist: Value, length: Value) -> None:
    """Fill out the last vector of a worklist with its last entry, whose work can be repeated without harm."""
    last = load(worklist + select(length > 0, length - 1, 0) * 8, WORD, 1)
    store(worklist + length * 8, last.spread(WIDTH))


def _listed(array: Value, worklist: Value, entry: Value, element: ir.Type) -> list[ir.Value]:
    """Pointers to the elements of an array that a vector of entries names."""
    builder = array.builder
    start, entries = builder.inttoptr(array.llvm, element.as_pointer()), worklist + entry * 8
    return [builder.gep(start, [load(entries + 8 * lane, WORD, 1).llvm]) for lane in range(WIDTH)]


def _gather(array: Value, worklist: Value, entry: Value, element: ir.Type) -> Value:
    # Single loads are as fast as the gather instructions, which many processors now run in microcode.
    pointers = _listed(array, worklist, entry, element)
    return join([array.wrap(array.builder.load(pointer, align=1)) for pointer in pointers])


@operation("int, int, int -> lanes")
def gather_lanes(array: Value, worklist: Value, entry: Value) -> Value:
    """array[worklist[entry + lane]] in each lane."""
    return _gather(array, worklist, entry, DOUBLE)


@operation("int, int, int -> words")
def gather_words(array: Value, worklist: Value, entry: Value) -> Value:
    """As `gather_lanes`, for 64-bit integers."""
    return _gather(array, worklist, entry, WORD)


@operation("int, int, int, real -> none")
def scatter(array: Value, worklist: Value, entry: Value, value: Value) -> None:
    """Store each lane in array[worklist[entry + lane]]."""
    for lane, pointer in enumerate(_listed(array, worklist, entry, DOUBLE)):
        array.builder.store(value.lane(lane).llvm, pointer, align=1)


def look_up(name: str, table: Sequence[float], index: Value) -> Value:
    """table[index] in each lane, where the index is a double that holds a whole number within the table."""
    builder = index.builder
    stored = builder.module.globals.get(name)
    if stored is None:
        stored = cgutils.global_constant(builder, name, ir.ArrayType(DOUBLE, len(table))(list(table)))
    positions = [builder.fptosi(index.lane(lane).llvm, WORD) for lane in range(index.width)]
    return join([index.wrap(builder.load(builder.gep(stored, [WORD(0), at]))) for at in positions])
