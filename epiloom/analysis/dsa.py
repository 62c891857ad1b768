"""One-way deterministic sensitivity analysis: each param in turn is set to its bounds, with the rest at base case."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis import comparators
from epiloom.analysis.comparators import one_decision
from epiloom.analysis.messages import bad_request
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
from epiloom.runtime.simulation import param_display as cells
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.param_values import cell_names, find_cells
from epiloom.runtime.simulation.priors import prior_of
from epiloom.runtime.simulation.request import require_names
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_RUNS = 50
MAX_DECISION_SIZE = 5
#: The steps from a param's own value to each bound, in the search for a change of decision: the most that fit
#: the allowance of work, or else the fewest.
_SCAN_STEPS = (16, 8, 4, 2)
_MAX_WORK = 5e9
# The runs of a random engine go a point at a time, and every point holds a value for every lever.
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
    #: Low, own and high, in base units: in each scenario, and under None as a reader is shown them.
    points: Mapping[str | None, Array]

    @property
    def name(self) -> str:
        """The name of the cell, such as `price` or `risk[old]`."""
        return cell_names(self.param)[self.cell]

    def at(self, position: float, scenario: str | None = None) -> float:
        """Return the value at a position, in base units, in a scenario or (with None) as the results show it."""
        return float(np.interp(position, (-1, 0, 1), self.points[scenario]))


@dataclass(frozen=True, eq=False, repr=False)
class DSAResult:
    """The result of `Model.dsa`: a one-way deterministic sensitivity analysis.

    Attributes:
        study: The `ScenarioRunner` that ran the analysis, which holds its settings.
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
    #: By param, widest swing first: its `value`, `low_value` and `high_value` in its `unit`; the outcome
    #: at those bounds, `low` and `high`; and with costs and health, the status and ICER there.
    table: pd.DataFrame
    #: The scenario with the highest net benefit at `wtp`, with every param at its own value.
    best: str | None
    #: Where another becomes the best: `param`, `side`, `value`, `unit`, `best`, `shown`.
    #: A param's rows run outward from its own value.
    switches: pd.DataFrame

    #: Sentences that say what the outcome covers, and others on the uncertain params that were not varied.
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
        write = partial(cells.format_value, self.study.model)
        rows = {
            varied.name: {
                key: write(varied.param, varied.at(position)) for key, position in _POSITIONS.items()
            }
            for varied in self.levers
        }
        return pd.DataFrame.from_dict(rows, orient="index").loc[self.table.index]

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
        # The unit once is enough, and leaves the bars more room.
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
    """Run the analysis that `Model.dsa` describes.

    The outcome is that of the first scenario after the comparator. The decision is among all the scenarios.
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
    varied_params = list(params_to_vary(runner, vary, scenario))
    if not varied_params:
        raise make_error("no-ranges", Span(runner.model.sources[0], 0, 0))
    runner.warn_before_running(varied.param.name for varied in varied_params)
    positions = [
        (varied_params[0], 0.0),
        *((varied, side) for varied in varied_params for side in (-1.0, 1.0)),
    ]
    outcomes = _run_positions(runner, positions)
    comparator = runner.comparators[scenario]
    measures = outcomes.measures(scenario, comparator, wtp)
    outcome = choose_outcome(measures, outcome)
    measure = measures[outcome]
    if measure.kind == "icer":
        status = measures[measure_name(measures, "status")].values
        if reason := _why_icer_misleads(status, positions):
            fallback = outcomes.measures(
                scenario, comparator, _fallback_wtp(runner.model, measure, wtp, reason)
            )
            outcome = measure_name(fallback, "net_benefit")
            measure = fallback[outcome]
        elif status[0] == "cheaper":
            measure = replace(measure, unit=f"{outcomes.currency} saved per {outcomes.health_lost}")
    if measure.output:
        runner.warn_of_last_interval(outcomes, measure.output)
    best, switches = None, list[tuple[Any, ...]]()
    if wtp is not None and len(names) > 1:
        best, switches = _decision_thresholds(runner, positions, outcomes, wtp)
    switch_table = pd.DataFrame(switches, columns=["param", "side", "value", "unit", "best", "shown"])
    table, against = (
        _table(runner, varied_params, measure, measures),
        comparator if measure.is_relative else None,
    )
    notes = runner.notes(outcomes, [measure.output])
    left_out = list(_notes_on_unvaried(runner, varied_params)) if vary is None else []
    return DSAResult(
        runner,
        varied_params,
        scenario,
        against,
        outcome,
        measure,
        wtp,
        table,
        best,
        switch_table,
        notes,
        left_out,
    )


def _notes_on_unvaried(runner: ScenarioRunner, varied_params: Sequence[VariedParam]) -> Iterator[str]:
    """Yield sentences that name the params which have a range or a distribution, but were not varied."""
    varied_names = {varied.param.name for varied in varied_params}
    others = [param for name, param in runner.model.params.items() if name not in varied_names]
    if names := [param.name for param in others if param.distribution and not param.range]:
        yield f"Not varied, having a distribution but no range: {listing(names, most=40)}."
    if names := [param.name for param in others if param.range]:
        yield f"Not varied, being overridden in every scenario or having equal bounds: {listing(names, most=40)}."


def params_to_vary(
    runner: ScenarioRunner, vary: Any = None, focus: str | None = None
) -> Iterator[VariedParam]:
    """Yield each cell of a param that `vary` asks for, with its bounds in each scenario. Empty ranges are skipped.

    A scenario may shift a range. The values shown are those of the scenario `focus`, or else of one in which the
    range is not empty.
    """
    model, base = runner.model, runner.base
    if vary is None:
        params = model.params.values()
        uncertain = [p for p in params if p.range] or [p for p in params if p.distribution]
        vary = [
            p.name for p in uncertain if not all(runner.overrides(name, p.name) for name in runner.scenarios)
        ]
    bounds_by_name = (
        vary if isinstance(vary, Mapping) else dict.fromkeys([vary] if isinstance(vary, str) else vary)
    )
    scenarios = {name: runner.scenario_values(name) for name in runner.scenarios}
    seen = set()
    for name, bounds in bounds_by_name.items():
        param, indices = find_cells(model, str(name))
        if not isinstance(param.value.value_type, str):
            raise bad_request(f"`{name}` holds labels, which have no range", "use `sweep`")
        if bounds is not None:
            if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
                raise bad_request(f"`{name}` takes two bounds, a low and a high")
            bounds = [cells.setting_as_expr(model, base, param, bound) for bound in bounds]
        bounds_by_scenario: dict[str | None, Array] = {None: _bounds(runner, param, base, bounds)}
        for scenario, values in scenarios.items():
            unchanged = values | {param.name: base[param.name]}
            is_overridden = runner.overrides(scenario, param.name)
            bounds_by_scenario[scenario] = (
                bounds_by_scenario[None] if is_overridden else _bounds(runner, param, unchanged, bounds)
            )
        for cell in indices:
            ranges = {key: table[:, cell] for key, table in bounds_by_scenario.items()}
            nonempty = [ranges[key] for key in (focus, *ranges) if np.ptp(ranges[key])]
            if nonempty and (param.name, cell) not in seen:
                seen.add((param.name, cell))
                yield VariedParam(param, cell, ranges | {None: nonempty[0]})


def _bounds(
    runner: ScenarioRunner, param: Definition, values: Values, bounds: Sequence[Expr] | None
) -> Array:
    """Return a param's low, base-case and high values in base units, with shape (3, cell).

    The bounds are `bounds`, or else the param's range, or else the central 95% of its distribution.
    """
    base = cells.evaluate_cells(values, values[param.name], param)[0]
    if bounds := bounds or param.range:
        low, high = (cells.evaluate_cells(values, bound, param)[0] for bound in bounds)
    elif param.distribution is not None:
        low, high = prior_of(param, values).ppf([[0.025], [0.975]])
    else:
        raise make_error("no-range", param.span, name=param.name)
    span = bounds[0].span if bounds else param.span
    is_declared = bounds and bounds is param.range and param.name not in runner.request.params
    for cell, name in enumerate(cell_names(param)):
        if not np.isfinite([low[cell], high[cell]]).all():
            raise make_error("range-not-finite", span, name=name)
        if low[cell] > high[cell]:
            first, last = (cells.format_value(runner.model, param, bound[cell]) for bound in (low, high))
            raise make_error("range-order", span, name=name, low=first, high=last)
        if is_declared and not np.isclose(np.clip(base[cell], low[cell], high[cell]), base[cell], atol=0):
            value, first, last = (
                cells.format_value(runner.model, param, array[cell]) for array in (base, low, high)
            )
            warn(
                diagnostic("outside-range", span, name=name, value=value, low=first, high=last), runner.model
            )
    return np.array([low, base, high])


def _run_positions(runner: ScenarioRunner, positions: Sequence[tuple[VariedParam, float]]) -> Outcomes:
    """Run every scenario once for each (param, position) pair, with all other params at their base-case values.

    Returns the final outcomes, with one parameter set for each pair.
    """
    base, shared = runner.base, dict[tuple[str, bytes], Expr]()
    params: dict[str, dict[str, Expr]] = {name: {} for name in runner.scenarios}
    for param in {varied.param.name: varied.param for varied, _ in positions}.values():
        changes = [
            (index, varied, position)
            for index, (varied, position) in enumerate(positions)
            if varied.param is param and position
        ]
        for scenario in runner.scenarios:
            values, is_changed = np.zeros((2, len(positions), len(cell_names(param))))
            for index, varied, position in changes:
                values[index, varied.cell], is_changed[index, varied.cell] = varied.at(position, scenario), 1
            value = cells.choose_cells(
                param, is_changed, cells.cells_as_expr(param, values), base[param.name]
            )
            # Scenarios with the very same params run side by side.
            params[scenario][param.name] = shared.setdefault((param.name, values.tobytes()), value)
    return runner.run(params, len(positions), paired=True)


def _why_icer_misleads(status: np.ndarray, positions: Sequence[tuple[VariedParam, float]]) -> str:
    """Return why the ICER is undefined or changes its meaning across the positions, or "" if it does neither."""
    if status[0] not in ("costlier", "cheaper"):
        return f"the scenario has no ICER, being {status[0]}"
    for (varied, position), new_status in zip(positions, status, strict=True):
        if new_status != status[0]:
            side = "low" if position < 0 else "high"
            return f"at the {side} bound of `{varied.name}` the scenario becomes {new_status}"
    return ""


def _fallback_wtp(model: CheckedModel, icer: Measure, wtp: float | None, reason: str) -> float:
    """Warn that net benefit is shown in place of the ICER, and return the willingness to pay at which it is found.

    Without `wtp`, that is the base-case ICER, at which the net benefit of the base case is 0.
    """
    price = wtp if wtp is not None else float(np.nan_to_num(icer.values[0]))
    description = f"a willingness to pay of {price:,.6g}"
    if wtp is None:
        description += ", the base case's ICER" if price else ", which counts money alone"
    hint = "give `--wtp`" if wtp is None else ""
    warn(diagnostic("icer-misleads", None, reason=reason, wtp=description, mend=hint), model)
    return price


def _table(
    runner: ScenarioRunner,
    varied_params: Sequence[VariedParam],
    outcome: Measure,
    measures: Mapping[str, Measure],
) -> pd.DataFrame:
    """Return `DSAResult.table`. Each measure has its base-case value first, and then a low and a high for each
    param.
    """
    model = runner.model
    columns: dict[str, Any] = {
        key: [
            cells.in_declared_unit(model, varied.param, [varied.at(position)])[0] for varied in varied_params
        ]
        for key, position in _POSITIONS.items()
    }
    low, high = outcome.values[1::2], outcome.values[2::2]
    swing = np.ptp([low, high, np.full_like(low, outcome.values[0])], axis=0)
    columns |= {
        "unit": [cells.unit_of(model, each.param)[0] for each in varied_params],
        "low": low,
        "high": high,
    }
    columns["swing"] = swing
    for each in measures.values():
        if not each.is_amount:
            columns |= {f"low_{each.kind}": each.values[1::2], f"high_{each.kind}": each.values[2::2]}
    table = pd.DataFrame(columns, index=pd.Index([varied.name for varied in varied_params], name="param"))
    return table.sort_values("swing", ascending=False, kind="stable")


def _net_benefits(outcomes: Outcomes, wtp: float) -> Array:
    """Return the net monetary benefit at `wtp`, with shape (parameter set, scenario)."""
    return (wtp * outcomes.health() - outcomes.table("cost")).to_numpy()


def _decision_thresholds(
    runner: ScenarioRunner, positions: Sequence[tuple[VariedParam, float]], outcomes: Outcomes, wtp: float
) -> tuple[str, list[tuple[Any, ...]]]:
    """Return the best scenario in the base case, and the rows of `DSAResult.switches`."""
    benefits = _net_benefits(outcomes, wtp)
    indices = [index for index, pair in enumerate(positions) if _leads_outward(*pair)]
    paths = [positions[index] for index in indices]

    def run(trials: Sequence[Trial]) -> Array:
        """Run the model at these trials, and return the net benefits by trial and scenario."""
        return _net_benefits(
            _run_positions(
                runner, [(paths[path][0], paths[path][1] * fraction) for path, fraction in trials]
            ),
            wtp,
        )

    steps = _scan_steps(runner, len(paths))
    by_path = find_thresholds(run, benefits[0], list(benefits[indices]), steps, not runner.is_random)
    model, rows = runner.model, []
    for (varied, side), switches in zip(paths, by_path, strict=True):
        param, unit = varied.param, cells.unit_of(model, varied.param)[0]
        directions = ("before", "after") if param.dimension == DATE else ("below", "above")
        for fraction, best, is_located in switches:
            value = varied.at(side * fraction)
            direction = directions[varied.at(side) > varied.at(0)] if is_located else "at"
            shown, text = (
                cells.in_declared_unit(model, param, [value])[0],
                cells.format_value(model, param, value),
            )
            rows.append((varied.name, direction, shown, unit, runner.scenarios[best], text))
    return runner.scenarios[int(benefits[0].argmax())], rows


def _leads_outward(varied: VariedParam, side: float) -> bool:
    """Return whether the bound on this side (-1 or 1) lies on that side of the base-case value in any scenario.

    If the base-case value is outside the range, the path to the far bound passes the near one, which then needs no
    search of its own.
    """
    return any(side * (varied.at(side, scenario) - varied.at(0, scenario)) > 0 for scenario in varied.points)


def _scan_steps(runner: ScenarioRunner, paths: int) -> int:
    """Return the number of steps in which to scan each path: the most that the limits on work and memory allow."""
    work = paths * len(runner.scenarios) * runner.runs * runner.work()
    for steps in _SCAN_STEPS:
        is_affordable = steps * work <= _MAX_WORK and steps * paths**2 <= _MAX_VALUES
        if is_affordable and not (runner.is_random and steps > _MAX_RANDOM_STEPS):
            return steps
    return _SCAN_STEPS[-1]
