"""A spec as it could have been fitted at a date, and the fit itself.

The spec is checked again without its later data, so every method of fitting works on it unchanged.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.pipeline import check
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.forecasting.later_inputs import KnownSeries, hindsight_warnings
from epiloom.forecasting.rows import Rows
from epiloom.forecasting.walks import WalkReads, continued, dynamic_expressions, walks, with_sampled_cells
from epiloom.inference.likelihood import fit_request
from epiloom.inference.log_likelihood import log_likelihood
from epiloom.inference.posterior import Fit
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.param_values import param_values
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Names, make_request, require_names
from epiloom.runtime.simulation.run_errors import warn_all
from epiloom.runtime.simulation.time_grid import TimeGrid

#: A param with this name is set to the cutoff's date, so that `time` and scenarios can follow it.
DATE_PARAM = "forecast_date"
#: Fits a spec with some params set. Every other option is already chosen.
Fitter = Callable[[CheckedModel, Any], Fit]


@dataclass(frozen=True, eq=False)
class AsOf:
    """A spec with a cutoff, and the caller's options that decide what is known by then.

    Attributes:
        given_params: The caller's `params`.
        scenario: The scenario that the observations describe; None for the first.
        known: The params whose tables are known in advance.
    """

    programs: Programs
    cutoff: Cutoff
    given_params: Any
    scenario: str | None
    engine: str | None
    known: Names

    @cached_property
    def params(self) -> Any:
        """The caller's params, with the date in the spec's `forecast_date` unless they set that too."""
        spec, given = self.programs.model, self.given_params
        if DATE_PARAM not in spec.params:
            return given
        if given is not None and not isinstance(given, Mapping):
            given = param_values(spec, given, 1)[0]
        return {DATE_PARAM: str(self.cutoff), **(given or {})}

    @property
    def fitted_scenario(self) -> str:
        """The name of the scenario that the observations describe."""
        return self.scenario or next(iter(self.programs.model.scenarios))

    @property
    def known_names(self) -> tuple[str, ...]:
        """The names in `known`, each of which must be a param."""
        return require_names(self.known or None, self.programs.model.params, "param")

    @cached_property
    def _simulation(self) -> Simulation:
        """A simulation of the whole spec, which is never run."""
        request = make_request(self.programs.model, self.fitted_scenario, self.engine, self.params)
        return Simulation(self.programs, replace(request, keep=()))

    @property
    def grid(self) -> TimeGrid:
        """The times of the whole run."""
        return self._simulation.grid

    @property
    def values(self) -> Values:
        """The definitions of the whole spec, with the params and in the fitted scenario."""
        return self._simulation.scenarios[0].values

    @cached_property
    def all_rows(self) -> dict[str, Rows]:
        """The rows of each observation, including the later ones."""
        evaluate, timeline = Evaluator(self.values), self.cutoff.timeline
        if timeline.dated and DATE_PARAM in upstream(self.values, [timeline.start]):
            for each in (each for each in self.programs.model.observations.values() if not each.data.dated):
                raise make_error("until-numbered-rows", each.span, name=each.name)
        return {
            name: Rows(each, self.grid, float(evaluate(each.covering).flat[0]) if each.covering else None)
            for name, each in self.programs.model.observations.items()
        }

    @cached_property
    def known_rows(self) -> dict[str, Rows]:
        """The rows that are complete at the cutoff, for each observation that has any.

        It is an error if there are none, or if the run starts later.
        """
        known = {name: rows.known_data(self.cutoff) for name, rows in self.all_rows.items()}
        # The first of some running totals is no observation.
        least = {name: 1 + rows.observation.is_cumulative for name, rows in self.all_rows.items()}
        kept = {name: data for name, data in known.items() if len(data.values) >= least[name]}
        if not kept or self.cutoff.time < self.grid.start + TOLERANCE:
            first = next(iter(self.all_rows.values())).observation
            raise make_error("until-no-rows", first.span, date=self.cutoff, name=first.name)
        return {name: self.all_rows[name].with_data(data) for name, data in kept.items()}

    def spec(self, rows: Mapping[str, Rows], end: float, is_quiet: bool = False) -> CheckedModel:
        """Return the spec with these rows as its observations, with no later inputs, and with `time` ending at `end`.

        Unless `is_quiet`, it warns of the inputs that it has held back, and of those that it cannot hold back.
        """
        whole, cutoff, known = self.programs.model, self.cutoff, self.known_names
        observed = {
            each: upstream(self.values, each.observation.likelihood.arguments.values())
            for each in self.all_rows.values()
            if not each.observation.target
        }
        series = KnownSeries(cutoff, end, self.grid, frozenset(known), observed)
        spec = check(whole.sources[0], replace(whole.scope.files, series_filter=series))
        assert spec.timeline is not None
        # Whatever is stored under the digests, such as a checkpoint, must not serve another date.
        mark = " ".join([f" until {cutoff.describe(end - cutoff.timeline.dated)} as of {cutoff}", *known])
        spec = replace(
            spec,
            timeline=replace(spec.timeline, end=ex.number(end).at(spec.timeline.end.span)),
            observations={
                name: replace(spec.observations[name], data=each.observation.data)
                for name, each in rows.items()
            },
            tables=tuple(replace(use, digest=use.digest + mark) for use in spec.tables),
        )
        if not is_quiet:
            self._warn(spec, series)
        return spec

    def _warn(self, spec: CheckedModel, series: KnownSeries) -> None:
        """Issue the warnings about later inputs, other than those that only costs and outputs read."""
        roots = dynamic_expressions(spec)
        for values in self.scenario_values(spec, spec.scenarios):
            used = upstream(values, roots) - series.known
            found = [*series.warnings.items(), *hindsight_warnings(spec, values, self.cutoff)]
            warn_all((warning for name, warning in found if name in used), spec)

    def scenario_values(self, spec: CheckedModel, scenarios: Iterable[str]) -> list[Values]:
        """Return the definitions of a result of `spec` in each of these scenarios, with the params."""
        base = apply_overrides(spec, param_values(spec, self.params, 1)[0].items())
        return [apply_overrides(spec, spec.scenarios[name].overrides, base) for name in scenarios]

    def check_filter(self, seed: int, particles: int) -> None:
        """Filter the data up to the cutoff once, for the warnings about them and about the filter's size."""
        spec = self.spec(self.known_rows, min(self.cutoff.time, self.grid.end), is_quiet=True)
        request = fit_request(spec, self.fitted_scenario, self.engine, params=self.params, seed=seed)
        log_likelihood(Programs(spec), request, particles)

    def fit(self, fitter: Fitter, seed: int, is_quiet: bool = False) -> Fit:
        """Return the fit to the data up to the cutoff. `is_quiet` is as for `spec`.

        The cells of a walk that no data reach are not sampled, but are drawn onward from the others with `seed`.
        """
        grid, end = self.grid, min(self.cutoff.time, self.grid.end)
        spec = self.spec(self.known_rows, end, is_quiet)
        (values,) = self.scenario_values(spec, [self.fitted_scenario])
        last = grid.snapped(
            np.array([min(end, rows.periods.ends[-1]) for rows in self.known_rows.values()])
        ).max()
        reach = {walk.name: WalkReads(spec, values, walk).reach(grid.start, last) for walk in walks(spec)}
        reach = {name: count for name, count in reach.items() if count < spec.definitions[name].by[-1].size}
        fit = fitter(with_sampled_cells(spec, reach), self.params)
        random = np.random.default_rng([seed, *b"walks"])
        names = ("posterior", "prior") if reach else ()
        onward = {name: continued(fit.groups[name], spec, values, reach, random) for name in names}
        groups = {**fit.groups, **onward}
        # These were computed before the walks were continued.
        computed = (str(name) for name, each in groups["posterior"].items() if "computed" in each.attrs)
        stale = [name for name in computed if upstream(values, [values[name]]) & reach.keys()]
        groups |= {name: groups[name].drop_vars(stale) for name in onward}
        groups["convergence"] = groups["convergence"].drop_sel(param=stale)
        return replace(fit, groups=groups, about={**fit.about, "until": str(self.cutoff)})
