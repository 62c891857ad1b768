"""Turns a param's `~` into quantile and density functions, cell by cell."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.param_display import evaluate_cells
from epiloom.runtime.simulation.param_values import cell_names

_UNITLESS = {"shape", "meanlog", "sdlog", "a", "b"}
_LEAST_MASS = 1e-290  # nearer to underflow than this, a share of a tail loses digits
_SHARP = 1e10  # a gamma or beta with a larger shape is normal: its skewness is below 2e-5


class Prior:
    """The distribution of each cell of a param.

    `arguments` follow a form in `PRIORS`; they and `value`, which stands for an omitted `mean`, are in
    base units. `scale` is the size of the param's unit, to which `meanlog` and `sdlog` refer and in which
    messages give numbers. `cell` names a cell from its index, as in `age = old`.

    `mean` and `sd` describe the distribution before `low` and `high` cut it. A cell with no spread is
    `fixed`: every quantile is its value, where its log density counts as 0.

    The cells are independent, except in a `walk`, where each one's distribution is given the cell before it.
    `walk_length` is then the number of labels of the param's last axis.
    """

    def __init__(
        self,
        family: str,
        arguments: Mapping[str, ArrayLike],
        value: ArrayLike,
        scale: float = 1.0,
        span: Span | None = None,
        cell: Callable[[tuple[int, ...]], str] | None = None,
        walk_length: int = 1,
    ) -> None:
        checked = _Arguments(family, {"mean": value, **arguments}, np.shape(value), scale, span, cell)
        checked.walk_length = walk_length
        self.family, self.shape = family, checked.shape
        low, high = checked.bounds()
        # Extreme arguments may overflow on the way; whatever that spoils is refused just below.
        with np.errstate(all="ignore"):
            (least, most), no_spread, centre, make = _FAMILIES[family](checked)
            start, end = np.maximum(low, least), np.minimum(high, most)
            empty = (start > end) | (no_spread & ((centre < start) | (centre > end)))
            checked.refuse(empty, "prior-empty", low=low / scale, high=high / scale)
            self.fixed: np.ndarray = np.asarray(no_spread | (start == end))
            self._value = np.where(no_spread, centre, start)
            self._distribution = make(np.where(self.fixed, least, start), np.where(self.fixed, np.inf, end))
            self.support = np.where(self.fixed, self._value, start), np.where(self.fixed, self._value, end)
            checked.refuse(~np.isfinite(self.ppf(0.5)), "prior-empty", low=low / scale, high=high / scale)

    def ppf(self, u: ArrayLike) -> np.ndarray:
        """Return the quantiles at the probabilities `u`, whose last axes are the param's, or broadcast to them."""
        with np.errstate(all="ignore"):
            quantiles = self._distribution.ppf(np.asarray(u, dtype=float))
        return np.where(self.fixed, self._value, np.clip(quantiles, *self.support))

    def marginal_ppf(self, u: ArrayLike) -> np.ndarray:
        """Return the quantiles of each cell by itself. They differ from those of `ppf` only in a walk."""
        if isinstance(self._distribution, _Walk):
            return self._distribution.marginal_ppf(np.asarray(u, dtype=float))
        return self.ppf(u)

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """Return each cell's log density at `x`, per base unit. It is minus infinity outside the support."""
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            density = np.where(self.fixed, 0.0, self._distribution.logpdf(x))
        return np.where((x < self.support[0]) | (x > self.support[1]), -np.inf, density)


def prior_of(param: Definition, values: Values, situation: str = "") -> Prior:
    """Return the distribution of a param, with shape (run or 1, cell).

    `values` holds the param's central value under its name. `situation` is added to the messages of errors.
    """
    distribution = param.distribution
    assert distribution is not None
    arguments = {name: evaluate_cells(values, value, param) for name, value in distribution.arguments.items()}
    centre = evaluate_cells(values, values[param.name], param)
    runs, names = max(map(len, [centre, *arguments.values()])), cell_names(param)

    def place(index: tuple[int, ...]) -> str:
        """Return the words that name a cell and a draw in an error."""
        parts = [f"`{names[index[1]]}`" * bool(param.by), f"draw {index[0]}" * (runs > 1), situation]
        return ", ".join(filter(None, parts))

    scale = param.unit.scale if param.unit else 1.0
    length = param.by[-1].size if param.by else 1
    return Prior(distribution.family, arguments, centre, scale, distribution.span, place, length)


