"""Exact Poisson draws.

Large means use PTRS, from Hörmann (1993), "The transformed rejection method for generating Poisson random
variables", whose letters the code keeps. The second parameter that `array_sampler` passes is not used.
"""

import math

from epiloom.runtime.native.elementary import exp_normal, log_ratio
from epiloom.runtime.native.jit import ADDRESS, INTEGER, kernel
from epiloom.runtime.native.lanes import floor, fma, larger, smaller, sqrt, where
from epiloom.runtime.native.llvm_values import Value
from epiloom.runtime.native.operations import operation
from epiloom.runtime.sampling import stirling
from epiloom.runtime.sampling.rejection import LARGEST_COUNT, array_sampler

# With the published constants the hat is up to 0.6% too low in places (near a mean of 14), and the quick test
# up to 0.5% too generous (near 34). These margins make the method exact.
_HAT_MARGIN = 1.01
_QUICK_MARGIN = 0.98


@operation("real, real -> real, real, real")
def _prepare(mean: Value, _: Value) -> tuple[Value, ...]:
    """Return the mean, clamped into range, as both parameters and as the mean that `array_sampler` expects."""
    mean = smaller(larger(mean, 0.0), LARGEST_COUNT / 2)
    return mean, mean, mean


@operation("real, real, real -> real")
def _finish(mean: Value, _: Value, count: Value) -> Value:
    """Return the count as it is, since `_prepare` uses no symmetry."""
    return count


class _Proposal:
    """The constants of PTRS's hat function, and the count `k` to which it maps a uniform number."""

    def __init__(self, mean: Value, uniform: Value) -> None:
        u = uniform - 0.5
        self.b = fma(sqrt(mean), 2.53, 0.931)
        self.a = fma(self.b, 0.02483, -0.059)
        self.us = 0.5 - abs(u)
        self.k = floor(fma(fma(self.a, 2.0 / self.us, self.b), u, mean + 0.43))


@operation("real, real, real, real -> real, mask")
def _quick_test(mean: Value, _: Value, u: Value, v: Value) -> tuple[Value, Value]:
    """Return the count proposed by the uniforms u and v, and whether PTRS's squeeze accepts it."""
    hat = _Proposal(mean, u)
    return hat.k, (hat.us >= 0.07) & (fma(v, -1 / _QUICK_MARGIN, 0.9277) * (hat.b - 2.0) >= 3.6224)


@operation("real, real, real, real -> real, mask")
def _full_test(mean: Value, _: Value, u: Value, v: Value) -> tuple[Value, Value]:
    """Return the count proposed by the uniforms u and v, and whether the exact rejection test accepts it."""
    hat = _Proposal(mean, u)
    possible = hat.k >= 0.0
    k = where(possible, hat.k, floor(mean))
    x = k + 1.0
    # The log of the probability of k, but for a factor sqrt(2 pi x) that goes into the height.
    target = fma(k, log_ratio(mean, x), x - mean) - stirling.error(x)
    square, shifted = hat.us * hat.us, hat.b - 3.4
    above = v * fma(shifted, 1.1239, 1.1328) * square * sqrt(x * (2 * math.pi * _HAT_MARGIN**2))
    return hat.k, possible & (log_ratio(above, shifted * fma(hat.b, square, hat.a)) <= target)


@operation("real, real -> real, real, float")
def _first_term(mean: Value, _: Value) -> tuple[Value, ...]:
    """Return P(0), and the `rise` and `fall` for which P(k) = P(k - 1) * (rise / k - fall)."""
    return exp_normal(-mean), mean, mean.number(0.0)


_sample = array_sampler(_prepare, _quick_test, _full_test, _first_term, _finish)


@kernel(INTEGER, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def poisson(count: int, mean: int, drawn: int, keys: int, counter: int) -> None:
    """Draw drawn[e] ~ Poisson(mean[e]) for e < count. `drawn` may be `mean`.

    The arrays are given by address. `keys[e]` and `counter` select the random numbers.
    """
    _sample(count, mean, mean, drawn, keys, counter)
