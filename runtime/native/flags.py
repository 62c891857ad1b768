"""The runtime check of generated kernels, which sets a flag in the lanes where a value is out of bounds."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime.native.buffers import first_cell
from epiloom.runtime.native.checked_math import outside
from epiloom.runtime.native.llvm_values import WORD, Value
from epiloom.runtime.native.operations import Builtin, Lanes


def _flag(clock: Any, value: Any, low: float, high: float) -> None:
    """A runtime check: set `clock.failed` in the lanes where `value` is not between the bounds."""


class _Flag(Builtin):
    """The function `flag`. `field` is what it sets in the clock, wherever `test` of its other arguments is 1.0."""

    field, test = "failed", outside

    def __init__(self) -> None:
        super().__init__(_flag, self._type_call, self._lower_call)

    def _type_call(self, arguments: Sequence[Any]) -> Signature:
        """Return the signature of a call."""
        clock = arguments[0]
        return signature(types.none, clock, Lanes(clock.layout.lanes), types.float64, types.float64)

    def _lower_call(self, context: Any, builder: ir.IRBuilder, call: Signature, values: Sequence[Any]) -> Any:
        """Emit the check."""
        layout = call.args[0].layout
        failed = first_cell(builder, layout, values[0], self.field)
        # On the bits, since LLVM may regroup an `or` to vectorise a loop, and may not regroup a sum.
        marks = self.test(*(Value(builder, each) for each in values[1:])).view(WORD)
        failed.store((failed.load(layout.lanes, WORD) | marks).llvm)
        return context.get_dummy_value()


flag = _Flag()
