"""One-way analysis: each param is moved to its bounds while the others stay at their own values."""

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
from epiloom.analysis.outcomes import Measure, Outcomes, name_of, outcome_named
from epiloom.analysis.runner import ScenarioRunner
from epiloom.analysis.thresholds import Trial, find_switches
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

USUAL_RUNS = 50
MOST_RIVALS = 5
#: The steps from a param's own value to each bound, in the search for a change of decision: the most that fit
#: the allowance of work, or else the fewest.
_STEPS = (16, 8, 4, 2)
_WORK = 5e9
# The runs of a random engine go a point at a time, and every point holds a value for every lever.
_MOST_RANDOM_STEPS, _MOST_VALUES = 4, 2e7
#: The position of a `VariedParam` that each column of the results shows.
_POSITIONS = {"value": 0, "low_value": -1, "high_value": 1}


@dataclass(frozen=True)
class VariedParam:
    """One cell of a param. Its position runs from -1 at its low bound, through 0 at its own value, to 1."""

    param: Definition
    cell: int
    #: Low, own and high, in base units: in each scenario, and under None as a reader is shown them.
    points: Mapping[str | None, Array]

    @property
    def name(self) -> str:
        return cell_names(self.param)[self.cell]

    def at(self, position: float, scenario: str | None = None) -> float:
        return float(np.interp(position, (-1, 0, 1), self.points[scenario]))


@dataclass(frozen=True, eq=False, repr=False)
class DSAResult:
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
        """Each param's `value`, `low_value` and `high_value` as text, in the order of `table`."""
        write = partial(cells.written, self.study.model)
        rows = {
            lever.name: {key: write(lever.param, lever.at(at)) for key, at in _POSITIONS.items()}
            for lever in self.levers
        }
        return pd.DataFrame.from_dict(rows, orient="index").loc[self.table.index]

    def plot(self, most: int = 20, width: float = 7.5) -> "Figure":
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


def dsa(
    programs: Programs, options: RunOptions, vary: Any, outcome: str | None, wtp: float | None
) -> DSAResult:
    """The outcome is of the first scenario after the comparator. The decision is among them all."""
    scenarios, against = options.scenarios, options.against
    names = one_decision(programs.model, scenarios, against, MOST_RIVALS)
    if scenarios is outcome is against is None and not comparators.has_economics(programs.model):
        names = names[:1]
    asked = require_names(scenarios, programs.model.scenarios, "scenario")
    focus = next((name for name in (*asked, *names) if name != names[0]), names[0])
    study = ScenarioRunner(programs, replace(options, scenarios=names, against=names[0]), USUAL_RUNS)
    study.require_points(1)
    wtp = study.checked_wtp(wtp)
    levers = list(levers_of(study, vary, focus))
    if not levers:
        raise make_error("no-ranges", Span(study.model.sources[0], 0, 0))
    study.remark(lever.param.name for lever in levers)
    moves = [(levers[0], 0.0), *((lever, side) for lever in levers for side in (-1.0, 1.0))]
    endings = _run(study, moves)
    comparator = study.comparators[focus]
    measures = endings.measures(focus, comparator, wtp)
    outcome = outcome_named(measures, outcome)
    shown = measures[outcome]
    if shown.kind == "icer":
        status = measures[name_of(measures, "status")].values
        if reason := _why_no_ratio(status, moves):
            instead = endings.measures(focus, comparator, _price_instead(study.model, shown, wtp, reason))
            outcome = name_of(instead, "net_benefit")
            shown = instead[outcome]
        elif status[0] == "cheaper":
            shown = replace(shown, unit=f"{endings.currency} saved per {endings.health_lost}")
    if shown.output:
        study.remark_on_last_rows(endings, shown.output)
    best, switches = None, list[tuple[Any, ...]]()
    if wtp is not None and len(names) > 1:
        best, switches = _switches(study, moves, endings, wtp)
    switch_table = pd.DataFrame(switches, columns=["param", "side", "value", "unit", "best", "shown"])
    table, against = _table(study, levers, shown, measures), comparator if shown.is_relative else None
    notes = study.notes(endings, [shown.output])
    left_out = list(_not_varied(study, levers)) if vary is None else []
    return DSAResult(
        study, levers, focus, against, outcome, shown, wtp, table, best, switch_table, notes, left_out
    )


