"""LLVM values with Python's operators, so that code which emits arithmetic reads as arithmetic.

A value holds doubles, 64-bit words or truth values, as one element or a vector. Single elements and Python
numbers are spread across the lanes of whatever they meet. No instruction gets a fast-math flag.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import ir

DOUBLE = ir.DoubleType()
WORD = ir.IntType(64)
BYTE = ir.IntType(8)
BIT = ir.IntType(1)
INDEX = ir.IntType(32)


def vector_type(element: ir.Type, width: int) -> ir.Type:
    """Return the LLVM type of `width` elements.

    One lane is a plain scalar, which leaves LLVM free to vectorise the loop around it.
    """
    return element if width == 1 else ir.VectorType(element, width)


@cache
def _constant(element: ir.Type, width: int, text: str) -> ir.Constant:
    """Return a constant vector from the text of one element. It is cached, as llvmlite writes constants slowly."""
    single = ir.FormattedConstant(element, text)
    return single if width == 1 else ir.Constant(ir.VectorType(element, width), [single] * width)


def constant(element: ir.Type, width: int, number: float) -> ir.Constant:
    """Return an LLVM constant with `number` in each of `width` lanes. An integer wraps around."""
    if element == DOUBLE:
        return _constant(element, width, ir.Constant(DOUBLE, float(number)).get_reference())
    return _constant(element, width, str(int(number) % 2**element.width))


def indices(positions: Sequence[int]) -> ir.Constant:
    """Return these lane positions as the constant index vector of a shuffle."""
    return ir.Constant(ir.VectorType(INDEX, len(positions)), list(positions))


def declare(builder: ir.IRBuilder, name: str, result: ir.Type, arguments: Sequence[Any]) -> ir.Instruction:
    """Emit a call of the external function of this name, declaring it first if the module lacks it."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [a.type for a in arguments]), name)
    return builder.call(function, arguments)


def _arithmetic(on_doubles: str, on_words: str, reflected: bool = False) -> Callable[[Value, Operand], Value]:
    """Return a binary operator of `Value` that emits the named instruction for doubles or for integers."""

    def method(self: Value, other: Operand) -> Value:
        """Emit the instruction, and return its result."""
        left, right = align(other, self) if reflected else align(self, other)
        emit = getattr(self.builder, on_doubles if self.element == DOUBLE else on_words)
        return self.wrap(emit(left.llvm, right.llvm))

    return method


def _comparison(symbol: str) -> Callable[[Value, Any], Any]:
    """Return the comparison operator of `Value` for a symbol such as "<="."""

    def method(self: Value, other: Operand) -> Value:
        """Emit the comparison, and return its mask."""
        left, right = align(self, other)
        if self.element != DOUBLE:
            emit = self.builder.icmp_signed
        else:  # As in Python, only != holds for a NaN.
            emit = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return self.wrap(emit(symbol, left.llvm, right.llvm))

    return method


