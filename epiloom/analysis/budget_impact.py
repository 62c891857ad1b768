"""Cost by year, without discounting, as a budget counts it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epiloom.analysis.messages import bad_request
from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Op
from epiloom.compiler.ir.model import Model, Weight
from epiloom.compiler.semantics.overrides import upstream
from epiloom.runtime.results.long_form import unique_names
from epiloom.runtime.simulation.discounting import Discounting
from epiloom.runtime.simulation.driver import Programs, Simulation
from epiloom.runtime.simulation.progress import progress_bar


def require_years(model: Model) -> None:
    if model.timeline is None:
        raise bad_request("cost by year needs a spec with `time`")


def budget_impact(study: ScenarioRunner) -> pd.DataFrame:
    """By scenario and year: each line, their `total`, and its `impact` over the comparator's.

    The attribute `notes` has sentences on a last year that is short, and on lines that discount themselves.
    """
    require_years(study.model)
    table = _cost_by_year(study)
    totals = table.sum(axis=1)
    impact = [
        totals[name].to_numpy() - (totals[comparator].to_numpy() if comparator else np.nan)
        for name, comparator in study.comparators.items()
    ]
    *_, total, extra = unique_names([*table.columns, "total", "impact"])
    table[total], table[extra] = totals, np.concatenate(impact)
    return table


def _cost_by_year(study: ScenarioRunner) -> pd.DataFrame:
    """Year 1 starts when the window of evaluation opens.

    A step belongs to the year in which it starts, and a payment on the stroke of a new year to that year.
    """
    model, lines = study.model, study.counted_lines
    request = replace(study.request, runs=study.request.runs if study.request.runs > 1 else study.runs)
    whole = Simulation(study.programs, request)
    grid = whole.grid
    turns, firsts, last_year = _new_years(whole)
    ends, early = (np.append(grid.snapped(each), grid.output_times[-1]) for each in (turns, firsts))
    # A row includes what is paid at its very moment, so sudden payments are read just before.
    gap = grid.step if grid.is_fixed_step else 1000 * grid.time_tolerance
    eves = np.append(np.maximum(early[:-1] - gap, grid.start), ends[-1])
    paces = {line: _pace(model, model.weights[line]) for line in lines}
    # No row parts a step's steady payments from the sudden ones at its end, but a twin of the line does.
    twins = {line: f"{line} in odd years" for line in lines if paces[line] == "mixed" and grid.is_fixed_step}
    programs = _undiscounted(study.programs, twins if len(turns) else {}, early[:-1])
    keep = (*request.keep, *(name for name in twins.values() if name in programs.model.weights))
    simulation = Simulation(programs, replace(request, keep=keep, times=np.concatenate([eves, early, ends])))
    with progress_bar("Costing each year") as progress:
        piece = simulation.collect(progress)

    def so_far(name: str, times: Array) -> Array:
        values = piece.values[name][
            :, :, np.abs(simulation.grid.output_times - times[:, np.newaxis]).argmin(axis=1)
        ]
        return values.reshape(*values.shape[:3], -1).sum(axis=3).mean(axis=1)

    columns = {}
    for line in lines:
        if twins.get(line) in piece.values:
            both, odd = so_far(line, early), so_far(twins[line], early)
            # At its end, a year's own parity has all of that year, and nothing of the next.
            own = np.where(np.arange(len(early)) % 2, both - odd, odd)
            columns[line] = (own - np.pad(own, ((0, 0), (2, 0)))[:, :-2]).ravel()
        else:
            times = ends if paces[line] == "steady" else eves
            columns[line] = np.diff(so_far(line, times), axis=1, prepend=0).ravel()
    index = pd.MultiIndex.from_product([study.scenarios, range(1, len(ends) + 1)], names=["scenario", "year"])
    table = pd.DataFrame(columns, index=index)
    table.attrs["notes"] = list(_notes(study, lines, len(ends), last_year))
    return table


def _notes(study: ScenarioRunner, lines: Sequence[str], years: int, last_year: float) -> Iterator[str]:
    # A calendar year may have 365 days, where a year here has 365.25.
    if last_year < 0.98 * DAYS_PER_YEAR:
        yield f"Year {years} is not a whole year: it covers {last_year:.4g} days."
    discounting = Discounting(study.model, study.base)
    if names := [line for line in lines if discounting.annuities(study.model.weights[line])]:
        yield f"What `annuity` discounts in {listing(names)} stays discounted, and falls in the year that it starts."


def _undiscounted(programs: Programs, twins: Mapping[str, str], turns: Array) -> Programs:
    """With a twin of some lines, which is charged only in the first, third and later odd years."""
    model = programs.model
    if not model.accounting.discount and not twins:
        return programs
    weights = dict(model.weights)
    for line, name in twins.items():
        points = [(turns[0] - 1, 1), *((turn, place % 2) for place, turn in enumerate(turns))]
        is_odd = ex.apply(Op.STEPS, *(ex.number(each) for point in points for each in point))
        weight = weights[line]
        weights[name] = replace(weight, name=name, value=(weight.value * is_odd).at(weight.value.span))
    accounting = replace(model.accounting, discount={}, discount_every=None)
    return Programs(replace(model, accounting=accounting, weights=weights))


def _new_years(simulation: Simulation) -> tuple[Array, Array, float]:
    """The starts of the second and later years. A last year shorter than a day is part of the one before.

    The second array is the same for sudden payments. In a dated model their year also turns on the calendar's
    anniversary, which may come some hours sooner. The number is the length of the last year, in days.
    """
    grid, window = simulation.grid, simulation.model.accounting.window
    opens, closes = grid.start, grid.end
    if window is not None:
        evaluators = [Evaluator(each.values) for each in simulation.scenarios]
        opens = min(float(evaluate(window[0]).min()) for evaluate in evaluators)
        closes = min(closes, max(float(evaluate(window[1]).max()) for evaluate in evaluators))
    turns = firsts = np.arange(opens + DAYS_PER_YEAR, closes - 1, DAYS_PER_YEAR)
    if grid.timeline is not None and grid.timeline.dated:
        day = np.datetime64(math.floor(opens), "D")
        month = day.astype("datetime64[M]")
        anniversaries = (month + 12 * np.arange(1, len(turns) + 1)).astype("datetime64[D]") + (day - month)
        firsts = np.minimum(turns, anniversaries.astype(float) + opens % 1)
    return np.maximum(turns, grid.start), np.maximum(firsts, grid.start), closes - max([opens, *turns])


def _pace(model: Model, weight: Weight) -> str:
    """Whether a line is paid over time (`steady`), at instants (`sudden`), or perhaps in both ways (`mixed`)."""
    if weight.form != "on" or weight.per is None:
        return "sudden" if weight.form == "lump" else "steady"
    values = {name: definition.value for name, definition in model.definitions.items()}
    parts = [weight.per, *(values[name] for name in upstream(values, [weight.per]))]
    named = {node.flow_ref.flow for part in parts for node in part.walk() if node.op is Op.FLOW}
    # `entering` and `leaving` name no flow, and may count any. A copy acts when its flow does.
    flows = [flow for name, flow in model.flows.items() if name in named or "" in named]
    if any(flow.copies is not None for flow in flows):
        flows = list(model.flows.values())
    are_sudden = [flow.at is not None for flow in flows]
    return "steady" if not any(are_sudden) else "sudden" if all(are_sudden) else "mixed"
