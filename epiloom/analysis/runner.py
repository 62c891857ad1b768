"""Runs a model's scenarios at many points, side by side in lanes, and keeps only how they end."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiloom.analysis import comparators, early_costs
from epiloom.analysis.exact_ties import equate_twins
from epiloom.analysis.final_values import Coverage, FinalValues, Period, Watcher, window_in_words
from epiloom.analysis.messages import bad_request, warn_all
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes, scalars
from epiloom.analysis.work import work_of_one_run
from epiloom.compiler.common.diagnostics import diagnostic, listing
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.economics.validate import threshold
from epiloom.runtime.results.dataset import provenance, units_of
from epiloom.runtime.simulation.discounting import Discounting
from epiloom.runtime.simulation.driver import Programs, Request, ResultChunk, Simulation
from epiloom.runtime.simulation.output_time_warnings import new_terms, walk_definitions
from epiloom.runtime.simulation.param_display import rearranged, run_count
from epiloom.runtime.simulation.param_values import base_name
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request import is_random, overridden_params, require_integer
from epiloom.runtime.simulation.request_warnings import identical_runs_warning, request_warnings
from epiloom.runtime.simulation.run_errors import warn

Params = Mapping[str, Expr]


class ScenarioRunner:
    """What every analysis starts from: scenarios, their comparators, the costs that count, and settings."""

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
        if (
            runs is not None
            and require_integer("runs", runs, 1) > 1
            and not self.is_random
            and request.runs == 1
        ):
            warn(identical_runs_warning(model, request, runs), model)
        runs = default_runs if runs is None else int(runs)
        #: Whether the costs before the window have been warned of, since a search runs many times.
        self._has_warned = False
        #: Runs at each point.
        self.runs = runs if self.is_random else 1
        self.comparators = comparators.comparators(model, request.scenarios, self.against)

    @property
    def scenarios(self) -> tuple[str, ...]:
        return self.request.scenarios

    @property
    def base(self) -> Values:
        """Every definition, with the caller's settings."""
        return apply_overrides(self.model, self.request.params.items())

    @property
    def counted_lines(self) -> tuple[str, ...]:
        """The names of the cost lines that count: those that the caller chose, or else all."""
        return self.lines or comparators.cost_lines(self.model, None)

    def of(self, group: Sequence[str]) -> "ScenarioRunner":
        """The same study of only a comparator and its rivals."""
        part = copy.copy(self)
        part.request, part.against = replace(self.request, scenarios=tuple(group)), group[0]
        part.comparators = comparators.comparators(self.model, group, group[0])
        return part

    def use_posterior(self, source: Any, count: int) -> None:
        """Joint draws from a fit take the place of the fitted params, unless the caller has set them."""
        from epiloom.inference.posterior import with_draws

        params = with_draws(self.model, self.request.params, source, count, self.request.settings.seed)
        self.require_points(count)
        self.request = replace(self.request, params=params, runs=count)

    def checked_wtp(self, wtp: float | None) -> float | None:
        """Validate an optional willingness to pay, which only a spec with costs and health can use."""
        if wtp is not None:
            wtp = threshold(wtp)
            comparators.effect_name(self.model)
        return wtp

    def require_points(self, count: int) -> None:
        if self.request.runs not in (1, count):
            wanted = "one value" if count == 1 else f"one value, or one for each of the {count} draws"
            raise bad_request(f"each of `params` takes {wanted}, not {self.request.runs}")

    def remark(self, varied: Iterable[str] = (), points: int = 1) -> None:
        """Warns of stand-in inputs, of varied params that a scenario holds still, and the like.

        `points` is the number of parameter sets over which results are averaged.
        """
        model, request = self.model, self.request
        found = request_warnings(model, request)
        found += comparators.lints(model, request, self.against, self.runs * max(points, request.runs))
        for name in dict.fromkeys(varied):
            if holders := [scenario for scenario in self.rivals if self.holds(scenario, name)]:
                found.append(diagnostic("varied-overridden", None, name=name, scenarios=listing(holders)))
            found += Discounting(model, self.base).warnings_for_varying(name)
        warn_all(found, model)

    @property
    def rivals(self) -> Sequence[str]:
        """The scenarios that have a comparator, if any has. A comparator is meant to hold some params still."""
        return [name for name, comparator in self.comparators.items() if comparator] or self.scenarios

    def remark_on_last_rows(self, endings: Outcomes, outcome: str | None = None) -> None:
        """Warns of an output with `new` that would pass for a total: the `outcome`, or without one, any whose
        differences are shown with no total of the same flows beside them."""
        model, coverage = self.model, endings.coverage
        if outcome is None and not any(self.comparators.values()):
            return
        periods = coverage.periods
        outputs = {name: model.definitions[name].value for name in periods if name in model.definitions}
        totals = [outputs[name] for name in outputs if periods[name] in (Period.WINDOW, Period.ARRIVALS)]
        summed = {
            each
            for value in totals
            for each in walk_definitions(model, value, [Op.PEAK])
            if each.op is Op.FLOW
        }
        for name, value in outputs.items():
            for count in new_terms(model, value)[:1]:
                flows = {each for each in walk_definitions(model, count) if each.op is Op.FLOW}
                if name == base_name(outcome) if outcome else not (flows and flows <= summed):
                    row = coverage.last_row or "row"
                    warn(diagnostic("last-row-outcome", count.span, name=name, row=row), model)

    def notes(self, endings: Outcomes, outputs: Iterable[str] | None = None) -> list[str]:
        """Sentences on the window, on the `outputs` (by default, all) that differ from it, and on costs left out."""
        found = endings.coverage.sentences(outputs)
        lines = comparators.cost_lines(self.model, None)
        if left_out := [line for line in lines if line not in self.counted_lines]:
            found.append(f"The costs leave out {listing(left_out, most=40)}.")
        return found

    def holds(self, scenario: str, param: str) -> bool:
        """Whether a scenario gives a param a value that owes nothing to the spec's own."""
        return param in overridden_params(self.model, scenario)

    def provenance(self) -> dict[str, Any]:
        simulation = Simulation(self.programs, self.request)
        record = provenance(simulation) | {"runs": self.runs}
        if self.model.accounting.window is not None and (window := window_in_words(simulation)):
            record["window"] = window
        return record | ({"costs": ", ".join(self.lines)} if self.lines else {})

    def run(
        self,
        varied: Mapping[str, Params],
        points: int,
        paired: bool = False,
        watch: Watcher | None = None,
        title: str = "Running",
    ) -> Outcomes:
        """`varied` gives each scenario the params that have a value for each point.

        With `paired`, all points meet the same chance events, so that they differ by their params alone.
        """
        shape = len(self.scenarios), points * self.runs
        values: dict[str, Array] = {}
        units: dict[str, str] = {}
        done, coverage, early = 0, None, np.zeros(shape)
        with progress_bar(title) as progress:

            def advance(jobs: int, _of: int) -> None:
                if progress is not None:
                    progress(done + jobs, shape[0] * shape[1])

            for request, first in self._requests(varied, points, paired, watch is not None):
                simulation = Simulation(self.programs, request)
                finals = FinalValues(simulation, self.lines)
                coverage = coverage.merged(finals.coverage) if coverage else finals.coverage
                for piece in finals.pieces(advance, watch):
                    rows = [self.scenarios.index(name) for name in piece.scenarios]
                    columns = slice(first + piece.runs.start, first + piece.runs.stop)
                    for name, unit, ends in self._ends(simulation, piece):
                        if name not in values:
                            values[name], units[name] = np.empty(shape), unit
                        values[name][rows, columns] = ends
                    if early_costs.EARLY_COST in piece.values:
                        early[rows, columns] = piece.values[early_costs.EARLY_COST][:, :, -1]
                done += request.runs * len(request.scenarios)
        if self.traits.is_ode and self.model.timeline is not None and len(self.scenarios) > 1:
            inputs = [self.scenario_values(name, varied.get(name)) for name in self.scenarios]
            equate_twins(self.model, inputs, values, self.request.settings.rtol)
        if self.lines is not None:
            values["cost"] = np.sum([values[line] for line in self.lines], axis=0)
        if early.any() and not self._has_warned:
            for each in early_costs.lints(self.model, self.comparators, early, values["cost"]):
                self._has_warned = True
                warn(each, self.model)
        by_point = {name: each.reshape(shape[0], points, self.runs) for name, each in values.items()}
        return Outcomes(self.model, self.scenarios, by_point, units, coverage or Coverage())

    def scenario_values(self, scenario: str, varied: Params | None = None) -> Values:
        base = apply_overrides(self.model, {**self.request.params, **(varied or {})}.items())
        return apply_overrides(self.model, self.model.scenarios[scenario].overrides, base)

    def work(self) -> float:
        """Of one run of one scenario, in cells times steps. Unlike a clock, it is the same on every machine."""
        return work_of_one_run(Simulation(self.programs, self.request))

    def _ends(self, simulation: Simulation, piece: ResultChunk) -> Iterator[tuple[str, str, Array]]:
        for result in (result for result in simulation.results if result.name in piece.values):
            unit, scale = units_of(result, self.model)
            ends = piece.values[result.name][:, :, -1] - simulation.grid.start * (result.dimension == DATE)
            for name, each in scalars(self.model, result, ends / scale).items():
                yield name, unit, each

    def _requests(
        self, varied: Mapping[str, Params], points: int, paired: bool, together: bool
    ) -> Iterator[tuple[Request, int]]:
        """Each with the place of its first run."""
        alike: dict[frozenset[tuple[str, Expr]], list[str]] = {}
        for name in self.scenarios:
            alike.setdefault(frozenset(varied.get(name, {}).items()), []).append(name)
        for names in alike.values():
            params = {**self.request.params, **varied.get(names[0], {})}
            request = replace(self.request, scenarios=tuple(names), params=params)
            if together or not ((paired and self.traits.is_random) or self._moves_the_clock(params)):
                if self.runs > 1:
                    params = {n: rearranged(v, lambda a: a.repeat(self.runs, 0)) for n, v in params.items()}
                yield replace(request, params=params, runs=points * self.runs), 0
                continue
            for point in range(points):
                one = {n: rearranged(v, lambda a: a[[point]]) for n, v in params.items()}  # noqa: B023
                settings = replace(request.settings, seed=request.settings.seed + (0 if paired else point))
                yield replace(request, params=one, runs=self.runs, settings=settings), point * self.runs

    def _moves_the_clock(self, params: Params) -> bool:
        """Runs in lanes share their rows, so points that differ in horizon or step go one by one."""
        values = apply_overrides(self.model, params.items())
        return any(run_count(values[name]) > 1 for name in self.clock_inputs(values))

    def clock_inputs(self, values: Values) -> set[str]:
        """The definitions that set the start, end, step and rows of a run."""
        if (timeline := self.model.timeline) is None:
            return set()
        return upstream(values, filter(None, (timeline.start, timeline.end, timeline.step, timeline.report)))


def default_outputs(model: CheckedModel) -> list[str]:
    """Return what an analysis reports by default: the outputs, or the states if there are no outputs or totals."""
    return list(model.outputs or (() if model.totals else model.states))
