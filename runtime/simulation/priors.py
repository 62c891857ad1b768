"""Turns a param's `~` into quantiles and densities, cell by cell."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.param_display import worked_out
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
    """

    def __init__(
        self,
        family: str,
        arguments: Mapping[str, ArrayLike],
        value: ArrayLike,
        scale: float = 1.0,
        span: Span | None = None,
        cell: Callable[[tuple[int, ...]], str] | None = None,
    ) -> None:
        given = _Arguments(family, {"mean": value, **arguments}, np.shape(value), scale, span, cell)
        self.family, self.shape = family, given.shape
        low, high = given.bounds()
        # Extreme arguments may overflow on the way; whatever that spoils is refused just below.
        with np.errstate(all="ignore"):
            (least, most), no_spread, centre, make = _FAMILIES[family](given)
            start, end = np.maximum(low, least), np.minimum(high, most)
            empty = (start > end) | (no_spread & ((centre < start) | (centre > end)))
            given.refuse(empty, "prior-empty", low=low / scale, high=high / scale)
            self.fixed: np.ndarray = np.asarray(no_spread | (start == end))
            self._value = np.where(no_spread, centre, start)
            self._distribution = make(np.where(self.fixed, least, start), np.where(self.fixed, np.inf, end))
            self.support = np.where(self.fixed, self._value, start), np.where(self.fixed, self._value, end)
            given.refuse(~np.isfinite(self.ppf(0.5)), "prior-empty", low=low / scale, high=high / scale)

    def ppf(self, u: ArrayLike) -> np.ndarray:
        """The quantiles at `u`, whose last axes are the param's, or broadcast to them."""
        with np.errstate(all="ignore"):
            quantiles = self._distribution.ppf(np.asarray(u, dtype=float))
        return np.where(self.fixed, self._value, np.clip(quantiles, *self.support))

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """Each cell's log density, per base unit. It is minus infinity outside the support."""
        x = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            density = np.where(self.fixed, 0.0, self._distribution.logpdf(x))
        return np.where((x < self.support[0]) | (x > self.support[1]), -np.inf, density)


def prior_of(param: Definition, values: Values, situation: str = "") -> Prior:
    """By run (or one for all) and cell. `values` holds the param's central value under its name."""
    distribution = param.distribution
    assert distribution is not None
    arguments = {name: worked_out(values, value, param) for name, value in distribution.arguments.items()}
    centre = worked_out(values, values[param.name], param)
    runs, names = max(map(len, [centre, *arguments.values()])), cell_names(param)

    def place(index: tuple[int, ...]) -> str:
        parts = [f"`{names[index[1]]}`" * bool(param.by), f"draw {index[0]}" * (runs > 1), situation]
        return ", ".join(filter(None, parts))

    scale = param.unit.scale if param.unit else 1.0
    return Prior(distribution.family, arguments, centre, scale, distribution.span, place)


class _Arguments:
    """Hands out arguments, and names the first cell in which one is impossible."""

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
        self.require(name, np.isfinite(self._values[name]), "a finite number")
        return self._values[name]

    def not_negative(self, name: str) -> np.ndarray:
        self.require(name, self.finite(name) >= 0, "0 or more")
        return self._values[name]

    def positive(self, name: str) -> np.ndarray:
        self.require(name, self.finite(name) > 0, "above 0")
        return self._values[name]

    def positive_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """A mean of 0 is possible only for a fixed value, such as an empty cell of a table."""
        mean, sd = self.finite("mean"), self.not_negative("sd")
        self.require("mean", (mean > 0) | ((mean == 0) & (sd == 0)), "above 0")
        return mean, sd

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        for name, none in (("low", -np.inf), ("high", np.inf)):
            bound = self._values.setdefault(name, np.full(self.shape, none))
            self.require(name, np.isfinite(bound) | (bound == none), "a finite number")
        low, high = self._values["low"], self._values["high"]
        self.refuse(low > high, "prior-bounds", low=low / self.scale, high=high / self.scale)
        return low, high

    def require(self, name: str, holds: np.ndarray, wanted: str) -> None:
        unit = 1 if name in _UNITLESS else 1 / self.scale if name == "rate" else self.scale
        self.refuse(~holds, "prior-argument", argument=name, wanted=wanted, found=self._values[name] / unit)

    def refuse(self, impossible: np.ndarray, key: str, **fields: Any) -> None:
        if not impossible.any():
            return
        index = tuple(np.argwhere(impossible)[0].tolist())
        name = self._cell(index) if self._cell else ", ".join(map(str, index))
        shown = {field: x if isinstance(x, str) else f"{x[index]:.6g}" for field, x in fields.items()}
        raise make_error(key, self._span, family=self._family, cell=f" (at {name})" if name else "", **shown)


class _Cut:
    """A scipy distribution between two bounds. It counts from the nearer tail, where the digits are."""

    def __init__(self, whole: Any, low: np.ndarray, high: np.ndarray) -> None:
        self._whole, self._below, self._above = whole, whole.cdf(low), whole.sf(high)
        mass = np.where(self._below < 0.5, whole.cdf(high) - self._below, whole.sf(low) - self._above)
        self._mass = np.where(mass > _LEAST_MASS, mass, np.nan)

    def ppf(self, u: np.ndarray) -> np.ndarray:
        below, above = self._below + u * self._mass, self._above + (1 - u) * self._mass
        lower = below < 0.5
        # scipy spends no time on a NaN, so each quantile is sought once.
        from_below = self._whole.ppf(np.where(lower, below, np.nan))
        return np.where(lower, from_below, self._whole.isf(np.where(lower, np.nan, above)))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._whole.logpdf(x) - np.log(self._mass)


