"""Describes where each named array lies in a block of memory. Kernels and numpy both use this description.

A block is doubles, cell by cell with the lanes innermost. Before it lies a header of integers: the `counts`, and
then the start of each array whose place depends on a count.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epiloom.runtime.native.cpu import WIDTH

#: The first length may be the name of a count. Such an array has one spare row.
Shape = tuple[int | str, ...]
_ALIGNMENT = 8  # doubles in a cache line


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

    @cached_property
    def constant_starts(self) -> dict[str, int]:
        """The offset in cells of each array, up to and including the first whose length is a count."""
        starts, start = {}, 0
        for name, shape in self.fields.items():
            starts[name] = start
            if shape and isinstance(shape[0], str):
                break
            start += math.prod(map(int, shape))
        return starts

    @cached_property
    def header(self) -> dict[str, int]:
        """The (negative) header index of each count, of each variable offset, and of the end, which is named ""."""
        names = [*self.counts, *(name for name in self.fields if name not in self.constant_starts), ""]
        return {name: -1 - place for place, name in enumerate(names)}


class Block:
    """Zeroed, aligned memory that follows a `Layout`, with numpy views of its arrays.

    It holds `copies` blocks one after another, `spacing` bytes apart. `block[name]` reads a count.
    """

    def __init__(self, layout: Layout, counts: Mapping[str, int] | None = None, copies: int = 1) -> None:
        self.layout, self.starts, self.shapes, self.cells = layout, {}, {}, 0
        for name, shape in layout.fields.items():
            self.shapes[name] = tuple((counts or {})[n] + 1 if isinstance(n, str) else n for n in shape)
            self.starts[name] = self.cells
            self.cells += math.prod(self.shapes[name])
        # Whole tiles, so that vector loops and transposes need no last, shorter iteration.
        self.length = _round_up(_round_up(self.cells, WIDTH) * layout.stride, _ALIGNMENT)
        header_length = _round_up(len(layout.header), _ALIGNMENT)
        self._memory = np.zeros(copies * (header_length + self.length) + _ALIGNMENT)
        first = -self._memory.ctypes.data // 8 % _ALIGNMENT
        blocks = self._memory[first : first + copies * (header_length + self.length)].reshape(copies, -1)
        self._headers, self.copies = blocks[:, :header_length].view(np.int64), blocks[:, header_length:]
        self.data = self.copies[0]
        self.address, self.spacing = blocks.ctypes.data + 8 * header_length, 8 * (header_length + self.length)
        header_values = {**(counts or {}), **self.starts, "": self.cells}
        self._headers[:, list(layout.header.values())] = [
            header_values.get(name, 0) for name in layout.header
        ]

    def view(self, name: str, copy: int = 0) -> NDArray[np.float64]:
        """Return a writable view of one array in one copy, with shape (*axes, lane)."""
        shape, stride = self.shapes[name], self.layout.stride
        start = self.starts[name] * stride
        return self.copies[copy, start : start + math.prod(shape) * stride].reshape(*shape, stride)

    def copy_addresses(self, *names: str) -> dict[str, int]:
        """Return the addresses of the first copies of the block, under these names."""
        return {name: self.address + copy * self.spacing for copy, name in enumerate(names)}

    def __getitem__(self, count: str) -> int:
        return int(self._headers[0, self.layout.header[count]])

    def update(self, **values: float) -> None:
        """Set counts and scalar fields of the first copy, by name."""
        for name, value in values.items():
            if name in self.shapes:
                self.view(name)[:] = value
            else:
                self._headers[0, self.layout.header[name]] = value


def aligned_rows(rows: int, length: int) -> NDArray[np.float64]:
    """Return an uninitialised array of `rows` rows of at least `length` doubles, each aligned to a cache line."""
    length = _round_up(length, _ALIGNMENT)
    memory = np.empty(rows * length + _ALIGNMENT)
    first = -memory.ctypes.data // 8 % _ALIGNMENT
    return memory[first : first + rows * length].reshape(rows, length)


def _round_up(amount: int, unit: int) -> int:
    """Return the smallest multiple of `unit` that is at least `amount`."""
    return -(-amount // unit) * unit