class _Arguments:
    """A distribution's arguments, broadcast to one shape. Reading one checks it, and an error names the cell."""

    walk_length = 1

    def __init__(
        self,
        family: str,
        arguments: Mapping[str, ArrayLike],
        shape: tuple[int, ...],
        scale: float,
        span: Span | None,
        cell: Callable[[tuple[int, ...]], str] | None,
    ) -> None:
        self.shape = np.broadcast_shapes(shape, *map(np.shape, arguments.values()))
        self._values = {
            name: np.broadcast_to(np.asarray(x, float), self.shape) for name, x in arguments.items()
        }
        self.scale, self._family, self._span, self._cell = scale, family, span, cell

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def finite(self, name: str) -> np.ndarray:
        """Return an argument, which must be finite."""
        self.require(name, np.isfinite(self._values[name]), "a finite number")
        return self._values[name]

    def not_negative(self, name: str) -> np.ndarray:
        """Return an argument, which must be 0 or more."""
        self.require(name, self.finite(name) >= 0, "0 or more")
        return self._values[name]

    def positive(self, name: str) -> np.ndarray:
        """Return an argument, which must be above 0."""
        self.require(name, self.finite(name) > 0, "above 0")
        return self._values[name]

    def positive_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `mean` and `sd`. The mean must be above 0, or be 0 with no spread, as in an empty cell of a table."""
        mean, sd = self.finite("mean"), self.not_negative("sd")
        self.require("mean", (mean > 0) | ((mean == 0) & (sd == 0)), "above 0")
        return mean, sd

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `low` and `high`, which must be in order. They are infinite where they are not given."""
        for name, none in (("low", -np.inf), ("high", np.inf)):
            bound = self._values.setdefault(name, np.full(self.shape, none))
            self.require(name, np.isfinite(bound) | (bound == none), "a finite number")
        low, high = self._values["low"], self._values["high"]
        self.refuse(low > high, "prior-bounds", low=low / self.scale, high=high / self.scale)
        return low, high

    def require(self, name: str, holds: np.ndarray, wanted: str) -> None:
        """Raise an error, which says that the argument must be `wanted`, unless `holds` is true in every cell."""
        unit = 1 if name in _UNITLESS else 1 / self.scale if name == "rate" else self.scale
        self.refuse(~holds, "prior-argument", argument=name, wanted=wanted, found=self._values[name] / unit)

    def refuse(self, impossible: np.ndarray, key: str, **fields: Any) -> None:
        """Raise the error `key` for the first `impossible` cell, with each array in `fields` read at that cell."""
        if not impossible.any():
            return
        index = tuple(np.argwhere(impossible)[0].tolist())
        name = self._cell(index) if self._cell else ", ".join(map(str, index))
        shown = {field: x if isinstance(x, str) else f"{x[index]:.6g}" for field, x in fields.items()}
        raise make_error(key, self._span, family=self._family, cell=f" (at {name})" if name else "", **shown)


class _Truncated:
    """A scipy distribution truncated to two bounds. It counts from the nearer tail, to keep its precision."""

    def __init__(self, untruncated: Any, low: np.ndarray, high: np.ndarray) -> None:
        self._untruncated, self._below, self._above = untruncated, untruncated.cdf(low), untruncated.sf(high)
        mass = np.where(
            self._below < 0.5, untruncated.cdf(high) - self._below, untruncated.sf(low) - self._above
        )
        self._mass = np.where(mass > _LEAST_MASS, mass, np.nan)

    def ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities `u`."""
        below, above = self._below + u * self._mass, self._above + (1 - u) * self._mass
        lower = below < 0.5
        # scipy spends no time on a NaN, so each quantile is sought once.
        from_below = self._untruncated.ppf(np.where(lower, below, np.nan))
        return np.where(lower, from_below, self._untruncated.isf(np.where(lower, np.nan, above)))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Return the log density at `x`, which must be within the bounds."""
        return self._untruncated.logpdf(x) - np.log(self._mass)


