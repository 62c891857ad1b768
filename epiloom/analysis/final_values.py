"""Computes the one final value of each variable that an analysis reports, and the period that this value covers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from epiloom.analysis import comparators, early_costs
from epiloom.analysis.early_costs import EARLY_COST, early_cost
from epiloom.analysis.options import RunOptions
from epiloom.analysis.window import ValueKind, WindowedOutputs
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Dependence, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.semantics.overrides import walk_definitions
from epiloom.runtime.results.dataset import to_dataset
from epiloom.runtime.simulation.driver import Progress, ResultChunk, Simulation
from epiloom.runtime.simulation.output_time_warnings import describe_interval, new_terms
from epiloom.runtime.simulation.param_display import start_evaluator
from epiloom.runtime.simulation.param_values import base_name
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request_warnings import request_warnings
from epiloom.runtime.simulation.run_errors import warn_all
from epiloom.runtime.simulation.time_grid import distinct_times

if TYPE_CHECKING:
    import xarray as xr

#: A callback that receives each chunk of results, with all its output times.
OnChunk = Callable[[Simulation, ResultChunk], None]
_VARIES = "of `evaluate`, which differs from one scenario or run to another"


class Period(StrEnum):
    """The period that a final value covers. Without `evaluate`, the window is the whole run."""

    WINDOW = "window"
    #: The window, for a state: those who entered it, and not those who were in it before.
    ARRIVALS = "arrivals"
    #: The instant at which the window closes.
    CLOSE = "close"
    #: The same instant, but the value includes a running total from before the window.
    SINCE_START = "since_start"
    #: The last output interval of the window, as `new` gives it.
    LAST_ROW = "last_row"


@dataclass(frozen=True)
class Coverage:
    """The periods that the final values cover, and the text that describes them to a reader."""

    #: The window as text, such as "from 2021-02-01 to 2021-12-01", or "" if it is the whole run.
    window: str = ""
    #: The period of each kept name, except weights, totals and values that are fixed for the run.
    periods: Mapping[str, Period] = field(default_factory=dict)
    #: The length of the window's last output interval, such as "4 days". It is empty where that varies.
    last_row: str = ""

    def merged(self, other: "Coverage") -> "Coverage":
        """Return the coverage of two simulations together. A period other than the whole window takes precedence."""
        exceptions = {name: period for name, period in self.periods.items() if period is not Period.WINDOW}
        return Coverage(
            self.window if self.window == other.window else _VARIES,
            {**self.periods, **other.periods, **exceptions},
            self.last_row if self.last_row == other.last_row else "",
        )

    def period(self, name: str) -> Period | None:
        """Return the period of a variable or of one of its cells, or None if it has none."""
        return self.periods.get(base_name(name))

    def label(self, name: str) -> str:
        """Return a few words for a value that does not cover the whole window, such as "at the end"; otherwise ""."""
        return {
            Period.ARRIVALS: "new in the window",
            Period.CLOSE: "at the window's close" if self.window else "at the end",
            Period.SINCE_START: "since the start of the run",
            Period.LAST_ROW: f"last {self.last_row or 'row'} only",
        }.get(self.period(name) or Period.WINDOW, "")

    def sentences(self, names: Iterable[str] | None = None) -> list[str]:
        """Return sentences on the window, and on those of `names` (by default, all) that cover some other period."""
        kept = list(dict.fromkeys(base_name(name) for name in (self.periods if names is None else names)))
        span = "the window" if self.window else "the run"
        meanings = {
            Period.ARRIVALS: "only those who entered a state during the window, and not those there before",
            Period.CLOSE: f"the value at the end of {span}"
            + ", and not the change within it" * bool(self.window),
            Period.SINCE_START: "the value at the end of the window, but counting from the start of the run, "
            "because the part within the window cannot be separated",
            Period.LAST_ROW: f"only the last {self.last_row or 'row'} of {span}, and not a total",
        }
        lines = [f"Results are of the window {self.window}."] * bool(self.window)
        for period, meaning in meanings.items():
            if group := [name for name in kept if self.periods.get(name) is period]:
                lines.append(f"{listing(group, most=40)} {'gives' if len(group) == 1 else 'give'} {meaning}.")
        return lines


def window_times(simulation: Simulation) -> dict[str, tuple[Array, Array]]:
    """Return, by scenario, the times at which the window opens and closes, snapped to the engine's steps.

    Each array has a time in days for each run, or one for all runs.
    """
    grid, window, by_scenario = simulation.grid, simulation.model.accounting.window, {}
    for scenario in simulation.scenarios:
        evaluate = start_evaluator(simulation.model, scenario.values)
        times = [evaluate(time)[:, 0] for time in window] if window else np.array([[grid.start], [grid.end]])
        # A window that leaves the run is refused when the run starts.
        opens, closes = (grid.snapped(np.nan_to_num(time).clip(grid.start, grid.end)) for time in times)
        by_scenario[scenario.name] = opens, closes
    return by_scenario


def _all_window_times(times: Mapping[str, tuple[Array, Array]]) -> Array:
    """Join the `window_times` of all scenarios into one array. Row 0 has the opening times, and row 1 the closing."""
    return np.concatenate([np.broadcast_arrays(*pair) for pair in times.values()], axis=1)


def describe_window(simulation: Simulation) -> str:
    """Return the window as text, such as "from 2021-02-01 to 2021-12-01", or "" if it is the whole run."""
    grid = simulation.grid
    opens, closes = _all_window_times(window_times(simulation))
    end, tolerance = grid.snapped(np.array(grid.end)), grid.time_tolerance
    if opens.max() <= grid.start + tolerance and closes.min() >= end - tolerance:
        return ""
    if max(np.ptp(opens), np.ptp(closes)) > tolerance:
        return _VARIES
    return "from " + " to ".join(grid.describe(time).removeprefix("t = ") for time in (opens[0], closes[0]))


class FinalValues:
    """Runs a simulation for its final values, in which outputs cover the same window as costs and health.

    If the window opens after the start, the results also have `EARLY_COST`, which is the cost of `lines` (by
    default, all) before the window.
    """

    def __init__(self, simulation: Simulation, lines: Sequence[str] | None = None) -> None:
        self.simulation, self.coverage, self._lines = simulation, Coverage(), lines
        self._early: dict[str, Expr] = {}
        #: The expression that is reported in place of a kept name, where the window needs another.
        self._windowed: dict[str, Expr] = {}
        #: Each variable that is read when the window closes, with its value.
        self._at_close: dict[str, Expr] = {}
        self._reads_rows = False
        if simulation.model.timeline is not None:
            self._times = window_times(simulation)
            self._classify_outputs(simulation.model, describe_window(simulation))

    def _classify_outputs(self, model: Model, window: str) -> None:
        """Decide for each kept name which expression to report and when to read it, and set `coverage`."""
        simulation, grid, periods = self.simulation, self.simulation.grid, {}
        changing = {name for scenario in simulation.scenarios for name in scenario.changing}
        outputs = WindowedOutputs(model, changing, bool(window))
        opens_late = any(opens.max() > grid.start + grid.time_tolerance for opens, _ in self._times.values())
        for name in (name for name in simulation.request.keep if name not in (*model.weights, *model.totals)):
            kind, value = outputs.windowed(name)
            if kind is ValueKind.FIXED:
                continue
            if name in model.flows or (window and value != outputs.whole_run(name)):
                self._windowed[name] = value
            self._reads_rows |= bool(_terms(model, value, Op.NEW, Op.PEAK))
            if kind is not ValueKind.CUMULATIVE or value.reads & (Dependence.STATE | Dependence.OUTPUT_TIMES):
                self._at_close[name] = value
            if new_terms(model, value):
                periods[name] = Period.LAST_ROW
            elif kind is not ValueKind.LEVEL:
                arrivals = _entering_terms(model, value) - _entering_terms(model, outputs.whole_run(name))
                periods[name] = Period.ARRIVALS if opens_late and arrivals else Period.WINDOW
            else:
                has_history = _terms(model, value, Op.TOTAL, Op.PEAK)
                periods[name] = Period.SINCE_START if has_history and opens_late else Period.CLOSE
        if opens_late and (early := early_cost(model, self._lines)) is not None:
            self._early[EARLY_COST] = early
        self.coverage = Coverage(window, periods, self._last_interval())

    def _last_interval(self) -> str:
        """Return the length of the window's last output interval as text, or "" if it differs between runs or
        scenarios.
        """
        grid = self.simulation.grid
        opens, closes = _all_window_times(self._times)
        before = grid.output_times[np.maximum(grid.output_index(closes) - 1, 0)]
        lengths = closes - np.maximum(before, opens)
        return describe_interval(lengths[0]) if np.ptp(lengths) <= grid.time_tolerance else ""

    def chunks(self, progress: Progress | None = None, watch: OnChunk | None = None) -> Iterator[ResultChunk]:
        """Run the simulation, and yield chunks of final values. `watch` receives each chunk with all its output times.

        If two chunks have a value for the same variable, scenario and run, the later one is correct.
        """
        original = self.simulation
        extra = {_windowed_name(name): value for name, value in self._windowed.items()} | self._early
        for index, (times, names) in enumerate(self._passes(watch is not None)):
            simulation = Simulation(original.programs, replace(original.request, extra=extra, times=times))
            only_last = [-1] if watch is None and not self.coverage.window else None
            for chunk in simulation.chunks(None if index else progress, rows=only_last):
                if watch is not None and not index:
                    watch(original, chunk)
                finals = {name: self._final_value(simulation, chunk, name) for name in names}
                yield replace(chunk, values=finals)

    def _passes(self, is_watched: bool) -> list[tuple[Array, list[str]]]:
        """Return the simulations that are needed (one or two), each as its output times and the variables read
        from it.
        """
        model, grid = self.simulation.model, self.simulation.grid
        names = [*(result.name for result in self.simulation.results), *self._early]
        times = grid.output_times if is_watched or self._reads_rows else grid.output_times[-1:]
        others = [name for name, value in self._at_close.items() if not _terms(model, value, Op.NEW)]
        if not others:
            return [(times, names)]
        opens, closes = _all_window_times(self._times)
        # A peak that is taken over the output times needs one at each end of the window.
        ends = distinct_times(np.append(opens, closes) if self._reads_rows else closes)
        missing = ends[times[np.searchsorted(times, ends - grid.time_tolerance)] > ends + grid.time_tolerance]
        if len(missing) and (is_watched or len(others) < len(self._at_close)):
            # A further output time would cut short one of the intervals that `new` and the curves count over.
            return [(times, names), (np.append(times, missing), others)]
        return [(np.append(times, missing), names)]

    def collect(self, progress: Progress | None = None) -> ResultChunk:
        """Run the simulation, and return the final values of all scenarios and runs in one chunk."""
        return self.simulation.join_chunks(self.chunks(progress), 1)

    def _final_value(self, simulation: Simulation, chunk: ResultChunk, name: str) -> Array:
        """Return a variable's final value from a chunk, with shape (scenario, run, 1, *strata)."""
        values, grid = chunk.values[name], simulation.grid
        if name in self._windowed:
            axes = self._windowed[name].axes
            by = next(result.by for result in simulation.results if result.name == name)
            values = chunk.values[_windowed_name(name)].transpose(0, 1, 2, *(3 + axes.index(a) for a in by))
        if name not in self._at_close or not self.coverage.window:
            return values[:, :, -1:]
        runs = simulation.request.runs
        closes = np.array([np.broadcast_to(self._times[scenario][1], runs) for scenario in chunk.scenarios])
        rows = grid.output_index(closes[:, chunk.runs.start : chunk.runs.stop])
        return np.take_along_axis(values, rows.reshape(*rows.shape, *[1] * (values.ndim - 2)), axis=2)


