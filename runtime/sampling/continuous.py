"""Uniform, normal and gamma draws, for `random` inputs.

Each element has its own counter, the number of its period, since the runs in a batch may be at different times. A
draw is a function of its key, its period and its shape alone, so it can be repeated at every breakpoint.

Every sampler takes the number of elements, and the addresses of their periods, shapes, results and keys. Only
`gamma` reads the shapes.
"""

import math
from typing import Any

from epiloom.runtime.native.elementary import exp, log, polynomial
from epiloom.runtime.native.jit import ADDRESS, INTEGER, helper, kernel
from epiloom.runtime.native.lanes import any_of, larger, sqrt, where
from epiloom.runtime.native.llvm_values import WORD, Value
from epiloom.runtime.native.operations import operation
from epiloom.runtime.native.worklists import BLOCK, block_of, load_lanes, load_words, store_lanes
from epiloom.runtime.sampling import streams
from epiloom.runtime.sampling.streams import salt


@operation("word, real -> word")
def _period_key(key: Value, period: Value) -> Value:
    """Return the key of an element's draws in one period."""
    return streams.combine(period.view(WORD), key)


@helper
def _keys(count: int, periods: int, keys: int, first: int) -> Any:
    """Return the keys of the block of elements that starts at `first`, each for its own period."""
    return _period_key(load_words(keys, first, count), load_lanes(periods, first, count))


@operation("real -> real")
def _cos_of_turns(turns: Value) -> Value:
    """Return cos(2 pi x) for x from 0 to 1, as the sine of an angle of at most a quarter turn.

    The first term left out of Taylor's series is below 2e-18. The C library would take one lane at a time.
    """
    angle = (abs(turns - 0.5) - 0.25) * (2 * math.pi)
    return angle * polynomial(angle * angle, [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)])


@helper
def _standard_normal(key: Any, attempt: int) -> Any:
    """Return standard normal numbers, by the method of Box and Muller."""
    radius = sqrt(-2.0 * log(streams.uniform(key, salt(attempt, 0))))
    return radius * _cos_of_turns(streams.uniform(key, salt(attempt, 1)))


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS)
def uniform(count: int, periods: int, shapes: int, drawn: int, keys: int) -> None:
    """Draw drawn[e] uniformly between 0 and 1, for e < count."""
    for first in range(0, count, BLOCK):
        store_lanes(drawn, first, count, streams.uniform(_keys(count, periods, keys, first), salt(0, 0)))


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS)
def normal(count: int, periods: int, shapes: int, drawn: int, keys: int) -> None:
    """Draw drawn[e] ~ Normal(0, 1) for e < count."""
    for first in range(0, count, BLOCK):
        store_lanes(drawn, first, count, _standard_normal(_keys(count, periods, keys, first), 0))


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS)
def gamma(count: int, periods: int, shapes: int, drawn: int, keys: int) -> None:
    """Draw drawn[e] ~ Gamma(shapes[e], scale 1) for e < count.

    The method and its letters are from Marsaglia and Tsang (2000), "A simple method for generating gamma variables".
    A shape below 1 is drawn as one above it, times a power of a uniform number.
    """
    for first in range(0, count, BLOCK):
        key, shape = _keys(count, periods, keys, first), load_lanes(shapes, first, count)
        # A run that has failed a check may have any shape, and must not keep the loop going.
        shape = where((shape > 0.0) & (shape < 1e300), shape, 1.0)
        d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
        c, variate, attempt = 1.0 / sqrt(9.0 * d), block_of(0.0), 0
        while any_of(variate == 0.0):
            x = _standard_normal(key, attempt)
            root = larger(1.0 + c * x, 1e-100)
            v, u = root * root * root, streams.uniform(key, salt(attempt, 2))
            is_accepted = (u < 1.0 - 0.0331 * (x * x) * (x * x)) | (
                log(u) < 0.5 * x * x + d * (1.0 - v + log(v))
            )
            variate = where((variate == 0.0) & is_accepted, d * v, variate)
            attempt += 1
        boost = exp(log(streams.uniform(key, salt(0, 3))) / shape)
        store_lanes(drawn, first, count, where(shape < 1.0, variate * boost, variate))
