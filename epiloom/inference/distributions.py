"""The four likelihoods: their densities, their draws, and what their arguments may be."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, gammaln, xlog1py, xlogy

from epiloom.compiler.ir.evaluate import Array

_LARGEST, _SMALLEST = 1.7e308, 1e-300
# A total of head counts that should be whole, or a share that should be 0 or 1, may miss by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Bounds:
    low: float
    high: float
    words: str


_ANY = Bounds(-_LARGEST, _LARGEST, "finite")
_POSITIVE = Bounds(_SMALLEST, _LARGEST, "above 0")
_AMOUNT = Bounds(-_ROUNDING, _LARGEST, "at least 0")
_SHARE = Bounds(-_ROUNDING, 1 + _ROUNDING, "between 0 and 1")


@dataclass(frozen=True)
class Family:
    #: In the order in which the two functions take them, after the data or the generator.
    arguments: Mapping[str, Bounds]
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    counts: bool = True

    def allows(self, arguments: Sequence[Array]) -> NDArray[np.bool_]:
        pairs = zip(arguments, self.arguments.values(), strict=True)
        return reduce(np.logical_and, ((x >= bounds.low) & (x <= bounds.high) for x, bounds in pairs))


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _poisson(k: Array, mean: Array) -> Array:
    mean = np.maximum(mean, 0)
    return xlogy(k, mean) - mean - gammaln(k + 1)


def _negbin(k: Array, mean: Array, size: Array) -> Array:
    """By the beta function, since a difference of two log-gammas loses its digits at a large size."""
    mean = np.maximum(mean, 0)
    ways = -np.log(k + size) - betaln(size, k + 1)
    return ways - size * np.log1p(mean / size) + xlogy(k, mean / (mean + size))


def _binomial(k: Array, n: Array, p: Array) -> Array:
    """`n` may be a model's head count, and so need not be whole."""
    misses, p = np.maximum(n - k, 0), np.clip(p, 0, 1)
    ways = -np.log1p(k + misses) - betaln(misses + 1, k + 1)
    return np.where(k > n + _ROUNDING * (1 + n), -np.inf, ways + xlogy(k, p) + xlog1py(misses, -p))


def _draw_poisson(random: np.random.Generator, mean: Array) -> Array:
    return random.poisson(np.clip(mean, 0, 1e18)).astype(float)


FAMILIES = {
    "normal": Family(
        {"mean": _ANY, "sd": _POSITIVE},
        _normal,
        lambda random, mean, sd: random.normal(mean, sd),
        counts=False,
    ),
    "poisson": Family({"mean": _AMOUNT}, _poisson, _draw_poisson),
    "negbin": Family(
        {"mean": _AMOUNT, "size": _POSITIVE},
        _negbin,
        lambda random, mean, size: _draw_poisson(random, random.gamma(size, np.maximum(mean, 0) / size)),
    ),
    "binomial": Family(
        {"n": _AMOUNT, "p": _SHARE},
        _binomial,
        lambda random, n, p: random.binomial(np.round(n).astype(np.int64), np.clip(p, 0, 1)).astype(float),
    ),
}
