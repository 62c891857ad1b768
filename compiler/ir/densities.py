"""The log densities of likelihoods, as expressions, so that numpy, the kernels and derivatives share one definition.

Each comparison in them guards a formula, and makes no jump. The branch that is not chosen may be NaN or infinite.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.builtins import normal_tail_polynomial
from epiloom.compiler.ir.expr import ONE, ZERO, Axes, Expr, Op
from epiloom.compiler.ir.model import Distribution

_LARGEST, _SMALLEST = 1.7e308, 1e-300
# Rounding may put a count that should be whole, or a probability that should be 0 or 1, off by this much.
_ROUNDING = 1e-9
HALF, TWO = ex.number(0.5), ex.number(2)


def log(x: Expr) -> Expr:
    """Return the natural logarithm."""
    return ex.apply(Op.LOG, x)


def log1p(x: Expr) -> Expr:
    """Return log(1 + x), precise for small x."""
    return ex.apply(Op.LOG1P, x)


def log_rising(a: Expr, k: Expr) -> Expr:
    """Return log(gamma(a + k) / gamma(a)), the logarithm of the rising factorial, for a > 0 and k >= 0."""
    return ex.apply(Op.LOG_RISING, a, k)


def log_gamma(a: Expr) -> Expr:
    """Return the logarithm of the gamma function, for a > 0."""
    return log_rising(ONE, a) - log(a)


def _log_factorial(k: Expr) -> Expr:
    """Return log(k!) for any k >= 0."""
    return log_rising(ONE, k)


def _is_positive(x: Expr) -> Expr:
    """Return the condition x > 0."""
    return ex.apply(Op.GREATER, x, ZERO)


def _times(k: Expr, logarithm: Expr) -> Expr:
    """Return k times a logarithm, or 0 where k is 0, even if the logarithm is infinite."""
    return ex.choose(_is_positive(k), k * logarithm)


def _at_least_zero(x: Expr) -> Expr:
    """Return x, or 0 where it is negative."""
    return ex.choose(ex.apply(Op.LESS, x, ZERO), ZERO, x)


def _share(p: Expr) -> Expr:
    """Return p, brought within 0 and 1."""
    return ex.named("share", ex.choose(ex.apply(Op.GREATER, p, ONE), ONE, _at_least_zero(p)))


def _if_possible(condition: Expr, log_density: Expr) -> Expr:
    """Return the log density where the condition holds, and minus infinity elsewhere."""
    return ex.choose(condition, log_density, log(ZERO))


def log_normal_cdf(z: Expr) -> Expr:
    """Return the logarithm of the standard normal distribution function, however far into its tail z is."""
    z = ex.named("normal z", z)
    is_lower = ex.apply(Op.LESS, z, ZERO)
    x = ex.named("normal distance", ex.choose(is_lower, -z, z))
    log_tail = ex.named("normal log tail", log(normal_tail_polynomial(x)) - HALF * x * x)
    return ex.choose(is_lower, log_tail, log1p(-ex.apply(Op.EXP, log_tail)))


def log_normal_mass(low: Expr, high: Expr) -> Expr:
    """Return the log probability that a standard normal variable lies between two finite numbers."""
    low, high = ex.named("normal low", low), ex.named("normal high", high)
    # The distribution function is precise in its lower tail only, so an interval in the upper one is reflected.
    is_upper = _is_positive(low + high)
    smaller = log_normal_cdf(ex.choose(is_upper, -high, low))
    larger = ex.named("normal log cdf", log_normal_cdf(ex.choose(is_upper, -low, high)))
    return larger + log(-ex.apply(Op.EXPM1, smaller - larger))


def normal(x: Expr, mean: Expr, sd: Expr) -> Expr:
    """Return the log density of a normal distribution at `x`."""
    z = ex.named("z score", (x - mean) / sd)
    return -(HALF * z * z) - log(sd * ex.number(math.sqrt(2 * math.pi)))


def _lognormal(x: Expr, median: Expr, sdlog: Expr) -> Expr:
    """Return the log density at `x` of a distribution whose logarithm is normal."""
    return _if_possible(_is_positive(median), normal(log(x), log(median), sdlog) - log(x))


def _student(x: Expr, mean: Expr, scale: Expr, df: Expr) -> Expr:
    """Return the log density at `x` of `mean` plus `scale` times Student's t with `df` degrees of freedom."""
    z = ex.named("z score", (x - mean) / scale)
    constant = log_rising(HALF * df, HALF) - HALF * log(df * ex.number(math.pi))
    return constant - log(scale) - HALF * (df + ONE) * log1p(z * z / df)


