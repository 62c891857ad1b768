"""Cost by year, without discounting, as a budget counts it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epiloom.compiler.diagnostics import fault
from epiloom.compiler.dimensions import DAYS_PER_YEAR
from epiloom.compiler.evaluate import Array, Evaluator
from epiloom.compiler.expressions import Op
from epiloom.compiler.model import Model, Weight
from epiloom.runtime import comparison
from epiloom.runtime.analyses.study import Study
from epiloom.runtime.analyses.values import upstream
from epiloom.runtime.progress import progress_bar
from epiloom.runtime.simulation import Programs, Simulation
from epiloom.runtime.tidy import distinct


def budget_impact(study: Study) -> pd.DataFrame:
    """By scenario and year: each line, their `total`, and its `impact` over the comparator's."""
    if study.model.timeline is None:
        raise fault("bad-request", None, what="cost by year needs a spec with `time`")
    table = _cost_by_year(study)
    totals = table.sum(axis=1)
    impact = [
        totals[name].to_numpy() - (totals[comparator].to_numpy() if comparator else np.nan)
        for name, comparator in study.comparators.items()
    ]
    *_, total, extra = distinct([*table.columns, "total", "impact"])
    table[total], table[extra] = totals, np.concatenate(impact)
    return table


def _cost_by_year(study: Study) -> pd.DataFrame:
    """Year 1 starts when the window of evaluation opens.

    A step belongs to the year in which it starts, and a payment on the stroke of a new year to that year.
    """
    model, programs = study.model, study.programs
    lines = study.lines or comparison.cost_lines(model, None)
    if model.accounting.discount:
        accounting = replace(model.accounting, discount={}, discount_every=None)
        programs = Programs(replace(model, accounting=accounting))
    request = replace(study.request, runs=study.request.runs if study.request.runs > 1 else study.runs)
    whole = Simulation(programs, request)
    grid = whole.grid
    turns = _new_years(whole)
    ends = np.append(grid.snapped(turns), grid.rows[-1])
    eves = np.append(ends[:-1] - (grid.step if grid.is_stepped else 1000 * grid.slack), ends[-1])
    simulation = Simulation(programs, replace(request, times=np.append(eves, ends)))
    with progress_bar("Costing each year") as progress:
        piece = simulation.collect(progress)
    columns = {}
    for line in lines:
        times = eves if _is_sudden(model, model.weights[line]) else ends
        rows = np.abs(simulation.grid.rows - times[:, np.newaxis]).argmin(axis=1)
        values = piece.values[line][:, :, rows]
        so_far = values.reshape(*values.shape[:3], -1).sum(axis=3).mean(axis=1)
        columns[line] = np.diff(so_far, axis=1, prepend=0).ravel()
    index = pd.MultiIndex.from_product([study.scenarios, range(1, len(ends) + 1)], names=["scenario", "year"])
    return pd.DataFrame(columns, index=index)


def _new_years(simulation: Simulation) -> Array:
    """The starts of the second and later years. A last year shorter than a day is part of the one before."""
    grid, window = simulation.grid, simulation.model.accounting.window
    opens, closes = grid.start, grid.end
    if window is not None:
        evaluators = [Evaluator(each.values) for group in simulation.groups.values() for each in group]
        opens = min(float(evaluate(window[0]).min()) for evaluate in evaluators)
        closes = min(closes, max(float(evaluate(window[1]).max()) for evaluate in evaluators))
    turns = np.arange(opens + DAYS_PER_YEAR, closes - 1, DAYS_PER_YEAR)
    return np.maximum(turns, grid.start)


def _is_sudden(model: Model, weight: Weight) -> bool:
    """Whether a line is paid at instants, which a row at such an instant already includes."""
    if weight.form != "on" or weight.per is None:
        return weight.form == "lump"
    values = {name: definition.value for name, definition in model.definitions.items()}
    parts = [weight.per, *(values[name] for name in upstream(values, [weight.per]))]
    flows = [model.flows.get(node.data.flow) for part in parts for node in part.walk() if node.op is Op.FLOW]
    return bool(flows) and all(flow is not None and flow.at is not None for flow in flows)
