"""Warns where a result depends on where the output times fall, or on how far apart the rows of a file are."""

from collections.abc import Iterable, Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir.expr import Expr, Op, Series
from epiloom.compiler.ir.model import Model
from epiloom.compiler.ir.period_arrays import on_arrays
from epiloom.compiler.ir.periods import calendar_months, period_start, recurrence
from epiloom.compiler.lowering.kernel_ir import Program
from epiloom.compiler.semantics.overrides import walk_definitions
from epiloom.runtime.simulation.dependencies import NEEDS_A_RUN, nodes_read
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.step_bias_warnings import describe_excess
from epiloom.runtime.simulation.time_grid import TimeGrid, with_unit

# Months of 30 and 31 days count as even.
_EVEN_RATIO = 0.95
# A calendar month that lacks one day does not count as whole.
_EVEN_CALENDAR_RATIO = 0.97
#: The share by which holding a curve may add to the area under it. A daily file stays well below it.
_MOST_EXCESS_AREA = 0.02
#: With this many output times, a smooth peak is missed by well under 1%.
_ENOUGH_OUTPUT_TIMES = 100


def new_terms(model: Model, value: Expr) -> list[Expr]:
    """Return the `new(...)` terms that make a value cover one output interval. Those inside a `peak` do not."""
    return [node for node in walk_definitions(model, value, [Op.PEAK]) if node.op is Op.NEW]


def describe_interval(days: float) -> str:
    """Return a length of time to follow "the last", such as "4 days", "day" or "2 years"."""
    # A leap year reads better in days than as 1.002 years.
    is_years = days >= DAYS_PER_YEAR - 1e-6 and days != 366
    amount, unit = (days / DAYS_PER_YEAR, "year") if is_years else (days, "day")
    return with_unit(amount, unit, 4).removeprefix("1 ")


def uneven_output_warnings(
    model: Model, grid: TimeGrid, keep: Iterable[str], with_flows: bool = True
) -> list[Diagnostic]:
    """Return a warning if the output intervals differ in length and a variable in `keep` is a count per interval.

    Such a count dips in a short interval. A definition that uses `new` is one, and so is a flow. A caller that
    shows only each flow's sum over the intervals sets `with_flows` to false, which leaves flows out. The list has
    one warning or none.
    """
    report = model.timeline.report if model.timeline else None
    if grid.is_even and not (report is not None and calendar_months(report)):
        return []
    intervals = np.diff(grid.output_times)
    short = np.flatnonzero(intervals < _EVEN_RATIO * intervals.max(initial=0))
    if report is not None and calendar_months(report):
        whole = on_arrays(
            recurrence, on_arrays(period_start, grid.output_times[:-1], report), report, [[0], [1]]
        )
        short = np.flatnonzero(np.abs(intervals / (whole[1] - whole[0]) - 1) > 1 - _EVEN_CALENDAR_RATIO)
    if not len(short):
        return []
    counts = [
        name
        for name in keep
        if (with_flows and name in model.flows)
        or (name in model.definitions and new_terms(model, model.definitions[name].value))
    ]
    if not counts:
        return []
    shortest, usual = with_unit(intervals[short[0]], "day", 4), intervals.max()
    fields = {"names": listing(counts, most=6), "short": shortest, "usual": usual}
    if report is not None and calendar_months(report):
        begin, end = map(grid.describe, grid.output_times[short[0] : short[0] + 2])
        return [
            diagnostic("calendar-row-partial", model.time_span, names=fields["names"], begin=begin, end=end)
        ]
    if short[0] < len(intervals) - 1:
        assert model.timeline is not None
        span = model.timeline.report.span if model.timeline.report else model.time_span
        return [diagnostic("rows-uneven", span, **fields)]
    ends = (grid.describe(grid.output_times[-2] + more).removeprefix("t = ") for more in (0, usual))
    return [diagnostic("last-row-short", model.time_span, ends=" or ".join(ends), **fields)]


def sparse_peak_warnings(model: Model, program: Program, grid: TimeGrid) -> Iterator[Diagnostic]:
    """Yield a warning for each result that takes the `peak` of a changing `radius`, if output times are few.

    A `radius` is computed only at the output times, so a maximum between them is missed. Few means fewer than
    `_ENOUGH_OUTPUT_TIMES`.
    """
    for result in program.results if len(grid.output_times) < _ENOUGH_OUTPUT_TIMES else ():
        inner = (part for node in result.value.walk() if node.op is Op.PEAK for part in node.walk())
        if result.name in model.definitions and any(part.op is Op.RADIUS and part.reads for part in inner):
            span = model.definitions[result.name].span
            yield diagnostic("peak-at-rows", span, name=result.name, rows=len(grid.output_times))


def held_curve_warnings(inputs: ScenarioInputs, program: Program, grid: TimeGrid) -> Iterator[Diagnostic]:
    """Yield a warning for each curve of people from a file, such as a survival curve, that may be miscounted.

    Holding such a curve level from each of its rows until the next changes the person-time under it.
    """
    values, sampled = inputs.params.values, {s.series for s in program.spans if s.series.is_sampled}
    for weight in inputs.model.weights.values() if sampled else ():
        people = weight.per if weight.form == "in" else weight.value
        is_person_time = weight.form == "in" or (weight.form == "running" and weight.kind != "cost")
        if people is None or not is_person_time or people.reads & NEEDS_A_RUN:
            continue
        for node in (n for n in nodes_read(values, [people]) if n.op is Op.SERIES and n.series in sampled):
            is_in, is_survival = weight.form == "in", node.series.is_survival_curve
            # Under `in`, a fixed-step engine reads a survival curve at both ends of each step.
            excess = _excess_of_holding(
                node.series, grid, grid.step * (grid.is_fixed_step and is_in and is_survival)
            )
            if (is_in or is_survival) and abs(excess) > _MOST_EXCESS_AREA:
                yield diagnostic("curve-held", node.span, file=node.series.file, size=describe_excess(excess))


def _excess_of_holding(series: Series, grid: TimeGrid, step: float) -> float:
    """Return the share by which holding a series adds to the area under the lines between its points.

    It is 0 for a series with few changes, or with negative values. The first `step` days of each interval add nothing.
    """
    is_inside = (series.knots > grid.start) & (series.knots <= grid.end + grid.time_tolerance)
    times = np.append(grid.start, series.knots[is_inside])
    levels = series.values[np.searchsorted(series.knots, times, "right")].reshape(len(times), -1).sum(axis=1)
    falls, widths = -np.diff(levels), np.diff(times)
    if len(falls) < 3 or levels.min() < 0:
        return 0
    return float(falls @ np.maximum(widths - step, 0) / (widths @ (levels[:-1] + levels[1:])))
