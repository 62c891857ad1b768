"""A forecast: the fit up to a date, and draws of the observations that follow it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import diagnostic, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import LIKELIHOODS
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.semantics.overrides import upstream
from epiloom.forecasting import hubverse
from epiloom.forecasting.cells import LEVELS, CellForecast, task_table
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.forecasting.predict import Predictor
from epiloom.forecasting.rows import Rows
from epiloom.forecasting.until import AsOf, Fitter
from epiloom.forecasting.walks import WalkReads, dynamic_expressions, walks
from epiloom.inference.posterior import Fit
from epiloom.inference.row_periods import without_corrections
from epiloom.runtime.results.atomic_write import PathLike
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import make_request, require_integer, require_names, uncertain_params
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Data that are more than this many rows behind the date are probably the wrong file, or the date is wrong.
_MOST_OVERDUE_ROWS = 2
#: The size of each draw's filter, where no fit has chosen one.
_PARTICLES = 500


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The result of `Model.forecast`: draws of each observation after a date, with the observation noise.

    Attributes:
        fit: The fit to the data up to the date. It is None for a random model that estimates no param.
        about: The `title`, `engine`, `method`, `seed` and fitted `scenario`.
        scenarios: The names of the scenarios that were forecast.
        cutoff: The end of the data that were used.
        cells: The draws and the data of each cell of each observation.
    """

    fit: Fit | None
    about: Mapping[str, Any]
    scenarios: tuple[str, ...]
    cutoff: Cutoff
    cells: tuple[CellForecast, ...]

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        shown = self.quantiles[[0.05, 0.5, 0.95]].droplevel(0).to_string()
        return f"<Forecast of {self.about['title']!r} from {self.cutoff}{state}>\n{shown}"

    @property
    def converged(self) -> bool:
        """Whether the fit has converged."""
        return self.fit is None or self.fit.converged

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The columns that identify each predicted row in each scenario. One scenario needs no column."""
        reference = self.cutoff.labels(np.array([self.cutoff.named_time]))[0]
        table = task_table(self.cells, reference, [self.cutoff.labels(t.last_days) for t in self.cells])
        if len(self.scenarios) == 1:
            return table
        table = pd.concat([table.assign(scenario_id=name) for name in self.scenarios], ignore_index=True)
        return table[[table.columns[0], "scenario_id", *table.columns[1:-1]]]

    @cached_property
    def quantiles(self) -> pd.DataFrame:
        """A table with a column for each of 23 quantile levels from 0.01 to 0.99, and a row for each prediction.

        Its index has `reference_date`, `scenario_id` if there are several scenarios, `target`, the observations' axes,
        `horizon` and `target_end_date`. Without dates, `date` in these names is `time`.
        """
        values = np.concatenate([cell.quantiles() for cell in self.cells], axis=1)
        return pd.DataFrame(values.reshape(-1, len(LEVELS)), pd.MultiIndex.from_frame(self._rows), LEVELS)

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A table with the rows of `quantiles`, and a column for each draw. A column is one joint trajectory."""
        values = np.concatenate([cell.samples for cell in self.cells], axis=2).transpose(0, 2, 1)
        return pd.DataFrame(values.reshape(-1, values.shape[2]), self.quantiles.index)

    def hubverse(self, output_type: str = "quantile", tasks: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Return the forecast as a table in the hubverse's format for model output.

        Args:
            output_type: `"quantile"` or `"sample"`.
            tasks: Further columns that a hub requires, each with its one value, such as `{"location": "ZA"}`.

        Returns:
            The columns of the index of `quantiles`, then `tasks`, `output_type`, `output_type_id` and `value`.
        """
        if require_names(output_type, ("quantile", "sample"), "type of output") == ("quantile",):
            return hubverse.model_output(self._rows, self.quantiles.to_numpy(), output_type, LEVELS, tasks)
        ids = range(1, self.samples.shape[1] + 1)
        return hubverse.model_output(self._rows, self.samples.to_numpy(), output_type, ids, tasks)

    def save(
        self, path: PathLike, output_type: str = "quantile", tasks: Mapping[str, str] | None = None
    ) -> None:
        """Save the table that `hubverse` returns. The file is written completely or not at all.

        Args:
            path: The file to write, whose suffix must be `.csv` or `.parquet`.
            output_type: `"quantile"` or `"sample"`.
            tasks: Further columns, as for `hubverse`.

        Raises:
            DataError: If the suffix is another one, or the file cannot be written.
        """
        hubverse.write(self.hubverse(output_type, tasks), path)

    def plot(self) -> "Figure":
        """Draw a fan chart of each observation, after its recent data.

        Returns:
            The figure, with a panel for each cell in each scenario.
        """
        from epiloom.forecasting.plots import fan_chart

        return fan_chart(self.cells, self.scenarios, self.cutoff, self.converged)


@dataclass(frozen=True, eq=False)
class ForecastPlan:
    """A forecast that has passed every check that needs no fit. `rows` are each observation's, with the new ones."""

    as_of: AsOf
    rows: Mapping[str, Rows]
    predictor: Predictor


def plan_forecast(as_of: AsOf, horizon: float, options: Mapping[str, Any]) -> ForecastPlan:
    """Check and prepare the forecast for the `horizon` days after the cutoff.

    `options` are arguments of `make_request`, in which `runs` is the number of draws.
    """
    whole, cutoff = as_of.programs.model, as_of.cutoff
    require_integer("draws", options["runs"], 100)
    hubverse.require_free_names(whole)
    extended = _extended_rows(as_of, horizon)
    counts = {name: count for name, (_, count) in extended.items()}
    end = max(cutoff.time, *(rows.periods.ends[-1] for rows, _ in extended.values()))
    if end > as_of.grid.end + TOLERANCE:
        ends = {"end": cutoff.describe(as_of.grid.end), "needed": cutoff.describe(end)}
        raise make_error("forecast-time-short", whole.time_span, "", **ends)
    all_rows = {name: rows for name, (rows, _) in extended.items()}
    spec = as_of.spec(as_of.known_rows | all_rows, end)
    request = make_request(spec, engine=as_of.engine, params=as_of.params, **options)
    unestimated = [name for name in uncertain_params(spec, request) if name not in spec.estimated]
    for values in as_of.scenario_values(spec, request.scenarios):
        used = upstream(values, dynamic_expressions(spec))
        for name in (name for name in unestimated if name in used):
            warn(diagnostic("forecast-not-drawn", spec.definitions[name].span, name=name), spec)
        for walk in (walk for walk in walks(spec) if walk.name not in request.params):
            WalkReads(spec, values, walk).require_length(as_of.grid.start, end)
    predictor = Predictor(Programs(spec), request, as_of.fitted_scenario, cutoff, counts)
    predictor.require_same_past({})
    return ForecastPlan(as_of, all_rows, predictor)


def forecast(plan: ForecastPlan, fitter: Fitter, particles: int | None) -> Forecast:
    """Fit up to the cutoff, and return the forecast.

    A random model that estimates no param is only filtered, with this many `particles`.
    """
    as_of, predictor, request = plan.as_of, plan.predictor, plan.predictor.request
    spec = predictor.programs.model
    seed, fit = request.settings.seed, None
    about = {"title": spec.title, "engine": request.engine, "seed": seed, "scenario": as_of.fitted_scenario}
    if predictor.is_random and request.params.keys() >= set(spec.estimated):
        particles = _PARTICLES if particles is None else particles
        as_of.check_filter(seed, particles)
        samples = predictor.draw({}, particles)
    else:
        fit = as_of.fit(fitter, seed, is_quiet=True)
        samples = predictor.draw(predictor.posterior_draws(fit), fit.about.get("particles", 0))
    cells = (cell for name, draws in samples.items() for cell in _cells(as_of, plan.rows[name], draws))
    about["method"] = fit.about["method"] if fit else "particle filter"
    return Forecast(fit, about, request.scenarios, as_of.cutoff, tuple(cells))


def _extended_rows(as_of: AsOf, horizon: float) -> dict[str, tuple[Rows, int]]:
    """Return each observation's rows up to the horizon, and how many of them are to be predicted.

    It warns of an observation that cannot be forecast, or whose data are old. It is an error if none can be.
    """
    whole, cutoff, extended, problems = as_of.programs.model, as_of.cutoff, {}, []
    for name, observation in whole.observations.items():
        known, span = as_of.known_rows.get(name), observation.span
        if observation.target:
            continue
        if known is None or known.spacing == np.inf:
            problems.append(
                (span, name, f"it has too few rows up to {cutoff} to show how far apart they are")
            )
            continue
        if LIKELIHOODS[observation.likelihood.family].is_joint:
            problems.append((span, name, "the totals that its later rows would share out are not known"))
            continue
        rows, count = known.extended(cutoff.time + horizon)
        if not count or (horizons := rows.horizons(count, cutoff))[-1] < 1:
            apart = f"its rows are {known.spacing:.4g} days apart, and the horizon is {horizon:.4g} days"
            problems.append((span, name, apart))
            continue
        extended[name] = rows, count
        if horizons[0] <= -_MOST_OVERDUE_ROWS:
            last = cutoff.describe(known.last_days[-1])
            warn(diagnostic("forecast-old-data", span, name=name, last=last, date=cutoff), whole)
    if not (extended or problems):
        problems = [(span, name, "it is a `target`, which has no later rows")]
    for span, name, why in problems:
        if not extended:
            raise make_error("forecast-nothing", span, name=name, why=why)
        warn(diagnostic("forecast-left-out", span, name=name, why=why), whole)
    return extended


def _cells(as_of: AsOf, extended: Rows, samples: Array) -> Iterator[CellForecast]:
    """Yield the forecast of each cell, given `samples` of shape (scenario, draw, row, *axes in sorted order)."""
    observation, cutoff, count = extended.observation, as_of.cutoff, samples.shape[2]
    rows, is_count = as_of.all_rows[observation.name], LIKELIHOODS[observation.likelihood.family].is_count
    periods = without_corrections(rows.periods) if is_count and observation.is_cumulative else rows.periods
    lengths, usual = periods.ends - periods.begins, (extended.periods.ends - extended.periods.begins)[-1]
    is_usual = np.abs(lengths - usual) <= (3 if extended.months_apart else TOLERANCE)
    arguments = observation.likelihood.arguments.values()
    is_usual |= not any(each.reads & ex.Dependence.OUTPUT_TIMES for each in arguments)
    by_declared_axes = samples.transpose(
        0, 1, 2, *(3 + ex.union(observation.axes).index(a) for a in observation.axes)
    )
    for index in np.ndindex(*(axis.size for axis in observation.axes)):
        values = periods.values[:, *index]
        has_value = ~np.isnan(values)
        _, place, repeats = np.unique(periods.times[has_value], return_inverse=True, return_counts=True)
        yield CellForecast(
            observation.name,
            {axis.name: axis.labels[at] for axis, at in zip(observation.axes, index, strict=True)},
            extended.horizons(count, cutoff),
            extended.last_days[-count:],
            by_declared_axes[:, :, :, *index],
            rows.last_days[has_value],
            values[has_value],
            periods.times[has_value] <= as_of.known_rows[observation.name].periods.times[-1],
            is_usual[has_value] & (repeats[place] == 1),
            extended.spacing,
            is_count,
        )
