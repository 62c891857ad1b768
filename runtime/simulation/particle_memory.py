"""The memory of a particle filter: what its threads share, and what each has to itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.compiler.lowering.fusion import statements_in
from epiloom.compiler.lowering.row_scores import RowScore
from epiloom.runtime.engines.abi import Clock
from epiloom.runtime.engines.filter_abi import AT_BEGINNING, AT_END, FIXED, WIDE, FilterArgs, WideClock
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block
from epiloom.runtime.simulation.compiled_formula import CompiledFormula
from epiloom.runtime.simulation.compiled_model import field_name
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace

Integers = NDArray[np.int64]
_ENGINES = "epiloom.runtime.engines"
#: With more draws than this in a step, the samplers are busy enough on a batch of the usual width.
_FEW_DRAWS = 48
#: The hooks that an engine calls only while time passes, and not as part of a stop.
_BETWEEN_STOPS = ("advance", "wait", "jump", "margins")


@dataclass(frozen=True, eq=False)
class Schedule:
    """The rows of data that a filter scores, in order of time.

    Attributes:
        times: The times at which the filter stops, which include the output times.
        scores: The formula that scores each observation, and its machine code.
        observations: Which of those each row belongs to.
        beginnings: The index of the time from which each row counts.
        ends: The index of the time at which it is read.
        offsets: Where its fixed inputs start, among all those of one job.
    """

    times: Array
    scores: Sequence[tuple[RowScore, CompiledFormula]]
    observations: Integers
    beginnings: Integers
    ends: Integers
    offsets: Integers


@lru_cache(maxsize=64)
def batch_lanes(program: lowered.Program, tolerates_failures: bool) -> int:
    """Return how many particles go side by side: `WIDE` where `particle_lockstep` suits a program, or else `WIDTH`."""
    arrays = program.layouts["drawn"]
    has_memory = program.recalls or lowered.CHANGES in program.layouts["w"]
    if has_memory or not (tolerates_failures and ENGINES[program.engine].is_fixed_step):
        return WIDTH
    statements = statements_in(block for function in program.functions for block in function.body)
    if any(isinstance(each, lowered.MatrixProduct | lowered.SparseMatrixProduct) for each in statements):
        # Their routines take at most one vector of lanes.
        return WIDTH
    is_long = any(axis.is_stages for array in arrays for axis in array.axes)
    return WIDTH if is_long or sum(cell_count(array.axes) for array in arrays) > _FEW_DRAWS else WIDE


@lru_cache(maxsize=64)
def may_redraw(program: lowered.Program) -> bool:
    """Return whether a program has `random` inputs, and nothing that happens at a stop reads them.

    The draws for the periods that begin at a stop can then be made again after it.
    """
    drawn = set[lowered.Array]()
    for function in sorted(program.functions, key=lambda function: function.hook != "breaks"):
        for statement in statements_in(function.body) if function.hook not in _BETWEEN_STOPS else ():
            accesses = list(statement.accesses())
            if function.hook != "breaks":
                if any(access.array in drawn for access in accesses):
                    return False
            elif any(access.array in drawn or access.array.buffer == "drawn" for access in accesses):
                drawn |= {access.array for access in accesses if access.mode}
    return bool(drawn)


class Particles:
    """The memory that the threads of one filter share. It serves for one job after another."""

    def __init__(self, execution: Execution, schedule: Schedule, count: int, keeps_history: bool) -> None:
        """Make room for `count` particles. `keeps_history` keeps all their outputs, and not just recent ones."""
        grid, times = execution.grid, schedule.times
        self.count, self.batches = count, -(-count // execution.compiled.lanes)
        self.depth = (
            len(times) if keeps_history else 2 + int((schedule.ends - schedule.beginnings).max(initial=0))
        )
        self.slots = slots = execution.compiled.lanes * self.batches
        limits.RESULT_BYTES.check(8 * self.depth * slots * (execution.row_cells + 1), None)
        self.records = np.empty((self.depth, execution.row_cells, slots))
        self.ancestors = np.empty((self.depth, slots), np.int64)
        self.weights, self.states = np.empty(slots), np.empty(0)
        self.row_findings = np.zeros((len(schedule.ends), 2), np.int64)
        self.stop_findings = np.zeros((len(times), 3))
        self.times = np.stack([times, np.full(len(times), np.inf)], axis=1)
        first_rows = np.searchsorted(schedule.ends, np.arange(len(times) + 1))
        # The exact engine counts its draws afresh from each stop, so each needs a stream of its own. The others need
        # one only after resampling, and so give the same particles whatever other output times there are.
        has_rows = (np.diff(first_rows) > 0) | ENGINES[execution.program.engine].is_gillespie
        steps = np.round((times - grid.start) / grid.step)
        streams = np.cumsum(has_rows, dtype=np.int64) - has_rows
        self.stops = np.stack([steps.astype(np.int64), streams, first_rows[:-1], first_rows[1:]], axis=1)

    def reserve(self, state_cells: int) -> None:
        """Make room for two copies of every particle's state, which has this many cells."""
        size = 2 * self.slots * state_cells
        if len(self.states) != size:
            limits.RESULT_BYTES.check(8 * size, None)
            self.states = np.empty(size)

    def trajectory(self, slot: int) -> Array:
        """Return the outputs of the particle that fills a slot at the end and of its ancestors, by time and cell."""
        lineage = np.empty(self.depth, np.int64)
        for stop in reversed(range(self.depth)):
            lineage[stop] = slot = self.ancestors[stop, slot]
        return self.records[np.arange(self.depth), :, lineage]


