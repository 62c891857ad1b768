"""Exact Poisson draws.

Large means use PTRS, from Hörmann (1993), "The transformed rejection method for generating Poisson random
variables", whose letters the code keeps. The second parameter that `array_sampler` passes is not used.
"""

import math

from epiloom.runtime.native.elementary import exp_normal, log_ratio
from epiloom.runtime.native.jit import ADDRESS, INTEGER, kernel
from epiloom.runtime.native.lanes import floor, fma, larger, smaller, sqrt, where
from epiloom.runtime.native.llvm_values import Value
from epiloom.runtime.sampling import stirling
from epiloom.runtime.sampling.rejection import LARGEST_COUNT, Distribution, array_sampler

# With the published constants the hat is up to 0.6% too low in places (near a mean of 14), and the quick test
# up to 0.5% too generous (near 34). These margins make the method exact.
_HAT_MARGIN = 1.01
_QUICK_MARGIN = 0.98


def _may_vary(mean: Value) -> Value:
    """Return where the count may be above 0."""
    return mean > 0.0


def _prepare(mean: Value, _: Value) -> tuple[Value, ...]:
    """Return the mean, clamped into range, as both parameters and as the mean that `array_sampler` expects."""
    mean = smaller(larger(mean, 0.0), LARGEST_COUNT / 2)
    return mean, mean, mean


def _finish(mean: Value, _: Value, count: Value) -> Value:
    """Return the count as it is, since `_prepare` uses no symmetry."""
    return count


def _propose(mean: Value, _: Value, uniform: Value, v: Value) -> tuple[Value, ...]:
    """Return the count to which PTRS maps two uniforms, whether its squeeze accepts it, and its height as a ratio."""
    u = uniform - 0.5
    b = fma(sqrt(mean), 2.53, 0.931)
    a = fma(b, 0.02483, -0.059)
    us = 0.5 - abs(u)
    k, square, shifted = floor(fma(fma(a, 2.0 / us, b), u, mean + 0.43)), us * us, b - 3.4
    is_sure = (us >= 0.07) & (fma(v, -1 / _QUICK_MARGIN, 0.9277) * (b - 2.0) >= 3.6224)
    return k, is_sure, v * fma(shifted, 1.1239, 1.1328) * square, shifted * fma(b, square, a)


def _full_test(mean: Value, _: Value, proposed: Value, up: Value, down: Value) -> Value:
    """Return whether the exact rejection test accepts a proposed count, given the two parts of its height."""
    possible = proposed >= 0.0
    k = where(possible, proposed, floor(mean))
    x = k + 1.0
    # The log of the probability of k, but for a factor sqrt(2 pi x) that goes into the height.
    target = fma(k, log_ratio(mean, x), x - mean) - stirling.error(x)
    return possible & (log_ratio(up * sqrt(x * (2 * math.pi * _HAT_MARGIN**2)), down) <= target)


def _first_term(mean: Value, _: Value) -> tuple[Value, ...]:
    """Return P(0), and the `rise` and `fall` for which P(k) = P(k - 1) * (rise / k - fall)."""
    return exp_normal(-mean), mean, mean.number(0.0)


_sample = array_sampler(Distribution(_may_vary, _prepare, _propose, _full_test, _first_term, _finish))


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def poisson(count: int, mean: int, drawn: int, keys: int, counter: int) -> None:
    """Draw drawn[e] ~ Poisson(mean[e]) for e < count. `drawn` may be `mean`.

    The arrays are given by address. `keys[e]` and `counter` select the random numbers.
    """
    _sample(count, mean, mean, drawn, keys, counter)
