"""The error of Stirling's formula: log(k!) - ((k + 1/2) log(x) - x + log(2 pi) / 2), where x = k + 1.

The samplers write ratios of factorials with it, since a difference of huge log-gammas loses its digits.
"""

import math

from epiloom.runtime.native.elementary import polynomial
from epiloom.runtime.native.lanes import any_of, larger, smaller, where
from epiloom.runtime.native.llvm_values import Value, branch
from epiloom.runtime.native.worklists import look_up

_SERIES_FROM = 11
_TABLE = [
    math.lgamma(x) - ((x - 0.5) * math.log(x) - x + math.log(2 * math.pi) / 2)
    for x in range(1, _SERIES_FROM + 1)
]


def series(reciprocal: Value) -> Value:
    """Return the error of Stirling's formula from 1 / x, good to 4e-13 for x of 11 or more."""
    return reciprocal * polynomial(reciprocal * reciprocal, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])


def error(x: Value) -> Value:
    """Return the error of Stirling's formula for any whole x of 1 or more."""
    estimate, small = series(1.0 / x), x < _SERIES_FROM

    def from_table() -> Value:
        """Return the tabulated error where x is small, and the series elsewhere."""
        index = smaller(larger(x, 1.0), _SERIES_FROM) - 1.0
        return where(small, look_up("stirling", _TABLE, index), estimate)

    return branch(any_of(small), from_table, lambda: estimate)
