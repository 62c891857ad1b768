"""What depends on where the output times fall: `new`, and the count of a flow."""

from collections.abc import Container, Iterable, Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir.expr import Dependence, Expr, Op, Series
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Program
from epiloom.compiler.semantics.overrides import names_read
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid

# Months of 30 and 31 days count as even.
_EVEN = 0.95
#: The share by which holding a curve may add to the area under it. A daily file stays well below it.
_HELD = 0.02
#: With this many rows, a smooth peak is missed by well under 1%.
_ENOUGH_ROWS = 100


def walk_definitions(model: Model, value: Expr, opaque: Container[Op] = ()) -> Iterator[Expr]:
    """Each node of a value and of the definitions that it reads, but for what is inside an `opaque` one."""
    seen, pending = set(), [value]
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            yield node
            if node.op not in opaque:
                pending += [model.definitions[node.name].value] if node.op is Op.NAME else node.args


def new_terms(model: Model, value: Expr) -> list[Expr]:
    """The `new(...)` terms that make a value cover one output interval. Those inside a `peak` do not."""
    return [node for node in walk_definitions(model, value, [Op.PEAK]) if node.op is Op.NEW]


def duration(days: float) -> str:
    """Such as "4 days", "day" or "2 years", to follow "the last"."""
    count, unit = (days / DAYS_PER_YEAR, "year") if days >= DAYS_PER_YEAR - 1e-6 else (days, "day")
    return unit if f"{count:.4g}" == "1" else f"{count:.4g} {unit}s"


def uneven_rows(
    model: Model, grid: TimeGrid, keep: Iterable[str], with_flows: bool = True
) -> list[Diagnostic]:
    """A warning, if some rows cover less time than others and a kept variable counts from row to row."""
    spans = np.diff(grid.output_times)
    short = np.flatnonzero(spans < _EVEN * spans.max(initial=0))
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
    fields = {"names": listing(counts, most=6), "short": spans[short[0]], "usual": spans.max()}
    if short[0] < len(spans) - 1:
        assert model.timeline is not None
        span = model.timeline.report.span if model.timeline.report else model.time_span
        return [diagnostic("rows-uneven", span, **fields)]
    ends = (grid.describe(grid.output_times[-2] + more).removeprefix("t = ") for more in (0, spans.max()))
    return [diagnostic("last-row-short", model.time_span, ends=" or ".join(ends), **fields)]


def peaks_at_rows(model: Model, program: Program, grid: TimeGrid) -> Iterator[Diagnostic]:
    """Of a `peak` of `radius`, which can be looked for only at the rows."""
    for result in program.results if len(grid.output_times) < _ENOUGH_ROWS else ():
        inner = (part for node in result.value.walk() if node.op is Op.PEAK for part in node.walk())
        if result.name in model.definitions and any(part.op is Op.RADIUS and part.reads for part in inner):
            span = model.definitions[result.name].span
            yield diagnostic("peak-at-rows", span, name=result.name, rows=len(grid.output_times))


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
            step = grid.step if grid.is_fixed_step and weight.form == "in" else 0
            if (excess := _excess_of_holding(node.series, grid, step)) > _HELD:
                yield diagnostic("curve-held", node.span, file=node.series.file, size=f"{excess:.0%}")


def _excess_of_holding(series: Series, grid: TimeGrid, step: float) -> float:
    """The area under a falling series over that under the lines between its points, less 1. Otherwise 0."""
    within = (series.knots > grid.start) & (series.knots <= grid.end + grid.time_tolerance)
    times = np.append(grid.start, series.knots[within])
    levels = series.values[np.searchsorted(series.knots, times, "right")].reshape(len(times), -1).sum(axis=1)
    falls, widths = -np.diff(levels), np.diff(times)
    if len(falls) < 3 or (falls < 0).any() or levels[-1] < 0:
        return 0
    return float(falls @ np.maximum(widths - step, 0) / (widths @ (levels[:-1] + levels[1:])))
