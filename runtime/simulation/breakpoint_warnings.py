"""Warns where a step is too long for the jumps that a spec names, since a stepped engine makes each at a boundary."""

from collections.abc import Iterable

import numpy as np

from epiloom.compiler.common.diagnostics import diagnostic
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Model
from epiloom.runtime.simulation.run_errors import warn
from epiloom.runtime.simulation.time_grid import TimeGrid

#: A delay below this part of the run is no worse than the step's other errors, and a drawn time nearly always has one.
_SLIGHT = 0.01


def warn_of_delays(model: Model, grid: TimeGrid, jumps: Iterable[tuple[Span, Array]]) -> None:
    """`jumps` are the times of one run, with the place that names them."""
    slight, last = _SLIGHT * (grid.end - grid.start), grid.start + grid.steps * grid.step
    if grid.timeline is not None and last - grid.end > slight:
        warn(
            diagnostic(
                "end-delayed", grid.timeline.span, time=grid.describe(grid.end), then=grid.describe(last)
            ),
            model,
        )
    lines: dict[tuple[str, int], tuple[Span, Array]] = {}
    for span, times in jumps:
        first, earlier = lines.get((span.source.name, span.line), (span, np.zeros(0)))
        lines[span.source.name, span.line] = first, np.append(earlier, times)
    for span, times in lines.values():
        times = np.unique(
            times[(times > grid.start + grid.time_tolerance) & (times < grid.end - grid.time_tolerance)]
        )
        due = grid.snapped(times)
        merged = np.flatnonzero((np.diff(due) == 0) & (np.diff(times) > 2 * grid.time_tolerance))
        late = np.flatnonzero(due - times > slight)
        if len(merged):
            time, other, then = map(grid.describe, (*times[merged[0] : merged[0] + 2], due[merged[0]]))
            warn(diagnostic("breaks-merged", span, time=time, other=other, then=then), model)
        elif len(late):
            warn(
                diagnostic(
                    "break-delayed",
                    span,
                    time=grid.describe(times[late[0]]),
                    then=grid.describe(due[late[0]]),
                ),
                model,
            )
