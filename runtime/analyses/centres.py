"""Finds a param whose `~` is centred far from its value, so that the base case and the draws disagree."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from epiloom.compiler.diagnostics import Diagnostic, EpiloomError, diagnostic
from epiloom.compiler.dimensions import DATE
from epiloom.compiler.evaluate import Array
from epiloom.compiler.model import Definition, Model
from epiloom.compiler.overrides import Values
from epiloom.runtime.analyses.values import worked_out, written
from epiloom.runtime.params import cell_names

# A value and its distribution that are each rounded for print may differ by this share.
_ROUNDING = 0.02
_QUANTILES = (np.arange(200)[:, np.newaxis] + 0.5) / 200


def off_centre(model: Model, param: Definition, values: Values, situation: str = "") -> Iterator[Diagnostic]:
    """A warning for the first cell whose value is over a standard deviation from the mean of its draws, or
    outside their central 95%. A value that is the mean, median or mode which the `~` states is never so."""
    assert param.distribution is not None
    # A distribution that cannot be drawn from is refused when it is drawn, and stops no other command.
    with suppress(EpiloomError), np.errstate(all="ignore"):
        value = worked_out(values, values[param.name], param)[0]
        doubtful = ~_is_stated_centre(param, values, value)
        if not doubtful.any():
            return
        # Late, since scipy takes longer to import than a small run does.
        from epiloom.runtime.analyses.draws import prior_of

        draws = prior_of(param, values).ppf(_QUANTILES[:, np.newaxis])[:, 0]
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
        is_far = (np.abs(value - mean) > draws.std(axis=0)) | (value < low) | (value > high)
        for cell in np.flatnonzero(doubtful & is_far & ~_is_near(mean, value, param))[:1]:
            figures = {"value": value, "mean": mean, "low": low, "high": high}
            yield diagnostic(
                "distribution-off-centre",
                param.distribution.span,
                name=cell_names(param)[cell],
                situation=situation,
                **{key: written(model, param, each[cell], 3) for key, each in figures.items()},
            )


def _is_near(centre: Array, value: Array, param: Definition) -> np.ndarray:
    # A date has no size to take a share of, so it is given a day.
    is_date = param.dimension == DATE
    return np.abs(centre - value) <= (1 if is_date else _ROUNDING * np.abs(value))


def _is_stated_centre(param: Definition, values: Values, value: Array) -> np.ndarray:
    """By cell: whether the value is the centre that the arguments give, well inside any bounds."""
    assert param.distribution is not None
    family = param.distribution.family
    given = {name: worked_out(values, each, param)[0] for name, each in param.distribution.arguments.items()}
    if family == "triangular":
        return _is_near(given["mode"], value, param)
    if family == "uniform":
        return _is_near((given["low"] + given["high"]) / 2, value, param)
    if "a" in given:
        centre = given["a"] / (given["a"] + given["b"])
    elif "meanlog" in given:
        centre = np.exp(given["meanlog"]) * (param.unit.scale if param.unit else 1)
    elif "scale" in given or "rate" in given:
        centre = given["shape"] * (given["scale"] if "scale" in given else 1 / given["rate"])
    elif family == "halfnormal":
        centre = given["sd"] * np.sqrt(2 / np.pi)
    else:
        centre = given.get("mean", value)
    margin = given.get("sd", 0) * (family == "normal")
    is_inside = (given.get("low", -np.inf) <= value - margin) & (value + margin <= given.get("high", np.inf))
    return _is_near(centre, value, param) & is_inside
