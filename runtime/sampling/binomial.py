"""Exact binomial and multinomial draws.

Large means use BTRS, from Hörmann (1993), "The generation of binomial random variates", whose letters the
code keeps. The method needs a chance of at most 1/2, so above that it counts the failures.
"""

from __future__ import annotations

from epiloom.runtime.processor import WIDTH
from epiloom.runtime.sampling import stirling
from epiloom.runtime.sampling.rejection import LARGEST_COUNT, array_sampler
from epiloom.runtime.simd.elementary import exp_normal, log_one_minus, log_ratio
from epiloom.runtime.simd.jit import ADDRESS, INTEGER, kernel
from epiloom.runtime.simd.lanes import floor, fma, larger, smaller, splat, sqrt, where
from epiloom.runtime.simd.memory import vectors
from epiloom.runtime.simd.operations import operation
from epiloom.runtime.simd.values import Value
from epiloom.runtime.simd.worklists import CHUNK, load_lanes, scratch, store_lanes


@operation("real -> real")
def whole_count(count: Value) -> Value:
    """The count rounded down and brought into range. NaN becomes 0."""
    return floor(smaller(larger(count, 0.0), LARGEST_COUNT))


@operation("real, real -> real, real, real")
def _prepare(trials: Value, chance: Value) -> tuple[Value, ...]:
    """The trials, negated if failures are to be counted; the lesser of the two chances; and the mean."""
    n, chance = whole_count(trials), smaller(larger(chance, 0.0), 1.0)
    p = smaller(chance, 1.0 - chance)
    return where(chance > 0.5, -n, n), p, n * p


@operation("real, real, real -> real")
def _finish(signed: Value, p: Value, count: Value) -> Value:
    return where(signed < 0.0, abs(signed) - count, count)


class _Proposal:
    """The hat function's constants, and the count to which it maps a uniform."""

    def __init__(self, n: Value, p: Value, uniform: Value) -> None:
        mean, u = n * p, uniform - 0.5
        self.deviation = sqrt(mean * (1.0 - p))
        self.b = fma(self.deviation, 2.53, 1.15)
        self.a = fma(self.b, 0.0248, fma(p, 0.01, -0.0873))
        self.us = 0.5 - abs(u)
        self.k = floor(fma(fma(self.a, 2.0 / self.us, self.b), u, mean + 0.5))


@operation("real, real, real, real -> real, mask")
def _quick_test(signed: Value, p: Value, u: Value, v: Value) -> tuple[Value, Value]:
    hat = _Proposal(abs(signed), p, u)
    return hat.k, (hat.us >= 0.07) & ((0.92 - v) * hat.b >= 4.2)


@operation("real, real, real, real -> real, mask")
def _full_test(signed: Value, p: Value, u: Value, v: Value) -> tuple[Value, Value]:
    n = abs(signed)
    hat = _Proposal(n, p, u)
    mode = floor(fma(n, p, p))
    possible = (hat.k >= 0.0) & (hat.k <= n)
    k = where(possible, hat.k, mode)

    # The log of the chance of k over that of the mode. No term is much larger than k - mode, at any n.
    hits, misses, mode_hits, mode_misses = k + 1.0, (n - k) + 1.0, mode + 1.0, (n - mode) + 1.0
    target = (k - mode) * log_ratio(p * misses, (1.0 - p) * hits)
    target = fma(mode_hits - 0.5, log_ratio(mode_hits, hits), target)
    target = fma(mode_misses - 0.5, log_ratio(mode_misses, misses), target)
    at_k, at_mode = hits * misses, mode_hits * mode_misses
    shared = 1.0 / (at_k * at_mode)  # One division gives all four reciprocals.
    over_k, over_mode = shared * at_mode, shared * at_k
    target += stirling.series(over_mode * mode_misses) + stirling.series(over_mode * mode_hits)

    square = hat.us * hat.us
    height = log_ratio(v * fma(hat.b, 2.83, 5.1) * hat.deviation * square, hat.b * fma(hat.b, square, hat.a))
    target -= stirling.error(hits, over_k * misses) + stirling.error(misses, over_k * hits)
    return hat.k, possible & (height <= target)


@operation("real, real -> real, real, real, float")
def _first_term(signed: Value, p: Value) -> tuple[Value, ...]:
    n = abs(signed)
    return exp_normal(n * log_one_minus(p)), p / (1.0 - p), n, n.number(1.0)


_sample = array_sampler(_prepare, _quick_test, _full_test, _first_term, _finish)


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def binomial(count: int, trials: int, chance: int, drawn: int, keys: int, counter: int) -> None:
    """drawn[e] ~ Binomial(trials[e], chance[e]) for e < count. `drawn` may be one of the two inputs."""
    _sample(count, trials, chance, drawn, keys, counter)


@operation("real -> real")
def _weight(weight: Value) -> Value:
    """NaN and negative weights become 0, and huge ones are cut off so that their sum is finite."""
    return smaller(larger(weight, 0.0), 2.0**1000)


@kernel(INTEGER, INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def multinomial(
    items: int, groups: int, totals: int, weights: int, drawn: int, keys: int, counter: int
) -> None:
    """Share totals[g] among the items in proportion to weights[:, g]. `drawn` may be `weights`.

    Each item takes a binomial draw from what is left, at its share of the weights from it onwards. For the
    last positive weight that share is exactly 1, so no one is left over.
    """
    left = scratch()
    start = 0
    while start < groups:
        size = groups - start if groups - start < CHUNK else CHUNK
        i = 0
        while i < size:
            vectors(left + 8 * i)[0] = whole_count(load_lanes(totals + 8 * start, i, size))
            onwards, item = splat(0.0), items
            while item > 0:
                item -= 1
                row = 8 * (item * groups + start)
                weight = _weight(load_lanes(weights + row, i, size))
                onwards += weight
                store_lanes(drawn + row, i, size, weight / onwards)  # 0 / 0 is NaN, which draws no one.
            i += WIDTH
        for item in range(items):
            row = 8 * (item * groups + start)
            binomial(size, left, drawn + row, drawn + row, keys + row, counter)
            i = 0
            while i < size:
                vectors(left + 8 * i)[0] -= load_lanes(drawn + row, i, size)
                i += WIDTH
        start += size