class FilterThread:
    """One thread's workspace and scorers, and the `FilterArgs` that point the filter to them.

    `inputs` holds the rows' fixed inputs, with shape (job or 1, cell).
    """

    def __init__(self, execution: Execution, schedule: Schedule, inputs: Array, particles: Particles) -> None:
        self.execution, self.inputs, self.particles = execution, inputs, particles
        self.workspace, self.args = Workspace(execution), Block(FilterArgs)
        self._kernels = native.load_module(f"{_ENGINES}.particle_filter", ["advance", "resample"])
        #: Whatever the kernels know only by its address.
        self._memory: list[Any] = []
        scorers = np.array([self._scorer(*each) for each in schedule.scores], np.int64)
        rows = scorers[schedule.observations], schedule.beginnings, inputs.ctypes.data + 8 * schedule.offsets
        shared = ("times", "stops", "records", "ancestors", "weights", "row_findings", "stop_findings")
        self.args.update(
            **{name: getattr(particles, name).ctypes.data for name in shared},
            start=execution.grid.start,
            engine=self.workspace.engine,
            is_fixed_step=execution.grid.is_fixed_step,
            particles=particles.count,
            batches=particles.batches,
            depth=particles.depth,
            redraws=may_redraw(execution.program),
            slots=particles.slots,
            breakpoint_count=execution.breakpoints.shape[1],
            draw_keys=self.workspace.clock["keys"],
            **(self._wide() if execution.compiled.lanes == WIDE else self._narrow()),
            lane_words=self._address(np.zeros(WIDE, np.int64)),
            rows=self._address(np.stack(rows, axis=1)),
        )

    def _narrow(self) -> dict[str, int]:
        """Set the clock for batches that the model's own engine advances, and return their arguments."""
        self._clock, length = self.workspace.clock, self.execution.row_cells + WIDTH
        return native.load_module(f"{_ENGINES}.particle_batches", ["load", "propagate"]) | {
            "outputs": self._address(np.zeros(WIDTH * length)),
            "output_stride": 8,
            "output_lane_stride": 8 * length,
            "failed": self._address(np.zeros(WIDTH)),
        }

    def _wide(self) -> dict[str, int]:
        """Set the clock for wide batches, and return their arguments."""
        self._clock = Block(WideClock)
        self._clock.update(**{name: self.workspace.clock[name] for name in WideClock.counts})
        return native.load_module(f"{_ENGINES}.particle_lockstep", ["load", "propagate"]) | {
            "outputs": self.workspace.blocks["row"].address,
            "output_stride": 8 * WIDE,
            "output_lane_stride": 8,
            "failed": self._clock.view("failed").ctypes.data,
        }

    def _state_regions(self) -> list[tuple[int, int, int, int]]:
        """Return the memory that holds the state of a batch, in the form of `Workspace.state_regions`."""
        if self._clock is self.workspace.clock:
            return self.workspace.state_regions()
        blocks = [(self.workspace.blocks[name].address, self.workspace.blocks[name].cells) for name in "yw"]
        return [(*each, 8 * WIDE, 8) for each in (*blocks, (self._clock.view("t_plus").ctypes.data, 1))]

    def _address(self, array: NDArray[Any]) -> int:
        """Keep an array alive, and return its address."""
        self._memory.append(array)
        return array.ctypes.data

    def _scorer(self, score: RowScore, formula: CompiledFormula) -> int:
        """Make the blocks of one observation's scorer, and return the address of its words."""
        compiled, p, clock = formula.compiled, formula.constants, Block(Clock)
        y, w, row = (compiled.block(name, {}) for name in ("y", "w", "row"))
        self._memory += [y, w, row, clock]
        blocks = [block.address for block in (clock, y, p, w, row)]
        calls = [
            len(compiled.functions),
            *(word for kernel in compiled.functions for word in (kernel, *blocks)),
        ]
        entries = np.concatenate(list(self._input_entries(score, y)))
        words = self._address(np.array(calls, np.int64)), row.address, self._address(entries), len(entries)
        return self._address(np.array(words, np.int64))

    def _input_entries(self, score: RowScore, y: Block) -> Iterator[Integers]:
        """Yield three words for each cell of each input: where it goes, where it comes from, and its place there."""
        first_fixed = 0
        for array in (*score.at_end, *score.at_beginning, *score.fixed):
            cells = np.arange(cell_count(array.axes), dtype=np.int64)
            if array in score.fixed:
                source, first, first_fixed = FIXED, first_fixed, first_fixed + len(cells)
            else:
                source = AT_END if array in score.at_end else AT_BEGINNING
                first = self.execution.row_starts[field_name({**score.at_end, **score.at_beginning}[array])]
            targets = y.address + 8 * WIDTH * (y.starts[field_name(array)] + cells)
            yield np.stack([targets, np.full(len(cells), source), first + cells], axis=1)

    def begin(self, job: int, batches: range) -> None:
        """Make ready to take these batches of a job's particles from the start."""
        self._regions = np.array(self._state_regions(), np.int64)
        state_cells = int(self._regions[:, 1].sum())
        self.particles.reserve(state_cells)
        self.workspace.args.update(stopped=0)
        self.args.update(
            job=job,
            key=int(self.execution.run_keys.view(np.int64)[job]),
            input_offset=self.inputs.strides[0] * job * (len(self.inputs) > 1),
            first_batch=batches.start,
            last_batch=batches.stop,
            regions=self._regions.ctypes.data,
            region_count=len(self._regions),
            states=self.particles.states.ctypes.data,
            state_cells=state_cells,
            has_collapsed=0,
        )

    def advance(self, stops: range) -> int:
        """Take the thread's batches through these stops. Returns why the engine stopped, or 0 if it did not."""
        workspace = self.workspace
        self.args.update(stop=stops.start, last_stop=stops.stop, batch=self.args["first_batch"])
        while True:
            native.invoke(
                self._kernels["advance"], self.args.address, workspace.args.address, self._clock.address
            )
            reason = workspace.args["stopped"]
            if not (workspace.steppers and workspace.steppers.provide(reason, workspace.execution)):
                return reason
            workspace.args.update(stopped=0)

    def resample(self) -> None:
        """Resample at the stop that all the threads have just reached."""
        native.invoke(self._kernels["resample"], self.args.address)
