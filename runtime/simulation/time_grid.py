"""The times of a run: its start, end and step, and its output times."""

import datetime
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Series
from epiloom.compiler.ir.model import Timeline
from epiloom.compiler.ir.period_arrays import on_arrays
from epiloom.compiler.ir.periods import calendar_months, period_start, recurrence

DEFAULT_STEP = 0.25


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The start, end, step and output times of a run, in days on the model's clock.

    A model without `time` has no `timeline`, and one output time.
    """

    timeline: Timeline | None
    start: float
    end: float
    step: float
    is_fixed_step: bool
    output_times: NDArray[np.float64]

    @cached_property
    def time_tolerance(self) -> float:
        """The gap within which two times are the same: far above rounding, and far below what a spec can mean."""
        return 1e-9 * self.step + 1e-12 * max(abs(self.start), abs(self.end))

    @property
    def steps(self) -> int:
        """The number of fixed steps that reach the end."""
        return max(1, math.ceil((self.end - self.start - self.time_tolerance) / self.step))

    @cached_property
    def is_even(self) -> bool:
        """Whether the output intervals all have the same length, within the time tolerance."""
        return len(self.output_times) < 3 or bool(np.ptp(np.diff(self.output_times)) <= self.time_tolerance)

    def snapped(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the times at which these take effect: on a fixed-step engine, the next step boundaries."""
        if not self.is_fixed_step:
            return times
        return (
            self.start
            + np.maximum(np.ceil((times - self.start - self.time_tolerance) / self.step), 0) * self.step
        )

    def knots(self, series: Series) -> NDArray[np.float64]:
        """Return the times on the engine's clock at which a series takes its next value."""
        if not series.is_at_end:
            return series.knots
        # The line that leads up to a point serves the step that ends there.
        return series.knots - self.step + 2 * self.time_tolerance * series.is_joined

    def output_index(self, times: NDArray[np.float64]) -> NDArray[np.intp]:
        """Return the index of the first output time at or after each of `times`, allowing for rounding."""
        return np.searchsorted(self.output_times, times - self.time_tolerance)

    def with_output_times(self, times: NDArray[np.float64]) -> "TimeGrid":
        """Return the grid with these output times, moved to step boundaries, sorted and without repeats."""
        return replace(self, output_times=distinct_times(self.snapped(np.asarray(times, dtype=float))))

    def in_time_unit(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return times as results show them: in the unit of `time`, from the start if the run is dated.

        Rounding errors are removed, so that 0.30000000000000004 is 0.3.
        """
        if self.timeline is None:
            return times
        counted = (times - self.start * self.timeline.dated) / self.timeline.unit.scale
        return np.where(np.abs(np.round(counted, 6) - counted) < 1e-9, np.round(counted, 6), counted)

    def describe(self, time: float) -> str:
        """Return a time for a message, such as "t = 3 weeks" or "2021-04-01"."""
        assert self.timeline is not None
        if not self.timeline.dated:
            return f"t = {with_unit(time / self.timeline.unit.scale, self.timeline.unit.word, 6)}"
        try:
            date_time = datetime.datetime(1970, 1, 1) + datetime.timedelta(minutes=round(time * 1440))
        except OverflowError:
            return f"{time:.6g} days after 1970-01-01"
        return date_time.isoformat(" ", "minutes").removesuffix(" 00:00")


def with_unit(amount: float, unit: str, digits: int) -> str:
    """Return an amount to `digits` significant figures with its unit, such as "1 year" or "2.5 days"."""
    number = f"{amount:.{digits}g}"
    return f"{number} {unit}{'s' * (number != '1')}"


def distinct_times(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return times sorted and without repeats. `np.unique` would import `numpy.ma`, which outlasts a small run."""
    times = np.sort(times, axis=None)
    return np.concatenate([times[:1], times[1:][times[1:] != times[:-1]]])


def make_grid(timeline: Timeline | None, engine: str, values: dict[str, float]) -> TimeGrid:
    """Return the time grid of a run, or raise an error if its times are impossible or too many.

    `values` holds the timeline's `start` and `end` in days, and its `step` and `report` if it has them.
    """
    if timeline is None:
        return TimeGrid(None, 0, 0, DEFAULT_STEP, False, np.zeros(1))
    start, end, step = values["start"], values["end"], values.get("step", DEFAULT_STEP)
    report = values.get("report", max(timeline.unit.scale, step))
    grid = TimeGrid(timeline, start, end, step, ENGINES[engine].is_fixed_step, np.zeros(0))
    if not end - start > 1000 * grid.time_tolerance and not (step > 0 and end - start > 1e-6):
        raise make_error("time-order", timeline.span)
    for role, value, written in (
        ("`step`", step, timeline.step),
        ("`report every`", report, timeline.report),
    ):
        if written is not None and not value > 0:
            raise make_error(
                "out-of-bounds", written.span, role=role, bounds="above 0", value=f"{value:g}", where=""
            )
    if grid.is_fixed_step:
        limits.STEPS.check((end - start) / step, (timeline.step and timeline.step.span) or timeline.span)
    limits.OUTPUT_TIMES.check(
        (end - start) / report, (timeline.report and timeline.report.span) or timeline.span
    )
    count = max(1, math.ceil((end - start - 4 * grid.time_tolerance) / report))
    if timeline.report is not None and calendar_months(timeline.report):
        first = on_arrays(period_start, start + grid.time_tolerance, timeline.report)
        times = on_arrays(recurrence, first, timeline.report, np.arange(1, count + 3))
        return grid.with_output_times(np.hstack([start, times[times < end - 4 * grid.time_tolerance], end]))
    return grid.with_output_times(np.append(start + np.arange(count) * report, end))


def as_dates(days: NDArray[np.float64]) -> NDArray[np.datetime64]:
    """Convert days since 1970-01-01 to numpy dates, rounded to the second."""
    return np.round(np.asarray(days) * 86400).astype("int64").astype("datetime64[s]")
