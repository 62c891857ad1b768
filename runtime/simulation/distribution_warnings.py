"""Finds a param whose `~` is centred far from its value, so that the base case and the draws disagree."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.param_display import worked_out, written
from epiloom.runtime.simulation.param_values import cell_names

# A value and its distribution that are each rounded for print may differ by this share.
_ROUNDING = 0.02
# The share of the value by which `low` and `high` may move the mean unremarked.
_SHIFT = 0.1
_QUANTILES = (np.arange(200)[:, np.newaxis] + 0.5) / 200


def off_centre(
    model: CheckedModel, param: Definition, values: Values, situation: str = ""
) -> Iterator[Diagnostic]:
    """A warning for the first cell whose value is over a standard deviation from the mean of its draws, or
    outside their central 95%. A value that is the mean, median or mode which the `~` states is so only
    if `low` or `high` moves the mean."""
    assert param.distribution is not None
    # A distribution that cannot be drawn from is refused when it is drawn, and stops no other command.
    with suppress(EpiloomError), np.errstate(all="ignore"):
        value = worked_out(values, values[param.name], param)[0]
        given = {
            name: worked_out(values, each, param)[0] for name, each in param.distribution.arguments.items()
        }
        is_centre = _is_near(_stated_centre(param, given, value), value, param)
        doubtful = ~is_centre | _is_cut_nearby(param, given, value)
        if not doubtful.any():
            return
        # Late, since scipy takes longer to import than a small run does.
        from epiloom.runtime.simulation.priors import prior_of

        draws = prior_of(param, values).ppf(_QUANTILES[:, np.newaxis])[:, 0]
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
        is_far = (np.abs(value - mean) > draws.std(axis=0)) | (value < low) | (value > high)
        shift = np.abs(value - mean)
        is_far |= is_centre & (shift > _SHIFT * np.abs(value)) & (shift > draws.std(axis=0) / 4)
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


def _stated_centre(param: Definition, given: Mapping[str, Array], value: Array) -> Array:
    """The mean, median or mode that the arguments give, before any tail is cut off."""
    assert param.distribution is not None
    family = param.distribution.family
    if family == "triangular":
        return given["mode"]
    if family == "uniform":
        return (given["low"] + given["high"]) / 2
    if family == "halfnormal":
        return given["sd"] * np.sqrt(2 / np.pi)
    if "a" in given:
        return given["a"] / (given["a"] + given["b"])
    if "meanlog" in given:
        return np.exp(given["meanlog"]) * (param.unit.scale if param.unit else 1)
    if "scale" in given or "rate" in given:
        return given["shape"] * (given["scale"] if "scale" in given else 1 / given["rate"])
    return given.get("mean", value)


def _is_cut_nearby(param: Definition, given: Mapping[str, Array], value: Array) -> np.ndarray:
    """By cell: whether `low` or `high` cuts off a tail that may be large enough to move the mean."""
    assert param.distribution is not None
    reach = 3 * given.get("sd", np.inf)
    is_near = (given.get("low", -np.inf) > value - reach) | (given.get("high", np.inf) < value + reach)
    return is_near & (param.distribution.family not in ("uniform", "triangular"))
