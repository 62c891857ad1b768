"""One thread's memory for running an engine, and the error that is read from it when the engine stops."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import EpiloomError, error_for, make_error
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Expr, Op, substitute, sum_to
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.compiler.lowering.kernel_ir import stored_array
from epiloom.runtime.engines.abi import (
    COMPARISON_VECTORS,
    HISTORY_FULL,
    STEP_UNDERFLOW,
    TOO_MANY_EVENTS,
    Clock,
    EngineArgs,
)
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block, address_of
from epiloom.runtime.sampling.keys import cell_keys
from epiloom.runtime.simulation.chatter import latest_chatter, shortest_cycle
from epiloom.runtime.simulation.compiled_model import field_name, shared_flag_name
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.history_memory import HistoryMemory
from epiloom.runtime.simulation.run_errors import explain, trailing_phrases
from epiloom.runtime.simulation.solver_failure import solver_failure
from epiloom.runtime.simulation.stepper_memory import StepperMemory
from epiloom.runtime.simulation.time_grid import TimeGrid

_CURSOR_VECTORS = 6
#: The leading vectors of the clock and of the cursors, up to the last that tells of breakpoints.
_CLOCK_STATE, _CURSOR_STATE = 4, 3
# With smooth forcing the solver must not stride over a whole wave while the state is at rest.
_SMOOTH_STEPS = 400


def max_step(program: lowered.Program, grid: TimeGrid) -> float:
    """Return the longest step, in days, that the ODE or Gillespie engine may take.

    The limit keeps the engine from stepping over a change in an input that varies with time between breakpoints.
    Without such an input, it is infinity.
    """
    smooth = max(grid.step, (grid.end - grid.start) / _SMOOTH_STEPS)
    return {"none": np.inf, "smooth": smooth, "abrupt": grid.step}[program.forcing]


def _step_limit(engine: str, grid: TimeGrid) -> int:
    """Return how many steps a fixed-step engine takes, or the most that another engine may take."""
    if grid.is_fixed_step:
        return round((grid.output_times[-1] - grid.start) / grid.step)
    # One step of the ODE engine is the work of several of the others'.
    return limits.STEPS.most // (10 if ENGINES[engine].is_ode else 1)


def _address(array: NDArray[Any]) -> int:
    """Return the address of a contiguous array of 8-byte items."""
    assert array.flags.c_contiguous and array.itemsize == 8
    return address_of(array) if array.size else 0


class Workspace:
    """One thread's state, params, work and output blocks, and the `EngineArgs` that point an engine to them."""

    def __init__(self, execution: Execution) -> None:
        self.execution, compiled, stages = execution, execution.compiled, execution.stage_counts
        program, grid, settings = execution.program, execution.grid, execution.settings
        traits = ENGINES[program.engine]
        # Copies of the state: itself, its initial value, its lower bound; for the ODE, seven derivatives and a trial.
        self.y = compiled.block("y", stages, 11 if traits.is_ode else 3)
        self.blocks = {"y": self.y} | {name: compiled.block(name, stages) for name in ("p", "w", "row")}
        self.draws = compiled.block("drawn", stages, 4)
        self.y.copies[2] = -np.inf
        for array in program.states.values():
            self._view(array, 2)[:] = 0
        keys = np.zeros(self.draws.cells, np.uint64)
        for array in program.layouts["drawn"]:
            cells = self.draws.positions(field_name(array))
            keys[cells] = cell_keys(array.stream, len(cells))
        self._arrays = {
            "cell_keys": keys,
            "cursors": np.zeros(_CURSOR_VECTORS * WIDTH),
            "discard": np.zeros(execution.row_cells + WIDTH),
            "comparisons": self._comparison_table(),
            "comparison_records": np.zeros((len(execution.chatters), COMPARISON_VECTORS, WIDTH)),
        }
        self.clock, self.args, self.engine = Block(Clock), Block(EngineArgs), compiled.engine
        self.steppers = StepperMemory(execution) if traits.is_ode else None
        self.clock.update(keys=self.draws.address + 3 * self.draws.spacing, **compiled.samplers)
        self.args.update(
            **{name: _address(array) for name, array in self._arrays.items()},
            **{name: block.address for name, block in self.blocks.items() if name != "y"},
            **self.y.copy_addresses("y", "y_start", "y_min", "derivatives"),
            **self.draws.copy_addresses("trials", "probabilities", "drawn"),
            start=grid.start,
            end=grid.output_times[-1],
            step=grid.step,
            time_tolerance=grid.time_tolerance,
            rtol=settings.rtol,
            atol=settings.atol,
            max_step=max_step(program, grid),
            shortest_cycle=shortest_cycle(grid) if traits.is_ode else 0,
            changes=self._view(lowered.CHANGES).ctypes.data if lowered.CHANGES in program.layouts["w"] else 0,
            comparison_cells=len(execution.chatters),
            **compiled.hook_addresses,
            **compiled.condition_kernels,
            total_rate=self._view(lowered.TOTAL_EVENT_RATE).ctypes.data if traits.is_gillespie else 0,
            steppers=self.steppers.state.address if self.steppers else 0,
            next_stop=self._view(lowered.NEXT_STOP).ctypes.data
            if lowered.NEXT_STOP in program.layouts["w"]
            else 0,
            rates_vary=program.rates_vary,
            lanes=compiled.lanes,
            size=-(-self.y.cells * compiled.lanes // WIDTH),
            spacing=self.y.spacing,
            w_size=self.blocks["w"].length // WIDTH,
            row_cells=execution.row_cells,
            varying_count=execution.varying.shape[1],
            breakpoint_stride=execution.breakpoints.shape[1] * (len(execution.breakpoints) > 1),
            series_count=len(program.series),
            fill_keys=compiled.fill_keys,
            draw_cells=self.draws.cells,
        )
        self.bind(execution)
        #: Whether it has memory that suits only its present execution: a history, or the parts of a stepper.
        self.is_specialised = bool(program.recalls)
        if program.recalls:
            self._history = HistoryMemory(execution, self._view)
            self.clock.update(history=self._history.args.address, recall=compiled.history_kernels["recall"])
            self.args.update(remember=compiled.history_kernels["remember"])

    def bind(self, execution: Execution) -> None:
        """Store an execution's inputs, and point the engine to its arrays.

        It must have the grid, the stages, the tolerances and the shapes of inputs that the first execution had.
        """
        self.execution = execution
        arrays = {
            "targets": self._store_shared_inputs(),
            "results": execution.result_addresses,
            "varying": execution.varying,
            "breakpoints": execution.breakpoints,
            "output_times": execution.output_times,
            "run_keys": execution.run_keys,
            "cancel": execution.cancel,
            "chatters": execution.chatters,
        }
        if execution.program.series:
            arrays["series"] = np.array(list(self._series_table()), dtype=np.int64)
        self._arrays |= arrays
        self.args.update(
            **{name: _address(array) for name, array in arrays.items()},
            steps=_step_limit(execution.program.engine, execution.grid),
            failed_jobs=0 if execution.failed is None else _address(execution.failed),
        )

    def unbind(self) -> None:
        """Let go of the execution, so that its results can be freed. Nothing can be run until the next `bind`."""
        del self.execution

    def _view(self, array: lowered.Array, state_copy: int = 0) -> Array:
        """Return an array's memory, with shape (*axes, lane). `state_copy` chooses among the copies of the state."""
        return self.blocks[array.buffer].view(field_name(array), state_copy if array.buffer == "y" else 0)

    def _store_shared_inputs(self) -> NDArray[np.int64]:
        """Store the inputs that all jobs share. Returns the address of each cell that differs between jobs."""
        targets = [np.zeros(0, np.int64)]
        for array, values in self.execution.inputs.items():
            block, copy = self.blocks[array.buffer], int(array.buffer == "y")
            lanes, name = block.layout.lanes, field_name(array)
            # Those who start in a state with a dwell time go to its first stage, the array's first cells.
            cells = block.positions(name)[: values.shape[1]]
            if len(values) == 1 and array in self.execution.program.matrices:
                block.view(name).reshape(-1)[: values.size] = values
                self.blocks["p"].update(**{shared_flag_name(array): 1})
            elif len(values) == 1:
                block.copies[copy].reshape(-1, lanes)[cells] = values.T
            else:
                targets.append(block.address + copy * block.spacing + 8 * lanes * cells)
        return np.concatenate(targets)

    def _comparison_table(self) -> NDArray[np.int64]:
        """Return the addresses of the margin, the side and the size of each cell of the program's comparisons."""
        table: list[NDArray[Any]] = [np.zeros((0, 3), np.int64)]
        for each in self.execution.program.comparisons:
            views = [self._view(array) for array in (each.margin, each.side, each.size)]
            offsets = 8 * np.arange(0, views[0].size, views[0].shape[-1], dtype=np.int64)
            table.append(offsets[:, np.newaxis] + [view.ctypes.data for view in views])
        return np.concatenate(table)

    def _series_table(self) -> Iterator[tuple[int, ...]]:
        """Yield the five integers by which an engine reads each time series.

        They are the address of its knots, the number of knots, the address of its values, the number of cells at
        each time, and the address to which the current values are copied.
        """
        for array, value in self.execution.program.series.items():
            knots, values = self.execution.knots[array], value.series.values
            yield _address(knots), len(knots), _address(values), values[0].size, _address(self._view(array))

    def run(self, first: int, last: int) -> None:
        """Run the jobs from `first` up to `last`. If the engine stops on an error, cancel the other threads too."""
        self.args.update(first=first, last=last)
        native.invoke(self.engine, self.args.address, self.clock.address)
        while self._provide(self.args["stopped"]):
            self.args.update(stopped=0)
            native.invoke(self.engine, self.args.address, self.clock.address)
        if self.args["stopped"]:
            self.execution.cancel[0] = 1

    def _provide(self, reason: int) -> bool:
        """Provide what the engine stopped for, if it lacked a longer history or a part. Returns whether it did."""
        self.is_specialised |= reason != 0
        if reason == HISTORY_FULL:
            self._history.grow()
            return True
        return bool(self.steppers and self.steppers.provide(reason, self.execution))

    def state_regions(self) -> list[tuple[int, int, int, int]]:
        """Return the memory that holds all that a full batch needs to go on from a stop, apart from its inputs.

        Each region is its address in lane 0, its number of cells, and the bytes between its cells and its lanes.
        """
        vectors = [(block.address, block.cells) for block in (self.y, self.blocks["w"])]
        vectors += [(self.clock.address, _CLOCK_STATE), (self.args["cursors"], _CURSOR_STATE)]
        vectors += [(self.args["comparison_records"], self.args["comparison_cells"] * COMPARISON_VECTORS)]
        regions = [(address, cells, 8 * WIDTH, 8) for address, cells in vectors if cells]
        return regions + (self._history.state_regions() if self.execution.program.recalls else [])

    def error(self, job: int | None = None) -> EpiloomError:
        """Return the error that explains why the engine stopped. Give the `job` if it fills all the lanes.

        For a failed check, it evaluates the kernel's checks again with numpy, in the state that the engine stopped
        in.
        """
        execution, lane = self.execution, int(np.flatnonzero(self.clock.view("failed"))[0])
        job = min(self.args["first"] + lane, execution.jobs - 1) if job is None else job
        index, run = divmod(job, execution.runs)
        scenario, grid, t = execution.scenarios[index], execution.grid, self.clock.view("t")[lane]
        state_copy = (self.args["stopped_state"] - self.y.address) // self.y.spacing

        def leaf(value: Expr) -> Array | None:
            """Return the time, or a stored array, from the lane that failed. None leaves the node to the evaluator."""
            if value.op in (Op.TIME, Op.CLOCK):
                return self.clock.view(value.name)[lane].reshape(1, 1)
            if value.op is Op.STATE:
                return evaluate(sum_to(execution.program.states[value.name].load(), value.axes))
            if value.op is not Op.STORED:
                return None
            array = stored_array(value)
            stored = self._view(array, state_copy)[..., lane]
            stored = stored[:-1] if array.axes and array.axes[0].is_stages else stored
            return stored.transpose([array.axes.index(axis) for axis in value.axes])[np.newaxis, np.newaxis]

        evaluate = Evaluator(scenario.params.values, leaf, slice(scenario.runs[run], scenario.runs[run] + 1))
        evaluate.stages = execution.stage_counts
        situation = [f"at {grid.describe(t)}", *scenario.situation(run)]
        where = trailing_phrases(situation)
        if self.args["stopped"] == TOO_MANY_EVENTS:
            total_rate = self._view(lowered.TOTAL_EVENT_RATE)[lane]
            span, most = scenario.model.time_span, self.args["steps"]
            return make_error("exact-too-many", span, most=most, pace=total_rate, where=where)
        if self.args["stopped"] == STEP_UNDERFLOW:
            speeds = (speed for speed in execution.program.exit_rates if self._is_stored(speed.value))
            is_too_large = self.steppers is not None and self.steppers.is_too_large
            records = np.asarray(self._arrays["comparison_records"][..., lane], dtype=float)
            chattering = latest_chatter(execution.program, records)
            return solver_failure(scenario.model, speeds, evaluate, grid, is_too_large, chattering, situation)
        checks = execution.compiled.functions[self.args["stopped"]].checks
        for check in checks:
            if failure := explain(self._with_margins(check), evaluate, lambda *_: situation):
                return error_for([failure])
        # The kernel and numpy rounded differently at the very edge of a bound.
        text = (span := checks[0].span) and span.brief()
        return make_error("not-finite", span, text=text, problem="leaves its bounds", where=where)

    def _with_margins(self, check: lowered.Check) -> lowered.Check:
        """Return a check that reads the formula behind each side that is NaN, so that the cause can be named."""
        for each in reversed(self.execution.program.comparisons):
            if np.isnan(self._view(each.side)).any() and self._is_stored(each.value):
                check = replace(check, value=substitute(check.value, each.side.load(), each.value))
        return check

    def _is_stored(self, value: Expr) -> bool:
        """Return whether every stored array that `value` reads is in this workspace."""
        arrays = (stored_array(node) for node in value.walk() if node.op is Op.STORED)
        return all(field_name(array) in self.blocks[array.buffer].starts for array in arrays)
