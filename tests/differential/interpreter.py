"""Runs a generated module as plain Python, under the real engines, in place of its machine code.

That takes a tenth of the time that compiling does, and checks every index, which machine code does not.
It tests everything but numba's part and the vector arithmetic, and it has no samplers.
"""

import ctypes
import math
import operator
import re
from contextlib import contextmanager
from datetime import date
from unittest.mock import patch

from epiloom.runtime.engines.abi import clock_layout
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.memory_layout import Layout, Packed

# Places for a result and for an exception come first, and then the blocks.
KERNEL = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 9)


def checked(function):
    """As in the kernels, a fault gives NaN, and so does an argument that is not finite."""

    def call(*arguments):
        try:
            return float(function(*arguments)) if all(map(math.isfinite, arguments)) else math.nan
        except (ArithmeticError, ValueError):
            return math.nan

    return call


def choose(condition, yes, no):
    return (yes if condition else no) if math.isfinite(condition) else math.nan


class Condition(float):
    def __and__(self, other):
        return Condition(choose(self, other, 0.0))

    def __or__(self, other):
        return Condition(choose(self, 1.0, other))


def flag(clock, value, low, high):
    if not low <= value <= high:
        clock.failed = 1.0


def product(result, matrix, vector, is_shared=0):
    others = math.isqrt(result.cells * vector.cells // matrix.cells)
    rows, columns = result.cells // others, vector.cells // others
    first, stride = (matrix.first - matrix.lane, 1) if is_shared else (matrix.first, matrix.stride)
    for other in range(others):
        for row in range(rows):
            result.doubles[result.first + (other * rows + row) * result.stride] = sum(
                matrix.doubles[first + (column * rows + row) * stride]
                * vector.doubles[vector.first + (other * columns + column) * vector.stride]
                for column in range(columns)
            )


def recall(layout, *names, before_jumps=False):
    """The real reading of the history. It serves all lanes, so it repeats itself in those that are done."""

    def call(clock, w):
        arrays = (w.block_address + 8 * layout.constant_starts[name] * layout.stride for name in names)
        native.invoke(clock.recall, clock.history, clock.block_address, *arrays, before_jumps)

    return call


FUNCTIONS = {name: getattr(math, name) for name in ("exp", "expm1", "log", "sqrt", "floor", "sin", "cos")} | {
    "less": operator.lt,
    "at_most": operator.le,
    "greater": operator.gt,
    "at_least": operator.ge,
    "equal": operator.eq,
    "unequal": operator.ne,
    "minimum": min,
    "maximum": max,
    "power": math.pow,
    "month_start": lambda m: (date(1970 + int(m // 12), 1 + int(m % 12), 1) - date(1970, 1, 1)).days,
    "logistic": lambda x: 1 / (1 + math.exp(-x)),
    "ratio": lambda a, b: 0 if a == 0 == b else a / b,
}
VOCABULARY = {name: checked(function) for name, function in FUNCTIONS.items()} | {
    "ATTEMPTS": 1000,
    "LARGEST": 1.7e308,
    "Layout": Layout,
    "Packed": Packed,
    "Recall": recall,
    "any_left": lambda people: people > 0,
    "holds": Condition,
    "choose": choose,
    "clock_layout": clock_layout,
    "flag": flag,
    "kernel": lambda *layouts: lambda function: (function, layouts),
    "product": product,
}


class Array:
    """One lane of one array."""

    def __init__(self, doubles, shape, start, stride, lane, steps):
        self.steps = steps
        self.doubles, self.shape, self.stride, self.lane = doubles, shape, stride, lane
        self.first, self.cells = start * stride + lane, math.prod(shape)

    def place(self, index):
        flat = 0
        positions = index if type(index) is tuple else (index,)
        for position, length, step in zip(positions, self.shape, self.steps, strict=True):
            if not 0 <= position < length:
                raise IndexError(f"{index} is outside an array of shape {self.shape}")
            flat += position * step
        return self.first + flat * self.stride

    def __getitem__(self, index):
        return self.doubles[self.place(index)]

    def __setitem__(self, index, value):
        self.doubles[self.place(index)] = value


def block(layout, address, lane):
    """One lane of a block, with its arrays, numbers and counts as attributes."""
    doubles, words = (
        ctypes.cast(address, ctypes.POINTER(kind)) for kind in (ctypes.c_double, ctypes.c_int64)
    )
    starts = [layout.constant_starts.get(name, None) for name in (*layout.fields, "")]
    starts = [
        words[layout.header[n]] if s is None else s for n, s in zip((*layout.fields, ""), starts, strict=True)
    ]
    members = {name: property(lambda _, n=name: words[layout.header[n]]) for name in layout.counts}
    for (name, shape), start, end in zip(layout.fields.items(), starts, starts[1:], strict=False):
        if shape and isinstance(shape[0], str):
            shape = ((end - start) // layout.strides(name)[0], *shape[1:])
        array = Array(doubles, shape, start, layout.stride, lane, layout.strides(name))
        number = property(lambda _, a=array: a[()], lambda _, value, a=array: a.__setitem__((), value))
        members[name] = array if shape else number
    return type(layout.name, (), members | {"__slots__": (), "block_address": address})()


@contextmanager
def interpreted():
    """Within this, each run must be of a newly loaded model, since blocks are remembered by their address."""
    kept, errors = [], []

    def callback(function, layouts, blocks):
        def call(_result, _exception, *addresses):
            try:
                for lane in range(0 if errors else layouts[0].lanes):
                    places = [(each, at, lane) for each, at in zip(layouts, addresses, strict=False)]
                    function(*(blocks.get(p) or blocks.setdefault(p, block(*p)) for p in places))
            except Exception as error:  # It cannot pass through the engine's machine code.
                errors.append(error)
            return 0

        kept.append(KERNEL(call))
        return ctypes.cast(kept[-1], ctypes.c_void_p).value

    def load_source(source, functions):
        module, blocks = dict(VOCABULARY), {}
        exec(re.sub(r"from \S+ import \([^)]*\)", "", source, count=1), module)
        return {name: callback(*module[name], blocks) for name in functions}

    try:
        with patch.object(native, "load_source", load_source):
            yield
    finally:
        if errors:
            raise errors[0]
