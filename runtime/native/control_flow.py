"""Loops and variables for operations, which emit their code directly and so compile faster than a helper does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import cgutils

from epiloom.runtime.native.llvm_values import Value


class Variable:
    """A value that emitted code may replace, as in each turn of a loop."""

    def __init__(self, first: Value) -> None:
        self._builder, self._place = first.builder, cgutils.alloca_once_value(first.builder, first.llvm)

    @property
    def value(self) -> Value:
        """The value as it is at this point of the emitted code."""
        return Value(self._builder, self._builder.load(self._place))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.llvm, self._place)


@contextmanager
def repeat_while(condition: Callable[[], Value]) -> Iterator[None]:
    """Emit a `while` loop around the code of the `with` block. `condition` emits the test."""
    first = condition()
    builder = first.builder
    body, end = builder.append_basic_block("while"), builder.append_basic_block("while.end")
    builder.cbranch(first.llvm, body, end)
    builder.position_at_end(body)
    yield
    builder.cbranch(condition().llvm, body, end)
    builder.position_at_end(end)


@contextmanager
def count_to(stop: Value, step: int = 1) -> Iterator[Value]:
    """Emit a loop over `range(0, stop, step)`, and yield its counter."""
    counter = Variable(stop.number(0))
    with repeat_while(lambda: counter.value < stop):
        yield counter.value
        counter.value += step
