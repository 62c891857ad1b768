"""Parameter sweeps: runs at every combination of the given values of one to three params."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis.comparators import one_decision
from epiloom.analysis.dsa import DEFAULT_RUNS
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Measure, choose_outcome, measure_name
from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.ir.expr import Expr, cell_count
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.results.column_names import unique_names
from epiloom.runtime.simulation import param_display as display
from epiloom.runtime.simulation.param_values import bad_request, cells_as_expr, find_cells
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import require_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000


@dataclass(frozen=True)
class SweptParam:
    """A param that an axis of the grid sets: which of its cells, and its value at each position on the axis."""

    param: Definition
    cells: list[int]
    values: list[Expr]


@dataclass(frozen=True)
class GridAxis:
    """One axis of the grid. Several params on the same axis change together."""

    name: str
    params: list[SweptParam]
    #: The labels for tables: numbers in the declared unit, or text.
    labels: list[Any]
    #: The title and the tick labels for figures and printed tables.
    title: str
    ticks: list[Any]


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """The result of `Model.sweep`: the outcomes at every point of a grid of param values.

    Attributes:
        study: The runner of the analysis, a `ScenarioRunner`. It holds the checked model, the scenarios, their
            comparators and the settings of the runs.
        axes: The one to three axes of the grid.
        outcome: The name of the outcome that `grid`, `panels` and `plot` show.
        wtp: The willingness to pay, if one was given.
        measure: The title, unit and kind of the outcome.
        table: Every output and total, and their differences from the comparator, by scenario and by each param.
        status: If the outcome is the ICER, the dominance status at each row of `table`; otherwise None.
        notes: Sentences that say which period and which costs the outcome covers.
    """

    study: ScenarioRunner
    axes: Sequence[GridAxis]
    outcome: str
    wtp: float | None
    measure: Measure
    table: pd.DataFrame
    status: pd.Series | None
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"<SweepResult: {self.label}>\n{self.grid()}"

    @property
    def label(self) -> str:
        """The name of the outcome in words, with its unit and its comparator."""
        against = f", against {self.study.against}" if self.measure.is_relative else ""
        return self.measure.label + against

    def grid(self, outcome: str | None = None) -> pd.DataFrame:
        """Return one outcome as a two-way table.

        Args:
            outcome: A column of `table`. By default, the outcome of the sweep.

        Returns:
            A table with the values of the first param as columns, and the scenario and any other params as rows.
        """
        (name,) = require_names(outcome or self.outcome, self.table.columns, "outcome")
        # Not `unstack(sort=False)`, which in pandas 2.2 puts values under the wrong labels.
        values = self.table[name]
        index: Any = values.index
        rows, columns = index.droplevel(1).unique(), index.get_level_values(1).unique()
        return values.unstack(1).reindex(index=rows, columns=columns)

    def panels(self) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
        """Yield the outcome as two-way tables, ready to print or draw.

        An ICER is kept only where the scenario costs more and gains health, since money saved for health lost
        reads the other way round.

        Yields:
            A title, a table of the outcome with the first param across, and a table of the same shape with the
            status (such as dominant) to show in cells that have no ICER.
        """
        scenarios, (first, *others) = list(self.table.index.unique(0)), self.axes
        statuses = pd.Series("", self.table.index) if self.status is None else self.status
        values = self.table[self.outcome].where(statuses.isin(["", "costlier"]))
        shape = [len(scenarios), *(len(axis.ticks) for axis in self.axes), 1, 1][:4]
        arrays = [array.to_numpy().reshape(shape) for array in (values, statuses)]
        across = pd.Index(first.ticks, name=first.title)
        if not others:
            down = pd.Index(scenarios, name="scenario")
            yield "", *(pd.DataFrame(array[:, :, 0, 0], down, across) for array in arrays)  # type: ignore[misc]
            return
        down = pd.Index(others[0].ticks, name=others[0].title)
        for scenario, layer in np.ndindex(shape[0], shape[3]):
            title = [scenarios[scenario]] if len(scenarios) > 1 or len(others) == 1 else []
            for axis in others[1:]:
                tick = axis.ticks[layer]
                title.append(
                    f"{axis.title} = {tick if isinstance(tick, str) else display.format_number(tick, 6)}"
                )
            grid, notes = (pd.DataFrame(array[scenario, :, :, layer].T, down, across) for array in arrays)
            yield ", ".join(title), grid, notes

    def plot(self) -> "Figure":
        """Draw the outcome: lines for one param, a heat map for two, and a row of heat maps for three.

        Returns:
            A Matplotlib figure.
        """
        from epiloom import plots

        panels, mark = list(self.panels()), self.wtp if self.status is not None else None
        if len(self.axes) == 1:
            return plots.responses(panels[0][1].T, self.label, mark, panels[0][2].T)
        grids, statuses = ({panel[0]: panel[index] for panel in panels} for index in (1, 2))
        return plots.heat_maps(grids, self.label, mark, statuses)  # type: ignore[arg-type]


def run_sweep(
    programs: Programs, options: RunOptions, vary: Any, outcome: str | None, wtp: float | None
) -> SweepResult:
    """Run the scenarios of one decision at every combination of the values in `vary`, and return the outcomes.

    `vary` maps one to three params, cells or tuples of those to lists of values. `outcome` names the measure to
    show, and `wtp`, a willingness to pay, adds net benefit. On a random engine, all points of the grid use common
    random numbers.
    """
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 3:
        raise bad_request("a sweep takes one to three params, each with a list of values")
    names = one_decision(programs.model, options.scenarios, options.against)
    runner = ScenarioRunner(programs, replace(options, scenarios=names, against=names[0]), DEFAULT_RUNS)
    runner.require_param_sets(1)
    wtp = runner.checked_wtp(wtp)
    values_by_key = {key: _value_list(key, values) for key, values in vary.items()}
    param_sets = math.prod(map(len, values_by_key.values()))
    if param_sets * runner.runs > MAX_POINTS:
        what = f"a sweep takes at most {MAX_POINTS:,} runs a scenario, not {param_sets * runner.runs:,}"
        raise bad_request(what)
    axes = [_build_axis(runner.model, runner.base, key, values) for key, values in values_by_key.items()]
    params = _grid_params(runner.base, axes)
    runner.warn_before_running(params)
    outcomes = runner.run(dict.fromkeys(names, params), param_sets, paired=True)

    measures = {name: outcomes.measures(name, runner.comparators[name], wtp) for name in names}
    all_measures = measures[names[-1]]
    outcome = choose_outcome(all_measures, outcome)
    measure = all_measures[outcome]
    shown = names[1:] if measure.is_relative else require_names(options.scenarios, names, "scenario") or names
    columns = ({key: column.values for key, column in measures[name].items()} for name in shown)
    table = pd.concat(map(pd.DataFrame, columns))
    levels = unique_names(["scenario", *(axis.name for axis in axes)])
    table.index = pd.MultiIndex.from_product([shown, *(axis.labels for axis in axes)], names=levels)
    status = None if measure.is_amount else table[measure_name(all_measures, "status")]
    if measure.output:
        runner.warn_of_last_interval(outcomes, measure.output)
    notes = runner.notes(outcomes, [measure.output])
    return SweepResult(runner, axes, outcome, wtp, measure, table, status, notes)


def _value_list(key: Any, values: Any) -> list[Any]:
    """Return the values given for one key of `vary` as a list, or raise an error if they are not a list of values."""
    if isinstance(values, str | Mapping) or not np.iterable(values) or not (listed := list(values)):
        raise bad_request(f"`{key}` needs a list of values")
    return listed


def _build_axis(model: CheckedModel, base: Values, key: Any, values: list[Any]) -> GridAxis:
    """Return the axis for one entry of `vary`, whose `key` is a param, one cell of it, or a tuple of those."""
    names = list(key) if isinstance(key, tuple) else [key]
    rows = values if isinstance(key, tuple) else [(value,) for value in values]
    if not names or any(not isinstance(row, tuple | list) or len(row) != len(names) for row in rows):
        raise bad_request(f"each value of `{', '.join(names)}` needs {len(names)} parts")
    params, numbers, texts = [], [], []
    for index, name in enumerate(names):
        param, indices = find_cells(model, str(name))
        settings = [display.setting_as_expr(model, base, param, row[index]) for row in rows]
        swept = SweptParam(param, indices, settings)
        params.append(swept)
        numbers.append([_common_number(base, swept, value) for value in swept.values])
        write = partial(display.format_value, model, param, digits=8, unit=False)
        pairs = zip(rows, numbers[-1], strict=True)
        texts.append([str(row[index]).strip() if number is None else write(number) for row, number in pairs])
    name, param = ", ".join(names), params[0].param
    labels: list[Any] = [", ".join(parts) for parts in zip(*texts, strict=True)]
    title, ticks = name, labels
    if len(names) == 1 and None not in numbers[0]:
        labels = list(display.in_declared_unit(model, param, numbers[0]))
        unit = display.unit_of(model, param)[0]
        title = f"{name} ({unit})" if unit else name
        ticks = labels if isinstance(labels[0], float) and not display.is_percentage(param) else ticks
    if len(set(ticks)) < len(ticks):
        raise bad_request(f"`{name}` is given the same value twice")
    return GridAxis(name, params, labels, title, ticks)


def _is_constant(value: Expr) -> bool:
    """Return whether an expression reads no definition, and nothing that changes during a run."""
    return not value.names and not value.own_reads


def _common_number(base: Values, swept: SweptParam, value: Expr) -> float | None:
    """Return the finite number that `value` gives to all the swept cells, in base units, or None if there is none."""
    if not _is_constant(value):
        return None
    numbers = display.evaluate_cells(base, value, swept.param)[0, swept.cells]
    return float(numbers[0]) if (numbers == numbers[0]).all() and np.isfinite(numbers[0]) else None


def _grid_params(base: Values, axes: Sequence[GridAxis]) -> dict[str, Expr]:
    """Return each swept param as an expression with one value for each grid point. The last axis changes fastest."""
    grid = np.indices([len(axis.labels) for axis in axes]).reshape(len(axes), -1)
    params, seen = dict[str, Expr](), set[tuple[str, int]]()
    for axis, positions in zip(axes, grid, strict=True):
        for swept in axis.params:
            param, keys = swept.param, {(swept.param.name, cell) for cell in swept.cells}
            if seen & keys:
                raise bad_request(f"`{param.name}` is varied twice")
            seen |= keys
            is_set = np.isin(np.arange(cell_count(param.by)), swept.cells)[np.newaxis]
            value = params.get(param.name, base[param.name])
            if all(map(_is_constant, swept.values)):
                numbers = np.concatenate(
                    [display.evaluate_cells(base, setting, param) for setting in swept.values]
                )
                value = display.choose_cells(param, is_set, cells_as_expr(param, numbers[positions]), value)
            else:
                for position, setting in enumerate(swept.values):
                    is_here = (positions == position)[:, np.newaxis]
                    value = display.choose_cells(param, is_set & is_here, setting, value)
            params[param.name] = value
    return params
