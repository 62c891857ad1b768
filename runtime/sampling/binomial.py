"""Exact binomial and multinomial draws.

Large means use BTRS, from Hörmann (1993), "The generation of binomial random variates", whose letters the
code keeps. The method needs a probability of at most 1/2, so above that it counts the failures.
"""

from typing import Any

from epiloom.runtime.native import worklists
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp_normal, log_one_minus, log_ratio
from epiloom.runtime.native.jit import ADDRESS, INTEGER, helper, kernel
from epiloom.runtime.native.lanes import any_of, floor, fma, larger, smaller, sqrt, where
from epiloom.runtime.native.llvm_values import Value, branch
from epiloom.runtime.native.memory import doubles, integers, vectors, words
from epiloom.runtime.native.operations import operation
from epiloom.runtime.native.worklists import BLOCK, CHUNK, block_of, load_lanes, scratch, store_lanes
from epiloom.runtime.sampling import stirling
from epiloom.runtime.sampling.rejection import INVERSION_SCALE, LARGEST_COUNT, Distribution, array_sampler
from epiloom.runtime.sampling.streams import salt, uniform

# Covers the rough logarithm's error of 4e-6, and all rounding.
_ROUGH_ERROR_MARGIN = 1e-5
# Covers `INVERSION_SCALE`, and the rounding of the probability of 0.
_INVERSION_ROUNDING = 2.0**-40


@operation("real -> real")
def whole_count(count: Value) -> Value:
    """Return the count rounded down and clamped between 0 and `LARGEST_COUNT`. NaN becomes 0."""
    return floor(smaller(larger(count, 0.0), LARGEST_COUNT))


def _may_vary(trials: Value) -> Value:
    """Return where there may be a success."""
    return trials >= 1.0


def _prepare(trials: Value, probability: Value) -> tuple[Value, ...]:
    """Return n (negated if failures are to be counted), p = min(probability, 1 - probability), and n * p."""
    n, probability = whole_count(trials), smaller(larger(probability, 0.0), 1.0)
    p = smaller(probability, 1.0 - probability)
    return where(probability > 0.5, -n, n), p, n * p


def _finish(signed: Value, p: Value, count: Value) -> Value:
    """Return the number of successes: `count`, or n - count where failures were counted."""
    return where(signed < 0.0, abs(signed) - count, count)


def _propose(signed: Value, p: Value, u: Value, v: Value) -> tuple[Value, ...]:
    """Return the count to which BTRS maps two uniforms, whether its squeeze accepts it, and its height as a ratio."""
    mean, u = abs(signed) * p, u - 0.5
    deviation = sqrt(mean * (1.0 - p))
    b = fma(deviation, 2.53, 1.15)
    a = fma(b, 0.0248, fma(p, 0.01, -0.0873))
    us = 0.5 - abs(u)
    k, square = floor(fma(fma(a, 2.0 / us, b), u, mean + 0.5)), us * us
    is_sure = (us >= 0.07) & ((0.92 - v) * b >= 4.2)
    return k, is_sure, v * fma(b, 2.83, 5.1) * deviation * square, b * fma(b, square, a)


def _log_odds(n: Value, p: Value, k: Value, mode: Value) -> Value:
    """Return log(P(k) / P(mode)) for Binomial(n, p). No term is much larger than k - mode, at any n."""
    hits, misses, mode_hits, mode_misses = k + 1.0, (n - k) + 1.0, mode + 1.0, (n - mode) + 1.0
    total = (k - mode) * log_ratio(p * misses, (1.0 - p) * hits)
    total = fma(mode_hits - 0.5, log_ratio(mode_hits, hits), total)
    total = fma(mode_misses - 0.5, log_ratio(mode_misses, misses), total)
    total += stirling.series(1.0 / mode_hits) + stirling.series(1.0 / mode_misses)
    return total - (stirling.error(hits) + stirling.error(misses))


def _rough_log_odds(n: Value, p: Value, k: Value, mode: Value) -> tuple[Value, Value, Value]:
    """Return an estimate of `_log_odds` that needs no logarithm, a bound on its error, and where the bound holds.

    The log odds are a sum of d = k - mode terms log(p y / (q x)), in which x counts up, y = n + 1 - x and
    q = 1 - p. About the middle x and y, that is d times 2 atanh(s), with s = (p y - q x) / (p y + q x), plus
    d (d^2 - 1) (1 / x^2 - 1 / y^2) / 24. With w = d^2 (1 / x^2 + 1 / y^2), what is left is at most
    |d| w^2 / (320 - 80 w), and the series of 2 atanh(s) after s^3 is at most 0.4 |s|^5 / (1 - s^2).
    """
    d = k - mode
    x = fma(d, 0.5, mode + 0.5)
    y = (n + 1.0) - x
    up, down, product = p * y, (1.0 - p) * x, x * y
    shared = 1.0 / (product * (up + down))  # One division gives all three reciprocals.
    s, over_product = (up - down) * product * shared, (up + down) * shared
    over_x, over_y = y * over_product, x * over_product
    s2, d2, over_x2, over_y2 = s * s, d * d, over_x * over_x, over_y * over_y
    estimate = d * fma(fma(d2, 1 / 24, -1 / 24), over_x2 - over_y2, s * fma(s2, 2 / 3, 2.0))
    w = d2 * (over_x2 + over_y2)
    return estimate, abs(d) * fma(w * w, 1 / 160, s2 * s2 * 0.6), fma(s2, 4.0, w) <= 2.0