def _not_varied(study: ScenarioRunner, levers: Sequence[VariedParam]) -> Iterator[str]:
    """Sentences on the params that the spec calls uncertain, and that the analysis leaves at their values."""
    varied = {lever.param.name for lever in levers}
    others = [each for name, each in study.model.params.items() if name not in varied]
    if names := [each.name for each in others if each.distribution and not each.range]:
        yield f"Not varied, having a distribution but no range: {listing(names, most=40)}."
    if names := [each.name for each in others if each.range]:
        yield f"Not varied, being overridden in every scenario or having equal bounds: {listing(names, most=40)}."


def levers_of(study: ScenarioRunner, vary: Any = None, focus: str | None = None) -> Iterator[VariedParam]:
    """A scenario may move a range, so the values shown are those of `focus`, or else of one where they vary."""
    model, base = study.model, study.base
    if vary is None:
        params = model.params.values()
        found = [p for p in params if p.range] or [p for p in params if p.distribution]
        vary = [p.name for p in found if not all(study.holds(name, p.name) for name in study.scenarios)]
    asked = vary if isinstance(vary, Mapping) else dict.fromkeys([vary] if isinstance(vary, str) else vary)
    scenarios = {name: study.scenario_values(name) for name in study.scenarios}
    seen = set()
    for name, bounds in asked.items():
        param, places = find_cells(model, str(name))
        if not isinstance(param.value.value_type, str):
            raise bad_request(f"`{name}` holds labels, which have no range", "use `sweep`")
        if bounds is not None:
            if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
                raise bad_request(f"`{name}` takes two bounds, a low and a high")
            bounds = [cells.setting(model, base, param, bound) for bound in bounds]
        points: dict[str | None, Array] = {None: _points(study, param, base, bounds)}
        for scenario, values in scenarios.items():
            own = values | {param.name: base[param.name]}
            is_held = study.holds(scenario, param.name)
            points[scenario] = points[None] if is_held else _points(study, param, own, bounds)
        for cell in places:
            ranges = {key: each[:, cell] for key, each in points.items()}
            moving = [ranges[key] for key in (focus, *ranges) if np.ptp(ranges[key])]
            if moving and (param.name, cell) not in seen:
                seen.add((param.name, cell))
                yield VariedParam(param, cell, ranges | {None: moving[0]})


def _points(study: ScenarioRunner, param: Definition, values: Values, bounds: Sequence[Expr] | None) -> Array:
    """Low, own and high, by cell. Without a range, the bounds take in 95% of the param's distribution."""
    own = cells.worked_out(values, values[param.name], param)[0]
    if bounds := bounds or param.range:
        low, high = (cells.worked_out(values, bound, param)[0] for bound in bounds)
    elif param.distribution is not None:
        low, high = prior_of(param, values).ppf([[0.025], [0.975]])
    else:
        raise make_error("no-range", param.span, name=param.name)
    span = bounds[0].span if bounds else param.span
    is_declared = bounds and bounds is param.range and param.name not in study.request.params
    for cell, name in enumerate(cell_names(param)):
        if not np.isfinite([low[cell], high[cell]]).all():
            raise make_error("range-not-finite", span, name=name)
        if low[cell] > high[cell]:
            first, last = (cells.written(study.model, param, bound[cell]) for bound in (low, high))
            raise make_error("range-order", span, name=name, low=first, high=last)
        if is_declared and not np.isclose(np.clip(own[cell], low[cell], high[cell]), own[cell], atol=0):
            value, first, last = (cells.written(study.model, param, each[cell]) for each in (own, low, high))
            warn(diagnostic("outside-range", span, name=name, value=value, low=first, high=last), study.model)
    return np.array([low, own, high])


def _run(study: ScenarioRunner, moves: Sequence[tuple[VariedParam, float]]) -> Outcomes:
    """A point for each move."""
    base, made = study.base, dict[tuple[str, bytes], Expr]()
    varied: dict[str, dict[str, Expr]] = {name: {} for name in study.scenarios}
    for param in {lever.param.name: lever.param for lever, _ in moves}.values():
        own = [(point, lever, at) for point, (lever, at) in enumerate(moves) if lever.param is param and at]
        for scenario in study.scenarios:
            values, is_moved = np.zeros((2, len(moves), len(cell_names(param))))
            for point, lever, at in own:
                values[point, lever.cell], is_moved[point, lever.cell] = lever.at(at, scenario), 1
            value = cells.where(param, is_moved, cells.by_cell(param, values), base[param.name])
            # Scenarios with the very same params run side by side.
            varied[scenario][param.name] = made.setdefault((param.name, values.tobytes()), value)
    return study.run(varied, len(moves), paired=True)