class Value:
    """An LLVM value, and the builder to which operations on it are added."""

    def __init__(self, builder: ir.IRBuilder, llvm: ir.Value) -> None:
        self.builder = builder
        self.llvm = llvm
        is_vector = isinstance(llvm.type, ir.VectorType)
        self.width: int = llvm.type.count if is_vector else 1
        self.element: ir.Type = llvm.type.element if is_vector else llvm.type

    def wrap(self, llvm: ir.Value) -> Value:
        """Return an LLVM value as a `Value` with the same builder."""
        return Value(self.builder, llvm)

    def number(self, number: float) -> Value:
        """Return a scalar constant with this value's element type."""
        return self.wrap(constant(self.element, 1, number))

    def spread(self, width: int) -> Value:
        """Return this value broadcast to `width` lanes."""
        if width == self.width:
            return self
        if self.width != 1:
            raise TypeError(f"{self.width} lanes cannot be mixed with {width}")
        empty = ir.Constant(ir.VectorType(self.element, width), ir.Undefined)
        first = self.builder.insert_element(empty, self.llvm, INDEX(0))
        return self.wrap(self.builder.shuffle_vector(first, empty, indices([0] * width)))

    def lane(self, index: int) -> Value:
        """Return the scalar in one lane."""
        return self if self.width == 1 else self.wrap(self.builder.extract_element(self.llvm, INDEX(index)))

    def view(self, element: ir.Type) -> Value:
        """Return the same bits, read as doubles or as words."""
        return self.wrap(self.builder.bitcast(self.llvm, vector_type(element, self.width)))

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the kernel runs: use where()")

    def __neg__(self) -> Value:
        return self.wrap(self.builder.fneg(self.llvm)) if self.element == DOUBLE else 0 - self

    def __pos__(self) -> Value:
        return self

    def __abs__(self) -> Value:
        return intrinsic("fabs", self)

    def __invert__(self) -> Value:
        return self ^ -1

    # A double is a condition of the spec language: 1, 0 or NaN. Its second operand counts only where it decides.

    def __and__(self, other: Operand) -> Value:
        if self.element == DOUBLE:
            return select(self != 0.0, other, 0.0) + self * 0.0
        return _arithmetic("", "and_")(self, other)

    def __or__(self, other: Operand) -> Value:
        if self.element == DOUBLE:
            return select(self != 0.0, 1.0, other) + self * 0.0
        return _arithmetic("", "or_")(self, other)

    __add__ = _arithmetic("fadd", "add")
    __radd__ = _arithmetic("fadd", "add", reflected=True)
    __sub__ = _arithmetic("fsub", "sub")
    __rsub__ = _arithmetic("fsub", "sub", reflected=True)
    __mul__ = _arithmetic("fmul", "mul")
    __rmul__ = _arithmetic("fmul", "mul", reflected=True)
    __truediv__ = _arithmetic("fdiv", "")
    __rtruediv__ = _arithmetic("fdiv", "", reflected=True)
    __xor__ = _arithmetic("", "xor")
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]


Operand = Value | float


def align(*operands: Operand) -> list[Value]:
    """Return the operands broadcast to one width. Python numbers take the element type of the first `Value`."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    first, width = values[0], max(value.width for value in values)
    return [
        x.spread(width) if isinstance(x, Value) else first.wrap(constant(first.element, width, x))
        for x in operands
    ]


def intrinsic(name: str, *operands: Operand) -> Value:
    """Apply one of LLVM's floating-point intrinsics to each lane."""
    values = align(*operands)
    first = values[0]
    suffix = "f64" if first.width == 1 else f"v{first.width}f64"
    arguments = [value.llvm for value in values]
    return first.wrap(declare(first.builder, f"llvm.{name}.{suffix}", first.llvm.type, arguments))


def select(mask: Value, chosen: Operand, otherwise: Operand) -> Value:
    """Return `chosen` where the mask is true, and `otherwise` elsewhere. Two Python numbers become doubles."""
    if not isinstance(chosen, Value) and not isinstance(otherwise, Value):
        chosen = mask.wrap(constant(DOUBLE, mask.width, chosen))
    mask, first, second = align(mask, *align(chosen, otherwise))
    return mask.wrap(mask.builder.select(mask.llvm, first.llvm, second.llvm))


def branch(condition: Value, then: Callable[[], Value], otherwise: Callable[[], Value]) -> Value:
    """Emit an if-else on a scalar condition and return its result. Only the side that is taken runs."""
    builder, ends = condition.builder, []
    with builder.if_else(condition.llvm) as sides:
        for side, emit in zip(sides, (then, otherwise), strict=True):
            with side:
                ends.append((emit().llvm, builder.block))
    result = builder.phi(ends[0][0].type)
    for value, block in ends:
        result.add_incoming(value, block)
    return condition.wrap(result)


def join(lanes: Sequence[Value]) -> Value:
    """Return one vector made of these scalars."""
    first = lanes[0]
    if len(lanes) == 1:
        return first
    vector = ir.Constant(ir.VectorType(first.element, len(lanes)), ir.Undefined)
    for index, value in enumerate(lanes):
        vector = first.builder.insert_element(vector, value.llvm, INDEX(index))
    return first.wrap(vector)


def load(address: Value, element: ir.Type, width: int) -> Value:
    """Emit a load of `width` elements from an integer address, and return the value."""
    pointer = address.builder.inttoptr(address.llvm, vector_type(element, width).as_pointer())
    return address.wrap(address.builder.load(pointer, align=1))


def store(address: Value, value: Value) -> None:
    """Emit a store of `value` at an integer address."""
    pointer = address.builder.inttoptr(address.llvm, value.llvm.type.as_pointer())
    address.builder.store(value.llvm, pointer, align=1)
