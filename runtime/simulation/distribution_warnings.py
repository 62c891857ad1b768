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
from epiloom.runtime.simulation.param_display import evaluate_cells, format_value
from epiloom.runtime.simulation.param_values import cell_names

# A value and its distribution that are each rounded for print may differ by this share.
_ROUNDING = 0.02
# The share of the value by which `low` and `high` may move the mean unremarked.
_SHIFT = 0.1
_QUANTILES = (np.arange(200)[:, np.newaxis] + 0.5) / 200


def off_centre_warnings(
    model: CheckedModel, param: Definition, values: Values, situation: str = ""
) -> Iterator[Diagnostic]:
    """Yield a warning for the first cell of a param whose value is far from the centre of its draws.

    Far means over a standard deviation from their mean, or outside their central 95%. A value that is the mean,
    median or mode which the `~` states is far only if `low` or `high` moves the mean. `situation` names the scenario
    in the message.
    """
    assert param.distribution is not None
    # A distribution that cannot be drawn from is refused when it is drawn, and stops no other command.
    with suppress(EpiloomError), np.errstate(all="ignore"):
        value = evaluate_cells(values, values[param.name], param)[0]
        arguments = {
            name: evaluate_cells(values, each, param)[0]
            for name, each in param.distribution.arguments.items()
        }
        is_centre = _is_near(_stated_centre(param, arguments, value), value, param)
        if param.distribution.family == "walk":
            # One value stands for a whole path, so it need only be a likely start.
            is_centre = np.abs(value - arguments["start"]) <= 2 * arguments["start_sd"]
        needs_draws = ~is_centre | _is_cut_nearby(param, arguments, value)
        if not needs_draws.any():
            return
        # Late, since scipy takes longer to import than a small run does.
        from epiloom.runtime.simulation.priors import prior_of

        draws = prior_of(param, values).marginal_ppf(_QUANTILES[:, np.newaxis])[:, 0]
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
        is_far = (np.abs(value - mean) > draws.std(axis=0)) | (value < low) | (value > high)
        shift = np.abs(value - mean)
        is_far |= is_centre & (shift > _SHIFT * np.abs(value)) & (shift > draws.std(axis=0) / 4)
        for cell in np.flatnonzero(needs_draws & is_far & ~_is_near(mean, value, param))[:1]:
            figures = {"value": value, "mean": mean, "low": low, "high": high}
            yield diagnostic(
                "distribution-off-centre",
                param.distribution.span,
                name=cell_names(param)[cell],
                situation=situation,
                **{key: format_value(model, param, each[cell], 3) for key, each in figures.items()},
            )


def _is_near(centre: Array, value: Array, param: Definition) -> np.ndarray:
    """Return for each cell whether `centre` and `value` differ by no more than rounding for print would explain."""
    # A date has no size to take a share of, so it is given a day.
    is_date = param.dimension == DATE
    return np.abs(centre - value) <= (1 if is_date else _ROUNDING * np.abs(value))


def _stated_centre(param: Definition, arguments: Mapping[str, Array], value: Array) -> Array:
    """Return the mean, median or mode that a distribution's arguments give, before any tail is cut off."""
    assert param.distribution is not None
    family = param.distribution.family
    if family == "triangular":
        return arguments["mode"]
    if family == "uniform":
        return (arguments["low"] + arguments["high"]) / 2
    if family == "halfnormal":
        return arguments["sd"] * np.sqrt(2 / np.pi)
    if "a" in arguments:
        return arguments["a"] / (arguments["a"] + arguments["b"])
    if "meanlog" in arguments:
        return np.exp(arguments["meanlog"]) * (param.unit.scale if param.unit else 1)
    if "scale" in arguments or "rate" in arguments:
        return arguments["shape"] * (arguments["scale"] if "scale" in arguments else 1 / arguments["rate"])
    return arguments.get("mean", value)


def _is_cut_nearby(param: Definition, arguments: Mapping[str, Array], value: Array) -> np.ndarray:
    """Return for each cell whether `low` or `high` cuts off a tail that may be large enough to move the mean."""
    assert param.distribution is not None
    reach = 3 * arguments.get("sd", np.inf)
    is_near = (arguments.get("low", -np.inf) > value - reach) | (
        arguments.get("high", np.inf) < value + reach
    )
    return is_near & (param.distribution.family not in ("uniform", "triangular"))
