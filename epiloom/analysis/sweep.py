"""Sweeps: every combination of some values of one to three params."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis.comparators import one_decision
from epiloom.analysis.dsa import USUAL_RUNS
from epiloom.analysis.messages import bad_request
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Measure, name_of, outcome_named
from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.ir.expr import Expr, cell_count
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.results.long_form import unique_names
from epiloom.runtime.simulation import param_display as cells
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.param_values import find_cells
from epiloom.runtime.simulation.request import require_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Target:
    """A param, the cells of it that an axis sets, and a value for each place along the axis."""

    param: Definition
    cells: list[int]
    values: list[Expr]


@dataclass(frozen=True)
class GridAxis:
    """Several params on one axis move together."""

    name: str
    targets: list[Target]
    #: For tables: numbers in the declared unit, or text.
    labels: list[Any]
    #: For readers.
    title: str
    ticks: list[Any]


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    study: ScenarioRunner
    axes: Sequence[GridAxis]
    outcome: str
    wtp: float | None
    measure: Measure
    #: By scenario and each param: every output and total, and their differences from the comparator's.
    table: pd.DataFrame
    #: The ICER's status, where that is the outcome.
    status: pd.Series | None
    #: Sentences that say what the outcome covers.
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return f"<SweepResult: {self.label}>\n{self.grid()}"

    @property
    def label(self) -> str:
        against = f", against {self.study.against}" if self.measure.is_relative else ""
        return self.measure.label + against

    def grid(self, outcome: str | None = None) -> pd.DataFrame:
        """One outcome, with the first param's values as the columns."""
        (name,) = require_names(outcome or self.outcome, self.table.columns, "outcome")
        # Not `unstack(sort=False)`, which in pandas 2.2 puts values under the wrong labels.
        values = self.table[name]
        points: Any = values.index
        rows, columns = points.droplevel(1).unique(), points.get_level_values(1).unique()
        return values.unstack(1).reindex(index=rows, columns=columns)

    def panels(self) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
        """A title, the outcome with the first param across, and words for the cells without one.

        Only a costlier gain keeps its ICER: money saved for health lost reads the other way round.
        """
        scenarios, (first, *others) = list(self.table.index.unique(0)), self.axes
        words = pd.Series("", self.table.index) if self.status is None else self.status
        values = self.table[self.outcome].where(words.isin(["", "costlier"]))
        shape = [len(scenarios), *(len(axis.ticks) for axis in self.axes), 1, 1][:4]
        arrays = [each.to_numpy().reshape(shape) for each in (values, words)]
        across = pd.Index(first.ticks, name=first.title)
        if not others:
            down = pd.Index(scenarios, name="scenario")
            yield "", *(pd.DataFrame(each[:, :, 0, 0], down, across) for each in arrays)  # type: ignore[misc]
            return
        down = pd.Index(others[0].ticks, name=others[0].title)
        for place, layer in np.ndindex(shape[0], shape[3]):
            title = [scenarios[place]] if len(scenarios) > 1 or len(others) == 1 else []
            for axis in others[1:]:
                tick = axis.ticks[layer]
                title.append(f"{axis.title} = {tick if isinstance(tick, str) else cells.figure(tick, 6)}")
            grid, notes = (pd.DataFrame(each[place, :, :, layer].T, down, across) for each in arrays)
            yield ", ".join(title), grid, notes

    def plot(self) -> "Figure":
        """Lines over one param, a heat map over two, and a row of heat maps over three."""
        from epiloom import plots

        panels, mark = list(self.panels()), self.wtp if self.status is not None else None
        if len(self.axes) == 1:
            return plots.responses(panels[0][1].T, self.label, mark, panels[0][2].T)
        grids, words = ({panel[0]: panel[at] for panel in panels} for at in (1, 2))
        return plots.heat_maps(grids, self.label, mark, words)  # type: ignore[arg-type]


