"""Budget impact analysis: the undiscounted cost of each scenario in each year."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Op
from epiloom.compiler.ir.model import Model, Weight
from epiloom.compiler.semantics.overrides import upstream
from epiloom.runtime.results.column_names import unique_names
from epiloom.runtime.simulation.discounting import Discounting
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.param_values import bad_request
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.progress import progress_bar


def require_timeline(model: Model) -> None:
    """Raise an error unless the spec has a `time` statement, without which there are no years."""
    if model.timeline is None:
        raise bad_request("cost by year needs a spec with `time`")


def budget_impact(runner: ScenarioRunner) -> pd.DataFrame:
    """Return the cost by scenario and year, with a column for each cost line, the `total` and the `impact`.

    The impact is the total minus that of the comparator. `attrs["notes"]` has sentences about a last year that is
    incomplete, and about lines that discount themselves.
    """
    require_timeline(runner.model)
    table = _cost_by_year(runner)
    totals = table.sum(axis=1)
    impact = [
        totals[name].to_numpy() - (totals[comparator].to_numpy() if comparator else np.nan)
        for name, comparator in runner.comparators.items()
    ]
    *_, total, extra = unique_names([*table.columns, "total", "impact"])
    table[total], table[extra] = totals, np.concatenate(impact)
    return table


def _cost_by_year(runner: ScenarioRunner) -> pd.DataFrame:
    """Return the undiscounted cost of each line (columns) by scenario and year (rows), as a mean over the runs.

    Year 1 starts when the `evaluate` window opens. A step belongs to the year in which it starts, and a payment at
    the exact start of a year belongs to that year.
    """
    model, lines = runner.model, runner.counted_lines
    request = replace(runner.request, runs=runner.request.runs if runner.request.runs > 1 else runner.runs)
    original = Simulation(runner.programs, request)
    grid = original.grid
    new_years, impulse_new_years, last_year = _new_years(original)
    ends = np.append(grid.snapped(new_years), grid.output_times[-1])
    impulse_ends = np.append(grid.snapped(impulse_new_years), grid.output_times[-1])
    # An output includes what is paid at that very time, so impulses are read just before the year's end.
    gap = grid.step if grid.is_fixed_step else 1000 * grid.time_tolerance
    before_ends = np.append(np.maximum(impulse_ends[:-1] - gap, grid.start), ends[-1])
    timings = {line: _payment_timing(model, model.weights[line]) for line in lines}
    # No output time separates a step's continuous costs from the impulses at its end; an odd-years copy does.
    mixed = [line for line in lines if timings[line] == "mixed" and grid.is_fixed_step]
    odd_lines = {line: f"{line} in odd years" for line in mixed}
    programs = _undiscounted(runner.programs, odd_lines if len(new_years) else {}, impulse_ends[:-1])
    keep = (*request.keep, *(name for name in odd_lines.values() if name in programs.model.weights))
    output_times = np.concatenate([before_ends, impulse_ends, ends])
    simulation = Simulation(programs, replace(request, keep=keep, times=output_times))
    with progress_bar("Costing each year") as progress:
        chunk = simulation.collect(progress)

    def cumulative(name: str, times: Array) -> Array:
        """Return the mean cost of a line up to each of `times`, with shape (scenario, time)."""
        nearest = np.abs(simulation.grid.output_times - times[:, np.newaxis]).argmin(axis=1)
        values = chunk.values[name][:, :, nearest]
        return values.reshape(*values.shape[:3], -1).sum(axis=3).mean(axis=1)

    columns = {}
    for line in lines:
        if odd_lines.get(line) in chunk.values:
            total, odd = cumulative(line, impulse_ends), cumulative(odd_lines[line], impulse_ends)
            # At a year's end, the sum over years of its parity has all of that year, and nothing of the next.
            same_parity = np.where(np.arange(len(impulse_ends)) % 2, total - odd, odd)
            columns[line] = (same_parity - np.pad(same_parity, ((0, 0), (2, 0)))[:, :-2]).ravel()
        else:
            times = ends if timings[line] == "continuous" else before_ends
            columns[line] = np.diff(cumulative(line, times), axis=1, prepend=0).ravel()
    index = pd.MultiIndex.from_product([runner.scenarios, range(1, len(ends) + 1)])
    table = pd.DataFrame(columns, index=index.set_names(["scenario", "year"]))
    table.attrs["notes"] = list(_notes(runner, lines, len(ends), last_year))
    return table


def _notes(runner: ScenarioRunner, lines: Sequence[str], years: int, last_year: float) -> Iterator[str]:
    """Yield sentences about an incomplete last year, of `last_year` days, and about lines that use `annuity`."""
    # A calendar year may have 365 days, where a year here has 365.25.
    if last_year < 0.98 * DAYS_PER_YEAR:
        yield f"Year {years} is not a whole year: it covers {last_year:.4g} days."
    discounting = Discounting(runner.model, runner.base)
    if names := [line for line in lines if discounting.annuities(runner.model.weights[line])]:
        yield f"What `annuity` discounts in {listing(names)} stays discounted, and falls in the year that it starts."


def _undiscounted(programs: Programs, odd_lines: Mapping[str, str], new_years: Array) -> Programs:
    """Return the programs of the model without discounting, and with some extra cost lines.

    `odd_lines` maps a line to the name of its copy, which is charged only in the first, third and later odd years.
    `new_years` has the starts of the second and later years.
    """
    model = programs.model
    if not model.accounting.discount and not odd_lines:
        return programs
    weights = dict(model.weights)
    for line, name in odd_lines.items():
        points = [(new_years[0] - 1, 1), *((start, index % 2) for index, start in enumerate(new_years))]
        is_odd = ex.apply(Op.STEPS, *(ex.number(number) for point in points for number in point))
        weight = weights[line]
        weights[name] = replace(weight, name=name, value=(weight.value * is_odd).at(weight.value.span))
    accounting = replace(model.accounting, discount={}, discount_every=None)
    return Programs(replace(model, accounting=accounting, weights=weights))


def _new_years(simulation: Simulation) -> tuple[Array, Array, float]:
    """Return where the budget's years begin, from the second on, and the length of the last year, all in days.

    The first array is for costs that accrue over time, and the second for one-off payments. They differ only in a
    model with dates, where a one-off payment's year begins on the calendar anniversary if that is earlier. A last
    year shorter than a day is part of the year before.
    """
    grid, window = simulation.grid, simulation.model.accounting.window
    opens, closes = grid.start, grid.end
    if window is not None:
        evaluators = [Evaluator(scenario.values) for scenario in simulation.scenarios]
        opens = min(float(evaluate(window[0]).min()) for evaluate in evaluators)
        closes = min(closes, max(float(evaluate(window[1]).max()) for evaluate in evaluators))
    starts = impulse_starts = np.arange(opens + DAYS_PER_YEAR, closes - 1, DAYS_PER_YEAR)
    if grid.timeline is not None and grid.timeline.dated:
        day = np.datetime64(math.floor(opens), "D")
        month = day.astype("datetime64[M]")
        years = np.arange(1, len(starts) + 1) * np.timedelta64(12, "M")
        anniversaries = (month + years).astype("datetime64[D]") + (day - month)
        impulse_starts = np.minimum(starts, anniversaries.astype(float) + opens % 1)
    last_year = closes - max([opens, *starts])
    return np.maximum(starts, grid.start), np.maximum(impulse_starts, grid.start), last_year


def _payment_timing(model: Model, weight: Weight) -> str:
    """Return how a cost line is paid: over time (`continuous`), at instants (`impulse`), or perhaps both (`mixed`)."""
    if weight.form != "on" or weight.per is None:
        return "impulse" if weight.form == "lump" else "continuous"
    values = {name: definition.value for name, definition in model.definitions.items()}
    parts = [weight.per, *(values[name] for name in upstream(values, [weight.per]))]
    counted = {node.flow_ref.flow for part in parts for node in part.walk() if node.op is Op.FLOW}
    # `entering` and `leaving` name no flow, and may count any. A copy acts when its flow does.
    flows = [flow for name, flow in model.flows.items() if name in counted or "" in counted]
    if any(flow.copies is not None for flow in flows):
        flows = list(model.flows.values())
    are_impulses = [flow.at is not None for flow in flows]
    return "continuous" if not any(are_impulses) else "impulse" if all(are_impulses) else "mixed"
