"""The log densities of priors, as expressions that can be compiled and differentiated.

`runtime/simulation/priors.py` checks a prior's arguments, and gives its quantiles.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import (
    HALF,
    TWO,
    log,
    log1p,
    log_gamma,
    log_normal_cdf,
    log_normal_mass,
    log_rising,
    normal,
)
from epiloom.compiler.ir.expr import ONE, ZERO, Axes, Axis, Expr, Op


@dataclass(frozen=True)
class PriorDensity:
    """A prior's log density per base unit, cell by cell, which holds between its bounds.

    It is not a number in a cell that has no spread.

    Attributes:
        low: The lower bound, or None if there is none.
        high: The upper bound, likewise.
        is_normalised: False for a gamma or beta that the spec truncates, whose density is not scaled up for that.
    """

    log_density: Expr
    low: Expr | None
    high: Expr | None
    is_normalised: bool = True


def prior_density(
    family: str,
    arguments: Mapping[str, Expr],
    value: Expr,
    x: Expr,
    by: Axes = (),
    scale: float = 1,
    previous: Expr | None = None,
) -> PriorDensity:
    """Return the density at `x` of a param's prior.

    `value` is the param's declared value, which stands for an omitted `mean`. `by` is its axes as written, and
    `scale` the size of its unit. Each cell of a `walk` has its density given the cell before, whose value the
    caller may give as `previous`.
    """
    given, low, high = {"mean": value, **arguments}, arguments.get("low"), arguments.get("high")
    is_whole = low is None and high is None
    from_zero = ZERO if low is None else ex.apply(Op.MAX, low, ZERO)
    match family:
        case "normal":
            return PriorDensity(_truncated_normal(x, given["mean"], given["sd"], low, high), low, high)
        case "halfnormal" if is_whole:
            return PriorDensity(normal(x, ZERO, given["sd"]) + ex.number(math.log(2)), ZERO, None)
        case "halfnormal":
            return PriorDensity(_truncated_normal(x, ZERO, given["sd"], from_zero, high), from_zero, high)
        case "lognormal":
            # The logarithm of a bound of 0 must stay finite.
            log_low = low and log(ex.apply(Op.MAX, low, ex.number(1e-300)))
            of_log = _truncated_normal(log(x), *_log_moments(given, scale), log_low, high and log(high))
            return PriorDensity(of_log - log(x), from_zero, high)
        case "exponential":
            mean = given["mean"]
            log_mass = ZERO if high is None else log(-ex.apply(Op.EXPM1, (from_zero - high) / mean))
            return PriorDensity((from_zero - x) / mean - log(mean) - log_mass, from_zero, high)
        case "gamma":
            return PriorDensity(_gamma(x, given), from_zero, high, is_whole)
        case "beta":
            to_one = ONE if high is None else ex.apply(Op.MIN, high, ONE)
            return PriorDensity(_beta(x, given), from_zero, to_one, is_whole)
        case "uniform":
            return PriorDensity(ex.repeat(-log(given["high"] - given["low"]), x.axes), low, high)
        case "triangular":
            return PriorDensity(_triangular(x, given["low"], given["mode"], given["high"]), low, high)
        case "walk":
            is_first = ex.among(by[-1], [0])
            mean = ex.choose(is_first, given["start"], previous or _previous(x, by[-1]))
            return PriorDensity(
                normal(x, mean, ex.choose(is_first, given["start_sd"], given["sd"])), None, None
            )
    raise NotImplementedError(family)


def _previous(x: Expr, axis: Axis) -> Expr:
    """Return the value of `x` at the label before each one of `axis`, or 0 at the first."""
    is_before = ex.apply(Op.EQUAL, ex.position(axis.scratch) + ONE, ex.position(axis))
    return ex.sum_over(ex.choose(is_before, ex.index(x, {axis: axis.scratch})), [axis.scratch])


def _truncated_normal(x: Expr, mean: Expr, sd: Expr, low: Expr | None, high: Expr | None) -> Expr:
    """Return the log density of a normal distribution that is truncated at those bounds that are not None."""
    if low is not None and high is not None:
        return normal(x, mean, sd) - log_normal_mass((low - mean) / sd, (high - mean) / sd)
    distance = mean - low if low is not None else high - mean if high is not None else None
    return normal(x, mean, sd) - (ZERO if distance is None else log_normal_cdf(distance / sd))


def _log_moments(given: Mapping[str, Expr], scale: float) -> tuple[Expr, Expr]:
    """Return the mean and standard deviation of the logarithm of a lognormal variable, in base units."""
    if "meanlog" in given:
        return given["meanlog"] + ex.number(math.log(scale)), given["sdlog"]
    spread = given["sd"] / given["mean"]
    variance = log1p(spread * spread)
    return log(given["mean"]) - HALF * variance, ex.apply(Op.SQRT, variance)


def _gamma(x: Expr, given: Mapping[str, Expr]) -> Expr:
    """Return the log density of a gamma distribution in any of its parameterisations."""
    mean = given["mean"]
    shape = given.get("shape") or (mean / given["sd"]) * (mean / given["sd"])
    rate = given.get("rate") or (ONE / given["scale"] if "scale" in given else shape / mean)
    return shape * log(rate * x) - rate * x - log(x) - log_gamma(shape)


def _beta(x: Expr, given: Mapping[str, Expr]) -> Expr:
    """Return the log density of a beta distribution in either of its parameterisations."""
    if "a" in given:
        a, b = given["a"], given["b"]
    else:
        mean, sd = given["mean"], given["sd"]
        size = mean * (ONE - mean) / (sd * sd) - ONE
        a, b = mean * size, (ONE - mean) * size
    return (a - ONE) * log(x) + (b - ONE) * log1p(-x) + log_rising(a, b) - log_gamma(b)


def _triangular(x: Expr, low: Expr, mode: Expr, high: Expr) -> Expr:
    """Return the log density of a triangular distribution."""
    height = ex.choose(ex.apply(Op.LESS, x, mode), (x - low) / (mode - low), (high - x) / (high - mode))
    return log(TWO * height / (high - low))
