"""The times of a run: its start, end and step, and the rows of its result."""

import datetime
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Series
from epiloom.compiler.ir.model import Timeline

USUAL_STEP = 0.25


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """All in days on the model's clock. A model without `time` has one row."""

    timeline: Timeline | None
    start: float
    end: float
    step: float
    is_fixed_step: bool
    output_times: NDArray[np.float64]

    @property
    def time_tolerance(self) -> float:
        """Times closer than this are the same: far above rounding, and far below anything that a spec means."""
        return 1e-9 * self.step + 1e-12 * max(abs(self.start), abs(self.end))

    @property
    def steps(self) -> int:
        return max(1, math.ceil((self.end - self.start - self.time_tolerance) / self.step))

    def snapped(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Where these times fall: in a stepped engine, at the next step boundary."""
        if not self.is_fixed_step:
            return times
        return (
            self.start
            + np.maximum(np.ceil((times - self.start - self.time_tolerance) / self.step), 0) * self.step
        )

    def knots(self, series: Series) -> NDArray[np.float64]:
        """The times on the engine's clock at which a series takes its next value."""
        if not series.is_at_end:
            return series.knots
        # The line that leads up to a point serves the step that ends there.
        return series.knots - self.step + 2 * self.time_tolerance * series.is_joined

    def with_output_times(self, times: NDArray[np.float64]) -> "TimeGrid":
        return replace(self, output_times=np.unique(self.snapped(np.asarray(times, dtype=float))))

    def in_time_unit(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Times as results count them, with 0.30000000000000004 as 0.3."""
        if self.timeline is None:
            return times
        counted = (times - self.start * self.timeline.dated) / self.timeline.unit.scale
        return np.where(np.abs(np.round(counted, 6) - counted) < 1e-9, np.round(counted, 6), counted)

    def describe(self, time: float) -> str:
        assert self.timeline is not None
        if not self.timeline.dated:
            return f"t = {time / self.timeline.unit.scale:.6g} {self.timeline.unit.word}s"
        try:
            moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(minutes=round(time * 1440))
        except OverflowError:
            return f"{time:.6g} days after 1970-01-01"
        return moment.isoformat(" ", "minutes").removesuffix(" 00:00")


def make_grid(timeline: Timeline | None, engine: str, given: dict[str, float]) -> TimeGrid:
    """`given` holds the values of the timeline's `start` and `end`, and of its `step` and `report` if it has them."""
    if timeline is None:
        return TimeGrid(None, 0, 0, USUAL_STEP, False, np.zeros(1))
    start, end, step = given["start"], given["end"], given.get("step", USUAL_STEP)
    report = given.get("report", max(timeline.unit.scale, step))
    grid = TimeGrid(timeline, start, end, step, ENGINES[engine].is_fixed_step, np.zeros(0))
    if not end - start > 1000 * grid.time_tolerance and not (step > 0 and end - start > 1e-6):
        raise make_error("time-order", timeline.span)
    for name, value, written in (
        ("`step`", step, timeline.step),
        ("`report every`", report, timeline.report),
    ):
        if written is not None and not value > 0:
            raise make_error(
                "out-of-bounds", written.span, role=name, bounds="above 0", value=f"{value:g}", where=""
            )
    if grid.is_fixed_step:
        limits.STEPS.check((end - start) / step, (timeline.step and timeline.step.span) or timeline.span)
    limits.OUTPUT_TIMES.check(
        (end - start) / report, (timeline.report and timeline.report.span) or timeline.span
    )
    count = max(1, math.ceil((end - start - 4 * grid.time_tolerance) / report))
    return grid.with_output_times(np.append(start + np.arange(count) * report, end))