def final_dataset(programs: Programs, options: RunOptions) -> "xr.Dataset":
    """Run the scenarios and their comparators, and return their final values as a dataset with one output time.

    The values cover the `evaluate` window where they can, and an output's attribute `period` says what it covers.
    Raises unless the spec has both costs and health.
    """
    model, against = programs.model, options.against
    comparators.require_effect(model)
    request = options.request(model)
    keep = dict.fromkeys([*(request.keep if options.keep else model.outputs), *model.weights, *model.totals])
    scenarios = comparators.with_comparators(model, request.scenarios, against)
    request = replace(request, scenarios=scenarios, keep=tuple(keep))
    warn_all(request_warnings(model, request), model)
    finals = FinalValues(Simulation(programs, request))
    warn_all(comparators.lints(model, request, against, request.runs), model)
    with progress_bar("Running") as progress:
        chunk = finals.collect(progress)
    if EARLY_COST in chunk.values:
        costs = chunk.values[EARLY_COST], chunk.values["cost"]
        warn_all(early_costs.lints(model, comparators.comparators(model, scenarios, against), *costs), model)
    results = to_dataset(finals.simulation, chunk, [-1])
    for name, period in finals.coverage.periods.items():
        results[name].attrs["period"] = period.value
    return results


def _terms(model: Model, value: Expr, *ops: Op) -> list[Expr]:
    """Return the nodes with one of these operations that an expression reads, directly or through definitions."""
    return [node for node in walk_definitions(model, value) if node.op in ops]


def _entering_terms(model: Model, value: Expr) -> set[Expr]:
    """Return the `entering(...)` terms that an expression reads."""
    return {node for node in _terms(model, value, Op.FLOW) if node.flow_ref.kind == "entering"}


def _windowed_name(name: str) -> str:
    """Return the name under which the simulation reports the windowed form of a variable. No spec can use it."""
    return f"{name} in window"