def _why_no_ratio(status: np.ndarray, moves: Sequence[tuple[VariedParam, float]]) -> str:
    if status[0] not in ("costlier", "cheaper"):
        return f"the scenario has no ICER, being {status[0]}"
    for (lever, at), there in zip(moves, status, strict=True):
        if there != status[0]:
            side = "low" if at < 0 else "high"
            return f"at the {side} bound of `{lever.name}` the scenario becomes {there}"
    return ""


def _price_instead(model: CheckedModel, icer: Measure, wtp: float | None, reason: str) -> float:
    """Without a threshold, the base case's own ICER serves, at which its net benefit is 0."""
    price = wtp if wtp is not None else float(np.nan_to_num(icer.values[0]))
    words = f"a willingness to pay of {price:,.6g}"
    if wtp is None:
        words += ", the base case's ICER" if price else ", which counts money alone"
    hint = "give `--wtp`" if wtp is None else ""
    warn(diagnostic("icer-misleads", None, reason=reason, wtp=words, mend=hint), model)
    return price


def _table(
    study: ScenarioRunner, levers: Sequence[VariedParam], shown: Measure, measures: Mapping[str, Measure]
) -> pd.DataFrame:
    model = study.model
    columns: dict[str, Any] = {
        key: [cells.shown(model, lever.param, [lever.at(at)])[0] for lever in levers]
        for key, at in _POSITIONS.items()
    }
    low, high = shown.values[1::2], shown.values[2::2]
    swing = np.ptp([low, high, np.full_like(low, shown.values[0])], axis=0)
    columns |= {"unit": [cells.unit_of(model, each.param)[0] for each in levers], "low": low, "high": high}
    columns["swing"] = swing
    for each in measures.values():
        if not each.is_amount:
            columns |= {f"low_{each.kind}": each.values[1::2], f"high_{each.kind}": each.values[2::2]}
    table = pd.DataFrame(columns, index=pd.Index([lever.name for lever in levers], name="param"))
    return table.sort_values("swing", ascending=False, kind="stable")


def _benefits(endings: Outcomes, wtp: float) -> Array:
    """By point and scenario."""
    return (wtp * endings.health() - endings.table("cost")).to_numpy()


def _switches(
    study: ScenarioRunner, moves: Sequence[tuple[VariedParam, float]], endings: Outcomes, wtp: float
) -> tuple[str, list[tuple[Any, ...]]]:
    benefits = _benefits(endings, wtp)
    points = [point for point, move in enumerate(moves) if _is_a_path(*move)]
    paths = [moves[point] for point in points]

    def run(trials: Sequence[Trial]) -> Array:
        return _benefits(_run(study, [(paths[at][0], paths[at][1] * share) for at, share in trials]), wtp)

    steps = _steps(study, len(paths))
    found = find_switches(run, benefits[0], list(benefits[points]), steps, not study.is_random)
    model, rows = study.model, []
    for (lever, side), switches in zip(paths, found, strict=True):
        param, unit = lever.param, cells.unit_of(model, lever.param)[0]
        directions = ("before", "after") if param.dimension == DATE else ("below", "above")
        for share, best, is_located in switches:
            value = lever.at(side * share)
            direction = directions[lever.at(side) > lever.at(0)] if is_located else "at"
            shown, words = cells.shown(model, param, [value])[0], cells.written(model, param, value)
            rows.append((lever.name, direction, shown, unit, study.scenarios[best], words))
    return study.scenarios[int(benefits[0].argmax())], rows


def _is_a_path(lever: VariedParam, side: float) -> bool:
    """Where a param's own value is outside its range, the way to the far bound takes in the near one."""
    return any(side * (lever.at(side, scenario) - lever.at(0, scenario)) > 0 for scenario in lever.points)


def _steps(study: ScenarioRunner, paths: int) -> int:
    work = paths * len(study.scenarios) * study.runs * study.work()
    for steps in _STEPS:
        is_light = steps * work <= _WORK and steps * paths**2 <= _MOST_VALUES
        if is_light and not (study.is_random and steps > _MOST_RANDOM_STEPS):
            return steps
    return _STEPS[-1]