def sweep(
    programs: Programs, options: RunOptions, vary: Any, outcome: str | None, wtp: float | None
) -> SweepResult:
    """A key of `vary` is a param, one cell of it, or a tuple of those that take tuples of values."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 3:
        raise bad_request("a sweep takes one to three params, each with a list of values")
    names = one_decision(programs.model, options.scenarios, options.against)
    study = ScenarioRunner(programs, replace(options, scenarios=names, against=names[0]), USUAL_RUNS)
    study.require_points(1)
    wtp = study.checked_wtp(wtp)
    listed = {key: _listed(key, values) for key, values in vary.items()}
    points = math.prod(map(len, listed.values()))
    if points * study.runs > MOST_POINTS:
        what = f"a sweep takes at most {MOST_POINTS:,} runs a scenario, not {points * study.runs:,}"
        raise bad_request(what)
    axes = [_axis(study.model, study.base, key, values) for key, values in listed.items()]
    params = _on_the_grid(study.base, axes)
    study.remark(params)
    endings = study.run(dict.fromkeys(names, params), points, paired=True)

    measures = {name: endings.measures(name, study.comparators[name], wtp) for name in names}
    fullest = measures[names[-1]]
    outcome = outcome_named(fullest, outcome)
    measure = fullest[outcome]
    shown = names[1:] if measure.is_relative else require_names(options.scenarios, names, "scenario") or names
    columns = ({key: each.values for key, each in measures[name].items()} for name in shown)
    table = pd.concat(map(pd.DataFrame, columns))
    levels = unique_names(["scenario", *(axis.name for axis in axes)])
    table.index = pd.MultiIndex.from_product([shown, *(axis.labels for axis in axes)], names=levels)
    status = None if measure.is_amount else table[name_of(fullest, "status")]
    if measure.output:
        study.remark_on_last_rows(endings, measure.output)
    return SweepResult(
        study, axes, outcome, wtp, measure, table, status, study.notes(endings, [measure.output])
    )


def _listed(key: Any, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values) or not (listed := list(values)):
        raise bad_request(f"`{key}` needs a list of values")
    return listed


def _axis(model: CheckedModel, base: Values, key: Any, values: list[Any]) -> GridAxis:
    names = list(key) if isinstance(key, tuple) else [key]
    rows = values if isinstance(key, tuple) else [(value,) for value in values]
    if not names or any(not isinstance(row, tuple | list) or len(row) != len(names) for row in rows):
        raise bad_request(f"each value of `{', '.join(names)}` needs {len(names)} parts")
    targets, numbers, texts = [], [], []
    for at, name in enumerate(names):
        param, places = find_cells(model, str(name))
        target = Target(param, places, [cells.setting(model, base, param, row[at]) for row in rows])
        targets.append(target)
        numbers.append([_one_number(base, target, value) for value in target.values])
        write = partial(cells.written, model, param, digits=8, unit=False)
        pairs = zip(rows, numbers[-1], strict=True)
        texts.append([str(row[at]).strip() if number is None else write(number) for row, number in pairs])
    name, param = ", ".join(names), targets[0].param
    labels: list[Any] = [", ".join(parts) for parts in zip(*texts, strict=True)]
    title, ticks = name, labels
    if len(names) == 1 and None not in numbers[0]:
        labels = list(cells.shown(model, param, numbers[0]))
        unit = cells.unit_of(model, param)[0]
        title = f"{name} ({unit})" if unit else name
        ticks = labels if isinstance(labels[0], float) and not cells.is_percentage(param) else ticks
    if len(set(ticks)) < len(ticks):
        raise bad_request(f"`{name}` is given the same value twice")
    return GridAxis(name, targets, labels, title, ticks)


def _is_constant(value: Expr) -> bool:
    return not value.names and not value.own_reads


def _one_number(base: Values, target: Target, value: Expr) -> float | None:
    """The value that all the target's cells take, if there is one."""
    if not _is_constant(value):
        return None
    found = cells.worked_out(base, value, target.param)[0, target.cells]
    return float(found[0]) if (found == found[0]).all() and np.isfinite(found[0]) else None


def _on_the_grid(base: Values, axes: Sequence[GridAxis]) -> dict[str, Expr]:
    """Each param's value at every point, with the last axis changing fastest."""
    places = np.indices([len(axis.labels) for axis in axes]).reshape(len(axes), -1)
    params, taken = dict[str, Expr](), set[tuple[str, int]]()
    for axis, place in zip(axes, places, strict=True):
        for target in axis.targets:
            param, own = target.param, {(target.param.name, cell) for cell in target.cells}
            if taken & own:
                raise bad_request(f"`{param.name}` is varied twice")
            taken |= own
            is_set = np.isin(np.arange(cell_count(param.by)), target.cells)[np.newaxis]
            value = params.get(param.name, base[param.name])
            if all(map(_is_constant, target.values)):
                numbers = np.concatenate([cells.worked_out(base, each, param) for each in target.values])
                value = cells.where(param, is_set, cells.by_cell(param, numbers[place]), value)
            else:
                for at, each in enumerate(target.values):
                    value = cells.where(param, is_set & (place == at)[:, np.newaxis], each, value)
            params[param.name] = value
    return params