def _split_normal(x: Expr, mode: Expr, sd_below: Expr, sd_above: Expr) -> Expr:
    """Return the log density at `x` of two halves of normal distributions that meet at `mode`."""
    z = ex.named("z score", (x - mode) / ex.choose(ex.apply(Op.LESS, x, mode), sd_below, sd_above))
    return -(HALF * z * z) - log((sd_below + sd_above) * ex.number(math.sqrt(math.pi / 2)))


def _rounded_normal(k: Expr, mean: Expr, sd: Expr) -> Expr:
    """Return the log probability that a normal variable rounds to the count `k`, or to 0 or less if `k` is 0."""
    above, below = k + HALF - mean, k - HALF - mean
    high = ex.named("upper z score", above / sd)
    # What lies 40 standard deviations further down is too little to change a double.
    low = ex.choose(_is_positive(k), below / sd, ex.apply(Op.MIN, high, ZERO) - ex.number(40))
    is_nearest = ex.all_of([_is_positive(above), ex.negation(_is_positive(k * below))])
    return ex.choose(_is_positive(sd), log_normal_mass(low, high), _if_possible(is_nearest, ZERO))


def _poisson(k: Expr, mean: Expr) -> Expr:
    """Return the log probability of the count `k` under a Poisson distribution."""
    mean = ex.named("mean count", _at_least_zero(mean))
    return _times(k, log(mean)) - mean - _log_factorial(k)


def _negbin(k: Expr, mean: Expr, size: Expr) -> Expr:
    """Return the log probability of the count `k` under a negative binomial with variance mean + mean² / size."""
    mean = ex.named("mean count", _at_least_zero(mean))
    coefficient = log_rising(size, k) - _log_factorial(k)
    return coefficient - size * log1p(mean / size) + _times(k, log(mean / (mean + size)))


def _among_trials(k: Expr, n: Expr, log_of_sequence: Callable[[Expr], Expr]) -> Expr:
    """Return the log probability of `k` successes in `n` trials, which may come from the model and not be whole.

    `log_of_sequence` takes the number of failures, and gives the log probability of any one order of the outcomes.
    """
    failures = ex.named("failures", _at_least_zero(n - k))
    log_orders = log_rising(failures + ONE, k) - _log_factorial(k)
    is_within = ex.apply(Op.AT_MOST, k, n + ex.number(_ROUNDING) * (ONE + n))
    return _if_possible(is_within, log_orders + log_of_sequence(failures))


def _binomial(k: Expr, n: Expr, p: Expr) -> Expr:
    """Return the log probability of `k` successes in `n` trials, each with probability `p`."""
    p = _share(p)
    return _among_trials(k, n, lambda failures: _times(k, log(p)) + _times(failures, log1p(-p)))


def _beta_binomial(k: Expr, n: Expr, p: Expr, size: Expr) -> Expr:
    """Return the log probability of `k` successes in `n` trials, whose chance is beta(p size, (1 - p) size)."""
    p = _share(p)

    def log_of_sequence(failures: Expr) -> Expr:
        """Return the log probability of one order of the outcomes, as in Pólya's urn."""
        outcomes = ((k, p), (failures, ONE - p))
        each = (ex.choose(_is_positive(count), log_rising(share * size, count)) for count, share in outcomes)
        return ex.sum_of(each) - log_rising(size, k + failures)

    return _among_trials(k, n, log_of_sequence)


