"""Describes where each named array lies in a block of memory. Kernels and numpy both use this description.

A block is doubles, cell by cell with the lanes innermost. Before it lies a header of integers: the `counts`, and
then the start of each array whose place depends on a count.
"""

import ctypes
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from epiloom.runtime.native.cpu import WIDTH

#: The first length may be the name of a count. Such an array has one spare row.
Shape = tuple[int | str, ...]
_ALIGNMENT = 8  # doubles in a cache line
#: The longest axis that a single run holds as one vector, which LLVM divides among registers.
WIDEST = 16


class Packed(int):
    """The length of the axis that an array stores innermost, wherever it stands in the shape.

    The axis is padded with zeros to whole vectors, and the array starts on a cache line. Indices are not affected.
    """


def padded(cells: int) -> int:
    """Return how many lanes the vectors that hold this many cells of a single run have in all."""
    return _round_up(cells, WIDTH) if cells > WIDEST else max(4, 1 << (cells - 1).bit_length())


def _is_packed(shape: Shape) -> bool:
    """Return whether an array of this shape has a `Packed` axis."""
    return any(isinstance(length, Packed) for length in shape)


def _span(start: int, shape: Shape) -> tuple[int, int]:
    """Return the first cell of an array that follows the cell `start`, and its end. Its counts must be numbers."""
    start = _round_up(start, _ALIGNMENT) if _is_packed(shape) else start
    return start, start + math.prod(padded(n) if isinstance(n, Packed) else int(n) for n in shape)


@dataclass(frozen=True, eq=False)
class Layout:
    """The names, shapes and order of the arrays in a block of memory.

    `fields` gives each array's shape, which is () for a scalar. Every cell holds `lanes` doubles, one for each run.
    `counts` names the integers in the header.
    """

    name: str
    lanes: int
    fields: Mapping[str, Shape]
    counts: Sequence[str] = ()
    #: Doubles from one cell to the next, where that is more than `lanes`.
    pitch: int = 0
    #: Former names of fields, which modules emitted by a release still use, and the present name of each.
    aliases: Mapping[str, str] | None = None

    def twin(self, name: str) -> "Layout":
        """Return the same layout under another name. LLVM is told that blocks of different names never overlap."""
        return replace(self, name=name)

    def present_name(self, name: str) -> str:
        """Return the name that a field has now, given that name or one of its `aliases`."""
        return (self.aliases or {}).get(name, name)

    @property
    def stride(self) -> int:
        """The number of doubles from one cell to the next."""
        return self.pitch or self.lanes

    def strides(self, name: str) -> tuple[int, ...]:
        """Return the number of cells from each label of an array's axes to the next."""
        return self._strides[name]

    @cached_property
    def _strides(self) -> dict[str, tuple[int, ...]]:
        """The `strides` of every array."""
        found = {}
        for name, shape in self.fields.items():
            strides, cells = [0] * len(shape), 1
            for axis in sorted(range(len(shape)), key=lambda at: (not isinstance(shape[at], Packed), -at)):
                strides[axis], cells = cells, cells * self.stored_length(name, axis)
            found[name] = tuple(strides)
        return found

    def stored_length(self, name: str, axis: int) -> int:
        """Return the length of an array's axis with its padding, or 0 if it is a count."""
        length = self.fields[name][axis]
        return padded(length) if isinstance(length, Packed) else 0 if isinstance(length, str) else length

    @cached_property
    def constant_starts(self) -> dict[str, int]:
        """The offset in cells of each array, up to and including the first whose length is a count."""
        starts, start = {}, 0
        for name, shape in self.fields.items():
            is_counted = bool(shape) and isinstance(shape[0], str)
            starts[name], start = _span(start, shape[is_counted:])
            if is_counted:
                break
        return starts

    @cached_property
    def header(self) -> dict[str, int]:
        """The (negative) header index of each count, of each variable offset, and of the end, which is named ""."""
        names = [*self.counts, *(name for name in self.fields if name not in self.constant_starts), ""]
        return {name: -1 - place for place, name in enumerate(names)}


