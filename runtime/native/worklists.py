"""Operations for arrays whose length is not a whole number of blocks, and for lists of unfinished elements.

A worklist holds the positions of elements as int64. It lives in scratch space on the stack.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import signature

from epiloom.runtime.native import llvm_values
from epiloom.runtime.native.control_flow import Variable, count_to
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.llvm_values import BYTE, DOUBLE, INDEX, WORD, Value, load, store, vector_type
from epiloom.runtime.native.operations import Builtin, operation

#: How many elements scratch space holds.
CHUNK = 512
#: How many elements are worked on at once. Two vectors keep the processor busier than one, or than four.
BLOCK = 2 * WIDTH

# For each byte, the places of its set bits, padded to eight.
_SET_BITS = bytearray().join(
    bytes(i for i in range(8) if byte >> i & 1).ljust(8, b"\0") for byte in range(256)
)

_operation = partial(operation, width=BLOCK)


def scratch_space(builder: ir.IRBuilder) -> Value:
    """Emit the allocation of stack space for CHUNK numbers and one more block, and return its address."""
    with builder.goto_entry_block():
        space = builder.alloca(ir.ArrayType(WORD, CHUNK + BLOCK))
    space.align = 64
    return Value(builder, builder.ptrtoint(space, WORD))


def _scratch() -> int:
    """Return the address of new `scratch_space`, which is valid until the kernel returns."""
    raise NotImplementedError("only kernels have scratch space")


scratch = Builtin(
    _scratch,
    lambda arguments: None if arguments else signature(types.int64),
    lambda context, builder, call, arguments: scratch_space(builder).llvm,
)


@_operation("real -> lanes")
def block_of(value: Value) -> Value:
    """Return a block with `value` in every lane."""
    return value.spread(BLOCK)


@_operation("int -> words")
def counting_from(first: Value) -> Value:
    """Return a block of the integers first, first + 1, and so on."""
    return first + first.wrap(ir.Constant(ir.VectorType(WORD, BLOCK), list(range(BLOCK))))


@operation("int -> words")
def lane_numbers(step: Value) -> Value:
    """Return one vector of the integers 0, step, 2 * step, and so on."""
    return step * step.wrap(ir.Constant(ir.VectorType(WORD, WIDTH), list(range(WIDTH))))


def _first_lanes(count: Value, width: int) -> Value:
    """Return a mask that is true in the first `count` of `width` lanes."""
    return count.wrap(ir.Constant(ir.VectorType(WORD, width), list(range(width)))) < count


def _load_block(address: Value, index: Value, count: Value, element: ir.Type, width: int = BLOCK) -> Value:
    """Emit the load of `width` elements at `index` of an array of `count`, with zeros past the end."""
    start, left = address + index * 8, count - index
    vector = ir.VectorType(element, width)

    def masked() -> Value:
        """Emit the load of a last, partial block."""
        pointer = start.builder.inttoptr(start.llvm, vector.as_pointer())
        name = f"llvm.masked.load.v{width}{element.intrinsic_name}.p0"
        arguments = [pointer, INDEX(1), _first_lanes(left, width).llvm, vector(None)]
        return start.wrap(llvm_values.declare(start.builder, name, vector, arguments))

    return llvm_values.branch(left >= width, lambda: load(start, element, width), masked)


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
    """Store a block or a vector at an index of an array of `count` doubles, and nothing past the end."""
    builder, start, left, width = address.builder, address + index * 8, count - index, value.width
    with builder.if_else((left >= width).llvm, likely=True) as (whole, part):
        with whole:
            store(start, value)
        with part:
            pointer = builder.inttoptr(start.llvm, value.llvm.type.as_pointer())
            arguments = [value.llvm, pointer, INDEX(1), _first_lanes(left, width).llvm]
            llvm_values.declare(builder, f"llvm.masked.store.v{width}f64.p0", ir.VoidType(), arguments)


def load_vector(address: Value, index: Value, count: Value, element: ir.Type = DOUBLE) -> Value:
    """Emit the load of one vector at an index of an array of `count` elements, with zeros past the end."""
    return _load_block(address, index, count, element, WIDTH)


def joined(low: Value, high: Value) -> Value:
    """Return the block that is made of two vectors."""
    return low.wrap(low.builder.shuffle_vector(low.llvm, high.llvm, llvm_values.indices(range(BLOCK))))


def halves(block: Value) -> list[Value]:
    """Return the two vectors of a block."""
    parts = (llvm_values.indices(range(start, start + WIDTH)) for start in (0, WIDTH))
    return [block.wrap(block.builder.shuffle_vector(block.llvm, block.llvm, part)) for part in parts]


@_operation("int, int -> lanes")
def read(space: Value, index: Value) -> Value:
    """Return the block at an index of memory that has room for a whole one, as scratch space has."""
    return load(space + index * 8, DOUBLE, BLOCK)


@_operation("int, int, real -> none")
def write(space: Value, index: Value, value: Value) -> None:
    """Store a block at an index of memory that has room for a whole one."""
    store(space + index * 8, value.spread(BLOCK))


def mark(marks: Value, index: Value, wanted: Value) -> None:
    """Emit the store of the mask `wanted` in the bit set `marks`, as the bits of the block at `index`.

    Listing the elements at once would be slower: the address of each store would wait for all the arithmetic.
    """
    store(marks + (index >> 3), marks.wrap(marks.builder.bitcast(wanted.llvm, ir.IntType(BLOCK))))


def _set_bits(marks: Value, index: Value) -> tuple[Value, Value]:
    """Return the address of the places of the marked ones among the eight elements at `index`, and their number."""
    builder = marks.builder
    bits = _as_words(load(marks + (index >> 3), BYTE, 1))
    return _constant_table(builder, "set_bits", BYTE, _SET_BITS) + bits * 8, bits.wrap(
        builder.ctpop(bits.llvm)
    )


def _as_words(numbers: Value) -> Value:
    """Return unsigned integers widened to 64 bits."""
    return numbers.wrap(numbers.builder.zext(numbers.llvm, vector_type(WORD, numbers.width)))


class Worklist:
    """Emits the code for a list of positions in an array, which holds at most CHUNK. It starts empty."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._space = scratch_space(builder)
        self._length = Variable(self._space.number(0))

    @property
    def length(self) -> Value:
        """The number of entries, at this point of the emitted code."""
        return self._length.value

    def __getitem__(self, entry: Value) -> Value:
        return load(self._space + entry * 8, WORD, 1)

    def append_if(self, condition: Value, position: Value) -> None:
        """Append a position if the condition holds, without a branch."""
        store(self._space + self.length * 8, position)
        self._length.value += _as_words(condition)

    def collect(self, marks: Value, blocks: "Worklist") -> None:
        """List the marked elements of the blocks that start at `blocks`, whose bits follow each other in `marks`."""
        with count_to(blocks.length) as entry:
            start = blocks[entry]
            for part in range(0, BLOCK, 8):
                places, count = _set_bits(marks, entry * BLOCK + part)
                store(self._space + self.length * 8, start + part + _as_words(load(places, BYTE, 8)))
                self._length.value += count

    def keep(self, marks: Value) -> None:
        """Keep only the entries that are marked. `marks` has a bit for each entry, and then zeros to a whole block."""
        before, self._length.value = self.length, self._space.number(0)
        with count_to(before, 8) as first:
            places, count = _set_bits(marks, first)
            end = self._space + self.length * 8
            for i, kept in enumerate([self[first + _as_words(load(places + i, BYTE, 1))] for i in range(8)]):
                store(end + 8 * i, kept)
            self._length.value += count

    def pad(self) -> None:
        """Fill out the last block with the last entry, whose work can be repeated without harm."""
        length = self.length
        store(self._space + length * 8, self[llvm_values.select(length > 0, length - 1, 0)].spread(BLOCK))

    def gather(self, entry: Value, *arrays: Value) -> list[Value]:
        """Return a block from each array of doubles, with the elements that are listed from `entry` on."""
        # Single loads are as fast as the gather instructions, which many processors now run in microcode.
        places = [self[entry + lane] * 8 for lane in range(BLOCK)]
        return [llvm_values.join([load(array + at, DOUBLE, 1) for at in places]) for array in arrays]

    def scatter(self, entry: Value, array: Value, block: Value) -> None:
        """Store a block in the elements of an array that are listed from `entry` on."""
        for lane in range(BLOCK):
            store(array + self[entry + lane] * 8, block.lane(lane))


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
