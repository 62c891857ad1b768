"""Holds back the later rows of a spec's time series, and warns of later values that cannot be held back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.common.source import Span
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir.expr import Dependence, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.ir.numeric_axes import looked_up_axis
from epiloom.compiler.ir.period_arrays import named_period_ends
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.forecasting.rows import Rows, clock_times, first_rows
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class KnownSeries:
    """A `SeriesFilter` that keeps the rows that are known at a cutoff, and lets the last of them hold afterwards.

    Attributes:
        end: The time up to which the series are needed.
        known: The params that are known in advance, and so are left whole.
        observed: The rows of each observation, with the names of the definitions that its likelihood reads.
        warnings: The warning about each series that is used after its last known row, by the name of its param.
    """

    cutoff: Cutoff
    end: float
    grid: TimeGrid
    known: frozenset[str]
    observed: Mapping[Rows, set[str]]
    warnings: dict[str, Diagnostic] = field(default_factory=dict)

    def __call__(
        self, name: str, span: Span, data: TableData, between: str | None, beyond: str | None
    ) -> tuple[TableData, float]:
        """Return the rows of a param's series that may be used, and the time until which the last one may hold."""
        if name in self.known:
            return data, -np.inf
        is_step, kept = between in (None, "step"), self._known_rows(name, data, between)
        is_short = (~np.isnan(kept.values)).sum(axis=0) < 1 + (between == "slope")
        if is_short.any() and beyond != "0":
            raise make_error("until-no-series", span, name=name, date=self.cutoff)
        times = clock_times(kept, self.grid)
        last = times.max(initial=self.grid.start)
        # A row holds until the next is due, which is no assumption. A line has no direction after its last point.
        due = last + (np.diff(times)[-12:].max(initial=1) if is_step and beyond != "0" else 1)
        is_cut = (data.rows > 0).sum() > (kept.rows > 0).sum()
        dropped = clock_times(data, self.grid)[len(times) :]
        is_row_missed = ((dropped >= self.cutoff.time) & (dropped < self.end - TOLERANCE)).any()
        if (is_cut or not beyond) and (is_row_missed or due < self.end - TOLERANCE):
            fate = "is 0" if beyond == "0" else "keeps its last value"
            fate += f" after its row for {self.cutoff.describe(last)}" if len(times) else " throughout"
            fields = {"name": name, "date": self.cutoff, "fate": fate}
            self.warnings[name] = diagnostic("until-series-held", span, "", **fields)
        return _with_zeros(data, kept, is_short) if is_short.any() else kept, self.end

    def _known_rows(self, name: str, data: TableData, between: str | None) -> TableData:
        """Return the rows of a series that are known at the cutoff.

        A series that shares a file with an observation, or gives a value for each of its rows, has their periods.
        """
        times = clock_times(data, self.grid)
        if self.cutoff.timeline.dated:
            times = named_period_ends(times, data.period)
        data = first_rows(data, int((times <= self.cutoff.time + TOLERANCE).sum()))
        for rows, names in self.observed.items():
            is_by_row = name in names and between in (None, "step")
            if is_by_row or data.digest == rows.observation.data.digest:
                data = rows.with_data(data).known_data(self.cutoff)
        return data


def _with_zeros(whole: TableData, kept: TableData, is_short: np.ndarray) -> TableData:
    """Return a series with two rows or more, in which the cells that have too few values are 0 throughout."""
    assert whole.times is not None and kept.times is not None
    count = max(0, 2 - len(kept.times))
    blanks = np.full((count, *kept.values.shape[1:]), np.nan)
    # Far enough apart to be in different periods, whichever the file names.
    times = np.append(whole.times[0] - 366 * np.arange(count, 0, -1), kept.times)
    values = np.where(is_short, 0, np.concatenate([blanks, kept.values]))
    return replace(kept, times=times, values=values, rows=np.concatenate([np.isfinite(blanks), kept.rows]))


def hindsight_warnings(spec: Model, values: Values, cutoff: Cutoff) -> Iterator[tuple[str, Diagnostic]]:
    """Yield the name of each param whose file may hold later values although it is no series, with a warning.

    These are tables that are looked up by the time, and tables of dates.
    """
    nodes = [node for root in (*values.values(), *spec.expressions()) for node in root.walk()]
    by_time = [node for node in nodes if node.op_name == "lookup" and node.args[1].reads == Dependence.TIME]
    sources = [(looked_up_axis(call).base.name, upstream(values, call.args[:1])) for call in by_time]
    dates = {node.span for node in nodes if node.op is Op.READ and node.dimension == DATE}
    for use in spec.tables:
        if use.path is None or use.data is None or use.data.times is not None:
            continue
        fields = {"name": use.name, "file": use.path.name, "date": cutoff}
        if any(use.name in names and axis in dict(use.data.axes) for axis, names in sources):
            yield use.name, diagnostic("until-table-by-time", use.span, "", **fields)
        elif use.span in dates and (use.data.values >= cutoff.time).any():
            yield use.name, diagnostic("until-later-dates", use.span, "", **fields)