def _full_test(signed: Value, p: Value, proposed: Value, up: Value, down: Value) -> Value:
    """Return whether the exact rejection test accepts a proposed count, given the two parts of its height."""
    n = abs(signed)
    mode = floor(fma(n, p, p))
    k = smaller(larger(proposed, 0.0), n)
    possible = k == proposed

    estimate, error, bounded = _rough_log_odds(n, p, k, mode)
    gap = estimate - log_ratio(up, down, rough=True)
    # Where the rough answer is sure it is the exact one, so a lane's neighbours cannot change it.
    undecided = possible & ~(bounded & (abs(gap) > error + _ROUGH_ERROR_MARGIN))
    gap = branch(any_of(undecided), lambda: _log_odds(n, p, k, mode) - log_ratio(up, down), lambda: gap)
    return possible & (gap >= 0.0)


def _first_term(signed: Value, p: Value) -> tuple[Value, ...]:
    """Return P(0), and the `rise` and `fall` for which P(k) = P(k - 1) * (rise / k - fall)."""
    n, odds = abs(signed), p / (1.0 - p)
    return exp_normal(n * log_one_minus(p)), fma(n, odds, odds), odds


_sample = array_sampler(Distribution(_may_vary, _prepare, _propose, _full_test, _first_term, _finish))


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def binomial(count: int, trials: int, probability: int, drawn: int, keys: int, counter: int) -> None:
    """Draw drawn[e] ~ Binomial(trials[e], probability[e]) for e < count. `drawn` may be one of the two inputs.

    The arrays are given by address. `keys[e]` and `counter` select the random numbers.
    """
    _sample(count, trials, probability, drawn, keys, counter)


@operation("real -> real")
def _clamp_weight(weight: Value) -> Value:
    """Return the weight with NaN and negative values as 0, and huge ones capped so that a sum is finite."""
    return smaller(larger(weight, 0.0), 2.0**1000)


@operation("real, real -> mask")
def _succeeds(probability: Value, u: Value) -> Value:
    """Return whether a single trial succeeds, just as `binomial` would draw it from the uniform number `u`."""
    probability = smaller(larger(probability, 0.0), 1.0)
    p = smaller(probability, 1.0 - probability)
    is_rare = u > 1.0 - p

    def by_inversion() -> Value:
        """Return where the rarer outcome happens, with the rounding of the search."""
        return is_rare & (u * INVERSION_SCALE > exp_normal(log_one_minus(p)))

    is_close = abs(u - (1.0 - p)) < _INVERSION_ROUNDING
    return branch(any_of(is_close), by_inversion, lambda: is_rare) ^ (probability > 0.5)


@helper
def _place_one(items: int, totals: Any, weights: Any, drawn: Any, keys: Any, counter: int) -> None:
    """Do the work of `multinomial` for a total of 0 or 1 in each lane. The arrays are pointers, by item.

    The person goes to the first item whose trial succeeds. The trials do not depend on each other, so none waits.
    """
    total, shared_salt = whole_count(totals[0]), salt(counter, 0)
    # The last item's share is 1, or else it has no weight.
    item = items - 1
    remaining_weight = _clamp_weight(weights[item])
    chosen = where(remaining_weight > 0.0, float(item), -1.0)
    while item > 0:
        item -= 1
        weight = _clamp_weight(weights[item])
        remaining_weight += weight
        chosen = where(
            _succeeds(weight / remaining_weight, uniform(keys[item], shared_salt)), float(item), chosen
        )
    while item < items:
        drawn[item] = where(chosen == float(item), total, 0.0)
        item += 1


@kernel(INTEGER, INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def multinomial(
    items: int, groups: int, totals: int, weights: int, drawn: int, keys: int, counter: int
) -> None:
    """Draw drawn[:, g] ~ Multinomial(totals[g], weights[:, g]) for each group g. `drawn` may be `weights`.

    Each item takes a binomial draw from what is left, at its share of the weights from it onwards. For the
    last positive weight that share is exactly 1, so no one is left over.
    """
    # The exact engine draws each of its events in this way.
    if groups == 1 and items > 0 and doubles(totals)[0] < 2.0:
        _place_one(items, doubles(totals), doubles(weights), doubles(drawn), integers(keys), counter)
        return
    if groups == WIDTH and items > 0 and not any_of(vectors(totals)[0] >= 2.0):
        _place_one(items, vectors(totals), vectors(weights), vectors(drawn), words(keys), counter)
        return
    remaining = scratch()
    start = 0
    while start < groups:
        size = groups - start if groups - start < CHUNK else CHUNK
        i = 0
        while i < size:
            worklists.write(remaining, i, whole_count(load_lanes(totals + 8 * start, i, size)))
            remaining_weight, item = block_of(0.0), items
            while item > 0:
                item -= 1
                row = 8 * (item * groups + start)
                weight = _clamp_weight(load_lanes(weights + row, i, size))
                remaining_weight += weight
                # 0 / 0 is NaN, which draws no one.
                store_lanes(drawn + row, i, size, weight / remaining_weight)
            i += BLOCK
        for item in range(items):
            row = 8 * (item * groups + start)
            binomial(size, remaining, drawn + row, drawn + row, keys + row, counter)
            i = 0
            while i < size:
                worklists.write(remaining, i, worklists.read(remaining, i) - load_lanes(drawn + row, i, size))
                i += BLOCK
        start += size
