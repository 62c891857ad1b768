"""The distributions of likelihoods on arrays: their log densities, random draws and valid arguments."""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import LIKELIHOODS, observed_log_density
from epiloom.compiler.ir.evaluate import LEADING_AXES, Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Expr, Op

Generator = np.random.Generator


def are_valid(family: str, arguments: Sequence[Array]) -> NDArray[np.bool_]:
    """Return, for each element of the broadcast arguments, whether all of them are within their bounds."""
    pairs = zip(arguments, LIKELIHOODS[family].arguments.values(), strict=True)
    return reduce(np.logical_and, ((x >= bounds.low) & (x <= bounds.high) for x, bounds in pairs))


@cache
def _formula(family: str, by: Axes, _labels: object) -> tuple[list[Expr], Expr]:
    """Return nodes for the data, whether each is known, and the arguments, with the log density in terms of them."""
    names = ("data", "known", *LIKELIHOODS[family].arguments)
    inputs = [Expr(Op.STORED, (), ex.union(by), name) for name in names]
    return inputs, observed_log_density(family, by, inputs[0], inputs[1], inputs[2:])


def log_densities(family: str, by: Axes, data: Array, arguments: Sequence[Array]) -> Array:
    """Return the log density of each value in `data`, with shape (run, row, *axes).

    `data` has shape (row, *axes), with the axes `by` in sorted order. The result is 0 for a blank, and NaN where an
    argument is outside its bounds.
    """
    # Axes compare equal whatever their labels.
    (inputs, formula), known = _formula(family, by, tuple(axis.labels for axis in by)), ~np.isnan(data)
    arrays = [np.where(known, data, 0)[np.newaxis], known[np.newaxis].astype(float), *arguments]
    density = Evaluator({}, dict(zip(inputs, arrays, strict=True)).get)(formula)
    return np.where(known & ~are_valid(family, arguments), np.nan, density)


def draw_values(family: str, by: Axes, data: Array, arguments: Sequence[Array], random: Generator) -> Array:
    """Draw new data with shape (run, row, *axes), which are NaN where an argument is outside its bounds.

    A multinomial shares out the total that each row of `data` has, among its cells that are not blank.
    """
    shape = np.broadcast_shapes((1, *data.shape), *(argument.shape for argument in arguments))
    valid, values = np.broadcast_to(are_valid(family, arguments), shape), np.full(shape, np.nan)
    if LIKELIHOODS[family].is_joint:
        axis = LEADING_AXES + ex.union(by).index(by[-1])
        weights = np.where(valid, np.maximum(arguments[0], 0), np.nan)
        return np.moveaxis(
            _multinomial(random, *(np.moveaxis(x, axis, -1) for x in (data[None], weights))), -1, axis
        )
    values[valid] = _DRAWS[family](random, *(np.broadcast_to(x, shape)[valid] for x in arguments))
    return values


def _multinomial(random: Generator, data: Array, weights: Array) -> Array:
    """Share out the totals of `data` along the last axis, in proportion to the weights of the cells not blank."""
    weights = np.where(np.isnan(data), 0, weights)
    sums = weights.sum(axis=-1, keepdims=True)
    shares = np.divide(weights, sums, out=np.zeros(weights.shape), where=sums > 0)
    drawn = random.multinomial(np.nansum(data, axis=-1).astype(np.int64), shares)
    return np.where(np.isnan(data) | ~(sums > 0), np.nan, drawn)


def _poisson(random: Generator, mean: Array) -> Array:
    """Draw Poisson counts, with the means clipped to the range that numpy accepts."""
    return random.poisson(np.clip(mean, 0, 1e18)).astype(float)


def _binomial(random: Generator, n: Array, p: Array) -> Array:
    """Draw binomial counts, with `n` rounded to a whole number."""
    return random.binomial(np.round(n).astype(np.int64), np.clip(p, 0, 1)).astype(float)


def _beta_binomial(random: Generator, n: Array, p: Array, size: Array) -> Array:
    """Draw beta-binomial counts. numpy refuses a shape of 0, which a `p` of 0 or 1 gives."""
    return _binomial(random, n, random.beta(np.maximum(p * size, 1e-300), np.maximum((1 - p) * size, 1e-300)))


def _split_normal(random: Generator, mode: Array, sd_below: Array, sd_above: Array) -> Array:
    """Draw from two halves of normal distributions, each as likely as it is wide."""
    is_below = random.random(mode.shape) * (sd_below + sd_above) < sd_below
    return mode + np.where(is_below, -sd_below, sd_above) * np.abs(random.standard_normal(mode.shape))


_DRAWS: dict[str, Callable[..., Array]] = {
    "normal": lambda random, mean, sd: random.normal(mean, sd),
    "lognormal": lambda random, median, sdlog: np.maximum(median, 0) * random.lognormal(0, sdlog),
    "student": lambda random, mean, scale, df: mean + scale * random.standard_t(df),
    "rounded_normal": lambda random, mean, sd: np.floor(np.maximum(random.normal(mean, np.abs(sd)), 0) + 0.5),
    "split_normal": _split_normal,
    "poisson": _poisson,
    "negbin": lambda random, mean, size: _poisson(random, random.gamma(size, np.maximum(mean, 0) / size)),
    "binomial": _binomial,
    "beta_binomial": _beta_binomial,
}
