"""Aligns an observation's rows with the time of a run, and checks their values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import LIKELIHOODS, Family
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.model import Observation
from epiloom.compiler.semantics.overrides import Values
from epiloom.inference.distributions import draw_values, log_densities
from epiloom.inference.row_periods import RowPeriods, row_periods, without_corrections
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows of an observation that lie inside the run.

    Times are in days on the model's clock. Arrays have shape (row,) or (row, *axes), with the axes in sorted order.
    """

    observation: Observation
    grid: TimeGrid
    #: The length of `covering`; for a calendar period, the mean length.
    covering: float | None
    #: Whether the likelihood uses `new`, so that each row is a count over a period.
    is_incidence: bool
    #: Every row of the file, inside the run or not. The falls of running totals are still among its values.
    in_file: RowPeriods
    #: Each row's own time, the time from which its `new` counts, and the time at which it is read.
    times: Array
    exact_begins: Array
    exact_ends: Array
    #: The last two as the engine uses them: a fixed-step engine moves each to the next step boundary.
    begins: Array
    ends: Array
    #: The values as written, with NaN for a blank, and the row number of each in the file.
    values: Array
    file_rows: NDArray[np.int64]

    @property
    def span(self) -> Span:
        """The place of the observation in the spec."""
        return self.observation.span

    @property
    def file(self) -> str:
        """The name of the data file, without its folder. A target has its own name instead."""
        return _source_name(self.observation)

    @property
    def distribution(self) -> Family:
        """The distribution that the observation's likelihood names."""
        return LIKELIHOODS[self.observation.likelihood.family]

    @cached_property
    def known(self) -> NDArray[np.bool_]:
        """Whether each value is present and not blank, with shape (row, *axes)."""
        return ~np.isnan(self.values)

    @cached_property
    def filled(self) -> NDArray[np.bool_]:
        """Whether each row has any value."""
        return _filled(self.values)

    @cached_property
    def filled_in_file(self) -> NDArray[np.bool_]:
        """Whether each row of the file, inside the run or not, has any value."""
        return _filled(_counts(self.observation, self.in_file).values)

    @cached_property
    def file_times(self) -> Array:
        """The distinct times of the file's rows, inside the run or not."""
        return np.unique(self.in_file.times)

    @property
    def axes(self) -> ex.Axes:
        """The observation's axes in sorted order, as the arrays have them."""
        return ex.union(self.observation.axes)

    def cell_rows(self) -> Iterator[tuple[tuple[int, ...], NDArray[np.intp]]]:
        """Yield the index of each cell of the axes, with the rows in which that cell has a value."""
        for cell in np.ndindex(self.values.shape[1:]):
            yield cell, np.flatnonzero(self.known[(slice(None), *cell)])

    def describe(self, at: tuple[int, ...]) -> dict[str, Any]:
        """Return the message fields `file`, `row`, `value` and `cell` for the value at an index (row, *cell)."""
        labels = ", ".join(f"{axis} = {axis.labels[i]}" for axis, i in zip(self.axes, at[1:], strict=True))
        return {
            "file": self.file,
            "row": self.file_rows[at],
            "value": f"{self.values[at]:.10g}",
            "cell": f" for {labels}" if labels else "",
        }

    def first_value(self, row: int) -> dict[str, Any]:
        """Return the fields of `describe` for the first value in a row, which must have one."""
        return self.describe((row, *np.argwhere(self.known[row])[0]))

    def warning(self, key: str, **fields: Any) -> Diagnostic:
        """Return the catalogue's message `key` at the observation, with the field `file` filled in."""
        return diagnostic(key, self.span, "", **{"file": self.file} | fields)

    def duration(self, days: float) -> str:
        """Format a number of days as a duration in the model's unit of time, such as "2 weeks"."""
        assert self.grid.timeline is not None
        unit = self.grid.timeline.unit
        number = f"{days / unit.scale:.4g}"
        return f"{number} {unit.word}{'' if number == '1' else 's'}"

    def evaluate(self, values: Values, value: ex.Expr, times: Array) -> Array:
        """Evaluate an expression of only time and params at these times, with shape (1, time, *axes)."""
        return Evaluator(values, lambda node: clock_value(node, times, self.grid), slice(0, 1))(value)

    def log_densities(self, arguments: list[Array]) -> Array:
        """Return the log density of each value, given the distribution's arguments, with shape (run, row, *axes).

        It is 0 for a blank, and NaN where an argument is outside its valid range.
        """
        return log_densities(
            self.observation.likelihood.family, self.observation.axes, self.values, arguments
        )

    def draw(self, arguments: list[Array], random: np.random.Generator) -> Array:
        """Draw new values, with shape (run, row, *axes). They are NaN where an argument is outside its valid range."""
        return draw_values(
            self.observation.likelihood.family, self.observation.axes, self.values, arguments, random
        )