class Placement:
    """Where the arrays of a `Layout` lie, given its counts. All blocks with those counts share it.

    `shapes`, `starts` and `cells` are in cells. `length` is the doubles of one copy, which follow those of `header`.
    """

    def __init__(self, layout: Layout, counts: Mapping[str, int]) -> None:
        self.layout, self._positions = layout, dict[str, NDArray[np.int64]]()
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.starts: dict[str, int] = {}
        self.cells = 0
        for name, shape in layout.fields.items():
            self.shapes[name] = tuple(counts[n] + 1 if isinstance(n, str) else n for n in shape)
            self.starts[name], self.cells = _span(self.cells, self.shapes[name])
        # Whole tiles, so that vector loops and transposes need no last, shorter iteration.
        self.length = _round_up(_round_up(self.cells, WIDTH) * layout.stride, _ALIGNMENT)
        self.header = np.zeros(_round_up(len(layout.header), _ALIGNMENT), np.int64)
        values = {**counts, **self.starts, "": self.cells}
        self.header[list(layout.header.values())] = [values.get(name, 0) for name in layout.header]

    def positions(self, name: str) -> NDArray[np.int64]:
        """Return the offset in cells, from the block's start, of each cell of an array, in row-major order."""
        if name not in self._positions:
            cells = np.array(self.starts[name], np.int64)
            for length, stride in zip(self.shapes[name], self.layout.strides(name), strict=True):
                cells = np.add.outer(cells, stride * np.arange(length))
            self._positions[name] = cells.reshape(-1)
        return self._positions[name]


@lru_cache(maxsize=256)
def placement(layout: Layout, counts: tuple[tuple[str, int], ...] = ()) -> Placement:
    """Return where a layout's arrays lie, given its counts as (name, value) pairs."""
    return Placement(layout, dict(counts))


class Block:
    """Zeroed, aligned memory that follows a `Layout`, with numpy views of its arrays.

    It holds `copies` blocks one after another, `spacing` bytes apart. `block[name]` reads a count.
    """

    def __init__(self, layout: Layout, counts: Mapping[str, int] | None = None, copies: int = 1) -> None:
        places = placement(layout, tuple(counts.items()) if counts else ())
        self.layout, self.starts, self.shapes = layout, places.starts, places.shapes
        self.positions = places.positions
        self.cells, self.length, header_length = places.cells, places.length, len(places.header)
        each = header_length + self.length
        self._memory = np.zeros(copies * each + _ALIGNMENT)
        address = address_of(self._memory)
        first = -address // 8 % _ALIGNMENT
        blocks = self._memory[first : first + copies * each].reshape(copies, each)
        self._headers, self.copies = blocks[:, :header_length].view(np.int64), blocks[:, header_length:]
        self.data = self.copies[0]
        self.address, self.spacing = address + 8 * (first + header_length), 8 * each
        self._headers[:] = places.header

    def view(self, name: str, copy: int = 0) -> NDArray[np.float64]:
        """Return a writable view of one array in one copy, with shape (*axes, lane).

        The view of a `Packed` array has gaps, so reshaping it may give a copy.
        """
        shape, stride = self.shapes[name], self.layout.stride
        start = self.starts[name] * stride
        if _is_packed(shape):
            strides = [8 * stride * each for each in self.layout.strides(name)]
            return np.ndarray((*shape, stride), float, self.copies[copy], 8 * start, (*strides, 8))
        return self.copies[copy, start : start + math.prod(shape) * stride].reshape(*shape, stride)

    def copy_addresses(self, *names: str) -> dict[str, int]:
        """Return the addresses of the first copies of the block, under these names."""
        return {name: self.address + copy * self.spacing for copy, name in enumerate(names)}

    def __getitem__(self, count: str) -> int:
        return int(self._headers[0, self.layout.header[count]])

    def update(self, **values: float) -> None:
        """Set counts and scalar fields of the first copy, by name."""
        header, places, stride = self._headers[0], self.layout.header, self.layout.stride
        for name, value in values.items():
            if name not in self.shapes:
                header[places[name]] = value
            elif self.shapes[name] or stride > 1:
                self.view(name)[:] = value
            else:
                self.data[self.starts[name]] = value


def address_of(array: NDArray[Any]) -> int:
    """Return the address of a contiguous array's first item."""
    if array.size and array.flags.writeable:
        # This takes a third of the time of numpy's own way, and a small run needs some forty addresses.
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array)))
    return array.ctypes.data


def aligned_rows(rows: int, length: int) -> NDArray[np.float64]:
    """Return an uninitialised array of `rows` rows of at least `length` doubles, each aligned to a cache line."""
    length = _round_up(length, _ALIGNMENT)
    memory = np.empty(rows * length + _ALIGNMENT)
    first = -address_of(memory) // 8 % _ALIGNMENT
    return memory[first : first + rows * length].reshape(rows, length)


def _round_up(amount: int, unit: int) -> int:
    """Return the smallest multiple of `unit` that is at least `amount`."""
    return -(-amount // unit) * unit
