"""One-way deterministic sensitivity analysis: each param in turn is set to its bounds, with the rest at base case."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis import comparators
from epiloom.analysis.comparators import one_decision
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Measure, Outcomes, choose_outcome, measure_name
from epiloom.analysis.runner import ScenarioRunner
from epiloom.analysis.thresholds import Trial, find_thresholds
from epiloom.compiler.common.diagnostics import diagnostic, listing, make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation import param_display as display
from epiloom.runtime.simulation.param_values import bad_request, cell_names, cells_as_expr, find_cells
from epiloom.runtime.simulation.priors import prior_of
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import require_names
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_RUNS = 50
MAX_DECISION_SIZE = 5
#: The numbers of steps, from base case to bound, in which the search for a decision threshold may scan.
_SCAN_STEPS = (16, 8, 4, 2)
_MAX_WORK = 5e9
# A random engine runs one parameter set at a time, and each set holds a value for every varied param.
_MAX_RANDOM_STEPS, _MAX_VALUES = 4, 2e7
#: The position of a `VariedParam` that each column of the results shows.
_POSITIONS = {"value": 0, "low_value": -1, "high_value": 1}


@dataclass(frozen=True)
class VariedParam:
    """One cell of a param that is varied.

    A position is -1 at its low bound, 0 at its base-case value and 1 at its high bound.
    """

    param: Definition
    cell: int
    #: The low, base-case and high values in base units: by scenario, and under None as the results show them.
    points: Mapping[str | None, Array]

    @property
    def name(self) -> str:
        """The name of the cell, such as `price` or `risk[old]`."""
        return cell_names(self.param)[self.cell]

    def at(self, position: float, scenario: str | None = None) -> float:
        """Return the value at a position, in base units, in a scenario or (with None) as the results show it."""
        return float(np.interp(position, (-1, 0, 1), self.points[scenario]))


#: A varied param and a position for it, from -1 to 1.
Setting = tuple[VariedParam, float]


@dataclass(frozen=True, eq=False, repr=False)
class DSAResult:
    """The result of `Model.dsa`: a one-way deterministic sensitivity analysis.

    Attributes:
        study: The runner of the analysis, a `ScenarioRunner`. It holds the checked model, the scenarios, their
            comparators and the settings of the runs.
        levers: The cells of params that were varied, each with its bounds.
        scenario: The scenario whose outcome is measured.
        against: Its comparator, or None if the outcome is not a comparison.
        outcome: The name of the outcome, such as `"icer"`.
        measure: The outcome's title and unit, and its value in the base case and then at each low and high bound.
        wtp: The willingness to pay, if one was given.
        table: A row for each param, widest `swing` first. It has the param's `value`, `low_value` and `high_value`
            in its `unit`, and the outcome at those bounds as `low` and `high`. With costs and health, it also has
            the status and the ICER at each bound.
        best: The scenario with the highest net benefit at `wtp` in the base case, or None without `wtp`.
        switches: The decision thresholds, at which another scenario becomes the best. The columns are `param`,
            `side`, `value`, `unit`, `best` and `shown` (the value as text). A param's rows run outward from its
            base-case value.
        notes: Sentences that say which period and which costs the outcome covers.
        left_out: Sentences that name the uncertain params which were not varied.
    """

    study: ScenarioRunner
    levers: Sequence[VariedParam]
    scenario: str
    against: str | None
    outcome: str
    measure: Measure
    wtp: float | None
    table: pd.DataFrame
    best: str | None
    switches: pd.DataFrame
    notes: Sequence[str] = ()
    left_out: Sequence[str] = ()

    @property
    def label(self) -> str:
        """The name of the outcome in words, with its unit."""
        return self.measure.label

    @property
    def base(self) -> float:
        """The value of the outcome in the base case."""
        return float(self.measure.values[0])

    @property
    def kind(self) -> str:
        """The kind of the outcome: `"own"` (a scenario's own amount), `"difference"`, `"icer"` or `"net_benefit"`."""
        return self.measure.kind

    def __repr__(self) -> str:
        return f"<DSAResult: {self.label} of {self.scenario}, base {self.base:.6g}>\n{self.table}"

    def written(self) -> pd.DataFrame:
        """Format the base-case value and the bounds of each param, with their units.

        Returns:
            A table of text with the columns `value`, `low_value` and `high_value`, in the order of `table`.
        """
        write = partial(display.format_value, self.study.model)
        columns = {
            key: {varied.name: write(varied.param, varied.at(position)) for varied in self.levers}
            for key, position in _POSITIONS.items()
        }
        return pd.DataFrame(columns).loc[self.table.index]

    def plot(self, most: int = 20, width: float = 7.5) -> "Figure":
        """Draw the tornado diagram.

        Args:
            most: The largest number of params to show.
            width: The width of the figure, in inches.

        Returns:
            A Matplotlib figure.
        """
        from epiloom import plots

        table = self.table[["low", "high"]].join(self.written())
        # The high value shows the unit, and leaving it off the low value gives the bars more room.
        table["low_value"] = [text.split(" ")[0] for text in table["low_value"]]
        mark = None
        if self.kind == "net_benefit":
            mark = 0.0, "break-even"
        elif self.kind == "icer" and self.wtp is not None:
            mark = self.wtp, f"willingness to pay: {self.wtp:,.6g}"
        subject = self.scenario if self.against is None else f"{self.scenario} against {self.against}"
        return plots.tornado(table, self.base, f"{self.label}, {subject}", most, mark, width)


def run_dsa(
    programs: Programs, options: RunOptions, vary: Any, outcome: str | None, wtp: float | None
) -> DSAResult:
    """Run a one-way sensitivity analysis: the base case, and each param in `vary` at its two bounds.

    `outcome` is measured in the first scenario other than the comparator, if there is one. If the outcome is an
    ICER that is undefined, or that changes its meaning at some bound, net benefit replaces it, with a warning. With
    `wtp`, a willingness to pay, it also finds the values at which another of the decision's scenarios becomes the
    best.
    """
    scenarios, against = options.scenarios, options.against
    names = one_decision(programs.model, scenarios, against, MAX_DECISION_SIZE)
    if scenarios is outcome is against is None and not comparators.has_economics(programs.model):
        names = names[:1]
    chosen = require_names(scenarios, programs.model.scenarios, "scenario")
    scenario = next((name for name in (*chosen, *names) if name != names[0]), names[0])
    runner = ScenarioRunner(programs, replace(options, scenarios=names, against=names[0]), DEFAULT_RUNS)
    runner.require_param_sets(1)
    wtp = runner.checked_wtp(wtp)
    params = list(params_to_vary(runner, vary, scenario))
    if not params:
        raise make_error("no-ranges", Span(runner.model.sources[0], 0, 0))
    runner.warn_before_running(varied.param.name for varied in params)
    settings = [(params[0], 0.0), *((varied, side) for varied in params for side in (-1.0, 1.0))]
    outcomes = _run_settings(runner, settings)
    comparator = runner.comparators[scenario]
    measures = outcomes.measures(scenario, comparator, wtp)
    outcome = choose_outcome(measures, outcome)
    measure = measures[outcome]
    if measure.kind == "icer":
        status = measures[measure_name(measures, "status")].values
        if reason := _why_icer_misleads(status, settings):
            wtp_value = _fallback_wtp(runner.model, measure, wtp, reason)
            fallback = outcomes.measures(scenario, comparator, wtp_value)
            outcome = measure_name(fallback, "net_benefit")
            measure = fallback[outcome]
        elif status[0] == "cheaper":
            measure = replace(measure, unit=f"{outcomes.currency} saved per {outcomes.health_lost}")
    if measure.output:
        runner.warn_of_last_interval(outcomes, measure.output)
    best, rows = None, list[tuple[Any, ...]]()
    if wtp is not None and len(names) > 1:
        best, rows = _decision_thresholds(runner, settings, outcomes, wtp)
    switches = pd.DataFrame(rows, columns=["param", "side", "value", "unit", "best", "shown"])
    table, against = _table(runner, params, measure, measures), comparator if measure.is_relative else None
    notes = runner.notes(outcomes, [measure.output])
    left_out = list(_notes_on_unvaried(runner, params)) if vary is None else []
    return DSAResult(
        runner, params, scenario, against, outcome, measure, wtp, table, best, switches, notes, left_out
    )


def _notes_on_unvaried(runner: ScenarioRunner, params: Sequence[VariedParam]) -> Iterator[str]:
    """Yield sentences that name the params which have a range or a distribution, but were not varied."""
    varied_names = {varied.param.name for varied in params}
    others = [param for name, param in runner.model.params.items() if name not in varied_names]
    if names := [param.name for param in others if param.distribution and not param.range]:
        yield f"These params have a distribution but no range, so they were not varied: {listing(names, most=40)}."
    if names := [param.name for param in others if param.range]:
        yield f"These params were not varied, as they are overridden or have equal bounds: {listing(names, most=40)}."


def params_to_vary(runner: ScenarioRunner, vary: Any, focus: str | None) -> Iterator[VariedParam]:
    """Yield each cell of a param that `vary` asks for, with its bounds in each scenario. Empty ranges are skipped.

    A scenario may shift a range. The values shown are those of the scenario `focus`, or else of one in which the
    range is not empty.
    """
    model, base = runner.model, runner.base
    if vary is None:
        params = model.params.values()
        uncertain = [p for p in params if p.range] or [p for p in params if p.distribution]
        vary = [p.name for p in uncertain if not all(runner.overrides(s, p.name) for s in runner.scenarios)]
    requested = (
        vary if isinstance(vary, Mapping) else dict.fromkeys([vary] if isinstance(vary, str) else vary)
    )
    scenarios = {name: runner.scenario_values(name) for name in runner.scenarios}
    seen = set()
    for name, bounds in requested.items():
        param, indices = find_cells(model, str(name))
        if not isinstance(param.value.value_type, str):
            raise bad_request(f"`{name}` holds labels, which have no range", "use `sweep`")
        if bounds is not None:
            if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
                raise bad_request(f"`{name}` takes two bounds, a low and a high")
            bounds = [display.setting_as_expr(model, base, param, bound) for bound in bounds]
        by_scenario: dict[str | None, Array] = {None: _bounds(runner, param, base, bounds)}
        for scenario, values in scenarios.items():
            unchanged = values | {param.name: base[param.name]}
            by_scenario[scenario] = by_scenario[None]
            if not runner.overrides(scenario, param.name):
                by_scenario[scenario] = _bounds(runner, param, unchanged, bounds)
        for cell in indices:
            ranges = {key: table[:, cell] for key, table in by_scenario.items()}
            nonempty = [ranges[key] for key in (focus, *ranges) if np.ptp(ranges[key])]
            if nonempty and (param.name, cell) not in seen:
                seen.add((param.name, cell))
                yield VariedParam(param, cell, ranges | {None: nonempty[0]})


def _bounds(
    runner: ScenarioRunner, param: Definition, values: Values, bounds: Sequence[Expr] | None
) -> Array:
    """Return a param's low, base-case and high values in base units, with shape (3, cell).

    The bounds are `bounds`, or else the param's range, or else the central 95% of its distribution. Raises if there
    is none of these, or if the bounds are not finite or not in order. It also warns if the spec's own value is
    outside its declared range.
    """
    base = display.evaluate_cells(values, values[param.name], param)[0]
    if bounds := bounds or param.range:
        low, high = (display.evaluate_cells(values, bound, param)[0] for bound in bounds)
    elif param.distribution is not None:
        low, high = prior_of(param, values).marginal_ppf([[0.025], [0.975]])
    else:
        raise make_error("no-range", param.span, name=param.name)
    span = bounds[0].span if bounds else param.span
    is_declared = bounds and bounds is param.range and param.name not in runner.request.params
    write = partial(display.format_value, runner.model, param)
    for name, first, value, last in zip(cell_names(param), low, base, high, strict=True):
        if not np.isfinite([first, last]).all():
            raise make_error("range-not-finite", span, name=name)
        if first > last:
            raise make_error("range-order", span, name=name, low=write(first), high=write(last))
        if is_declared and not np.isclose(np.clip(value, first, last), value, atol=0):
            texts = {"value": write(value), "low": write(first), "high": write(last)}
            warn(diagnostic("outside-range", span, name=name, **texts), runner.model)
    return np.array([low, base, high])


def _run_settings(runner: ScenarioRunner, settings: Sequence[Setting]) -> Outcomes:
    """Run every scenario for each (param, position) pair, with all other params at their base-case values.

    A position runs from -1 at the low bound, through 0 at the base case, to 1 at the high bound. Returns the final
    outcomes, with one parameter set for each pair.
    """
    base, shared = runner.base, dict[tuple[str, bytes], Expr]()
    params: dict[str, dict[str, Expr]] = {name: {} for name in runner.scenarios}
    for param in {varied.param.name: varied.param for varied, _ in settings}.values():
        changes = [(index, pair) for index, pair in enumerate(settings) if pair[0].param is param and pair[1]]
        for scenario in runner.scenarios:
            values, is_changed = np.zeros((2, len(settings), len(cell_names(param))))
            for index, (varied, position) in changes:
                values[index, varied.cell], is_changed[index, varied.cell] = varied.at(position, scenario), 1
            value = display.choose_cells(param, is_changed, cells_as_expr(param, values), base[param.name])
            # Scenarios that share the same expressions can run in one batch.
            params[scenario][param.name] = shared.setdefault((param.name, values.tobytes()), value)
    return runner.run(params, len(settings), paired=True)


def _why_icer_misleads(status: np.ndarray, settings: Sequence[Setting]) -> str:
    """Return why the ICER is undefined or changes its meaning across the settings, or "" if it does neither."""
    if status[0] not in ("costlier", "cheaper"):
        return f"the scenario has no ICER, as it is {status[0]}"
    for (varied, position), new_status in zip(settings, status, strict=True):
        if new_status != status[0]:
            side = "low" if position < 0 else "high"
            return f"at the {side} bound of `{varied.name}` the scenario becomes {new_status}"
    return ""


def _fallback_wtp(model: CheckedModel, icer: Measure, wtp: float | None, reason: str) -> float:
    """Warn that net benefit is shown in place of the ICER, and return the willingness to pay at which it is found.

    Without `wtp`, that is the base-case ICER, at which the net benefit of the base case is 0.
    """
    wtp_value = wtp if wtp is not None else float(np.nan_to_num(icer.values[0]))
    description = f"a willingness to pay of {wtp_value:,.6g}"
    if wtp is None:
        description += ", the base case's ICER" if wtp_value else ", which counts only costs"
    hint = "give `--wtp`" if wtp is None else ""
    warn(diagnostic("icer-misleads", None, reason=reason, wtp=description, advice=hint), model)
    return wtp_value


def _table(
    runner: ScenarioRunner, params: Sequence[VariedParam], outcome: Measure, measures: Mapping[str, Measure]
) -> pd.DataFrame:
    """Return the table behind the tornado diagram: a row for each varied cell, widest swing first.

    A row has the cell's value and bounds, the `outcome` at each bound, and the status and ICER there if `measures`
    has them. The values of each measure must be the base case, and then a low and a high for each of `params`.
    """
    model = runner.model
    columns: dict[str, Any] = {
        key: [display.in_declared_unit(model, varied.param, [varied.at(position)])[0] for varied in params]
        for key, position in _POSITIONS.items()
    }
    low, high = outcome.values[1::2], outcome.values[2::2]
    swing = np.ptp([low, high, np.full_like(low, outcome.values[0])], axis=0)
    units = [display.unit_of(model, varied.param)[0] for varied in params]
    columns |= {"unit": units, "low": low, "high": high, "swing": swing}
    for kind, values in ((m.kind, m.values) for m in measures.values() if not m.is_amount):
        columns |= {f"low_{kind}": values[1::2], f"high_{kind}": values[2::2]}
    table = pd.DataFrame(columns, index=pd.Index([varied.name for varied in params], name="param"))
    return table.sort_values("swing", ascending=False, kind="stable")


def _net_benefits(outcomes: Outcomes, wtp: float) -> Array:
    """Return the net monetary benefit at `wtp`, with shape (parameter set, scenario)."""
    return (wtp * outcomes.health() - outcomes.table("cost")).to_numpy()


def _decision_thresholds(
    runner: ScenarioRunner, settings: Sequence[Setting], outcomes: Outcomes, wtp: float
) -> tuple[str, list[tuple[Any, ...]]]:
    """Search from the base case to each param's bounds for the values at which the best scenario changes.

    The search runs the model many times. It returns the best scenario in the base case, and a row for each
    threshold: the param, the side ("below", "above" and so on), the value, its unit, the new best scenario, and the
    value as text.
    """
    benefits = _net_benefits(outcomes, wtp)
    indices = [index for index, pair in enumerate(settings) if _leads_outward(*pair)]
    paths = [settings[index] for index in indices]

    def run(trials: Sequence[Trial]) -> Array:
        """Run the model at these trials, and return the net benefits by trial and scenario."""
        between = [(paths[path][0], paths[path][1] * fraction) for path, fraction in trials]
        return _net_benefits(_run_settings(runner, between), wtp)

    steps = _scan_steps(runner, len(paths))
    by_path = find_thresholds(run, benefits[0], list(benefits[indices]), steps, not runner.is_random)
    model, rows = runner.model, []
    for (varied, side), switches in zip(paths, by_path, strict=True):
        param, unit = varied.param, display.unit_of(model, varied.param)[0]
        directions = ("before", "after") if param.dimension == DATE else ("below", "above")
        for fraction, best, is_located in switches:
            value = varied.at(side * fraction)
            direction = directions[varied.at(side) > varied.at(0)] if is_located else "at"
            shown = display.in_declared_unit(model, param, [value])[0]
            text = display.format_value(model, param, value)
            rows.append((varied.name, direction, shown, unit, runner.scenarios[best], text))
    return runner.scenarios[int(benefits[0].argmax())], rows


def _leads_outward(varied: VariedParam, side: float) -> bool:
    """Return whether the bound on this side (-1 or 1) lies on that side of the base-case value in any scenario.

    If the base-case value is outside the range, the path to the far bound passes the near one, which then needs no
    search of its own.
    """
    return any(side * (varied.at(side, scenario) - varied.at(0, scenario)) > 0 for scenario in varied.points)


def _scan_steps(runner: ScenarioRunner, paths: int) -> int:
    """Return the number of equal steps in which to scan from the base case to each of `paths` bounds.

    It is the largest of `_SCAN_STEPS` that the limits on work and memory allow, or else the smallest.
    """
    work = paths * len(runner.scenarios) * runner.runs * runner.work()
    for steps in _SCAN_STEPS:
        is_affordable = steps * work <= _MAX_WORK and steps * paths**2 <= _MAX_VALUES
        if is_affordable and not (runner.is_random and steps > _MAX_RANDOM_STEPS):
            return steps
    return _SCAN_STEPS[-1]
