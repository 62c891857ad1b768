"""Elementary functions of lanes. The exponentials and logarithms are inline and have no branches."""

import math
import struct
from collections.abc import Sequence

from epiloom.runtime.native.lanes import fma, larger, smaller, where
from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Operand, Value, align, intrinsic, join
from epiloom.runtime.native.operations import operation

# log(2) in two parts. The first has 32 bits, so its product with any exponent is exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds a small number to a whole one, and leaves it in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52


def bits_of(number: float) -> int:
    """Return the 64 bits of a double as a signed integer."""
    return struct.unpack("<q", struct.pack("<d", number))[0]


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Return the sum of coefficients[i] * x**i by Estrin's scheme, whose chains are shorter than Horner's."""
    terms: list[Operand] = list(coefficients)
    while True:
        pairs = [fma(terms[i + 1], x, terms[i]) for i in range(0, len(terms) - 1, 2)]
        if len(terms) == 2:
            return pairs[0]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x


def _reduce_argument(x: Value) -> tuple[Value, Value]:
    """Return k and expm1(r), where x = k log(2) + r. The whole number k is in the low bits of a word."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LOG2_LOW, fma(k, -_LOG2_HIGH, x))
    # |r| < 0.35, so the first term left out of Taylor's series is below 5e-18.
    series = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.view(WORD), fma(r * r, series, r)


def _power_of_two(k: Value) -> Value:
    """Return 2**k as a double, for a whole number k in the low bits of a word."""
    return ((k + 1023) << 52).view(DOUBLE)


def exp_normal(x: Value) -> Value:
    """Return exp(x) for |x| < 708, where the result can neither overflow nor be subnormal."""
    k, rest = _reduce_argument(x)
    scale = _power_of_two(k)
    return fma(rest, scale, scale)


@operation("real -> real")
def exp(x: Value) -> Value:
    """Return e to the power x, for any x."""
    k, rest = _reduce_argument(smaller(710.0, larger(-746.0, x)))
    # Scaling in two halves reaches the subnormals and infinity with a single rounding.
    half = k >> 1
    return (rest + 1.0) * _power_of_two(half) * _power_of_two(k - half)


@operation("real -> real")
def expm1(x: Value) -> Value:
    """Return exp(x) - 1, precise even for small x."""
    k, rest = _reduce_argument(smaller(710.0, larger(-40.0, x)))
    half = _power_of_two(k - 1)  # 2**k itself can overflow where the result does not.
    return where(abs(x) < 2.0**-54, x, fma(rest, half, half - 0.5) * 2.0)


def split_exponent(x: Value) -> tuple[Value, Value]:
    """Return k and m, where the normal positive number x is m * 2**k and m is within a factor sqrt(2) of 1."""
    lowest = bits_of(math.sqrt(0.5))
    shifted = x.view(WORD) + (bits_of(1.0) - lowest)
    k = ((shifted >> 52) | bits_of(2.0**52)).view(DOUBLE) - (2.0**52 + 1023)
    return k, ((shifted & (2**52 - 1)) + lowest).view(DOUBLE)


def _log_of_parts(k: Value, f: Value) -> Value:
    """Return log((1 + f) * 2**k), from log(1 + f) = 2 atanh(s) with s = f / (2 + f)."""
    s = f / (f + 2.0)
    square = s * s
    # s * s < 0.03, so the first term left out is below 3e-17 of the result.
    series = polynomial(square, [2 / n for n in range(3, 21, 2)])
    return fma(k, _LOG2_HIGH, f + fma(s, fma(square, series, -f), k * _LOG2_LOW))


def log_normal(x: Value) -> Value:
    """Return log(x) for a finite, positive x that is not subnormal."""
    k, m = split_exponent(x)
    return _log_of_parts(k, m - 1.0)


def _twice_atanh(s: Value, plus: Value, terms: int = 10) -> Value:
    """Return 2 atanh(s) + plus, from the first `terms` terms of the series."""
    # |s| <= 0.2, so what ten terms leave out is below 5e-16 of the result.
    return fma(s, polynomial(s * s, [2 / (2 * n + 1) for n in range(terms)]), plus)


def log_ratio(a: Value, b: Value, rough: bool = False) -> Value:
    """Return log(a / b) for normal positive numbers, precise even where a is close to b.

    With `rough`, it is faster and good to 4e-6.
    """
    # A double's bits are nearly its logarithm, so this scales b to within a factor 1.5 of a.
    scale = (a.view(WORD) - b.view(WORD) + 2**51) & -(2**52)
    near = (b.view(WORD) + scale).view(DOUBLE)
    k = (((scale + 2**63) >> 52) | bits_of(2.0**52)).view(DOUBLE) - (2.0**52 + 2048)
    return _twice_atanh((a - near) / (a + near), k * math.log(2), 3 if rough else 10)


def log_one_minus(p: Value) -> Value:
    """Return log(1 - p) for p from 0 to 1/2."""
    doubled = p > 0.3
    s = where(doubled, 1.0 - 2.0 * p, -p) / where(doubled, 3.0 - 2.0 * p, 2.0 - p)
    return _twice_atanh(s, where(doubled, -math.log(2), 0.0))


def _with_special_cases(x: Value, logarithm: Value) -> Value:
    """Return `logarithm` where x is positive and finite, and elsewhere log(x): an infinity or NaN."""
    limit = where(x == 0.0, -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), logarithm, limit)


@operation("real -> real")
def log(x: Value) -> Value:
    """Return the natural logarithm of any x."""
    tiny = x < 2.0**-1022
    k, m = split_exponent(x * where(tiny, 2.0**54, 1.0))
    return _with_special_cases(x, _log_of_parts(where(tiny, k - 54.0, k), m - 1.0))


@operation("real -> real")
def log1p(x: Value) -> Value:
    """Return log(1 + x), precise even for small x."""
    rounded = x + 1.0
    # The second term puts back what the sum lost in rounding.
    return log(rounded) + where((rounded > 0.0) & (rounded < 2.0), (x - (rounded - 1.0)) / rounded, 0.0)


def _each_lane(name: str, *operands: Operand) -> Value:
    """Apply the scalar LLVM intrinsic `name` to one lane at a time, and return the results as a vector."""
    # LLVM rewrites some scalar calls and not their vector forms, which would make bits depend on the width.
    values = align(*operands)
    return join([intrinsic(name, *(value.lane(i) for value in values)) for i in range(values[0].width)])


@operation("real, real -> real")
def power(base: Operand, exponent: Operand) -> Value:
    """Return base ** exponent, from the C library."""
    return _each_lane("pow", base, exponent)


@operation("real -> real")
def sin(x: Value) -> Value:
    """Return the sine of x in radians, from the C library."""
    return _each_lane("sin", x)


@operation("real -> real")
def cos(x: Value) -> Value:
    """Return the cosine of x in radians, from the C library."""
    return _each_lane("cos", x)
