"""Finds the period that each row of an observation covers, and the count of that period."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Observation
from epiloom.compiler.ir.period_arrays import calendar_bounds, named_period_ends, on_arrays
from epiloom.compiler.ir.periods import calendar_months, recurrence
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class RowPeriods:
    """All the rows of an observation, inside the run or not. Times are in days on the model's clock.

    `values` and `file_rows` have shape (row, *axes), with the axes as declared. A blank is NaN.
    """

    times: Array
    begins: Array
    ends: Array
    values: Array
    file_rows: NDArray[np.int64]


def row_periods(
    observation: Observation, grid: TimeGrid, covering: float | None, report: float
) -> RowPeriods:
    """Return an observation's rows with their periods. `covering` and `report` are lengths in days."""
    data, timeline, period = observation.data, grid.timeline, observation.covering
    assert data.times is not None and timeline is not None
    # Numbers in the time column of a dated model are days since its start.
    is_in_days = data.dated or observation.target
    times = data.times if is_in_days else data.times * timeline.unit.scale + grid.start * timeline.dated
    # A date names a whole day, where a number names a moment.
    last_moments = named_period_ends(times, data.period) if data.dated else times
    if observation.covers == "gaps" and data.dated:
        begins, ends = np.floor(times), last_moments
    elif observation.covers == "gaps":
        begins, ends = times, times + np.diff(times).min(initial=timeline.unit.scale)
    elif covering is None:
        distinct, at = np.unique(times, return_inverse=True)
        first = times[:1] - report
        if timeline.report is not None and calendar_months(timeline.report):
            first = on_arrays(recurrence, times[:1], timeline.report, -1)
        begins, ends = np.append(first, distinct)[at], times
    elif observation.is_cumulative and data.period:
        # The total of a named week or month is reached at its end, however short `covering` is.
        begins, ends = times, last_moments
    elif period is not None and calendar_months(period):
        is_ending = observation.covers == "ending"
        begins, ends = calendar_bounds(last_moments - 1e-3 if is_ending else times, period, is_ending)
    elif observation.covers == "ending":
        begins, ends = last_moments - covering, last_moments
    else:
        begins, ends = times, times + covering
    rows = RowPeriods(times, begins, ends, data.values, data.rows)
    if observation.is_cumulative or observation.covers == "gaps":
        return _since_last_value(rows, observation.is_cumulative)
    return rows


def _since_last_value(rows: RowPeriods, is_cumulative: bool) -> RowPeriods:
    """Return the rows with each value's period begun where that of its cell's previous value ends.

    Running totals become their rises, and each cell's first becomes blank. A row whose cells begin at different
    times becomes one row for each of those times.
    """
    values = rows.values.reshape(len(rows.times), -1)
    numbers = np.arange(len(values))[:, np.newaxis]
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, numbers))
    previous = np.vstack([np.full_like(latest[:1], -1), latest[:-1]])
    if is_cumulative:
        values = np.where(previous < 0, np.nan, values - np.take_along_axis(values, previous, axis=0))
    begins = np.where(previous < 0, rows.begins[0], rows.ends[previous])
    # A blank cell needs no row of its own.
    latest_begin = np.where(np.isnan(values), -np.inf, begins).max(axis=1)
    usual = np.where(np.isfinite(latest_begin), latest_begin, rows.begins)
    begins = np.where(np.isnan(values), usual[:, np.newaxis], begins)
    pairs = np.unique(np.stack(np.broadcast_arrays(numbers, begins)).reshape(2, -1), axis=1)
    at, begin = pairs[0].astype(np.intp), pairs[1]
    split = np.where(begins[at] == begin[:, np.newaxis], values[at], np.nan).reshape(rows.values[at].shape)
    return RowPeriods(rows.times[at], begin, rows.ends[at], split, rows.file_rows[at])


def without_corrections(rows: RowPeriods) -> RowPeriods:
    """Return the rises of running totals, with each fall blank, since it is a correction and not a count."""
    return replace(rows, values=np.where(rows.values < 0, np.nan, rows.values))
