"""Lays an observation's rows on a run's clock, and checks its values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler import expressions as ex
from epiloom.compiler.diagnostics import Diagnostic, diagnostic, fault
from epiloom.compiler.dimensions import Unit
from epiloom.compiler.evaluate import Array
from epiloom.compiler.model import Observation
from epiloom.runtime.fitting.families import FAMILIES
from epiloom.runtime.grid import Grid


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows that lie inside the run. Arrays are by row, and then by the axes in sorted order."""

    observation: Observation
    #: Each row's own time, the time from which its `new` counts, and the time at which it is read.
    times: Array
    begins: Array
    ends: Array
    #: As written, with NaN for a blank, and the file's row of each.
    values: Array
    file_rows: NDArray[np.int64]
    notes: tuple[Diagnostic, ...]

    @property
    def axes(self) -> ex.Axes:
        return ex.union(self.observation.axes)

    def describe(self, at: tuple[int, ...]) -> dict[str, object]:
        """One value and its place, as the fields of a message."""
        labels = ", ".join(f"{axis} = {axis.labels[i]}" for axis, i in zip(self.axes, at[1:], strict=True))
        return {
            "file": self.observation.path.name,
            "row": self.file_rows[at],
            "value": f"{self.values[at]:.10g}",
            "cell": f" for {labels}" if labels else "",
        }


def lay_out(
    observation: Observation, grid: Grid, covering: float | None, report: float, spans: bool
) -> Observed:
    """`spans` says whether the likelihood uses `new`, so that a row's whole span must be inside the run."""
    data, timeline, file, span = observation.data, grid.timeline, observation.path.name, observation.span
    assert data.times is not None and timeline is not None
    # Numbers in the time column of a dated model are days since its start.
    times = data.times if data.dated else data.times * timeline.unit.scale + grid.start * timeline.dated
    ends = times if covering is None else times + covering
    begins = np.append(times[:1] - report, times[:-1]) if covering is None else times
    begins = begins if spans else ends
    inside = (begins >= grid.start - grid.slack) & (ends <= grid.end + grid.slack)
    if not inside.any():
        rows, run = (
            " to ".join(map(grid.describe, pair)) for pair in (times[[0, -1]], (grid.start, grid.end))
        )
        raise fault("observed-outside", span, file=file, rows=rows, run=run)

    written = np.stack([begins, ends])[:, inside]
    begins, ends = read = grid.snapped(np.clip(written, grid.start, grid.end))
    notes = []
    if not inside.all():
        notes.append(diagnostic("observed-left-out", span, count=(~inside).sum(), of=len(inside), file=file))
    if moved := (np.abs(read - written) > 2 * grid.slack).any(axis=0).sum():
        notes.append(diagnostic("observed-moved", span, count=moved, file=file))
    order = (0, *(1 + observation.axes.index(axis) for axis in ex.union(observation.axes)))
    values, file_rows = data.values[inside].transpose(order), data.rows[inside].transpose(order)
    observed = Observed(observation, times[inside], begins, ends, values, file_rows, ())

    known, family = ~np.isnan(values), observation.likelihood.family
    if not known.any():
        raise fault("observed-blank", span, file=file)
    is_count = (values >= 0) & (values == np.round(values))
    if FAMILIES[family].counts and len(wrong := np.argwhere(known & ~is_count)):
        raise fault("observed-count", span, "", family=family, **observed.describe(tuple(wrong[0])))
    if spans and len(empty := [at for at in np.argwhere(known) if begins[at[0]] == ends[at[0]]]):
        raise fault("observed-within-step", span, "", **observed.describe(tuple(empty[0])))
    if spans and covering is None:
        notes += _doubtful_spans(observed, report if inside[0] else None, np.diff(times), timeline.unit)
    return replace(observed, notes=tuple(notes))


def _doubtful_spans(observed: Observed, first: float | None, gaps: Array, unit: Unit) -> Iterator[Diagnostic]:
    """Without `covering`, a week's count may be set against a day of the model. `first` is the first row's span."""

    def spelt(days: float) -> str:
        return f"{days / unit.scale:.4g} {unit.word}{'' if days == unit.scale else 's'}"

    known, span = ~np.isnan(observed.values), observed.observation.span
    # Months differ in length by a tenth.
    if first and len(gaps) and known[0].any() and not 0.9 * gaps.min() <= first <= 1.1 * gaps.max():
        place = observed.describe((0, *np.argwhere(known[0])[0]))
        yield diagnostic("observed-first-span", span, "", counts=spelt(first), next=spelt(gaps[0]), **place)
    after_blanks = ~(known[1:] & known[:-1]).any(axis=0) & (known.sum(axis=0) >= 3)
    for cell in np.argwhere(after_blanks)[:1]:
        row = np.flatnonzero(known[(slice(None), *cell)])[1]
        counts = spelt(observed.ends[row] - observed.begins[row])
        yield diagnostic("observed-after-blanks", span, "", counts=counts, **observed.describe((row, *cell)))