def clock_value(node: ex.Expr, times: Array, grid: TimeGrid) -> Array | None:
    """Return the value of a `TIME` or `CLOCK` node at these times, with shape (1, time), or None for another node.

    `CLOCK` is just after each time, so that piecewise-constant values are right-continuous despite rounding.
    """
    is_time = node.op in (ex.Op.TIME, ex.Op.CLOCK)
    return (times + grid.time_tolerance * (node.op is ex.Op.CLOCK))[np.newaxis] if is_time else None


def describe_period(grid: TimeGrid, times: Any) -> str:
    """Format the first and the last of these times as "a to b", for a message."""
    return f"{grid.describe(times[0])} to {grid.describe(times[-1])}"


def _source_name(observation: Observation) -> str:
    """Return the name of an observation's file, or that of a target, for messages."""
    return observation.path.name if observation.path else observation.name


def _filled(values: Array) -> NDArray[np.bool_]:
    """Return whether each row of an array of shape (row, ...) has any value that is not NaN."""
    return np.asarray(~np.isnan(values).reshape(len(values), -1).all(axis=1))


def _counts(observation: Observation, rows: RowPeriods) -> RowPeriods:
    """Return the rows as the likelihood takes them. One for counts cannot take the fall of a running total."""
    is_count = LIKELIHOODS[observation.likelihood.family].is_count
    return without_corrections(rows) if observation.is_cumulative and is_count else rows


def align_rows(
    observation: Observation, grid: TimeGrid, covering: float | None, report: float, is_incidence: bool
) -> Observed:
    """Return the rows of an observation whose whole period is inside the run, aligned with the engine's steps.

    `covering` and `report` are in days. It is an error if no row is left, if all are blank, if a count is not a
    whole number of at least 0, or if a period of incidence has no length after alignment.
    """
    file, span = _source_name(observation), observation.span
    in_file = row_periods(observation, grid, covering, report)
    data, times, ends = _counts(observation, in_file), in_file.times, in_file.ends
    begins = in_file.begins if is_incidence else ends
    inside = (begins >= grid.start - grid.time_tolerance) & (ends <= grid.end + grid.time_tolerance)
    if not inside.any():
        rows, run = describe_period(grid, times), describe_period(grid, (grid.start, grid.end))
        if observation.target:
            raise make_error("target-outside", observation.target.at.span, name=file, run=run)
        raise make_error("observed-outside", span, file=file, rows=rows, run=run)

    exact = np.clip(np.stack([begins, ends])[:, inside], grid.start, grid.end)
    begins, ends = grid.snapped(exact)
    order = (0, *(1 + observation.axes.index(axis) for axis in ex.union(observation.axes)))
    values, file_rows = data.values[inside].transpose(order), data.file_rows[inside].transpose(order)
    rows_read = times[inside], exact[0], exact[1], begins, ends
    observed = Observed(observation, grid, covering, is_incidence, in_file, *rows_read, values, file_rows)

    known, family = observed.known, observation.likelihood.family
    if not known.any():
        raise make_error("observed-blank", span, file=file)
    is_count = (values >= 0) & (values == np.round(values))
    if observed.distribution.is_count and len(invalid := np.argwhere(known & ~is_count)):
        raise make_error("observed-count", span, "", family=family, **observed.describe(tuple(invalid[0])))
    if family == "lognormal" and len(invalid := np.argwhere(values <= 0)):
        raise make_error("observed-positive", span, "", **observed.describe(tuple(invalid[0])))
    if is_incidence and len(empty := [at for at in np.argwhere(known) if begins[at[0]] == ends[at[0]]]):
        raise make_error("observed-within-step", span, "", **observed.describe(tuple(empty[0])))
    return observed
