"""Runs a model's scenarios on many parameter sets, batched in SIMD lanes, and keeps only the final outcomes."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiloom.analysis import comparators, early_costs
from epiloom.analysis.exact_ties import equate_ties
from epiloom.analysis.final_values import Coverage, FinalValues, OnChunk, Period, describe_window
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes, scalar_values
from epiloom.analysis.work import work_of_one_run
from epiloom.compiler.common.diagnostics import diagnostic, listing
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream, walk_definitions
from epiloom.runtime.results.dataset import in_unit, provenance, units_of
from epiloom.runtime.simulation.discounting import Discounting
from epiloom.runtime.simulation.driver import ResultChunk, Simulation
from epiloom.runtime.simulation.output_time_warnings import new_terms
from epiloom.runtime.simulation.param_display import map_runs, run_count
from epiloom.runtime.simulation.param_values import bad_request, base_name
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request import Request, is_random, overridden_params, require_integer
from epiloom.runtime.simulation.request_warnings import identical_runs_warning, request_warnings
from epiloom.runtime.simulation.run_errors import warn, warn_all

Params = Mapping[str, Expr]


class ScenarioRunner:
    """The set-up that every analysis shares: the scenarios, their comparators, the costs that count and the request.

    `default_runs` is the number of runs of each parameter set on a random engine, if `options` does not give one.
    """

    def __init__(self, programs: Programs, options: RunOptions, default_runs: int = 1) -> None:
        self.programs, self.model, self.against = programs, programs.model, options.against
        model, runs = self.model, options.runs
        request = replace(options, runs=1).request(model)
        self.lines = None if options.costs is None else comparators.cost_lines(model, options.costs)
        outputs = default_outputs(model) if options.keep is None else request.keep
        kept = tuple(dict.fromkeys([*outputs, *(self.lines or ()), *model.totals]))
        if not kept:
            raise bad_request("the spec has nothing to report", "add an `output`")
        self.request = replace(request, keep=kept)
        self.traits, self.is_random = ENGINES[request.engine], is_random(model, request)
        runs = default_runs if runs is None else require_integer("runs", runs, 1)
        if options.runs is not None and runs > 1 and not self.is_random and request.runs == 1:
            warn(identical_runs_warning(model, request, runs), model)
        #: Whether the costs before the window have been warned of, since a search runs many times.
        self._has_warned = False
        #: The number of runs of each parameter set.
        self.runs = runs if self.is_random else 1
        self.comparators = comparators.comparators(model, request.scenarios, self.against)

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios that are run."""
        return self.request.scenarios

    @property
    def base(self) -> Values:
        """The value of every definition with the caller's params applied, before any scenario."""
        return apply_overrides(self.model, self.request.params.items())

    @property
    def counted_lines(self) -> tuple[str, ...]:
        """The names of the cost lines that count: those that the caller chose, or else all."""
        return self.lines or comparators.cost_lines(self.model, None)

    def for_decision(self, group: Sequence[str]) -> "ScenarioRunner":
        """Return a copy of this runner for the scenarios in `group`, whose first is the comparator."""
        part = copy.copy(self)
        part.request, part.against = replace(self.request, scenarios=tuple(group)), group[0]
        part.comparators = comparators.comparators(self.model, group, group[0])
        return part

    def use_posterior(self, source: Any, count: int) -> None:
        """Set the fitted params to `count` joint draws from a fit or its file, except those that the caller has set."""
        from epiloom.inference.posterior import with_draws

        params = with_draws(self.model, self.request.params, source, count, self.request.settings.seed)
        self.require_param_sets(count)
        self.request = replace(self.request, params=params, runs=count)

    def checked_wtp(self, wtp: float | None) -> float | None:
        """Validate an optional willingness to pay, which only a spec with costs and health can use."""
        if wtp is not None:
            from epiloom.economics.validate import threshold

            wtp = threshold(wtp)
            comparators.require_effect(self.model)
        return wtp

    def require_param_sets(self, count: int) -> None:
        """Raise an error unless the caller's params have either one value each, or `count` values."""
        if self.request.runs not in (1, count):
            expected = "one value" if count == 1 else f"one value, or one for each of the {count} draws"
            raise bad_request(f"each of `params` takes {expected}, not {self.request.runs}")

    def warn_before_running(self, varied: Iterable[str] = (), param_sets: int = 1) -> None:
        """Raise the warnings that follow from the request, such as for stand-in inputs or an overridden `varied` param.

        `param_sets` is the number of parameter sets over which results are averaged.
        """
        model, request = self.model, self.request
        warnings = request_warnings(model, request)
        warnings += comparators.lints(model, request, self.against, self.runs * max(param_sets, request.runs))
        for name in dict.fromkeys(varied):
            if overriding := [scenario for scenario in self.interventions if self.overrides(scenario, name)]:
                warnings += [diagnostic("varied-overridden", None, name=name, scenarios=listing(overriding))]
            warnings += Discounting(model, self.base).warnings_for_varying(name)
        warn_all(warnings, model)

    @property
    def interventions(self) -> Sequence[str]:
        """The scenarios that have a comparator, or all if none has. A comparator may override params on purpose."""
        return [name for name, comparator in self.comparators.items() if comparator] or self.scenarios

    def warn_of_last_interval(self, outcomes: Outcomes, outcome: str | None = None) -> None:
        """Warn of an output with `new`, whose final value could be mistaken for a total.

        That value covers only the last output interval. If `outcome` names an output, only that one is examined.
        Otherwise every output is, provided that some scenario has a comparator, and no warning is given where other
        outputs total the same flows over the window.
        """
        model, coverage = self.model, outcomes.coverage
        if outcome is None and not any(self.comparators.values()):
            return
        periods = coverage.periods
        outputs = {name: model.definitions[name].value for name in periods if name in model.definitions}
        totals = [outputs[name] for name in outputs if periods[name] in (Period.WINDOW, Period.ARRIVALS)]
        nodes = (node for value in totals for node in walk_definitions(model, value, [Op.PEAK]))
        summed = {node for node in nodes if node.op is Op.FLOW}
        for name, value in outputs.items():
            for count in new_terms(model, value)[:1]:
                flows = {node for node in walk_definitions(model, count) if node.op is Op.FLOW}
                if name == base_name(outcome) if outcome else not (flows and flows <= summed):
                    row = coverage.last_row or "row"
                    warn(diagnostic("last-row-outcome", count.span, name=name, row=row), model)

    def notes(self, outcomes: Outcomes, outputs: Iterable[str] | None = None) -> list[str]:
        """Return sentences on the window, on `outputs` (by default, all) that cover another period, and on omitted
        costs.
        """
        sentences = outcomes.coverage.sentences(outputs)
        lines = comparators.cost_lines(self.model, None)
        if left_out := [line for line in lines if line not in self.counted_lines]:
            sentences.append(f"The costs leave out {listing(left_out, most=40)}.")
        return sentences

    def overrides(self, scenario: str, param: str) -> bool:
        """Return whether a scenario gives a param a value that does not depend on the param's value in the spec."""
        return param in overridden_params(self.model, scenario)

    def provenance(self) -> dict[str, Any]:
        """Return the record of how the results were made, which is saved with them."""
        simulation = Simulation(self.programs, self.request)
        record = provenance(simulation) | {"runs": self.runs}
        if self.model.accounting.window is not None and (window := describe_window(simulation)):
            record["window"] = window
        return record | ({"costs": ", ".join(self.lines)} if self.lines else {})

    def run(
        self,
        varied: Mapping[str, Params],
        param_sets: int,
        paired: bool = False,
        watch: OnChunk | None = None,
        title: str = "Running",
    ) -> Outcomes:
        """Run every scenario on each of `param_sets` parameter sets, and return the final outcomes.

        `varied` gives, by scenario, the params that have a value for each set. With `paired`, all sets use common
        random numbers, so that they differ by their params alone. `watch` receives each chunk with all its output
        times, and `title` labels the progress bar.
        """
        shape = len(self.scenarios), param_sets * self.runs
        values: dict[str, Array] = {}
        units: dict[str, str] = {}
        done, coverage, early = 0, None, np.zeros(shape)
        with progress_bar(title) as progress:

            def advance(jobs: int, _of: int) -> None:
                """Report the progress of one request as part of the whole."""
                if progress is not None:
                    progress(done + jobs, shape[0] * shape[1])

            for request, first in self._requests(varied, param_sets, paired, watch is not None):
                simulation = Simulation(self.programs, request)
                finals = FinalValues(simulation, self.lines)
                coverage = coverage.merged(finals.coverage) if coverage else finals.coverage
                for chunk in finals.chunks(advance, watch):
                    rows = [self.scenarios.index(name) for name in chunk.scenarios]
                    columns = slice(first + chunk.runs.start, first + chunk.runs.stop)
                    for name, unit, scalar in self._scalar_finals(simulation, chunk):
                        if name not in values:
                            values[name], units[name] = np.empty(shape), unit
                        values[name][rows, columns] = scalar
                    if early_costs.EARLY_COST in chunk.values:
                        early[rows, columns] = chunk.values[early_costs.EARLY_COST][:, :, -1]
                done += request.runs * len(request.scenarios)
        if self.traits.is_ode and self.model.timeline is not None and len(self.scenarios) > 1:
            inputs = [self.scenario_values(name, varied.get(name)) for name in self.scenarios]
            equate_ties(self.model, inputs, values, self.request.settings.rtol)
        if self.lines is not None:
            values["cost"] = np.sum([values[line] for line in self.lines], axis=0)
        if early.any() and not self._has_warned:
            for warning in early_costs.lints(self.model, self.comparators, early, values["cost"]):
                self._has_warned = True
                warn(warning, self.model)
        by_set = {name: flat.reshape(shape[0], param_sets, self.runs) for name, flat in values.items()}
        return Outcomes(self.model, self.scenarios, by_set, units, coverage or Coverage())

    def scenario_values(self, scenario: str, varied: Params | None = None) -> Values:
        """Return the value of every definition in a scenario, with the caller's params and `varied` applied."""
        base = apply_overrides(self.model, {**self.request.params, **(varied or {})}.items())
        return apply_overrides(self.model, self.model.scenarios[scenario].overrides, base)

    def work(self) -> float:
        """Return the work of one run of one scenario, in cells times steps, which is the same on every machine."""
        return work_of_one_run(Simulation(self.programs, self.request))

    def _scalar_finals(self, simulation: Simulation, chunk: ResultChunk) -> Iterator[tuple[str, str, Array]]:
        """Yield the name, unit and values of each final scalar in a chunk. The values have shape (scenario, run)."""
        for result in (result for result in simulation.results if result.name in chunk.values):
            unit, scale = units_of(result, self.model)
            finals = in_unit(chunk.values[result.name][:, :, -1], result, scale, simulation.grid.start)
            for name, values in scalar_values(self.model, result, finals).items():
                yield name, unit, values

    def _requests(
        self, varied: Mapping[str, Params], param_sets: int, paired: bool, together: bool
    ) -> Iterator[tuple[Request, int]]:
        """Yield the requests that cover all scenarios and parameter sets, each with the index of its first run.

        Scenarios with the same params share a request. Unless `together` is true, each set has its own request if
        the sets need common random numbers or differ in their times.
        """
        groups: dict[frozenset[tuple[str, Expr]], list[str]] = {}
        for name in self.scenarios:
            groups.setdefault(frozenset(varied.get(name, {}).items()), []).append(name)
        for names in groups.values():
            params = {**self.request.params, **varied.get(names[0], {})}
            request = replace(self.request, scenarios=tuple(names), params=params)
            if together or not ((paired and self.traits.is_random) or self._varies_times(params)):
                if self.runs > 1:
                    params = {n: map_runs(v, lambda a: a.repeat(self.runs, 0)) for n, v in params.items()}
                yield replace(request, params=params, runs=param_sets * self.runs), 0
                continue
            for index in range(param_sets):
                single = {n: map_runs(v, lambda a: a[[index]]) for n, v in params.items()}  # noqa: B023
                settings = replace(request.settings, seed=request.settings.seed + (0 if paired else index))
                yield replace(request, params=single, runs=self.runs, settings=settings), index * self.runs

    def _varies_times(self, params: Params) -> bool:
        """Return whether the parameter sets differ in start, end, step or output times, which runs in a batch must
        share.
        """
        values = apply_overrides(self.model, params.items())
        return any(run_count(values[name]) > 1 for name in self.time_inputs(values))

    def time_inputs(self, values: Values) -> set[str]:
        """Return the definitions that determine the start, end, step and output times of a run."""
        if (timeline := self.model.timeline) is None:
            return set()
        return upstream(values, filter(None, (timeline.start, timeline.end, timeline.step, timeline.report)))


def default_outputs(model: CheckedModel) -> list[str]:
    """Return what an analysis reports by default: the outputs, or the states if there are no outputs or totals."""
    return list(model.outputs or (() if model.totals else model.states))
