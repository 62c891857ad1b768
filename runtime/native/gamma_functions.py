"""The logarithm of the rising factorial and the digamma function, on lanes and without branches.

Both use Stirling's series from 10 upward, where the first term left out is below 1e-16, and the recurrence
gamma(x + 1) = x gamma(x) to get there.
"""

import math

from epiloom.runtime.native.elementary import log, log1p, polynomial
from epiloom.runtime.native.lanes import where
from epiloom.runtime.native.llvm_values import Value
from epiloom.runtime.native.operations import operation

_SHIFT = 10
#: The Bernoulli numbers B2, B4, ...
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _stirling_remainder(x: Value) -> Value:
    """Return log(gamma(x)) less Stirling's formula, for x of at least 10."""
    inverse = 1.0 / x
    terms = [b / ((2 * n + 1) * (2 * n + 2)) for n, b in enumerate(_BERNOULLI)]
    return inverse * polynomial(inverse * inverse, terms)


def _shift_factor(x: Value) -> tuple[Value, Value]:
    """Return x (x + 1) ... (x + 9), and its derivative."""
    product, slope = x * (x + 1.0), x + x + 1.0
    for i in range(2, _SHIFT):
        product, slope = product * (x + float(i)), slope * (x + float(i)) + product
    return product, slope


def _shifted(x: Value) -> tuple[Value, Value, Value]:
    """Return a number y of at least 10, by how much it is above x, and gamma(y) / gamma(x)."""
    is_small = x < float(_SHIFT)
    shift = where(is_small, float(_SHIFT), 0.0)
    return x + shift, shift, where(is_small, _shift_factor(x)[0], 1.0)


@operation("real, real -> real")
def log_rising(a: Value, k: Value) -> Value:
    """Return log(gamma(a + k) / gamma(a)) for a and k of at least 0. It stays precise when a is far above k."""
    (first, first_shift, first_factor), (last, last_shift, last_factor) = _shifted(a), _shifted(a + k)
    gap = k + (last_shift - first_shift)
    result = (first - 0.5) * log1p(gap / first) + gap * (log(last) - 1.0)
    result = (
        result + (_stirling_remainder(last) - _stirling_remainder(first)) + log(first_factor / last_factor)
    )
    return where((a >= 0.0) & (k >= 0.0), result, math.nan)


@operation("real -> real")
def digamma(x: Value) -> Value:
    """Return the derivative of log(gamma(x)), for x above 0."""
    is_small, (product, slope) = x < float(_SHIFT), _shift_factor(x)
    shifted = where(is_small, x + float(_SHIFT), x)
    inverse = 1.0 / shifted
    square = inverse * inverse
    series = square * polynomial(square, [b / (2 * n + 2) for n, b in enumerate(_BERNOULLI)])
    result = log(shifted) - 0.5 * inverse - series - where(is_small, slope / product, 0.0)
    return where(x >= 0.0, result, math.nan)
