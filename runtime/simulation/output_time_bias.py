"""Warns where a result depends on where the rows fall: those of the results, or those of a file."""

from collections.abc import Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir.expr import Dependence, Op, Series
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Program
from epiloom.compiler.semantics.overrides import names_read
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid

#: The share by which holding a curve may add to the area under it. A daily file stays well below it.
_HELD = 0.02
#: With this many rows, a smooth peak is missed by well under 1%.
_ENOUGH_ROWS = 100


def peaks_at_rows(model: Model, program: Program, grid: TimeGrid) -> Iterator[Diagnostic]:
    """Of a `peak` of `radius`, which can be looked for only at the rows."""
    for result in program.results if len(grid.rows) < _ENOUGH_ROWS else ():
        inner = (part for node in result.value.walk() if node.op is Op.PEAK for part in node.walk())
        if result.name in model.definitions and any(part.op is Op.RADIUS and part.reads for part in inner):
            span = model.definitions[result.name].span
            yield diagnostic("peak-at-rows", span, name=result.name, rows=len(grid.rows))


def held_curves(case: ScenarioInputs, program: Program, grid: TimeGrid) -> Iterator[Diagnostic]:
    """Of a falling head count from a file, such as a survival curve, that is held from each row until the next."""
    values, sampled = case.scenario.values, {each.series for each in program.spans if each.series.is_sampled}
    for weight in case.model.weights.values() if sampled else ():
        heads = weight.per if weight.form == "in" else weight.value
        is_person_time = weight.form == "in" or (weight.form == "running" and weight.kind != "cost")
        if heads is None or not is_person_time or heads.reads & (Dependence.PEOPLE | Dependence.TOTAL):
            continue
        read = [heads, *(values[name] for name in names_read([heads], lambda name: [values[name]]))]
        for node in (n for value in read for n in value.walk() if n.op is Op.SERIES and n.series in sampled):
            # Under `in`, a stepped engine reads a curve at both ends of each step.
            step = grid.step if grid.is_stepped and weight.form == "in" else 0
            if (excess := _excess_of_holding(node.series, grid, step)) > _HELD:
                yield diagnostic("curve-held", node.span, file=node.series.file, size=f"{excess:.0%}")


def _excess_of_holding(series: Series, grid: TimeGrid, step: float) -> float:
    """The area under a falling series over that under the lines between its points, less 1. Otherwise 0."""
    within = (series.knots > grid.start) & (series.knots <= grid.end + grid.slack)
    times = np.append(grid.start, series.knots[within])
    levels = series.values[np.searchsorted(series.knots, times, "right")].reshape(len(times), -1).sum(axis=1)
    falls, widths = -np.diff(levels), np.diff(times)
    if len(falls) < 3 or (falls < 0).any() or levels[-1] < 0:
        return 0
    return float(falls @ np.maximum(widths - step, 0) / (widths @ (levels[:-1] + levels[1:])))