def _multinomial(k: Expr, p: Expr, total: Expr) -> Expr:
    """Return one category's part of a multinomial log probability. It takes its share of log(total!)."""
    return _times(k, log(p) + _log_factorial(total) / total) - _log_factorial(k)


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
#: The arguments that are pure numbers. Any other has the unit of the data.
PURE_ARGUMENTS = frozenset({"size", "p", "sdlog", "df"})


@dataclass(frozen=True)
class Family:
    """A distribution of observed values.

    Attributes:
        arguments: The arguments and their bounds, in the order in which `log_density` takes them after the data.
        is_count: Whether the data must be whole numbers of at least 0.
        is_joint: Whether the cells along the last axis are the categories of one draw.
    """

    arguments: Mapping[str, Bounds]
    log_density: Callable[..., Expr]
    is_count: bool = True
    is_joint: bool = False


LIKELIHOODS = {
    "normal": Family({"mean": _ANY, "sd": _POSITIVE}, normal, is_count=False),
    "lognormal": Family({"median": _AMOUNT, "sdlog": _POSITIVE}, _lognormal, is_count=False),
    "student": Family({"mean": _ANY, "scale": _POSITIVE, "df": _POSITIVE}, _student, is_count=False),
    # Only a `target` has this one.
    "split_normal": Family(
        {"mode": _ANY, "sd_below": _POSITIVE, "sd_above": _POSITIVE}, _split_normal, is_count=False
    ),
    "rounded_normal": Family({"mean": _ANY, "sd": _AMOUNT}, _rounded_normal),
    "poisson": Family({"mean": _AMOUNT}, _poisson),
    "negbin": Family({"mean": _AMOUNT, "size": _POSITIVE}, _negbin),
    "binomial": Family({"n": _AMOUNT, "p": _SHARE}, _binomial),
    "beta_binomial": Family({"n": _AMOUNT, "p": _SHARE, "size": _POSITIVE}, _beta_binomial),
    "multinomial": Family({"p": _AMOUNT}, _multinomial, is_joint=True),
}


def likelihood_arguments(likelihood: Distribution) -> list[Expr]:
    """Return a likelihood's arguments in the order of its `Family`, whichever parameterisation the spec uses."""
    given = dict(likelihood.arguments)
    match likelihood.family:
        case "lognormal" if "meanlog" in given:
            given["median"] = ex.apply(Op.EXP, given["meanlog"])
        case "lognormal" if "mean" in given:
            if "sd" in given:
                spread = given["sd"] / given["mean"]
                given["sdlog"] = ex.apply(Op.SQRT, log1p(spread * spread))
            given["median"] = given["mean"] * ex.apply(Op.EXP, -(HALF * given["sdlog"] * given["sdlog"]))
        case "student" if "sd" in given:
            given["scale"] = given["sd"] * ex.apply(Op.SQRT, ONE - TWO / given["df"])
        case "beta_binomial" if "a" in given:
            given["size"] = given["a"] + given["b"]
            given["p"] = given["a"] / given["size"]
        case "beta_binomial" if "rho" in given:
            given["size"] = ONE / given["rho"] - ONE
    values = (given[name] for name in LIKELIHOODS[likelihood.family].arguments)
    return [value if value.span else value.at(likelihood.span) for value in values]


def observed_log_density(family: str, by: Axes, x: Expr, known: Expr, arguments: Sequence[Expr]) -> Expr:
    """Return the log density of each observed value, or 0 for a blank.

    `by` is the observation's axes as written. `x` is the data, with 0 for a blank, and `known` the condition that a
    value is not blank. The caller checks that the arguments are within their bounds.
    """
    if LIKELIHOODS[family].is_joint:
        # The categories that have a value share out their own total.
        weight = ex.named("weight", ex.choose(known, _at_least_zero(arguments[0])))
        arguments = [weight / ex.sum_over(weight, by[-1:]), ex.named("row total", ex.sum_over(x, by[-1:]))]
    return ex.choose(known, LIKELIHOODS[family].log_density(x, *arguments))
