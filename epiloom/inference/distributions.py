"""The four distributions that a likelihood may name: their log densities, random draws and valid arguments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, gammaln, xlog1py, xlogy

from epiloom.compiler.ir.evaluate import Array

_LARGEST, _SMALLEST = 1.7e308, 1e-300
# Rounding may put a count that should be whole, or a probability that should be 0 or 1, off by this much.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Bounds:
    """The closed range in which an argument is valid, with its `description` for messages."""

    low: float
    high: float
    description: str


_ANY = Bounds(-_LARGEST, _LARGEST, "finite")
_POSITIVE = Bounds(_SMALLEST, _LARGEST, "above 0")
_AMOUNT = Bounds(-_ROUNDING, _LARGEST, "at least 0")
_SHARE = Bounds(-_ROUNDING, 1 + _ROUNDING, "between 0 and 1")


@dataclass(frozen=True)
class Family:
    """A distribution of observed values. `log_density` takes the data first, and `draw` a random generator.

    `is_count` says whether the data must be whole numbers of at least 0.
    """

    #: The arguments and their bounds, in the order in which both functions take them.
    arguments: Mapping[str, Bounds]
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    is_count: bool = True

    def allows(self, arguments: Sequence[Array]) -> NDArray[np.bool_]:
        """Return, for each element of the broadcast arguments, whether all of them are within their bounds."""
        pairs = zip(arguments, self.arguments.values(), strict=True)
        return reduce(np.logical_and, ((x >= bounds.low) & (x <= bounds.high) for x, bounds in pairs))


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    """Return the log density of a normal distribution at `x`."""
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _poisson(k: Array, mean: Array) -> Array:
    """Return the log probability of the count `k` under a Poisson distribution."""
    mean = np.maximum(mean, 0)
    return xlogy(k, mean) - mean - gammaln(k + 1)


def _negbin(k: Array, mean: Array, size: Array) -> Array:
    """Return the log probability of the count `k` under a negative binomial with variance mean + mean² / size.

    It uses the beta function, since a difference of two log-gammas loses precision at a large size.
    """
    mean = np.maximum(mean, 0)
    log_coefficient = -np.log(k + size) - betaln(size, k + 1)
    return log_coefficient - size * np.log1p(mean / size) + xlogy(k, mean / (mean + size))


def _binomial(k: Array, n: Array, p: Array) -> Array:
    """Return the log probability of `k` successes in `n` trials. `n` may come from the model, and need not be whole."""
    failures, p = np.maximum(n - k, 0), np.clip(p, 0, 1)
    log_choose = -np.log1p(k + failures) - betaln(failures + 1, k + 1)
    return np.where(k > n + _ROUNDING * (1 + n), -np.inf, log_choose + xlogy(k, p) + xlog1py(failures, -p))


def _draw_poisson(random: np.random.Generator, mean: Array) -> Array:
    """Draw Poisson counts as floats, with the means clipped to the range that numpy accepts."""
    return random.poisson(np.clip(mean, 0, 1e18)).astype(float)


FAMILIES = {
    "normal": Family(
        {"mean": _ANY, "sd": _POSITIVE},
        _normal,
        lambda random, mean, sd: random.normal(mean, sd),
        is_count=False,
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
