"""Lays an observation's rows on a run's clock, and checks its values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Observation
from epiloom.inference.distributions import FAMILIES
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows that lie inside the run. Arrays are by row, and then by the axes in sorted order."""

    observation: Observation
    grid: TimeGrid
    #: The length of `covering`, and that of `report every`, which the first row counts where there is none.
    covering: float | None
    report: float
    #: Whether the likelihood uses `new`, so that each row is of a period.
    is_incidence: bool
    #: The time of every row of the file, inside the run or not.
    file_times: Array
    #: Each row's own time, the time from which its `new` counts, and the time at which it is read.
    times: Array
    exact_begins: Array
    exact_ends: Array
    #: The last two as the engine has them, which may be at the next step.
    begins: Array
    ends: Array
    #: As written, with NaN for a blank, and the file's row of each.
    values: Array
    file_rows: NDArray[np.int64]

    @property
    def span(self) -> Span:
        return self.observation.span

    @property
    def file(self) -> str:
        return self.observation.path.name

    @cached_property
    def known(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.values)

    @cached_property
    def filled(self) -> NDArray[np.bool_]:
        """Whether each row has any value."""
        return _filled(self.values)

    @cached_property
    def filled_in_file(self) -> NDArray[np.bool_]:
        return _filled(self.observation.data.values)

    @property
    def axes(self) -> ex.Axes:
        return ex.union(self.observation.axes)

    def describe(self, at: tuple[int, ...]) -> dict[str, Any]:
        """One value and its place, as the fields of a message."""
        labels = ", ".join(f"{axis} = {axis.labels[i]}" for axis, i in zip(self.axes, at[1:], strict=True))
        return {
            "file": self.file,
            "row": self.file_rows[at],
            "value": f"{self.values[at]:.10g}",
            "cell": f" for {labels}" if labels else "",
        }

    def first_value(self, row: int) -> dict[str, Any]:
        """As `describe`, for the first value in a row that has any."""
        return self.describe((row, *np.argwhere(self.known[row])[0]))

    def duration(self, days: float) -> str:
        """A length of time in the unit of the run."""
        assert self.grid.timeline is not None
        unit = self.grid.timeline.unit
        number = f"{days / unit.scale:.4g}"
        return f"{number} {unit.word}{'' if number == '1' else 's'}"


def _filled(values: Array) -> NDArray[np.bool_]:
    return np.asarray(~np.isnan(values).reshape(len(values), -1).all(axis=1))


def lay_out(
    observation: Observation, grid: TimeGrid, covering: float | None, report: float, is_incidence: bool
) -> Observed:
    """The rows of which all that the likelihood reads is inside the run."""
    data, timeline, file, span = observation.data, grid.timeline, observation.path.name, observation.span
    assert data.times is not None and timeline is not None
    # Numbers in the time column of a dated model are days since its start.
    times = data.times if data.dated else data.times * timeline.unit.scale + grid.start * timeline.dated
    ends = times if covering is None else times + covering
    begins = np.append(times[:1] - report, times[:-1]) if covering is None else times
    begins = begins if is_incidence else ends
    inside = (begins >= grid.start - grid.time_tolerance) & (ends <= grid.end + grid.time_tolerance)
    if not inside.any():
        rows, run = (
            " to ".join(map(grid.describe, pair)) for pair in (times[[0, -1]], (grid.start, grid.end))
        )
        raise make_error("observed-outside", span, file=file, rows=rows, run=run)

    exact = np.clip(np.stack([begins, ends])[:, inside], grid.start, grid.end)
    begins, ends = grid.snapped(exact)
    order = (0, *(1 + observation.axes.index(axis) for axis in ex.union(observation.axes)))
    values, file_rows = data.values[inside].transpose(order), data.rows[inside].transpose(order)
    rows_read = times[inside], exact[0], exact[1], begins, ends
    observed = Observed(
        observation, grid, covering, report, is_incidence, times, *rows_read, values, file_rows
    )

    known, family = observed.known, observation.likelihood.family
    if not known.any():
        raise make_error("observed-blank", span, file=file)
    is_count = (values >= 0) & (values == np.round(values))
    if FAMILIES[family].counts and len(wrong := np.argwhere(known & ~is_count)):
        raise make_error("observed-count", span, "", family=family, **observed.describe(tuple(wrong[0])))
    if is_incidence and len(empty := [at for at in np.argwhere(known) if begins[at[0]] == ends[at[0]]]):
        raise make_error("observed-within-step", span, "", **observed.describe(tuple(empty[0])))
    return observed
