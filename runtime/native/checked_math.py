"""The arithmetic of the spec language, in which no operation hides an infinity or a NaN.

Conditions are numbers: 1.0 for true, 0.0 for false, and NaN where what was compared is not finite.
"""

import operator
from collections.abc import Callable

from epiloom.runtime.native import elementary, gamma_functions, lanes
from epiloom.runtime.native.lanes import fma, where
from epiloom.runtime.native.llvm_values import Operand, Value
from epiloom.runtime.native.operations import Builtin, operation

_unary = operation("real -> real")
_binary = operation("real, real -> real")

# These already turn an argument that is not finite into a result that is not.
log, sin, cos = elementary.log, elementary.sin, elementary.cos
log1p, log_rising, digamma = elementary.log1p, gamma_functions.log_rising, gamma_functions.digamma
sqrt, floor = lanes.sqrt, lanes.floor


def _if_finite(result: Value, *arguments: Value) -> Value:
    """Return `result`, or NaN where an argument is not finite. It adds zero times each argument."""
    for argument in arguments:
        result = fma(argument, 0.0, result)
    return result


@_binary
def ratio(a: Value, b: Value) -> Value:
    """Return a / b, except that 0 / 0 is 0, which is the share of an empty group."""
    return _if_finite(where((a == 0.0) & (b == 0.0), 0.0, a / b), b)


@_binary
def chain(weight: Value, slope: Value) -> Value:
    """Return weight * slope, or 0 where the weight is 0. The slope may then be that of a branch not chosen."""
    return where(weight != 0.0, weight * slope, 0.0)


@_binary
def minimum(a: Value, b: Value) -> Value:
    """Return the smaller number, or NaN if either is not finite."""
    return _if_finite(lanes.smaller(a, b), a, b)


@_binary
def maximum(a: Value, b: Value) -> Value:
    """Return the larger number, or NaN if either is not finite."""
    return _if_finite(lanes.larger(a, b), a, b)


@_unary
def exp(x: Value) -> Value:
    """Return e to the power x, or NaN if x is not finite."""
    return _if_finite(elementary.exp(x), x)


@_unary
def expm1(x: Value) -> Value:
    """Return exp(x) - 1, precise for small x, or NaN if x is not finite."""
    return _if_finite(elementary.expm1(x), x)


@_unary
def logistic(x: Value) -> Value:
    """Return 1 / (1 + exp(-x)) without overflow, or NaN if x is not finite."""
    small = elementary.exp(-abs(x))
    return _if_finite(where(x < 0.0, small, 1.0) / (1.0 + small), x)


@_unary
def month_start(month: Value) -> Value:
    """Return the first day, in days since 1970-01-01, of a month that is counted from January 1970."""
    # In a year that begins in March the leap day comes last, and every five months have 153 days.
    months = month + (1970.0 * 12 - 2)
    year = floor(months / 12.0)
    leap_days = floor(year / 4.0) - floor(year / 100.0) + floor(year / 400.0)
    return year * 365.0 + leap_days + floor(((months - year * 12.0) * 153.0 + 2.0) / 5.0) - 719468.0


@_binary
def power(base: Value, exponent: Value) -> Value:
    """Return base ** exponent, or NaN if either is not finite."""
    return _if_finite(elementary.power(base, exponent), base, exponent)


def _comparison(compare: Callable[[Value, Value], Value]) -> Builtin:
    """Return the operation that gives `compare(a, b)` as 1.0 or 0.0, or NaN if either is not finite."""
    return _binary(lambda a, b: _if_finite(where(compare(a, b), 1.0, 0.0), a, b))


less, at_most = _comparison(operator.lt), _comparison(operator.le)
greater, at_least = _comparison(operator.gt), _comparison(operator.ge)
equal, unequal = _comparison(operator.eq), _comparison(operator.ne)


@operation("real, real, real -> real")
def choose(condition: Value, a: Operand, b: Operand) -> Value:
    """Return `a` where the condition holds, else `b`. The one that is not chosen may be NaN or infinite."""
    return _if_finite(where(condition != 0.0, a, b), condition)


@_binary
def both(first: Value, second: Value) -> Value:
    """Return the condition `first and second`. Where the first is false, the second may be NaN."""
    return choose(first, second, 0.0)


@_binary
def either(first: Value, second: Value) -> Value:
    """Return the condition `first or second`. Where the first is true, the second may be NaN."""
    return choose(first, 1.0, second)


@operation("real, real, real -> real")
def outside(x: Value, low: Value, high: Value) -> Value:
    """Return 0.0 where low <= x <= high, and 1.0 elsewhere, which includes NaN."""
    return where((low <= x) & (x <= high), 0.0, 1.0)
