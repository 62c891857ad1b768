"""Warns where a fixed-step engine, which acts only at step boundaries, delays or merges a spec's breakpoints."""

from collections.abc import Iterable

import numpy as np

from epiloom.compiler.common.diagnostics import diagnostic
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Model
from epiloom.runtime.simulation.run_errors import warn
from epiloom.runtime.simulation.time_grid import TimeGrid

#: A delay below this part of the run is no worse than the step's other errors, and a drawn time nearly always has one.
_NEGLIGIBLE_DELAY = 0.01


def warn_of_delays(model: Model, grid: TimeGrid, jumps: Iterable[tuple[Span, Array]]) -> None:
    """Warn if the end of the run or a breakpoint is noticeably delayed, or if two breakpoints fall in one step.

    `jumps` holds each place in the spec that makes something jump, with its times in one run.
    """
    negligible, last = _NEGLIGIBLE_DELAY * (grid.end - grid.start), grid.start + grid.steps * grid.step
    if grid.timeline is not None and last - grid.end > negligible:
        time, then = map(grid.describe, (grid.end, last))
        warn(diagnostic("end-delayed", grid.timeline.span, time=time, then=then), model)
    lines: dict[tuple[str, int], tuple[Span, Array]] = {}
    for span, times in jumps:
        first, earlier = lines.get((span.source.name, span.line), (span, np.zeros(0)))
        lines[span.source.name, span.line] = first, np.append(earlier, times)
    for span, times in lines.values():
        times = np.unique(
            times[(times > grid.start + grid.time_tolerance) & (times < grid.end - grid.time_tolerance)]
        )
        effective = grid.snapped(times)
        merged = np.flatnonzero((np.diff(effective) == 0) & (np.diff(times) > 2 * grid.time_tolerance))
        late = np.flatnonzero(effective - times > negligible)
        if len(merged):
            time, other, then = map(grid.describe, (*times[merged[0] : merged[0] + 2], effective[merged[0]]))
            warn(diagnostic("breaks-merged", span, time=time, other=other, then=then), model)
        elif len(late):
            time, then = map(grid.describe, (times[late[0]], effective[late[0]]))
            warn(diagnostic("break-delayed", span, time=time, then=then), model)
