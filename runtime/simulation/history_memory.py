"""One thread's memory for the history that `delay` and `recent` read. It grows until the longest delay fits."""

from collections.abc import Callable

import numpy as np

from epiloom.compiler.common import limits
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.runtime.engines.abi import HistoryArgs
from epiloom.runtime.engines.solver_constants import HISTORY_NODES
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block
from epiloom.runtime.simulation.execution import Execution

_FIRST_CAPACITY, _GROWTH = 64, 4


def discontinuity_orders(engine: str, delay_count: int) -> int:
    """Return through how many delays in a row an engine follows a discontinuity, and stops at it.

    Each delay makes it one order smoother, and after four the ODE solver's formula no longer notices. With many
    delays, their sums would be too many to stop at, and the solver's error control takes over sooner.
    """
    traits = ENGINES[engine]
    if not traits.is_ode:
        return int(traits.is_gillespie)
    return 4 if delay_count <= 3 else 2 if delay_count <= 12 else 1


class HistoryMemory:
    """The rings of segments of one batch of runs, and the `HistoryArgs` that describe them.

    `view` gives the memory of one of the program's arrays.
    """

    def __init__(self, execution: Execution, view: Callable[[lowered.Array], Array]) -> None:
        program, self.lanes, delays = execution.program, execution.compiled.lanes, execution.delays
        kept = dict.fromkeys(recall.kept for recall in program.recalls)
        nodes = HISTORY_NODES[ENGINES[program.engine].solver]
        self._arrays = {
            "arrays": np.array([(view(a).ctypes.data, cell_count(a.axes)) for a in kept], dtype=np.int64),
            # The nodes are followed by room for their weights.
            "nodes": np.array([*nodes, *nodes]),
            "progress": np.zeros(4 * WIDTH),
            "delays": delays,
        }
        cells = sum(cell_count(array.axes) for array in kept)
        self._segment_size, self._span = 2 + len(nodes) * cells, program.recalls[0].delay.span
        self.args = Block(HistoryArgs)
        self.args.update(
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            tolerance=execution.grid.time_tolerance,
            longest=np.max(delays, initial=0, where=np.isfinite(delays)),
            lanes=self.lanes,
            points=len(nodes),
            cells=cells,
            array_count=len(kept),
            delay_count=delays.shape[1],
            delay_stride=delays.shape[1] * (len(delays) > 1),
            orders=discontinuity_orders(program.engine, delays.shape[1]),
        )
        self._allocate(_FIRST_CAPACITY)

    def grow(self) -> None:
        """Make room for more segments, and forget those stored. Raises if a run's history would pass its limit."""
        self._allocate(_GROWTH * self.args["capacity"])

    def state_regions(self) -> list[tuple[int, int, int, int]]:
        """Return where each lane's history is, in the form of `Workspace.state_regions`."""
        progress, ring = self._arrays["progress"], len(self._segments) // self.lanes
        return [
            (progress.ctypes.data, len(progress) // WIDTH, 8 * WIDTH, 8),
            (self._segments.ctypes.data, ring, 8, 8 * ring),
        ]

    def _allocate(self, capacity: int) -> None:
        """Give each lane a ring of `capacity` segments, which must be a power of 2."""
        limits.HISTORY.check(capacity * self._segment_size, self._span)
        self._segments = np.zeros(self.lanes * capacity * self._segment_size)
        self.args.update(segments=self._segments.ctypes.data, capacity=capacity)
