"""The rows of an observation: when each is complete, which are known at a cutoff, and which would follow them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiloom.compiler.common import limits
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Observation
from epiloom.compiler.ir.period_arrays import named_period_ends
from epiloom.compiler.ir.periods import calendar_months
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.inference.row_periods import RowPeriods, row_periods
from epiloom.runtime.simulation.time_grid import TimeGrid

#: The row number of a value that is in no file.
PLACEHOLDER = -1
_MEAN_MONTH = 30.4375
#: The usual spacing of the rows is taken from this many of the latest gaps between them.
_RECENT_GAPS = 12


def clock_times(data: TableData, grid: TimeGrid) -> Array:
    """Return the times of a table's rows, in days on the model's clock."""
    assert data.times is not None and grid.timeline is not None
    if data.dated:
        return data.times
    return data.times * grid.timeline.unit.scale + grid.start * grid.timeline.dated


def first_rows(data: TableData, count: int) -> TableData:
    """Return the first rows of a table by time, without any at their end in which the file has no value.

    `missing` fills the times between a file's rows, so those just before a later row would depend on it.
    """
    assert data.times is not None
    is_given = data.rows[:count].any(axis=tuple(range(1, data.rows.ndim)))
    kept = slice(np.flatnonzero(is_given).max(initial=-1) + 1)
    return replace(data, times=data.times[kept], values=data.values[kept], rows=data.rows[kept])


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows of an observation, inside the run or not. `covering` is that option's length in days."""

    observation: Observation
    grid: TimeGrid
    covering: float | None

    @cached_property
    def periods(self) -> RowPeriods:
        """The rows with their periods. Running totals have become their rises."""
        return row_periods(self.observation, self.grid, self.covering, self.grid.step)

    @cached_property
    def complete_at(self) -> Array:
        """The time at which each of `periods` is known: when its period has ended, and so has its own date."""
        data, periods = self.observation.data, self.periods
        own = named_period_ends(periods.times, data.period) if data.dated else periods.times
        return np.maximum(periods.ends, own)

    @property
    def last_days(self) -> Array:
        """The time by which results name each of `periods`: its last day, or its end if there are no dates."""
        assert self.grid.timeline is not None
        has_period = self.covering is not None or self.observation.covers == "gaps"
        is_whole_days = self.grid.timeline.dated and has_period
        return np.ceil(self.periods.ends - TOLERANCE) - 1 if is_whole_days else self.periods.ends

    def with_data(self, data: TableData) -> "Rows":
        """Return the rows that the observation would have with other data."""
        return replace(self, observation=replace(self.observation, data=data))

    def known_data(self, cutoff: Cutoff) -> TableData:
        """Return the data without the rows that are incomplete at the cutoff. There may be none left."""
        data = self.observation.data
        if self.observation.target:
            return data if self.complete_at[0] <= cutoff.time + TOLERANCE else first_rows(data, 0)
        data = first_rows(data, int((clock_times(data, self.grid) <= cutoff.time + TOLERANCE).sum()))
        if not len(data.values):
            return data
        dated_by_then = self.with_data(data)
        is_known = dated_by_then.complete_at <= cutoff.time + TOLERANCE
        last = dated_by_then.periods.times[is_known].astype(float).max(initial=-np.inf)
        return first_rows(data, int((clock_times(data, self.grid) <= last).sum()))

    @cached_property
    def spacing(self) -> float:
        """The usual time from one row to the next, in days: the median of the latest gaps.

        For a single row it is `covering`, or else infinite.
        """
        gaps = np.sort(np.diff(np.unique(self.periods.times))[-_RECENT_GAPS:])
        return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else self.covering or np.inf

    @cached_property
    def months_apart(self) -> int:
        """The usual number of calendar months from one row to the next, or 0 if rows do not follow the calendar."""
        months = round(self.spacing / _MEAN_MONTH) if self.spacing < np.inf else 0
        if not (self.observation.data.dated and months and abs(self.spacing - months * _MEAN_MONTH) < 3):
            return 0
        days = np.unique(self.periods.times)[-_RECENT_GAPS:].astype(np.int64).astype("M8[D]")
        is_monthly = any(np.ptp(each - each.astype("M8[M]")) == 0 for each in (days, days + 1))
        return months if is_monthly or calendar_months(self.observation.covering) else 0

    def _next_times(self, count: int) -> Array:
        """Return the times of this many further rows, as the file would write them."""
        data, steps = self.observation.data, np.arange(1, count + 1)
        assert data.times is not None and self.grid.timeline is not None
        if not self.months_apart:
            return data.times[-1] + steps * self.spacing / (
                1 if data.dated else self.grid.timeline.unit.scale
            )
        last = np.datetime64(int(data.times[-1]), "D")
        month = last.astype("M8[M]")
        starts, ends = ((month + steps * self.months_apart + shift).astype("M8[D]") for shift in (0, 1))
        is_month_end = (last + 1).astype("M8[M]") > month
        days = ends - 1 if is_month_end else np.minimum(starts + (last - month), ends - 1)
        return days.astype(np.int64).astype(float)

    def extended(self, end: float) -> tuple["Rows", int]:
        """Return the rows followed by those that would be complete by the time `end`, and how many those are.

        The new rows have the usual spacing. A value that is made up is 0, and has `PLACEHOLDER` as its row number.
        """
        data, observation = self.observation.data, self.observation
        assert data.times is not None
        most = max(0, int((end - self.periods.times[-1]) / self.spacing)) + 2
        limits.OUTPUT_TIMES.check(most, observation.span)
        values, numbers = data.values.copy(), data.rows.copy()
        times = np.append(data.times, self._next_times(most))
        if observation.is_cumulative or observation.covers == "gaps":
            # Otherwise the first new row of a cell that is blank now would cover the earlier rows too.
            numbers[-1] = np.where(np.isnan(values[-1]), PLACEHOLDER, numbers[-1])
            values[-1] = np.nan_to_num(values[-1])

        def with_rows(count: int) -> Rows:
            """Return the rows with this many new ones."""
            shape = (count, *values.shape[1:])
            all_values = np.concatenate([values, np.zeros(shape)])
            rows = np.concatenate([numbers, np.full(shape, PLACEHOLDER, np.int64)])
            return self.with_data(replace(data, times=times[: len(rows)], values=all_values, rows=rows))

        # Three calendar months may be a little longer than "3 months".
        slack = 3 if self.months_apart else TOLERANCE
        count = int((with_rows(most).complete_at[-most:] <= end + slack).sum())
        return with_rows(count), count

    def horizons(self, count: int, cutoff: Cutoff) -> np.ndarray:
        """Return the horizon of the last `count` rows, which is 1 for the first that is incomplete at the cutoff."""
        overdue = (self.complete_at[-count:] <= cutoff.time + TOLERANCE).sum()
        return np.arange(1, count + 1) - overdue