def _truncated_normal(mean: ArrayLike, sd: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
    """Return a truncated normal distribution. scipy's works in logarithms, so it reaches any distance into a tail."""
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


class _NormalWhereSharp:
    """A gamma or beta distribution, replaced by a normal in the cells whose shapes are very large.

    scipy's gamma and beta turn slow, and then wrong, as their shapes grow without bound.
    """

    def __init__(self, sharp: np.ndarray, normal: Any, usual: _Truncated) -> None:
        self._sharp, self._normal, self._usual = sharp, normal, usual

    def ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities `u`."""
        return np.where(self._sharp, self._normal.ppf(u), self._usual.ppf(u))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Return the log density at `x`."""
        return np.where(self._sharp, self._normal.logpdf(x), self._usual.logpdf(x))


class _TruncatedLognormal:
    """A lognormal distribution truncated to two bounds."""

    def __init__(self, meanlog: np.ndarray, sdlog: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._logarithm = _truncated_normal(meanlog, sdlog, np.log(low), np.log(high))

    def ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities `u`."""
        return np.exp(self._logarithm.ppf(u))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Return the log density at `x`."""
        return np.where(x == 0, -np.inf, self._logarithm.logpdf(np.log(x)) - np.log(x))


class _Walk:
    """A random walk with normal steps, which begins again after every `length` cells."""

    def __init__(self, start: np.ndarray, sd: np.ndarray, is_first: np.ndarray, length: int) -> None:
        self._start, self._sd, self._is_first, self._length = (
            np.where(is_first, start, 0),
            sd,
            is_first,
            length,
        )

    def _accumulated(self, steps: np.ndarray) -> np.ndarray:
        """Return the running totals of the steps within each walk."""
        return steps.reshape(-1, self._length).cumsum(axis=1).reshape(steps.shape)

    def ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the walks whose steps are the quantiles at the probabilities `u`."""
        return self._accumulated(self._start + self._sd * stats.norm.ppf(u))

    def marginal_ppf(self, u: np.ndarray) -> np.ndarray:
        """Return the quantiles of each cell by itself."""
        return self._accumulated(self._start) + np.sqrt(self._accumulated(self._sd**2)) * stats.norm.ppf(u)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Return the log density of each cell of `x`, given the one before."""
        return stats.norm.logpdf(x, np.where(self._is_first, self._start, np.roll(x, 1, axis=-1)), self._sd)


_Maker = Callable[[np.ndarray, np.ndarray], Any]
#: A family's own support; the cells that have no spread, and their values; and its maker, given two bounds.
#: What the maker gives for a cell without spread is never used.
_Family = tuple[tuple[Any, Any], np.ndarray, Any, _Maker]
_POSITIVE = (0.0, np.inf)


def _normal(arguments: _Arguments) -> _Family:
    """Return the normal family, from `mean` and `sd`."""
    mean, sd = arguments.finite("mean"), arguments.not_negative("sd")
    return (-np.inf, np.inf), sd == 0, mean, lambda low, high: _truncated_normal(mean, sd, low, high)


def _halfnormal(arguments: _Arguments) -> _Family:
    """Return the half-normal family. `sd` is that of the normal which is folded at 0."""
    sd = arguments.not_negative("sd")
    return _POSITIVE, sd == 0, 0.0, lambda low, high: _truncated_normal(0.0, sd, low, high)


def _lognormal(arguments: _Arguments) -> _Family:
    """Return the lognormal family, from `meanlog` and `sdlog`, or from `mean` and `sd`."""
    if "meanlog" in arguments:
        meanlog, sdlog = arguments.finite("meanlog"), arguments.not_negative("sdlog")
        centre, meanlog = np.exp(meanlog) * arguments.scale, meanlog + np.log(arguments.scale)
        arguments.require("meanlog", np.isfinite(centre), "the logarithm of the median")
    else:
        centre, sd = arguments.positive_moments()
        sdlog = np.where(sd == 0, 0.0, np.sqrt(np.log1p((sd / centre) ** 2)))
        meanlog = np.log(centre) - sdlog**2 / 2
    return _POSITIVE, sdlog == 0, centre, lambda low, high: _TruncatedLognormal(meanlog, sdlog, low, high)


def _maker_from_shapes(
    untruncated: Callable[..., Any], shapes: list[Any], mean: np.ndarray, sd: np.ndarray
) -> _Maker:
    """Return a function that takes `low` and `high`, and gives `untruncated(*shapes)` truncated to those bounds.

    `untruncated` makes a gamma or a beta distribution. In cells whose shapes are all very large, a normal
    distribution with this `mean` and `sd` takes its place.
    """
    sharp = np.min(shapes, axis=0) > _SHARP

    def make(low: np.ndarray, high: np.ndarray) -> Any:
        """Return the distribution truncated to the bounds."""
        usual = _Truncated(untruncated(*(np.where(sharp, np.nan, shape) for shape in shapes)), low, high)
        return (
            _NormalWhereSharp(sharp, _truncated_normal(mean, sd, low, high), usual) if sharp.any() else usual
        )

    return make


def _gamma(arguments: _Arguments) -> _Family:
    """Return the gamma family, from `mean` and `sd`, or from `shape` with `scale`, `rate` or `mean`."""
    if "sd" in arguments:
        mean, sd = arguments.positive_moments()
        return _gamma_from_moments((mean / sd) ** 2, mean, sd)
    shape = arguments.positive("shape")
    if "scale" in arguments or "rate" in arguments:
        scale = arguments.positive("scale") if "scale" in arguments else 1 / arguments.positive("rate")
    else:
        scale = arguments.not_negative("mean") / shape
    return _gamma_from_moments(shape, shape * scale, np.sqrt(shape) * scale)


def _exponential(arguments: _Arguments) -> _Family:
    """Return the exponential family, from `mean`."""
    mean = arguments.not_negative("mean")
    return _gamma_from_moments(1.0, mean, mean)


def _gamma_from_moments(shape: ArrayLike, mean: np.ndarray, sd: np.ndarray) -> _Family:
    """Return the gamma family with this shape, mean and sd, which must agree."""
    make = _maker_from_shapes(lambda k: stats.gamma(k, scale=mean / k), [shape], mean, sd)
    return _POSITIVE, sd == 0, mean, make


def _beta(arguments: _Arguments) -> _Family:
    """Return the beta family, from `a` and `b`, or from `mean` and `sd`."""
    if "a" in arguments:
        a, b = arguments.positive("a"), arguments.positive("b")
        mean, no_spread = a / (a + b), np.zeros(arguments.shape, bool)
        sd = np.sqrt(mean * (1 - mean) / (a + b + 1))
    else:
        mean, sd = arguments.finite("mean"), arguments.not_negative("sd")
        arguments.require("mean", (mean >= 0) & (mean <= 1), "between 0 and 1")
        size, no_spread = mean * (1 - mean) / sd**2 - 1, sd == 0
        most = np.sqrt(mean * (1 - mean))
        arguments.refuse(~no_spread & (sd >= most), "prior-beta-spread", mean=mean, most=most, found=sd)
        a, b = mean * size, (1 - mean) * size
    return (0.0, 1.0), no_spread, mean, _maker_from_shapes(stats.beta, [a, b], mean, sd)


def _uniform(arguments: _Arguments) -> _Family:
    """Return the uniform family, from `low` and `high`."""
    low, high = arguments.finite("low"), arguments.finite("high")
    return (low, high), low == high, low, lambda *_: stats.uniform(low, high - low)


def _triangular(arguments: _Arguments) -> _Family:
    """Return the triangular family, from `low`, `mode` and `high`."""
    low, mode, high = arguments.finite("low"), arguments.finite("mode"), arguments.finite("high")
    arguments.require("mode", (low <= mode) & (mode <= high), "between `low` and `high`")
    width = high - low
    return (low, high), low == high, low, lambda *_: stats.triang((mode - low) / width, low, width)


def _walk(arguments: _Arguments) -> _Family:
    """Return the family of random walks, from `start`, `start_sd` and the `sd` of each step.

    A fit up to a date adds the argument `is_later` for the last cells, which no data reach. They are fixed.
    """
    is_first = np.arange(arguments.shape[-1]) % arguments.walk_length == 0
    arguments.require("sd", is_first | (arguments.finite("sd") > 0), "above 0")
    start, sd = (
        arguments.finite("start"),
        np.where(is_first, arguments.not_negative("start_sd"), arguments.finite("sd")),
    )
    fixed = (sd == 0) | ("is_later" in arguments and arguments.finite("is_later") > 0)
    return (-np.inf, np.inf), fixed, start, lambda *_: _Walk(start, sd, is_first, arguments.walk_length)


_FAMILIES: dict[str, Callable[[_Arguments], _Family]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "beta": _beta,
    "uniform": _uniform,
    "triangular": _triangular,
    "exponential": _exponential,
    "halfnormal": _halfnormal,
    "walk": _walk,
}
