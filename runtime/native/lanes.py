"""Arithmetic on SIMD lanes. Each lane gets the same bits whatever the width, and the same as a plain float."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import Signature, infer_global
from numba.extending import lower_builtin

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.llvm_values import WORD, Operand, Value, indices, intrinsic, select
from epiloom.runtime.native.operations import Vector, lowering_for, operation, template, typer_for


def _define_operator(function: Callable[..., Any], *forms: str) -> None:
    """Teach numba one of Python's operators, where at least one operand is a vector.

    Each form gives operand and result types, as for `operation`. The first that fits is used.
    """
    typers = [typer_for(form) for form in forms]

    def typer(arguments: Sequence[types.Type]) -> Signature | None:
        """Return the signature of the first form that fits, or None."""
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
    """Teach numba the arithmetic, bitwise and comparison operators on vectors."""
    reals, words, masks = "real, real -> real", "word, word -> word", "mask, mask -> mask"
    for names, forms in (
        ("add sub mul iadd isub imul", (reals, words)),
        ("truediv itruediv", (reals,)),
        ("and_ or_", (masks, words, reals)),
        ("xor iand ior ixor", (masks, words)),
        ("lshift rshift ilshift irshift", (words,)),
        ("lt le gt ge eq ne", ("real, real -> mask", "word, word -> mask")),
        ("neg pos", ("real -> real", "word -> word")),
        ("invert", ("mask -> mask", "word -> word")),
    ):
        for name in names.split():
            _define_operator(getattr(operator, name), *forms)
    _define_operator(abs, "real -> real")


_define_operators()


@operation("mask, real, real -> real")
def where(mask: Value, a: Operand, b: Operand) -> Value:
    """Return `a` in the lanes where `mask` is true, and `b` in the others."""
    return select(mask, a, b)


@operation("real, real, real -> real")
def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """Return a * b + c, rounded once on processors that have a fused multiply-add."""
    return intrinsic("fmuladd", a, b, c)


@operation("real, real -> real")
def larger(a: Any, b: Operand) -> Value:
    """Return the maximum in each lane, as the hardware does: `b` if either is NaN."""
    return select(a > b, a, b)


@operation("real, real -> real")
def smaller(a: Any, b: Operand) -> Value:
    """Return the minimum in each lane, as the hardware does: `b` if either is NaN."""
    return select(a < b, a, b)


@operation("real -> real")
def floor(x: Value) -> Value:
    """Return each lane rounded down to a whole number."""
    return intrinsic("floor", x)


@operation("real -> real")
def sqrt(x: Value) -> Value:
    """Return the square root of each lane."""
    return intrinsic("sqrt", x)


@operation("mask -> int")
def mask_bits(mask: Value) -> Value:
    """Return an integer whose bit i is set where lane i is true."""
    builder = mask.builder
    return mask.wrap(builder.zext(builder.bitcast(mask.llvm, ir.IntType(mask.width)), WORD))


@operation("mask -> bool")
def any_of(mask: Value) -> Value:
    """Return whether the mask is true in any lane."""
    return mask_bits(mask) != 0


@operation("real -> lanes")
def splat(x: Value) -> Value:
    """Return a full vector with `x` in every lane."""
    return x.spread(WIDTH)


@operation("real, int -> float")
def lane(x: Value, index: Value) -> Value:
    """Return the number in one lane."""
    return x if x.width == 1 else x.wrap(x.builder.extract_element(x.llvm, index.llvm))


@operation("real -> float")
def highest(x: Value) -> Value:
    """Return the maximum across the lanes, or NaN if any lane is NaN."""
    distance = x.width // 2
    while distance:
        pattern = indices([i ^ distance for i in range(x.width)])
        other = x.wrap(x.builder.shuffle_vector(x.llvm, x.llvm, pattern))
        x = select((x > other) | (x != x), x, other)
        distance //= 2
    return x.lane(0)