class _Normal:
    """scipy's truncated normal works in logarithms, so it reaches any distance into a tail."""

    def __init__(self, mean: ArrayLike, sd: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        cut = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        self.ppf, self.logpdf = cut.ppf, cut.logpdf


class _NormalWhereSharp:
    """scipy's gamma and beta turn slow, and then wrong, as their shapes grow without bound."""

    def __init__(self, sharp: np.ndarray, normal: _Normal, usual: _Cut) -> None:
        self._sharp, self._normal, self._usual = sharp, normal, usual

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._sharp, self._normal.ppf(u), self._usual.ppf(u))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._sharp, self._normal.logpdf(x), self._usual.logpdf(x))


class _Lognormal:
    def __init__(self, meanlog: np.ndarray, sdlog: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._logarithm = _Normal(meanlog, sdlog, np.log(low), np.log(high))

    def ppf(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self._logarithm.ppf(u))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.where(x == 0, -np.inf, self._logarithm.logpdf(np.log(x)) - np.log(x))


_Maker = Callable[[np.ndarray, np.ndarray], Any]
#: A family's own support; the cells that have no spread, and their values; and its maker, given two bounds.
#: What the maker gives for a cell without spread is never used.
_Family = tuple[tuple[Any, Any], np.ndarray, Any, _Maker]
_POSITIVE = (0.0, np.inf)


def _normal(given: _Arguments) -> _Family:
    mean, sd = given.finite("mean"), given.not_negative("sd")
    return (-np.inf, np.inf), sd == 0, mean, lambda low, high: _Normal(mean, sd, low, high)


def _halfnormal(given: _Arguments) -> _Family:
    """`sd` is that of the normal which is folded at 0."""
    sd = given.not_negative("sd")
    return _POSITIVE, sd == 0, 0.0, lambda low, high: _Normal(0.0, sd, low, high)


def _lognormal(given: _Arguments) -> _Family:
    if "meanlog" in given:
        meanlog, sdlog = given.finite("meanlog"), given.not_negative("sdlog")
        centre, meanlog = np.exp(meanlog) * given.scale, meanlog + np.log(given.scale)
        given.require("meanlog", np.isfinite(centre), "the logarithm of the median")
    else:
        centre, sd = given.positive_moments()
        sdlog = np.where(sd == 0, 0.0, np.sqrt(np.log1p((sd / centre) ** 2)))
        meanlog = np.log(centre) - sdlog**2 / 2
    return _POSITIVE, sdlog == 0, centre, lambda low, high: _Lognormal(meanlog, sdlog, low, high)


def _shaped(whole: Callable[..., Any], shapes: list[Any], mean: np.ndarray, sd: np.ndarray) -> _Maker:
    sharp = np.min(shapes, axis=0) > _SHARP

    def make(low: np.ndarray, high: np.ndarray) -> Any:
        usual = _Cut(whole(*(np.where(sharp, np.nan, shape) for shape in shapes)), low, high)
        return _NormalWhereSharp(sharp, _Normal(mean, sd, low, high), usual) if sharp.any() else usual

    return make


def _gamma(given: _Arguments) -> _Family:
    if "sd" in given:
        mean, sd = given.positive_moments()
        return _gamma_of((mean / sd) ** 2, mean, sd)
    shape = given.positive("shape")
    if "scale" in given or "rate" in given:
        scale = given.positive("scale") if "scale" in given else 1 / given.positive("rate")
    else:
        scale = given.not_negative("mean") / shape
    return _gamma_of(shape, shape * scale, np.sqrt(shape) * scale)


def _exponential(given: _Arguments) -> _Family:
    mean = given.not_negative("mean")
    return _gamma_of(1.0, mean, mean)


def _gamma_of(shape: ArrayLike, mean: np.ndarray, sd: np.ndarray) -> _Family:
    return _POSITIVE, sd == 0, mean, _shaped(lambda k: stats.gamma(k, scale=mean / k), [shape], mean, sd)


def _beta(given: _Arguments) -> _Family:
    if "a" in given:
        a, b = given.positive("a"), given.positive("b")
        mean, no_spread = a / (a + b), np.zeros(given.shape, bool)
        sd = np.sqrt(mean * (1 - mean) / (a + b + 1))
    else:
        mean, sd = given.finite("mean"), given.not_negative("sd")
        given.require("mean", (mean >= 0) & (mean <= 1), "between 0 and 1")
        size, no_spread = mean * (1 - mean) / sd**2 - 1, sd == 0
        most = np.sqrt(mean * (1 - mean))
        given.refuse(~no_spread & (sd >= most), "prior-beta-spread", mean=mean, most=most, found=sd)
        a, b = mean * size, (1 - mean) * size
    return (0.0, 1.0), no_spread, mean, _shaped(stats.beta, [a, b], mean, sd)


def _uniform(given: _Arguments) -> _Family:
    low, high = given.finite("low"), given.finite("high")
    return (low, high), low == high, low, lambda *_: stats.uniform(low, high - low)


def _triangular(given: _Arguments) -> _Family:
    low, mode, high = given.finite("low"), given.finite("mode"), given.finite("high")
    given.require("mode", (low <= mode) & (mode <= high), "between `low` and `high`")
    return (
        (low, high),
        low == high,
        low,
        lambda *_: stats.triang((mode - low) / (high - low), low, high - low),
    )


_FAMILIES: dict[str, Callable[[_Arguments], _Family]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "beta": _beta,
    "uniform": _uniform,
    "triangular": _triangular,
    "exponential": _exponential,
    "halfnormal": _halfnormal,
}
