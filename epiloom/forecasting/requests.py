"""Converts the arguments of `Model.fit`, `Model.forecast` and `Model.backtest` to calls of this package."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from epiloom.compiler.common.diagnostics import EpiloomWarning
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.forecasting.backtest import Backtest, backtest, backtest_dates
from epiloom.forecasting.dates import read_cutoff, read_duration
from epiloom.forecasting.forecast import Forecast, ForecastPlan, forecast, plan_forecast
from epiloom.forecasting.until import AsOf, Fitter
from epiloom.inference.posterior import Fit
from epiloom.runtime.simulation.param_values import bad_request
from epiloom.runtime.simulation.programs import Programs

#: A method's arguments, by name.
Arguments = Mapping[str, Any]
#: Fits a spec with those of the arguments that `Model.fit` takes.
FitSpec = Callable[[CheckedModel, Arguments], Fit]
#: The arguments of `Model.backtest` that a date's forecast does not depend on, or that are compared by their contents.
_NOT_SETTINGS = {"self", "first", "last", "every", "checkpoint", "restart", "threads", "params", "known"}


def _as_of(programs: Programs, arguments: Arguments, date: Any, option: str) -> AsOf:
    """Return the spec as of a date. `option` names the date in errors."""
    cutoff = read_cutoff(programs.model, date, option)
    return AsOf(programs, cutoff, *(arguments[name] for name in ("params", "scenario", "engine", "known")))


def _fitter(arguments: Arguments, fit_spec: FitSpec) -> Fitter:
    """Return a function that fits a spec, given its params, with these other arguments."""
    return lambda spec, params: fit_spec(spec, {**arguments, "params": params})


def _plan(as_of: AsOf, arguments: Arguments) -> ForecastPlan:
    """Check and prepare the forecast from one date."""
    options = {name: arguments[name] for name in ("scenarios", "seed", "threads", "rtol", "atol")}
    return plan_forecast(
        as_of, read_duration(arguments["horizon"], "horizon"), options | {"runs": arguments["draws"]}
    )


def _forecast(as_of: AsOf, arguments: Arguments, fit_spec: FitSpec) -> Forecast:
    """Return the forecast from one date."""
    fitter = _fitter({**arguments, "scenario": as_of.fitted_scenario}, fit_spec)
    return forecast(_plan(as_of, arguments), fitter, arguments["particles"])


def fit_until(programs: Programs, arguments: Arguments, fit_spec: FitSpec) -> Fit:
    """Return the result of `Model.fit` with `until`."""
    if arguments["until"] is None:
        raise bad_request("`known` applies only to a fit with `until`")
    as_of = _as_of(programs, arguments, arguments["until"], "until")
    return as_of.fit(_fitter(arguments, fit_spec), arguments["seed"])


def run_forecast(programs: Programs, arguments: Arguments, fit_spec: FitSpec) -> Forecast:
    """Return the result of `Model.forecast`."""
    arguments = {**arguments, "scenario": arguments["fitted_scenario"]}
    return _forecast(_as_of(programs, arguments, arguments["date"], "date"), arguments, fit_spec)


def run_backtest(programs: Programs, arguments: Arguments, fit_spec: FitSpec) -> Backtest:
    """Return the result of `Model.backtest`."""
    first = _as_of(programs, arguments, arguments["first"], "first")
    last, every = arguments["last"], arguments["every"]
    dates = backtest_dates(
        first,
        None if last is None else read_cutoff(programs.model, last, "last"),
        None if every is None else read_duration(every, "every"),
    )
    settings = {name: value for name, value in arguments.items() if name not in _NOT_SETTINGS}
    settings["horizon"] = read_duration(arguments["horizon"], "horizon")
    each = {**arguments, "scenarios": first.fitted_scenario, "checkpoint": None}
    # A spec that is too short fails at the last date, and mending it would discard all the dates before.
    with warnings.catch_warnings(action="ignore", category=EpiloomWarning):
        _plan(replace(first, cutoff=dates[-1]), each)
    return backtest(
        first,
        dates,
        lambda as_of: _forecast(as_of, each, fit_spec),
        settings,
        arguments["checkpoint"],
        arguments["restart"],
    )
