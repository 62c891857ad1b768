"""Where each named array lies in a block of memory. Kernels and numpy both go by this.

A block is doubles, cell by cell with the lanes innermost. Before it lies a header of integers: the `counts`, and
then the start of each array whose place depends on a count.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.runtime.native.cpu import WIDTH

#: The first length may be the name of a count. Such an array has one spare row.
Shape = tuple[int | str, ...]
_ALIGNMENT = 8  # doubles in a cache line


@dataclass(frozen=True, eq=False)
class Layout:
    name: str
    lanes: int
    fields: Mapping[str, Shape]
    counts: Sequence[str] = ()
    #: Doubles from one cell to the next, where that is more than `lanes`.
    pitch: int = 0

    def twin(self, name: str) -> "Layout":
        """The same layout for another block. LLVM is told that blocks of different names never overlap."""
        return replace(self, name=name)

    @property
    def stride(self) -> int:
        return self.pitch or self.lanes

    @cached_property
    def constant_starts(self) -> dict[str, int]:
        """In cells, for the arrays up to the first whose length is a count."""
        starts, start = {}, 0
        for name, shape in self.fields.items():
            starts[name] = start
            if shape and isinstance(shape[0], str):
                break
            start += math.prod(map(int, shape))
        return starts

    @cached_property
    def header(self) -> dict[str, int]:
        """The place of each count, each changing start and the end (named ""), counted back from the block."""
        names = [*self.counts, *(name for name in self.fields if name not in self.constant_starts), ""]
        return {name: -1 - place for place, name in enumerate(names)}

    @cached_property
    def numba_type(self) -> Any:
        from epiloom.runtime.native.buffers import BufferType

        return BufferType(self)


class Block:
    """Zeroed memory in a layout. `copies` blocks follow one another, `spacing` bytes apart."""

    def __init__(self, layout: Layout, counts: Mapping[str, int] | None = None, copies: int = 1) -> None:
        self.layout, self.starts, self.shapes, self.cells = layout, {}, {}, 0
        for name, shape in layout.fields.items():
            self.shapes[name] = tuple((counts or {})[n] + 1 if isinstance(n, str) else n for n in shape)
            self.starts[name] = self.cells
            self.cells += math.prod(self.shapes[name])
        # Whole tiles, so that vector loops and transposes need no last, shorter turn.
        self.length = _rounded(_rounded(self.cells, WIDTH) * layout.stride, _ALIGNMENT)
        lead = _rounded(len(layout.header), _ALIGNMENT)
        self._memory = np.zeros(copies * (lead + self.length) + _ALIGNMENT)
        first = -self._memory.ctypes.data // 8 % _ALIGNMENT
        whole = self._memory[first : first + copies * (lead + self.length)].reshape(copies, -1)
        self._headers, self.copies = whole[:, :lead].view(np.int64), whole[:, lead:]
        self.data = self.copies[0]
        self.address, self.spacing = whole.ctypes.data + 8 * lead, 8 * (lead + self.length)
        known = {**(counts or {}), **self.starts, "": self.cells}
        self._headers[:, list(layout.header.values())] = [known.get(name, 0) for name in layout.header]

    def view(self, name: str, copy: int = 0) -> NDArray[np.float64]:
        """An array by its axes and then by lane."""
        shape, stride = self.shapes[name], self.layout.stride
        start = self.starts[name] * stride
        return self.copies[copy, start : start + math.prod(shape) * stride].reshape(*shape, stride)

    def address_of(self, name: str) -> int:
        return self.address + 8 * self.starts[name] * self.layout.stride

    def __getitem__(self, count: str) -> int:
        return int(self._headers[0, self.layout.header[count]])

    def update(self, **values: float) -> None:
        """Sets counts, and arrays without axes."""
        for name, value in values.items():
            if name in self.shapes:
                self.view(name)[:] = value
            else:
                self._headers[0, self.layout.header[name]] = value


def aligned_rows(rows: int, length: int) -> NDArray[np.float64]:
    """Unset rows of at least this length, each starting a cache line."""
    length = _rounded(length, _ALIGNMENT)
    memory = np.empty(rows * length + _ALIGNMENT)
    first = -memory.ctypes.data // 8 % _ALIGNMENT
    return memory[first : first + rows * length].reshape(rows, length)


def _rounded(amount: int, unit: int) -> int:
    return -(-amount // unit) * unit
