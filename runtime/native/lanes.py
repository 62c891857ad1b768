"""Arithmetic on lanes. Each lane gets the same bits whatever the width, and the same as a plain float."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import Signature, infer_global
from numba.extending import lower_builtin

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.llvm_values import (
    DOUBLE,
    WORD,
    Operand,
    Value,
    indices,
    intrinsic,
    select,
    vector_type,
)
from epiloom.runtime.native.operations import (
    Lanes,
    Mask,
    Vector,
    Words,
    lowering_for,
    operation,
    template,
    typer_for,
)

__all__ = [
    "Lanes",
    "Mask",
    "Words",
    "all_of",
    "any_of",
    "broadcast",
    "floor",
    "fma",
    "highest",
    "lane",
    "larger",
    "llvm_type",
    "mask_bits",
    "smaller",
    "splat",
    "sqrt",
    "where",
]


def llvm_type(width: int) -> ir.Type:
    """The LLVM type of Lanes(width)."""
    return vector_type(DOUBLE, width)


def broadcast(context: Any, builder: ir.IRBuilder, value: Any, numba_type: types.Type, width: int) -> Any:
    """A number or Lanes as an LLVM value of Lanes(width)."""
    return context.cast(builder, value, numba_type, Lanes(width))


def _define(function: Callable[..., Any], *forms: str) -> None:
    """Teach numba one of Python's operators, where at least one operand is a vector."""
    typers = [typer_for(form) for form in forms]

    def typer(arguments: Sequence[types.Type]) -> Signature | None:
        if not any(isinstance(argument, Vector) for argument in arguments):
            return None
        return next((found for each in typers if (found := each(arguments)) is not None), None)

    infer_global(function, types.Function(template(function, typer)))
    lower = lowering_for(function)
    if "," not in forms[0]:
        lower_builtin(function, Vector)(lower)
        return
    lower_builtin(function, Vector, Vector)(lower)
    for plain in (types.float64, types.int64, types.boolean):
        lower_builtin(function, Vector, plain)(lower)
        lower_builtin(function, plain, Vector)(lower)


def _define_operators() -> None:
    reals, words, masks = "real, real -> real", "word, word -> word", "mask, mask -> mask"
    for names, forms in (
        ("add sub mul iadd isub imul", (reals, words)),
        ("truediv itruediv", (reals,)),
        ("and_ or_ xor iand ior ixor", (masks, words)),
        ("lshift rshift ilshift irshift", (words,)),
        ("lt le gt ge eq ne", ("real, real -> mask", "word, word -> mask")),
        ("neg pos", ("real -> real", "word -> word")),
        ("invert", ("mask -> mask", "word -> word")),
    ):
        for name in names.split():
            _define(getattr(operator, name), *forms)
    _define(abs, "real -> real")


_define_operators()


@operation("mask, real, real -> real")
def where(mask: Value, a: Operand, b: Operand) -> Value:
    return select(mask, a, b)


@operation("real, real, real -> real")
def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """a * b + c, rounded once on processors that can do so."""
    return intrinsic("fmuladd", a, b, c)


@operation("real, real -> real")
def larger(a: Any, b: Operand) -> Value:
    """The hardware's maximum: b if either is NaN."""
    return select(a > b, a, b)


@operation("real, real -> real")
def smaller(a: Any, b: Operand) -> Value:
    """The hardware's minimum: b if either is NaN."""
    return select(a < b, a, b)


@operation("real -> real")
def floor(x: Value) -> Value:
    return intrinsic("floor", x)


@operation("real -> real")
def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


@operation("mask -> int")
def mask_bits(mask: Value) -> Value:
    """Bit i is set where lane i is true."""
    builder = mask.builder
    return mask.wrap(builder.zext(builder.bitcast(mask.llvm, ir.IntType(mask.width)), WORD))


@operation("mask -> bool")
def any_of(mask: Value) -> Value:
    return mask_bits(mask) != 0


@operation("mask -> bool")
def all_of(mask: Value) -> Value:
    return mask_bits(mask) == 2**mask.width - 1


@operation("real -> lanes")
def splat(x: Value) -> Value:
    return x.spread(WIDTH)


@operation("real, int -> float")
def lane(x: Value, index: Value) -> Value:
    return x if x.width == 1 else x.wrap(x.builder.extract_element(x.llvm, index.llvm))


@operation("real -> float")
def highest(x: Value) -> Value:
    """The largest lane, or NaN if any lane is NaN."""
    distance = x.width // 2
    while distance:
        pattern = indices([i ^ distance for i in range(x.width)])
        other = x.wrap(x.builder.shuffle_vector(x.llvm, x.llvm, pattern))
        x = select((x > other) | (x != x), x, other)
        distance //= 2
    return x.lane(0)
